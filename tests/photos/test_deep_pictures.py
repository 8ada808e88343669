import struct
import zlib

import numpy as np
import OpenEXR
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from resfm_cli.photos.decoding import UnreadablePhoto, decode_grey, read_rgb
from resfm_cli.photos.deep.tone import with_tone_curves
from resfm_cli.photos.headers import inspect_file
from resfm_cli.scene.photo import Photo, PhotoSet, ToneCurve
from tests.support.deep_pictures import exr, linear, wide
from tests.support.pictures import encoded, texture, write

RGB = np.asarray(texture()).astype(int)
LIGHT = linear(RGB)


def shown(folder, *files):
    """The photos of one set, as its colours, thumbnails and exports have them; and their curves."""
    photos = tuple(Photo(write(folder / str(number), data).name, 0) for number, data in enumerate(files))
    photos = with_tone_curves(PhotoSet(photos, ()), folder).photos
    return [read_rgb(folder / each.name, None, each.tone).astype(int) for each in photos], [
        each.tone for each in photos
    ]


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("kind", [[".png"], [".tif"], [".tif", 259, 1], [".ppm"]], ids=str)
def test_unscaled_values_keep_all_of_their_top_8_bits(tmp_path, bits, kind):
    (picture,), _ = shown(tmp_path, wide(RGB << (bits - 8), *kind))
    assert np.array_equal(picture, RGB)


def test_a_tiff_s_orientation_never_turns_its_values(tmp_path):
    data = wide(RGB * 4, ".tif")
    planar = struct.pack("<HHIH", 284, 3, 1, 1)  # A tag that says the default, and so can make room.
    assert data.count(planar) == 1
    (picture,), _ = shown(tmp_path, data.replace(planar, struct.pack("<HHIH", 274, 3, 1, 6)))
    assert np.array_equal(picture, RGB)


def test_grey_with_alpha():
    def chunk(content):
        return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))

    rows = b"".join(b"\0" + row.tobytes() for row in (RGB[..., :2] * 4).astype(">u2"))
    chunks = b"IHDR" + struct.pack(">IIB4B", 96, 64, 16, 4, 0, 0, 0), b"IDAT" + zlib.compress(rows), b"IEND"
    picture = decode_grey(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)), "x", 96)
    assert np.array_equal(picture.grey, RGB[..., 0]) and np.array_equal(picture.mask, RGB[..., 1] > 0)


def test_alpha_of_10_bits_masks():
    alpha = np.broadcast_to(np.arange(96) >= 48, (64, 96))
    picture = decode_grey(wide(np.dstack([RGB * 4, alpha * 200])), "x", 96)
    assert np.array_equal(picture.mask, alpha) and np.array_equal(picture.grey, texture().convert("L"))


def test_a_dark_photo_stays_dark_among_its_set_and_other_kinds_have_their_own_curve(tmp_path):
    files = wide(RGB * 16), wide(RGB * 2), wide(RGB[..., 0] * 256), encoded(texture(), "PNG")
    (bright, dark, _, plain), tones = shown(tmp_path, *files)
    assert tones == [ToneCurve(4096), ToneCurve(4096), ToneCurve(65536), None]
    assert np.array_equal(bright, RGB) and np.array_equal(dark, RGB // 8) and np.array_equal(plain, RGB)


@pytest.mark.parametrize(
    ("data", "tone"),
    [(wide(RGB * 4), ToneCurve(65536)), (wide(RGB * 16), ToneCurve(1024))],
    ids=["black", "white"],
)
def test_features_are_still_found_in_a_photo_that_its_set_s_curve_would_ruin(data, tone):
    assert np.array_equal(decode_grey(data, "x", 96, tone=tone).grey, texture().convert("L"))


def tiles():
    description = OpenEXR.TileDescription()
    description.xSize = description.ySize = 32
    return description


EXRS = {
    "float": exr(LIGHT),
    "half": exr(LIGHT, dtype=np.float16, compression=OpenEXR.PIZ_COMPRESSION),
    "tiled": exr(LIGHT, type=OpenEXR.tiledimage, tiles=tiles()),
    "layers": exr(
        np.dstack([1 - LIGHT, LIGHT]),
        [f"View.{layer}.{band}" for layer in ("AO", "Combined") for band in "RGB"],
    ),
}


@pytest.mark.parametrize("kind", EXRS)
def test_light_that_was_exposed_for_a_display_comes_back_as_it_was(tmp_path, kind):
    (picture,), _ = shown(tmp_path, EXRS[kind])
    assert np.abs(picture - RGB).max() <= 1 and inspect_file(tmp_path, "0").size == (96, 64)


@pytest.mark.parametrize("scale", [1e-4, 30, 1e5])
def test_light_in_any_unit_is_exposed_alike_for_the_whole_set(tmp_path, scale):
    sunny = LIGHT * scale
    sunny[0, :4] = [[np.inf], [np.nan], [-1], [1e4 * scale]]
    (first, second, dim), _ = shown(tmp_path, exr(LIGHT * scale), exr(sunny), exr(LIGHT * scale / 4))
    assert np.array_equal(first[1:], second[1:]) and second[0, :4, 0].tolist() == [255, 0, 0, 255]
    assert np.abs(first - RGB).mean() < 20 and dim.mean() < 0.6 * first.mean()


def test_an_exr_is_its_display_window(tmp_path):
    windows = {"dataWindow": ((-6, 4), (89, 67)), "displayWindow": ((0, 0), (99, 59))}
    header = {name: tuple(np.array(corners, np.int32)) for name, corners in windows.items()}
    (picture,), _ = shown(tmp_path, exr(LIGHT, **header))
    assert picture.shape == (60, 100, 3) and not picture[:4].any() and not picture[:, 90:].any()
    assert np.abs(picture[4:, :90] - RGB[:56, 6:]).max() <= 1


def test_a_depth_map_and_a_cut_file_are_named_quietly(tmp_path, capfd):
    write(tmp_path / "depth.exr", exr(LIGHT, "Z"))
    assert "no channels R, G and B" in inspect_file(tmp_path, "depth.exr").reason
    for data in EXRS.values():
        for length in (100, len(data) // 2, len(data) - 1):
            write(tmp_path / "cut.exr", data[:length])
            assert "cut short" in inspect_file(tmp_path, "cut.exr").reason
    assert capfd.readouterr() == ("", "")


def test_float_tiffs_share_a_curve_without_gamma(tmp_path):
    grey = RGB[..., 0].astype(np.float32)
    (bright, dark), _ = shown(tmp_path, *(encoded(Image.fromarray(grey * gain), "TIFF") for gain in (4, 1)))
    assert np.array_equal(bright[..., 0], grey) and np.array_equal(dark[..., 0], grey // 4)


@given(
    st.sampled_from([*EXRS, ".png", ".tif", ".ppm"]),
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_damage_gives_a_sound_picture_or_one_line(kind, edits):
    data = bytearray(EXRS.get(kind) or wide(RGB * 4, kind))
    for place, value in edits:
        data[place] = value
    try:
        assert decode_grey(bytes(data), "x", 48).grey.dtype == np.uint8
    except UnreadablePhoto as error:
        assert "\n" not in str(error)
