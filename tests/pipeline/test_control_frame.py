from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Clock, Run
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.formats.control_file import Mark, read_control
from resfm_cli.geometry.poses import Poses, Similarity, from_rotation_vector
from resfm_cli.output.report_file import read_report, write_report
from resfm_cli.pipeline.world.control_frame import control_frame
from resfm_cli.pipeline.world.references import References, photo_of
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import length
from resfm_cli.util.errors import InputError
from tests.support.control_scenes import UTM, UTM_OFFSET, marks_of, write_control
from tests.support.lens_scenes import SIZE, believing, lens, observe, survey, tagged
from tests.support.output_scenes import report_of

pytestmark = pytest.mark.usefixtures("one_blas_thread")
SCRAMBLE = Similarity(0.037, from_rotation_vector(np.array([1.9, -0.7, 0.8])), np.array([30.0, -4, 9]))
FLAT = np.array([[0.0, 0, 0], [60, 2, 0], [58, 60, 0], [1, 57, 0], [30, 31, 0]])
HILLY = FLAT + np.outer([0, 9, 1, 7, 3], [0, 0, 1])


@pytest.fixture(scope="module")
def truth():
    poses = survey(5)
    shake = from_rotation_vector(np.random.default_rng(0).normal(0, 0.015, (25, 3)))
    poses = Poses.from_centres(shake @ poses.rotation, poses.centres)
    return observe(lens("RADIAL", -0.08, 0.03, source="intrinsics"), poses, per_photo=30, depths=(60, 60.01))


@pytest.fixture
def fitted(truth, tmp_path):
    def fit(points=FLAT, *, surveyed=None, marks=None, model=truth, header=UTM):
        coordinates = (points if surveyed is None else surveyed) + UTM_OFFSET
        marks = marks or marks_of(truth, points)
        control = read_control(
            write_control(tmp_path / "gcp.txt", header, coordinates, marks, truth.photo_set.names)
        )
        clock = Clock(None)
        model, frame, findings = control_frame(
            model.transformed(SCRAMBLE), control, model.photo_set, Run(Options(), 0, 1, None, clock)
        )
        model = model.transformed(Similarity(1, np.eye(3), control.frame.origin - UTM_OFFSET))
        return SimpleNamespace(
            model=model,
            frame=frame,
            points=frame and frame.control.points,
            reasons={each.reason.code: each.reason.message for each in findings if each},
            notes=" ".join(clock.notes),
            error_m=length(model.poses.centres - truth.poses.centres).mean(),
        )

    return fit


def changed(points, point, by):
    return points + np.outer(np.arange(len(points)) == point, by)


def test_control_points_remove_a_dome_that_the_point_left_out_shows(truth, fitted):
    domed = adjust_bundle(
        believing(truth, lens("RADIAL", -0.05, 0.03, source="intrinsics")), BundleOptions()
    ).model
    free = believing(domed, replace(domed.photo_set.cameras[0], focal_source="pairs").choosing(terms=("k1",)))
    domed = domed.transformed(Similarity.fit(domed.points, truth.points))
    result = fitted(model=free)
    assert np.std(result.model.poses.centres[:, 2]) < 0.08 < 0.3 < np.std(domed.poses.centres[:, 2])
    assert not result.reasons and result.error_m < 0.2
    assert result.frame.control.residual_m < 0.06 < result.frame.control.left_out_m


@pytest.mark.parametrize("most", [3, 5])
@pytest.mark.parametrize("offset", [(50, 0), (0, -50)])
def test_a_misplaced_mark_is_named_and_does_no_harm(truth, fitted, most, offset):
    marks = marks_of(truth, FLAT, most)
    row = len(marks) - 2
    marks.xy[row] += offset
    result = fitted(marks=marks)
    (mark,) = (mark for point in result.points for mark in point.misplaced_marks)
    assert (mark.photo, mark.line) == (truth.photo_set.names[marks.image[row]], row + 2)
    assert mark.error_px == pytest.approx(50, abs=3) and f"P4 in {mark.photo}" in result.notes
    assert {point.status for point in result.points} == {"used"}
    assert not result.reasons and result.error_m < 0.25


@pytest.mark.parametrize("by", [(2, 0, 0), (0, 1000, 0)])
def test_a_mistyped_point_is_named_and_left_out(fitted, by):
    result = fitted(surveyed=changed(FLAT, 1, by))
    assert [point.status == "outlier" for point in result.points] == [False, True, False, False, False]
    assert result.points[1].residual_m == pytest.approx(np.negative(by), abs=0.3)
    assert "P1 by" in result.reasons["control_outlier"] and result.error_m < 0.25


def test_a_wrong_height_that_a_dome_could_explain_is_not_called_good(truth, fitted):
    model = believing(truth, replace(truth.photo_set.cameras[0], focal_source="pairs"))
    assert "P4" in " ".join(fitted(surveyed=changed(FLAT, 4, (0, 0, 2.5)), model=model).reasons.values())


def test_a_rough_survey_sets_the_frame_without_denting_the_model(truth, fitted):
    result = fitted(surveyed=FLAT + np.random.default_rng(1).normal(0, 1.0, (5, 3)))
    centres = result.model.poses.centres
    assert list(result.reasons) == ["control_misfit"] and result.error_m < 3
    assert (
        length(Similarity.fit(centres, truth.poses.centres).of_points(centres) - truth.poses.centres).max()
        < 0.2
    )


@pytest.mark.parametrize(
    ("points", "surveyed", "cause"),
    [
        (FLAT, FLAT[:, [1, 0, 2]], "swapped"),
        (HILLY, HILLY[:, [1, 0, 2]], "swapped"),
        (HILLY, HILLY / [1, 1, 0.3048], "as feet"),
        (HILLY, HILLY * [1, 1, 0.3048], "as metres"),
        (FLAT, FLAT[[0, 2, 4, 1, 3]], "miss the model"),
    ],
)
def test_the_usual_mistakes_are_named(fitted, points, surveyed, cause):
    result = fitted(points, surveyed=surveyed)
    assert result.frame is None and cause in result.reasons["control_unused"]


def test_marks_that_agree_on_too_few_points_set_no_frame(truth, fitted):
    marks = marks_of(truth, FLAT[:3], 2)
    marks.xy[0] = marks.xy[0, ::-1] / 3
    assert "only 2 have marks" in fitted(FLAT[:3], marks=marks).reasons["control_unused"]


def test_control_wins_over_gps(truth, fitted):
    centres = truth.poses.centres
    bowl = np.outer(length(centres - centres.mean(axis=0)) ** 2 / 600, [0, 0, 1])
    result = fitted(model=tagged(truth, 1.05 * centres + bowl))
    assert result.error_m < 0.2 and result.frame.gps_photos == 25
    assert "from their GPS fixes" in result.notes  # The fixes are in Sweden, and the points in Germany.


def test_three_points_do_but_cannot_be_checked(fitted):
    result = fitted(FLAT[:3], header="local")
    assert result.error_m < 0.3 and result.frame.origin is None
    assert result.frame.control.left_out_m is None and result.points[0].left_out_m is None


def test_points_with_one_mark_each_lie_on_the_surface(truth, fitted):
    result = fitted(marks=marks_of(truth, FLAT, 1))
    assert result.error_m < 1.0 and [point.marks for point in result.points] == [1] * 5


def test_a_point_without_a_height_counts_on_the_map_and_survives_the_report(truth, fitted, tmp_path):
    result = fitted(
        surveyed=changed(FLAT, 4, (0, 0, 1)) * np.where(changed(0 * FLAT, 4, (0, 0, 1)), np.nan, 1)
    )
    assert result.points[4].status == "used" and result.error_m < 0.25
    report = report_of(truth)
    write_report(replace(report, models=[replace(report.models[0], frame=result.frame)]), tmp_path)
    stored = read_report(tmp_path).models[0].frame
    assert stored.control.points[:4] == result.points[:4] and np.isnan(stored.control.points[4].residual_m[2])


def test_marks_set_in_the_upright_photos_are_turned_back(truth, fitted):
    photos = tuple(replace(photo, orientation=6) for photo in truth.photo_set.photos)
    model, marks = replace(truth, photo_set=PhotoSet(photos, truth.photo_set.cameras)), marks_of(truth, FLAT)
    upright = replace(marks, xy=np.column_stack([SIZE[1] - marks.xy[:, 1], marks.xy[:, 0]]))
    for given, turned in ((marks, False), (upright, True)):
        result = fitted(marks=given, model=model)
        assert result.error_m < 0.2 and ("EXIF" in result.notes) == turned


def test_a_photo_is_found_under_another_spelling_only_if_no_other_is_meant():
    names = ["a/IMG 1.jpg", "a/2.jpg", "b/2.jpg", "3.jpg"]
    written = ["img%201.JPG", "b\\2.jpg", "2.jpg", "C:\\photos\\3.tif", "4.jpg"]
    assert photo_of([Mark(0, name, (0, 0), 1) for name in written], names).tolist() == [0, 2, -1, 3, -1]


def test_given_poses_exclude_both_flags(tmp_path):
    for control, size, flag in ((tmp_path, None, "--control"), (None, 0.1, "--marker-size")):
        with pytest.raises(InputError, match=f"--poses keeps .* {flag} would change"):
            References.read(control, size, poses=True)


def test_a_model_that_holds_no_marked_photo_gets_no_frame(truth, tmp_path):
    names = [f"elsewhere-{name}" for name in truth.photo_set.names]
    control = read_control(write_control(tmp_path / "gcp.txt", UTM, FLAT, marks_of(truth, FLAT), names))
    _, frame, (finding,) = control_frame(
        truth, control, truth.photo_set, Run(Options(), 0, 1, None, Clock(None))
    )
    assert frame is None and "only 0 have marks" in finding.reason.message
