"""Several clips with photos and a drone's GPS, and an input of just two photos, through every command."""

import shutil

import numpy as np
import pymap3d
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.geometry.poses import Similarity
from tests.formats.test_telemetry import KEYED, srt
from tests.photos.test_video import encode
from tests.support.pictures import encoded, texture, write
from tests.support.runs import PHOTOS, SIZE, contents, error_line, model_bytes, opened, report_of


def test_clips_and_photos_make_one_model_in_metres(resfm, town, tmp_path):
    truth, root = read_model(town / "gt"), tmp_path / "in"
    files = [town / "images" / name for name in truth.photo_set.names]
    root.mkdir()
    shutil.copy(files[2], root / "still.jpg")
    true_index = {"still.jpg": 2}
    for clip, images in (("a", [0, 1, 3]), ("b", [5, 4, 2])):
        encode(root / f"{clip}.mp4", [Image.open(files[image]) for image in images], times=[0, 6, 12])
        fixes = zip(*pymap3d.enu2geodetic(*truth.poses.centres[images].T, 48, 11, 500), strict=True)
        cues = [KEYED.format(north=north, east=east, up=1, altitude=up) for north, east, up in fixes]
        write(root / f"{clip}.SRT", srt(cues, 0.2).encode())
        true_index |= {f"{clip}/frame_{index:06d}.jpg": image for index, image in enumerate(images)}
    before = contents(root)

    def assert_in_metres(out):
        model = read_model(tmp_path / out)
        assert set(model.photo_set.names) == set(true_index) and len(model.photo_set.cameras) == 3
        centres = truth.poses.centres[[true_index[name] for name in model.photo_set.names]]
        fit = Similarity.fit(model.poses.centres, centres)
        assert fit.scale == pytest.approx(1, abs=0.02) and np.std(model.colors) > 10
        assert np.abs(fit.of_points(model.poses.centres) - centres).max() < 0.3

    assert resfm("reconstruct", "in", "out", "--threads", 1).code == 0
    assert_in_metres("out")
    first = model_bytes(tmp_path / "out")
    again = resfm("reconstruct", "in", "out", "--threads", 1)
    assert "video:" not in again.stderr and model_bytes(tmp_path / "out") == first
    assert resfm_cli.export("out", "splat", format="splat", threads=1).photos == len(true_index)
    assert "within the input" in error_line(resfm("export", "out", "in", "--format", "splat"), 2)
    assert resfm("tracks", "in", "--threads", 1).code == 0
    assert resfm("reconstruct", "tracks.npz", "from-tracks", "--threads", 1).code == 0
    assert_in_metres("from-tracks")
    assert contents(root) == before


@pytest.fixture
def pair(photos):
    for photo in sorted(photos.iterdir())[2:PHOTOS]:
        photo.unlink()
    return photos


def test_two_photos_give_a_model_that_is_never_good(resfm, pair, town, tmp_path):
    assert resfm("tracks", pair, "--threads", 1).code == 0
    for source, flags in ((pair, ()), ("tracks.npz", ("--intrinsics", town / "gt" / "cameras.txt"))):
        assert resfm("reconstruct", source, "out", "--threads", 1, *flags).code == 0
        report, result = report_of(tmp_path / "out"), resfm_cli.evaluate("out", town / "gt")
        (reason,) = report["reasons"]
        assert (report["verdict"], reason["code"]) == ("doubtful", "two_photos")
        assert ("focal length" in reason["message"]) == (not flags)
        assert result.registered == 2 and result.rotation_mean_deg < 0.5 and 0 < result.position_mean < 0.2
    assert opened(tmp_path / "out").num_points3D() > 100
    assert resfm_cli.export("out", "splat", format="splat", threads=1).photos == 2
    assert "--strict" in error_line(resfm("reconstruct", pair, "out", "--strict", "--threads", 1), 1)


def test_a_pair_among_other_photos_is_no_model(resfm, pair, tmp_path):
    write(pair / "stranger.jpg", encoded(texture(0, SIZE)))
    assert resfm("reconstruct", pair, "out", "--threads", 1).code == 1
    codes = [photo["reason"]["code"] for photo in report_of(tmp_path / "out")["photos"]]
    assert codes.count("lone_pair") == 2


def test_two_photos_that_do_not_overlap_say_so(resfm, pair):
    write(min(pair.iterdir()), encoded(texture(0, SIZE)))
    assert "The two photos do not overlap" in error_line(resfm("reconstruct", pair, "out", "--threads", 1), 1)
