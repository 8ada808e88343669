from dataclasses import replace

import pytest

from resfm_cli.context.runtime import Clock
from resfm_cli.frontend.stored_photos import CameraFlags, with_photo_tags, with_user_choices
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet
from tests.support.lens_scenes import lens, photos_with
from tests.support.pictures import add_photos

AT_ZERO = {"GPSLatitudeRef": "N", "GPSLatitude": (0, 0, 0), "GPSLongitudeRef": "E", "GPSLongitude": (0, 0, 0)}


def test_fixes_at_zero_are_named_unless_the_database_has_a_position(tmp_path):
    add_photos(add_photos(tmp_path, "1.jpg|2.jpg|3.jpg", **AT_ZERO), "4.jpg")
    first, *others = (Photo(f"{number}.jpg", 0) for number in range(1, 6))
    camera, clock = Camera.centred("PINHOLE", 96, 64, 100, "database"), Clock(None)
    photo_set = PhotoSet((replace(first, gps=(1, 2, 3)), *others), (camera,))
    tagged = with_photo_tags(photo_set, tmp_path, clock)
    assert [photo.gps for photo in tagged.photos] == [(1, 2, 3), None, None, None, None]
    assert clock.notes == ["The GPS position of 2 photos is 0°, 0°, and is not used: 2.jpg, 3.jpg."]


def shared(sharing, *cameras):
    """Each photo's lens, its camera, and the notes. The first two photos are in one folder."""
    names = [f"{'ab'[image > 1]}/{image}.jpg" for image in range(len(cameras))]
    photo_set, clock = photos_with(cameras, range(len(cameras)), names), Clock(None)
    found = with_user_choices(photo_set, CameraFlags(sharing=sharing), False, clock)
    assert all(each.choice.sharing_settled == (sharing != "auto") for each in found.cameras)
    return found.lens_index.tolist(), [found.camera_of(image) for image in range(len(found))], clock.notes


@pytest.mark.parametrize(
    ("sharing", "lenses", "noted"),
    [
        ("auto", [0, 1, 2, 3], False),
        ("single", [0, 0, 0, 2], True),
        ("folder", [0, 0, 2, 3], True),
        ("photo", [0, 1, 2, 3], False),
    ],
)
def test_a_turned_photo_shares_a_lens_and_one_of_another_size_never_does(sharing, lenses, noted):
    given = [lens(), lens(size=(900, 1200)), lens(), lens(size=(640, 480))]
    found, cameras, notes = shared(sharing, *given)
    assert found == lenses and len(notes) == noted
    assert [each.params for each in cameras] == [each.params for each in given]


@pytest.mark.parametrize(("longest", "source"), [(1020, "exif"), (2000, "guess")])
def test_a_shared_camera_starts_from_the_median_and_trusts_only_tags_that_agree(longest, source):
    _, cameras, _ = shared("single", *(lens(focal=each, source="exif") for each in (longest, 1000, 1010)))
    assert {(round(each.focal_px), each.focal_source) for each in cameras} == {(1010, source)}


def test_sharing_never_changes_a_given_calibration():
    given = [lens(focal=each, source="intrinsics") for each in (900, 1100, 900)]
    lenses, cameras, notes = shared("single", *given)
    assert (lenses, cameras) == ([0, 1, 0], given) and "--cameras single gives 2" in notes[0]


def test_turned_photos_that_come_to_share_a_lens_get_one_model_and_distortion():
    given = [lens("RADIAL", -0.1, 0.02), lens("FOV", 0.5, focal=990, size=(900, 1200)), lens(focal=1010)]
    lenses, cameras, _ = shared("single", *given)
    assert lenses == [0, 0, 0] and cameras[1].principal_point == (450, 600)
    assert {(each.model, each.focal_px, each.distortion) for each in cameras} == {
        ("RADIAL", 1000, (-0.1, 0.02))
    }
