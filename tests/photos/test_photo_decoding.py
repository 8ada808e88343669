import pickle
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from resfm_cli.photos.colors import color_points
from resfm_cli.photos.decoding import UnreadablePhoto, decode_grey, read_mask, read_rgb
from resfm_cli.photos.previews import read_preview
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from tests.support.pictures import encoded, exif_bytes, texture, write

pytestmark = pytest.mark.filterwarnings("ignore:::PIL.TiffImagePlugin", "ignore:::PIL.Image")

COLOUR = texture()
GREY = np.asarray(COLOUR.convert("L"))
JPEG = encoded(COLOUR)
KINDS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "HEIF", "AVIF", "GIF", "PPM", "JPEG2000")
SAMPLES = {kind: encoded(COLOUR, kind) for kind in KINDS}


def distance(first, second):
    return np.abs(np.asarray(first, float) - np.asarray(second, float)).mean()


def left_half_black(size=(96, 64), white=255):
    mask = np.full(size[::-1], white, np.uint8)
    mask[:, : size[0] // 2] = 0
    return Image.fromarray(mask)


@pytest.mark.parametrize("kind", SAMPLES)
def test_formats_are_decoded_by_content(kind, tmp_path):
    picture = decode_grey(SAMPLES[kind], "wrong.gif", 1000)
    assert picture.size == (96, 64) and picture.mask is None
    saved = COLOUR.quantize(256).convert("RGB") if kind == "GIF" else COLOUR
    assert distance(picture.grey, saved.convert("L")) < 3
    assert distance(read_rgb(write(tmp_path / "wrong.gif", SAMPLES[kind])), saved) < 8


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(10))
def test_orientation_never_turns_the_pixels(kind, orientation):
    picture = decode_grey(encoded(COLOUR, kind, exif=exif_bytes(Orientation=orientation)), "x", 1000)
    assert picture.size == (96, 64)
    assert distance(picture.grey, GREY) < 3


DEPTHS = {
    "grey": lambda: encoded(Image.fromarray(GREY)),
    "16-bit grey": lambda: encoded(Image.fromarray(GREY.astype(np.uint16) * 257), "PNG"),
    "16-bit big-endian": lambda: encoded(Image.fromarray((GREY.astype(int) * 257).astype(">u2")), "TIFF"),
    "12 bits in 16": lambda: encoded(Image.fromarray(GREY.astype(np.uint16) * 16), "TIFF"),
    "16-bit colour": lambda: cv2.imencode(".png", np.array(COLOUR, np.uint16)[..., ::-1] * 257)[1].tobytes(),
    "float": lambda: encoded(Image.fromarray(GREY.astype(np.float32) / 255), "TIFF"),
    "palette": lambda: encoded(Image.fromarray(GREY).convert("P"), "PNG"),
    "CMYK": lambda: encoded(COLOUR.convert("CMYK")),
    "opaque alpha": lambda: encoded(COLOUR.convert("RGBA"), "PNG"),
    "progressive": lambda: encoded(COLOUR, progressive=True),
    "two pictures": lambda: encoded(COLOUR, "MPO", quality=95, save_all=True, append_images=[texture(1)]),
    "no end marker": lambda: JPEG[:-2],
    "trailing data": lambda: JPEG + b"a phone's motion clip",
    "stray bytes": lambda: JPEG[:-2] + b"\1\2\3\4\5\6\7" + JPEG[-2:],
}


@pytest.mark.parametrize("variant", DEPTHS)
def test_depths_colour_spaces_and_harmless_flaws(variant, tmp_path):
    data = DEPTHS[variant]()
    picture = decode_grey(data, "x", 1000)
    assert distance(picture.grey, GREY) < 2 and picture.mask is None
    assert distance(Image.fromarray(read_rgb(write(tmp_path / "x", data))).convert("L"), GREY) < 2


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
@pytest.mark.parametrize("max_side", [126, 200, 450, 700])
def test_reduced_positions_map_back_to_the_photo(kind, max_side):
    width, height, x, y = 1001, 753, 900.3, 650.7  # Sizes that no JPEG scale divides.
    rows, columns = np.mgrid[:height, :width] + 0.5
    spot = 250 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 800)
    picture = decode_grey(encoded(Image.fromarray(spot.astype(np.uint8)), kind), "x", max_side)
    assert picture.size == (width, height) and picture.grey.shape[1] == max_side
    weights = np.maximum(picture.grey - 20.0, 0)
    centre = [np.average(axis + 0.5, weights=weights) for axis in np.indices(weights.shape)[::-1]]
    assert np.array(centre) * picture.size / weights.shape[::-1] == pytest.approx((x, y), abs=0.15)


@pytest.mark.parametrize(("mode", "kind"), [("RGBA", "PNG"), ("LA", "PNG"), ("RGBA", "WEBP"), ("P", "PNG")])
def test_alpha_zero_masks(mode, kind):
    if mode == "P":
        data = encoded(left_half_black().convert("P"), kind, transparency=0)
    else:
        image = COLOUR.convert(mode)
        image.putalpha(left_half_black(white=9))
        data = encoded(image, kind)
    assert np.array_equal(decode_grey(data, "x", 48).mask, left_half_black((48, 32), 1))


@pytest.mark.parametrize(("white", "kind"), [(255, "PNG"), (1, "PNG"), (255, "JPEG")])
def test_mask_and_alpha_are_merged(white, kind, tmp_path):
    image = COLOUR.copy()
    image.putalpha(left_half_black((64, 96)).transpose(Image.Transpose.TRANSPOSE))
    photo = write(tmp_path / "x.png", encoded(image, "PNG"))
    mask = write(tmp_path / "mask", encoded(left_half_black(white=white), kind))
    expected = np.zeros((64, 96), bool)
    expected[32:, 48:] = True
    assert np.array_equal(read_mask(photo, mask), expected)
    assert np.array_equal(
        decode_grey(photo.read_bytes(), "x", 48, mask.read_bytes()).mask, expected[::2, ::2]
    )
    assert read_mask(write(tmp_path / "x.jpg", JPEG), None) is None


def test_a_mask_drawn_on_the_photo_as_shown_is_turned_back():
    shown = encoded(left_half_black().transpose(Image.Transpose.ROTATE_270), "PNG")
    picture = decode_grey(encoded(COLOUR, exif=exif_bytes(Orientation=6)), "x", 96, shown)
    assert np.array_equal(picture.mask, left_half_black(white=1))
    with pytest.raises(UnreadablePhoto, match="its mask is 64×96 and the photo 96×64"):
        decode_grey(JPEG, "x", 96, shown)
    with pytest.raises(UnreadablePhoto, match="its mask is unusable"):
        decode_grey(JPEG, "x", 96, shown[:60])


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_truncated_photo_is_named_even_from_a_worker(kind):
    with pytest.raises(UnreadablePhoto) as caught:
        decode_grey(SAMPLES[kind][: len(SAMPLES[kind]) * 2 // 3], "a/cut.jpg", 48)
    returned = pickle.loads(pickle.dumps(caught.value))
    assert returned.skipped.name == "a/cut.jpg" and str(returned).startswith("a/cut.jpg: it is")


@pytest.mark.parametrize("side", [18_000, 2_000_000])
def test_too_many_pixels_are_refused_from_the_header(side):
    png = SAMPLES["PNG"]
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    with pytest.raises(UnreadablePhoto, match="limit of 300 megapixels"):
        decode_grey(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:], "x", 48)


@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4),
    st.integers(8, 200),
)
def test_damage_gives_a_sound_picture_or_one_line(kind, edits, max_side):
    data = bytearray(SAMPLES[kind])
    for place, value in edits:
        data[place] = value
    try:
        picture = decode_grey(bytes(data), "x", max_side)
    except UnreadablePhoto as error:
        assert edits and "\n" not in str(error)
    else:
        assert picture.grey.dtype == np.uint8 and max(picture.grey.shape) == min(max(picture.size), max_side)


def test_points_get_the_mean_colour_of_the_photos_that_can_be_read(tmp_path):
    halves = Image.new("RGB", (1600, 1200), (200, 0, 0))
    halves.paste((0, 0, 200), (800, 0, 1600, 1200))
    write(tmp_path / "a.jpg", encoded(halves, exif=exif_bytes(Orientation=3)))
    write(tmp_path / "resized.png", encoded(Image.new("RGB", (80, 60), (0, 100, 0)), "PNG"))
    write(tmp_path / "cut.jpg", JPEG[:700])
    photos = tuple(Photo(name, 0) for name in ("a.jpg", "resized.png", "cut.jpg", "missing.jpg"))
    photo_set = PhotoSet(photos, (Camera.centred("PINHOLE", 1600, 1200, 1000, "guess"),))
    xy = np.array([[780, 9], [9, 9], [9, 9], [1600, 1200], [9, 9], [9, 9]], float)
    seen = Tracks(image=np.array([0, 1, 2, 0, 3, 3]), track=np.array([0, 0, 0, 1, 1, 2]), xy=xy)
    model = Model(photo_set, None, np.zeros((3, 3)), seen)
    colors = color_points(model, lambda photo: read_preview(tmp_path / photo.name, None)).colors
    assert colors == pytest.approx(np.array([[100, 50, 0], [0, 0, 200], [128, 128, 128]]), abs=3)
