from PIL import Image

from resfm_cli.frontend.stored_photos import with_photo_tags
from resfm_cli.pipeline.previews import Previews
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.prefetch import NO_PREFETCH
from tests.support.stage_scenes import generated


def test_a_stored_name_gives_no_colours_or_tags_from_outside_the_folder(tmp_path):
    (folder := tmp_path / "photos").mkdir()
    exif = Image.Exif()
    exif[0x0112] = 3
    for place in (tmp_path, folder):
        Image.new("L", (160, 120)).save(place / "a.jpg", exif=exif)
    names = ["a.jpg", str(folder / "a.jpg"), "../a.jpg", str(tmp_path / "a.jpg")]
    photo_set = PhotoSet(tuple(Photo(name, 0) for name in names), generated().truth.photo_set.cameras)
    previews = Previews(photo_set, folder, NO_PREFETCH)
    assert [previews.of(photo) is not None for photo in photo_set.photos] == [True, True, False, False]
    assert [photo.orientation for photo in with_photo_tags(photo_set, folder).photos] == [3, 3, 1, 1]
