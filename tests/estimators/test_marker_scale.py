import numpy as np
import pytest

from resfm_cli.estimators.marker_scale import common_side, triangulate_markers
from resfm_cli.scene.markers import Sighting
from resfm_cli.verdict.references import uncertain_scale
from tests.support.control_scenes import SQUARE, seen_in
from tests.support.lens_scenes import lens
from tests.support.output_scenes import model_of, ring

MODEL = model_of(ring(8, height=3, sweep_deg=120), np.eye(3), lens())


def flat(side, x=0.0, outline=SQUARE):
    return np.column_stack([outline * side + [x, 0], np.zeros(4)])


def measured(*markers, seed=0):
    """Each marker is a name and its corners, which may be a function of the photo."""
    rng = np.random.default_rng(seed)
    sightings = [
        [
            Sighting(
                name, seen_in(MODEL, image, at(image) if callable(at) else at) + rng.normal(0, 0.3, (4, 2))
            )
            for name, at in markers
        ]
        for image in range(8)
    ]
    return triangulate_markers(MODEL, sightings)


def test_the_uncertainty_covers_the_error_without_being_idle():
    scales = [common_side(measured(("a", flat(0.3)), seed=seed)) for seed in range(25)]
    sigmas = np.array([(each.side / 0.3 - 1) / each.uncertainty for each in scales])
    assert 0.2 < np.sqrt(np.mean(sigmas**2)) < 1.2 and max(each.uncertainty for each in scales) < 0.01


def test_two_prints_of_one_marker_are_two_markers():
    markers = measured(("a", flat(0.3)), ("a", flat(0.3, -1)))
    assert [each.photos for each in markers] == [8, 8]
    assert common_side(markers).side == pytest.approx(0.3, rel=0.005)


def test_a_marker_of_another_size_is_outvoted_or_doubted():
    markers = measured(("a", flat(0.5)), ("b", flat(0.3, -1)), ("c", flat(0.3, 1)))
    side, uncertainty, used = common_side(markers)
    assert used.tolist() == [False, True, True] and side == pytest.approx(0.3, rel=0.005)
    assert uncertain_scale(uncertainty, 2, 1) is None
    assert uncertain_scale(uncertainty, 1, 1).reason.code == "uncertain_scale"


def test_what_is_not_square_or_moves_gives_no_scale():
    assert measured(("oblong", flat(0.3, outline=SQUARE * [1, 1.4]))) == []
    assert measured(("carried", lambda image: flat(0.3) + np.array([0, 0, 0.1 * image]))) == []
