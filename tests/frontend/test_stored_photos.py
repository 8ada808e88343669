from dataclasses import replace

from resfm_cli.context.runtime import Clock
from resfm_cli.frontend.stored_photos import with_photo_tags
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet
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
