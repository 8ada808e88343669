"""--control and --marker-size, from photos to summary and export."""

import json

import cv2
import numpy as np
import pytest

import resfm_cli
from resfm_cli.estimators.control_marks import meeting_points
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.geometry.poses import Similarity
from tests.support.control_scenes import (
    SQUARE,
    UTM,
    UTM_OFFSET,
    marks_of,
    seen_in,
    with_marker,
    write_control,
)
from tests.support.runs import error_line, report_of

POINTS = np.array([[-9.0, -8, 0], [9, -7, 1], [10, 9, 0], [-8, 10, 4], [0, 1, 2]])


@pytest.fixture(scope="module")
def truth(town):
    return read_model(town / "gt")


def scale_of(out, truth):
    """Within the scene, since photos this small leave the cameras' distance a per cent open."""
    found = meeting_points(read_model(out), marks_of(truth, 0.7 * POINTS, noise_px=0), len(POINTS))
    return Similarity.fit(0.7 * POINTS, found).scale


def test_control_points_set_the_frame_and_exports_keep_it(resfm, town, truth, finished_out, tmp_path):
    marks = marks_of(truth, POINTS, noise_px=0.1)
    marks.xy[7, 1] += 50
    control = write_control(tmp_path / "gcp.txt", UTM, POINTS + UTM_OFFSET, marks, truth.photo_set.names)
    done = resfm("reconstruct", town / "images", finished_out, "--control", control, "--strict")
    assert done.code == 0 and "metres, from the control points" in done.stderr
    assert f"P1 in {truth.photo_set.names[marks.image[7]]} (line 9) looks misplaced" in done.stderr
    assert scale_of(finished_out, truth) == pytest.approx(1, abs=0.005)

    done = resfm("export", finished_out, "splat", "--format", "splat")
    origin = json.loads((tmp_path / "splat" / "frame.json").read_text())["origin"]
    assert origin == report_of(finished_out)["models"][0]["frame"]["control"]["origin"] and UTM in done.stderr
    centres = read_model(tmp_path / "splat").poses.centres
    np.testing.assert_allclose(centres + origin, truth.poses.centres + UTM_OFFSET, rtol=0, atol=0.4)

    # As a failed run with --poses OUT leaves the folder, and then as a killed one does.
    report = report_of(finished_out)
    (finished_out / "earlier-report.json").write_text(json.dumps(report))
    (finished_out / "report.json").write_text(json.dumps(report | {"verdict": "failed", "models": []}))
    resfm("export", finished_out, "failed", "--format", "openmvs")
    assert json.loads((tmp_path / "failed" / "frame.json").read_text())["origin"] == origin
    report["models"][0]["points"] += 1
    (finished_out / "report.json").write_text(json.dumps(report))
    assert "origin is not exported" in resfm("export", finished_out, "killed", "--format", "ply").stderr


@pytest.mark.parametrize(
    ("points", "prefix", "problem"),
    [
        (POINTS[:2], "", "too few points, only 2"),
        (np.outer([-1, 0, 1, 2], [3.0, 2, 0]), "", "lie in a line"),
        (POINTS, "other-", "such as 'other-0000.jpg' in line 2, name none of the photos"),
    ],
)
def test_unusable_control_is_refused_before_any_work(
    resfm, town, truth, tmp_path, *, points, prefix, problem
):
    names = [prefix + name for name in truth.photo_set.names]
    control = write_control(tmp_path / "gcp.txt", "local", points, marks_of(truth, points, 6), names)
    assert problem in error_line(resfm("reconstruct", town / "images", "out", "--control", control), 2)
    assert not (tmp_path / "out").exists()


def test_marks_for_larger_photos_are_refused(resfm, town, truth, finished_out, tmp_path):
    marks = marks_of(truth, POINTS)
    marks.xy[:] *= 4
    control = write_control(tmp_path / "gcp.txt", "local", POINTS, marks, truth.photo_set.names)
    done = resfm("reconstruct", town / "images", finished_out, "--control", control)
    assert "outside the 320×240 pixels" in error_line(done, 2)


def test_a_marker_sets_the_scale(photos, truth, tmp_path):
    corners = np.column_stack([(SQUARE - 0.5) * [9, -9], np.full(4, 3.0)])
    for image, name in enumerate(truth.photo_set.names):
        grey = cv2.imread(str(photos / name), cv2.IMREAD_GRAYSCALE)
        cv2.imwrite(str(photos / name), with_marker(grey, seen_in(truth, image, corners), "APRILTAG_36h11"))
    frame = resfm_cli.reconstruct(photos, tmp_path / "out", marker_size=9, threads=1).models[0].frame
    assert (frame.scale_source, [each.name for each in frame.markers]) == ("markers", ["APRILTAG_36h11 7"])
    assert abs(scale_of(tmp_path / "out", truth) - 1) < frame.scale_uncertainty < 0.005


def test_no_marker_is_a_warning_even_when_quiet(resfm, town, first_run, finished_out):
    done = resfm("reconstruct", town / "images", finished_out, "--marker-size", 0.6, "--quiet")
    assert done.code == 0 and "WARNING: No ArUco or AprilTag marker was found" in done.stderr
    report = report_of(finished_out)
    assert (report["verdict"], report["models"][0]["frame"]["scale_source"]) == ("doubtful", "none")
    assert "scale    arbitrary" in first_run.stderr


@pytest.mark.parametrize("size", ["0", "-1", "nan", "150"])
def test_a_marker_size_that_is_not_in_metres_is_refused(resfm, town, size):
    assert "side in metres" in error_line(
        resfm("reconstruct", town / "images", "out", "--marker-size", size), 2
    )
