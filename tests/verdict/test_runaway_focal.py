import numpy as np
import pytest

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.verdict.tags import runaway_focal
from tests.support.lens_scenes import believing, lens, observe


@pytest.mark.parametrize(
    ("model", "focal", "doubt", "found"),
    [
        ("SIMPLE_RADIAL", 150, 0.3, True),
        ("SIMPLE_RADIAL", 12_000, 0.3, True),
        ("SIMPLE_RADIAL", 150, 0.01, False),
        ("SIMPLE_RADIAL", 900, 0.3, False),
        ("OPENCV_FISHEYE", 280, 0.3, False),
    ],
)
def test_an_absurd_focal_length_that_the_photos_leave_open_is_doubted(model, focal, doubt, found):
    uncertainty = Uncertainty(*np.full((4, 10), doubt))
    finding = runaway_focal(believing(observe(lens()), lens(model, focal=focal)), uncertainty)
    assert (finding and finding.reason.code) == ("uncertain_lens" if found else None)
