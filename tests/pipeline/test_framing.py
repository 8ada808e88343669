from types import SimpleNamespace

import numpy as np
import pytest

from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Clock, Run
from resfm_cli.formats.control_file import read_control
from resfm_cli.geometry.poses import Similarity
from resfm_cli.mapper.solution import Mapping, Solution
from resfm_cli.pipeline.world import framing
from resfm_cli.pipeline.world.references import References
from resfm_cli.scene.markers import Sighting
from resfm_cli.scene.reasons import Reason
from resfm_cli.verdict.judgement import Judgement
from tests.support.control_scenes import SQUARE, marks_of, seen_in, write_control
from tests.support.lens_scenes import lens, observe, survey, tagged

pytestmark = pytest.mark.usefixtures("one_blas_thread")
POINTS = np.array([[0.0, 0, 0], [30, 0, 1], [30, 30, 0], [0, 30, 2], [15, 15, 0]])


@pytest.fixture
def truth(monkeypatch):
    """With exact GPS, and a marker of 4 m."""
    model = observe(lens(source="intrinsics"), survey(3), per_photo=30, depths=(55, 60))
    corners = np.column_stack([4 * SQUARE + 12, np.zeros(4)])
    sightings = [[Sighting("a", seen_in(model, image, corners))] for image in range(9)]
    monkeypatch.setattr(framing, "_sightings", lambda *_: sightings)
    return tagged(model, model.poses.centres)


def framed(truth, references, *reasons):
    model = truth.transformed(Similarity(0.1, np.eye(3), np.ones(3)))
    solution = Solution(
        model, np.arange(9), Judgement("doubtful" if reasons else "good", list(reasons)), None
    )
    source, clock = SimpleNamespace(photo_set=truth.photo_set, folder="photos"), Clock(None)
    mapping, (frame,) = framing.put_in_frames(
        Mapping([solution], np.zeros(0), []), references, source, Run(Options(), 0, 1, None, clock)
    )
    (solution,) = mapping.solutions
    scale = Similarity.fit(truth.poses.centres, solution.model.poses.centres).scale
    return frame, scale, solution.judgement.verdict, " ".join(clock.notes)


def test_markers_overrule_the_scale_of_gps_and_say_so(truth):
    frame, scale, _, notes = framed(truth, References(marker_size_m=5))
    assert (frame.source, frame.scale_source, scale) == ("gps", "markers", pytest.approx(1.25))
    assert "By GPS the markers measure 4 m, not 5 m" in notes
    assert not framed(truth, References(marker_size_m=4))[3]


@pytest.mark.parametrize(("count", "verdict"), [(3, "doubtful"), (5, "good")])
def test_control_points_overrule_markers_and_enough_of_them_a_bend_against_gps(
    truth, tmp_path, count, verdict
):
    marks = marks_of(truth, POINTS[:count], noise_px=0.1)
    control = read_control(write_control(tmp_path / "gcp.txt", "local", POINTS, marks, truth.photo_set.names))
    frame, scale, judged, notes = framed(truth, References(control, 5), Reason("gps_bend", "", ""))
    assert (frame.scale_source, scale, judged) == ("control", pytest.approx(1, abs=0.005), verdict)
    assert frame.markers[0].side_m == pytest.approx(4, rel=0.005) and "By the control points" in notes
