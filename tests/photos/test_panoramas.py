import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from resfm_cli.geometry.sphere import rays_at
from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.headers import Header, inspect_file
from resfm_cli.photos.video.frames import extract_frames
from resfm_cli.photos.video.options import VideoOptions
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Skipped
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import SILENT
from tests.support.pictures import add_photos, encoded, exif_bytes, texture, write
from tests.support.sphere_scenes import write_video

SPHERE, FLAT = "EQUIRECTANGULAR", "SIMPLE_RADIAL"
TAG = b'<a GPano:ProjectionType="equirectangular"/>'
THETA = exif_bytes(Make="RICOH", Model="RICOH THETA Z1")


def panorama(seed, size=(256, 128)):
    grid = np.stack(np.meshgrid(*((np.arange(side) + 0.5) / side - 0.5 for side in size)), axis=-1)
    waves = np.sin(rays_at(grid * (2 * np.pi, np.pi)) @ np.random.default_rng(seed).normal(0, 9, (3, 8)))
    return Image.fromarray((128 + 127 * waves.mean(-1)).astype(np.uint8))


def flat(seed):
    return texture(seed, (256, 128), 16)


def plain_edges(seed):
    picture = Image.new("RGB", (256, 128), "white")
    picture.paste(texture(seed), (80, 30))
    return picture


def crop(seed):
    return panorama(seed, (320, 160)).crop((32, 16, 288, 144))


def two_circles(seed):
    y, x = np.indices((128, 256))
    return Image.fromarray(np.asarray(flat(seed)) * (np.hypot(x % 128 - 64, y - 64) < 63)[..., None])


def extent(shown, full):
    names = ("CroppedAreaImageWidth", "CroppedAreaImageHeight", "FullPanoWidth", "FullPanoHeight")
    tags = (
        f"<GPano:{name}Pixels>{n}</GPano:{name}Pixels>"
        for name, n in zip(names, (*shown, *full), strict=True)
    )
    return TAG + "".join(tags).encode()


def folder_of(root, pictures, **options):
    for seed, picture in enumerate(pictures):
        write(root / f"{seed}.jpg", encoded(picture(seed), **options))
    return root


def models(root, **flags):
    photo_set = scan_folder(root, **flags).photo_set
    return [photo_set.camera_of(image).model for image in range(len(photo_set))]


@pytest.mark.parametrize(
    ("picture", "options", "model"),
    [
        (panorama, {}, SPHERE),
        (plain_edges, {"xmp": TAG}, SPHERE),
        (plain_edges, {"exif": THETA}, SPHERE),
        (panorama, {"xmp": extent((8000, 4000), (8000, 4000))}, SPHERE),
        (lambda seed: panorama(seed, (256, 144)), {"xmp": TAG}, SPHERE),
        (flat, {}, FLAT),
        (crop, {}, FLAT),
        (plain_edges, {}, FLAT),
        (flat, {"exif": THETA}, FLAT),
        (flat, {"xmp": TAG}, FLAT),
    ],
)
def test_panoramas_are_told_from_photos_of_their_shape(tmp_path, picture, options, model):
    assert models(folder_of(tmp_path, [picture] * 3, **options)) == [model] * 3


def test_photos_of_one_size_vote(tmp_path):
    assert models(folder_of(tmp_path, [panorama, plain_edges, panorama])) == [SPHERE] * 3
    assert models(folder_of(tmp_path, [panorama, flat, flat])) == [FLAT] * 3


def test_the_flags_overrule_recognition_and_spare_panoramas_among_other_photos(tmp_path):
    assert models(folder_of(tmp_path, [flat] * 3), camera_model="equirectangular") == [SPHERE] * 3
    assert models(folder_of(tmp_path, [panorama] * 3), camera_model="RADIAL") == ["RADIAL"] * 3
    add_photos(tmp_path, "a.jpg")
    pinhole = Camera.centred("PINHOLE", 96, 64, 90, "intrinsics")
    for flags, last in (
        ({"camera_model": "RADIAL"}, "RADIAL"),
        ({"camera_model": SPHERE}, FLAT),
        ({"calibration": [pinhole]}, "PINHOLE"),
        ({"calibration": [Camera.panorama(512, 256), pinhole]}, "PINHOLE"),
    ):
        assert models(tmp_path, **flags) == [SPHERE] * 3 + [last]


@pytest.mark.parametrize(
    ("picture", "options", "advice"),
    [
        (two_circles, {}, "unstitched.*equirectangular"),
        (two_circles, {"exif": THETA}, "unstitched.*equirectangular"),
        (crop, {"xmp": extent((256, 128), (320, 160))}, "part of a sphere.*whole sphere"),
        (lambda seed: panorama(seed).crop((0, 0, 256, 100)), {"xmp": TAG}, "part of a sphere"),
        (lambda seed: panorama(seed, (128, 128)), {"xmp": TAG}, "stereo pair"),
    ],
)
def test_what_is_no_whole_sphere_is_refused_with_advice(tmp_path, picture, options, advice):
    with pytest.raises(InputError, match=f"3 skipped.*{advice}"):
        scan_folder(folder_of(tmp_path, [picture] * 3, **options))


@pytest.mark.parametrize("name", ["VID.insv", "GS01.360", "IMG.INSP"])
def test_a_cameras_own_files_are_named(tmp_path, name):
    write(tmp_path / name, encoded(flat(0)) if "IMG" in name else b"\0\0\0\x18ftypisom")
    with pytest.raises(InputError, match=f"{name}.*unstitched.*Insta360 Studio"):
        scan_folder(tmp_path)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-1, 3) | st.integers(0, 10**12) | st.text(max_size=3), min_size=4, max_size=4))
def test_no_extent_makes_a_sound_photo_count_as_damaged(tmp_path_factory, values):
    path = write(
        tmp_path_factory.getbasetemp() / "p.jpg", encoded(panorama(0), xmp=extent(values[:2], values[2:]))
    )
    found = inspect_file(path.parent, path.name)
    assert isinstance(found, Header) or (isinstance(found, Skipped) and "sphere" in found.reason)


def tagged_video(path, stereo):
    """With Google's first kind of tag, a box at the end of the track."""
    size = (320, 180)
    turning = (np.roll(panorama(0, size).convert("RGB"), 12 * step, axis=1) for step in range(5))
    data = bytearray(write_video(path, size, turning).read_bytes())
    fields = {"Spherical": "true", "Stitched": "true", "StitchingSoftware": "-"}
    fields |= {"ProjectionType": "equirectangular", "StereoMode": stereo}
    xml = "".join(f"<GSpherical:{key}>{value}</GSpherical:{key}>" for key, value in fields.items()).encode()
    box = (
        struct.pack(">I4s", 24 + len(xml), b"uuid") + bytes.fromhex("ffcc8263f8554a938814587a02521fdd") + xml
    )
    for start in (data.rfind(b"moov") - 4, data.rfind(b"trak") - 4):
        (length,) = struct.unpack_from(">I", data, start)
        struct.pack_into(">I", data, start, length + len(box))
    data[start + length : start + length] = box
    return write(path, data)


def test_a_videos_tag_reaches_its_frames(tmp_path):
    extract_frames(tagged_video(tmp_path / "a.mp4", "mono"), tmp_path / "a", VideoOptions(), SILENT)
    assert set(models(tmp_path / "a")) == {SPHERE}
    with pytest.raises(InputError, match=r"b\.mp4 is tagged as a stereo pair"):
        extract_frames(tagged_video(tmp_path / "b.mp4", "top-bottom"), tmp_path / "b", VideoOptions(), SILENT)
