"""--poses, from the command line to the files."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import resfm_cli
from resfm_cli.formats.colmap.model_files import read_model, write_model
from resfm_cli.formats.poses_file import read_poses
from resfm_cli.geometry.poses import Poses, transposed
from resfm_cli.output.exports.transforms import transforms_json
from resfm_cli.output.frame_facts import frame_facts
from resfm_cli.pipeline import publishing
from tests.support.runs import PHOTOS, assert_accurate, error_line, model_bytes, report_of
from tests.support.stage_scenes import perturbed


@pytest.fixture
def truth(town):
    return read_model(town / "gt")


def assert_holds(out, given):
    model = read_model(out)
    images = np.array([model.photo_set.names.index(name) for name in given.photo_set.names])
    assert np.abs(model.poses.rotation[images] - given.poses.rotation).max() < 1e-9
    assert np.abs(model.poses.translation[images] - given.poses.translation).max() < 1e-9
    assert model.photo_set.subset(images).cameras == given.photo_set.cameras


def fates(out):
    return [photo["given_pose"] for photo in report_of(out)["photos"]]


def test_poses_calibration_and_frame_reach_the_model_and_the_exports(
    resfm, town, truth, finished_out, tmp_path
):
    done = resfm("reconstruct", town / "images", finished_out, "--poses", town / "gt", "--strict")
    assert done.code == 0 and "poses: " in done.stderr
    assert_holds(finished_out, truth)
    report = report_of(finished_out)
    assert report["models"][0]["frame"]["source"] == "poses" and report["models"][0]["points"] > 200
    assert fates(finished_out) == ["kept"] * PHOTOS
    for format in ("nerfstudio", "splat"):
        resfm_cli.export(finished_out, tmp_path / format, format=format)
        assert read_poses(tmp_path / format).poses.centres == pytest.approx(truth.poses.centres, abs=1e-9)


def test_other_poses_in_the_same_file_are_not_answered_from_the_cache(town, truth, finished_out, tmp_path):
    path = tmp_path / "transforms.json"
    for shift, refine in ((0, False), (100, False), (100, True)):
        moved = replace(truth, poses=Poses.from_centres(truth.poses.rotation, truth.poses.centres + shift))
        path.write_text(transforms_json(moved, [None] * PHOTOS, ""))
        resfm_cli.reconstruct(town / "images", finished_out, poses=path, refine_poses=refine)
        distance = np.abs(read_model(finished_out).poses.centres - moved.poses.centres).max()
        assert 1e-6 < distance < 0.1 if refine else distance < 1e-9
    assert fates(finished_out) == ["refined"] * PHOTOS


def test_poses_without_a_calibration_get_one_from_the_photos(town, truth, finished_out, tmp_path):
    frames = json.loads(transforms_json(truth, [None] * PHOTOS, ""))["frames"]
    (tmp_path / "bare.json").write_text(json.dumps({"frames": frames}))
    resfm_cli.reconstruct(town / "images", finished_out, poses=tmp_path / "bare.json", strict=True)
    model = read_model(finished_out)
    assert model.poses.centres == pytest.approx(truth.poses.centres, abs=1e-9)
    assert model.photo_set.focal_px == pytest.approx(truth.photo_set.focal_px, rel=0.01)


def test_a_tracks_file_takes_poses_too(town, truth, tmp_path):
    resfm_cli.tracks(town / "images", tmp_path / "tracks.npz")
    resfm_cli.reconstruct(tmp_path / "tracks.npz", tmp_path / "out", poses=town / "gt", strict=True)
    assert_holds(tmp_path / "out", truth)


def test_a_wrong_pose_is_named_for_its_photo(town, truth, finished_out, tmp_path):
    poses = perturbed(truth.poses, 5, 0.1).where(np.arange(PHOTOS) == 2, truth.poses)
    write_model(replace(truth, poses=poses), tmp_path / "given")
    report = resfm_cli.reconstruct(town / "images", finished_out, poses=tmp_path / "given")
    assert report.verdict == "doubtful" and truth.photo_set.names[2] in report.reasons[0].message
    assert fates(finished_out) == ["kept", "kept", "contradicted", "kept", "kept", "kept"]


def test_photos_are_added_to_a_run_in_place_even_after_a_kill(town, photos, finished_out, monkeypatch):
    for new in sorted(photos.iterdir())[4:]:
        new.unlink()
    resfm_cli.reconstruct(photos, finished_out)
    before = read_model(finished_out)

    def killed_between_renames(self):
        if self._plan.exists():
            (self._sparse / "0").rename(self._old / "0")
            raise KeyboardInterrupt
        return []

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(publishing.Publisher, "finish", killed_between_renames)
        resfm_cli.reconstruct(town / "images", finished_out, poses=finished_out)
    assert not (finished_out / "sparse/0").exists()
    resfm_cli.reconstruct(town / "images", finished_out, poses=finished_out, strict=True)
    assert_holds(finished_out, before)
    assert_accurate(finished_out, town / "gt", degrees=0.5, metres=0.2)
    assert not (finished_out / "backup").exists()


@pytest.mark.parametrize("refine", [False, True])
def test_own_poses_that_the_new_model_drops_or_moves_are_backed_up(photos, finished_out, refine):
    before = read_model(finished_out)
    if not refine:
        min(photos.iterdir()).unlink()
    report = resfm_cli.reconstruct(photos, finished_out, poses=finished_out, refine_poses=refine)
    assert_holds(finished_out / "backup/sparse-0-1", before)
    assert "does not hold all poses" in report.notes[-1]


def test_a_failed_run_leaves_its_own_model_and_where_on_earth_it_is(town, photos, finished_out):
    report, before = report_of(finished_out), model_bytes(finished_out)
    report["models"][0]["frame"] |= {"source": "gps", "origin": [47.0, 8.0, 400.0], "gps_residual_m": 1.0}
    (finished_out / "report.json").write_text(json.dumps(report))
    files = sorted(photos.iterdir())
    for file, other in zip(files, [3, 0, 5, 1, 4, 2], strict=True):
        shutil.copy(town / "images" / files[other].name, file)
    for _ in range(2):
        with pytest.raises(resfm_cli.ReconstructionError, match="poses"):
            resfm_cli.reconstruct(photos, finished_out, poses=finished_out)
    assert model_bytes(finished_out) == before
    again = resfm_cli.reconstruct(town / "images", finished_out, poses=finished_out)
    frame = again.models[0].frame
    assert (frame.source, frame.origin, frame.scale_source) == ("poses", (47.0, 8.0, 400.0), "gps")
    assert "47.000000°" in str(frame_facts(frame)) and not list(finished_out.glob("earlier*"))


def test_mistakes_end_in_one_line_that_names_the_cause(resfm, town, truth, finished_out, tmp_path):
    def refusal(code, *flags, **changes):
        write_model(replace(truth, **changes), tmp_path / "given")
        return error_line(resfm("reconstruct", town / "images", finished_out, *flags), code)

    def sized(width, height):
        return truth.photo_set.with_cameras([replace(truth.photo_set.cameras[0], width=width, height=height)])

    given = "--poses", tmp_path / "given"
    renamed = tuple(replace(photo, name=f"other_{photo.name}") for photo in truth.photo_set.photos)
    inverted = Poses(transposed(truth.poses.rotation), truth.poses.centres)
    (tmp_path / "turned.txt").write_text("1 PINHOLE 240 320 288 288 122 162")
    assert "camera-to-world" in refusal(1, *given, "--intrinsics", tmp_path / "turned.txt", poses=inverted)
    assert "other_" in refusal(2, *given, photo_set=replace(truth.photo_set, photos=renamed))
    assert "turned" in refusal(2, *given, photo_set=sized(240, 320))
    assert "cropped" in refusal(2, *given, photo_set=sized(320, 200))
    assert "needs poses" in refusal(2, "--refine-poses")
    assert "--rig cannot apply" in refusal(2, *given, "--rig", "folders")
    assert "--marker-size would change" in refusal(2, *given, "--marker-size", 0.1)
    assert "does not exist" in refusal(2, "--poses", tmp_path / "nowhere")
