import numpy as np
import pytest

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.verdict.flat_scenes import flat_scene
from tests.support.lens_scenes import lens, observe, survey

TAGGED = lens(source="exif").choosing(prior_focal_px=1000)


@pytest.mark.parametrize(
    ("camera", "side", "relief", "doubt", "found"),
    [
        (lens(), 3, 0.5, 0.05, True),
        (TAGGED, 2, 0.5, 0.01, True),
        (lens(), 3, 15, 0.05, False),
        (lens(), 3, 0.5, 0.01, False),
        (TAGGED, 3, 0.5, 0.05, False),
        (lens(source="intrinsics"), 2, 0.5, 0, False),
    ],
    ids=["open lens", "four photos", "deep", "settled", "tagged", "calibrated"],
)
def test_a_flat_scene_is_doubted_only_while_nothing_checks_its_lens(camera, side, relief, doubt, found):
    model = observe(camera, survey(side), depths=(60 - relief, 60))
    finding = flat_scene(model, Uncertainty(*np.full((4, side * side), doubt)))
    assert (finding and finding.reason.code) == ("flat_scene" if found else None)
