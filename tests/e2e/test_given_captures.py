"""Calibrations and deep pictures as people have them, through whole commands."""

import base64
import io
import json
import re

import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import read_tracks
from tests.support.deep_pictures import exr, linear, wide
from tests.support.pictures import write
from tests.support.runs import PHOTOS, SIZE, TRUE_FOCAL_PX, Stages, assert_accurate

DEEP = {"10 bits": lambda rgb: wide(rgb.astype(int) * 4), "EXR": lambda rgb: exr(linear(rgb) * 50)}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_pictures_have_their_colours_in_the_model_the_page_and_an_export(kind, town, tmp_path):
    photos, out = tmp_path / "photos", tmp_path / "out"
    originals = {path.name: np.asarray(Image.open(path)) for path in sorted((town / "images").iterdir())}
    *_, last = originals
    originals[last] = originals[last] // 4  # By a curve of its own it would be as bright as the others.
    for name, rgb in originals.items():
        write(photos / name, DEEP[kind](rgb))
    resfm_cli.reconstruct(photos, out, intrinsics=town / "cameras.txt", threads=1)
    assert_accurate(out, town / "gt", degrees=0.3, metres=0.2)
    means = np.array([rgb.mean() for rgb in originals.values()])
    assert read_model(out).colors.mean() == pytest.approx(means.mean(), rel=0.35)

    resfm_cli.export(out, tmp_path / "splat", format="splat", threads=1)
    exported = [np.mean(Image.open(path)) for path in sorted((tmp_path / "splat" / "images").iterdir())]
    inline = re.findall(r"image/jpeg;base64,([\w+/=]{500,})", (out / "report.html").read_text("utf-8"))
    small = sorted(np.mean(Image.open(io.BytesIO(base64.b64decode(each)))) for each in inline)
    assert exported == pytest.approx(means, rel=0.25) and small[0] == pytest.approx(exported[-1], rel=0.1)


def test_features_are_found_again_when_the_set_s_curve_changes(town, tmp_path):
    paths = sorted((town / "images").iterdir())[:5]
    for path, gain, reused in zip(paths, (4, 4, 4, 4, 16), (None, None, 0, 3, 0), strict=True):
        write(tmp_path / "photos" / path.name, wide(np.asarray(Image.open(path), int) * gain))
        if reused is not None:
            resfm_cli.reconstruct(
                tmp_path / "photos",
                tmp_path / "out",
                progress=(stages := Stages()),
                threads=1,
                intrinsics=town / "cameras.txt",
            )
            assert stages.reused("features") == reused


def test_two_cropped_cameras_in_subfolders_with_turned_photos(town, tmp_path, resfm):
    boxes, turns = {"left": (0, 0, 280, 210), "right": (40, 30, 320, 240)}, [0, 90, 0, 270, 0, 90]
    for number, path in enumerate(sorted((town / "images").iterdir())):
        side = list(boxes)[number >= PHOTOS // 2]
        (tmp_path / "photos" / side).mkdir(parents=True, exist_ok=True)
        turned = Image.open(path).crop(boxes[side]).rotate(turns[number], expand=True)
        turned.save(tmp_path / "photos" / side / path.name, quality=98)
    calibration = {
        side: {
            "intrinsics": [TRUE_FOCAL_PX] * 2 + [SIZE[0] / 2 - x - 0.5, SIZE[1] / 2 - y - 0.5],
            "resolution": [280, 210],
        }
        for side, (x, y, _, _) in boxes.items()
    }
    (tmp_path / "k.json").write_text(json.dumps(calibration))
    done = resfm("reconstruct", "photos", "out", "--intrinsics", "k.json", "--threads", 1)
    assert done.code == 0 and re.search("lens .* went to the subfolders in order of name", done.stderr)
    assert resfm("tracks", "photos", "-o", "t.npz", "--intrinsics", "k.json", "--threads", 1).code == 0
    for photo_set in (read_model(tmp_path / "out").photo_set, read_tracks(tmp_path / "t.npz").photo_set):
        centres = [photo_set.camera_of(image).principal_point for image in np.argsort(photo_set.names)]
        assert centres == [(160, 120), (120, 120), (160, 120), (120, 120), (120, 90), (90, 160)]
