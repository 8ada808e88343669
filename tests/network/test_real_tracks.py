from contextlib import closing

import pytest

from benchmarks.networks.real_tracks import FRONT_ENDS, labelled_cuts
from resfm_cli.cache.store import Cache
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.frontend import second_pass
from resfm_cli.matching.options import FeatureOptions


def test_the_generous_front_end_is_the_second_passs():
    generous = FRONT_ENDS["generous"]
    assert generous.features.contrast == pytest.approx(FeatureOptions.contrast * second_pass._CONTRAST_SHARE)
    assert (generous.matching.ratio, generous.matching.probes) == (second_pass._RATIO, second_pass._PROBES)


def test_the_loose_front_end_makes_many_more_mistakes_than_the_strict(town, tmp_path):
    with closing(Cache(tmp_path)) as cache:
        strict, loose = (
            next(labelled_cuts(town / "images", read_model(town / "gt"), name, 1, cache))
            for name in ("strict", "loose")
        )
    assert strict.labelled.all() and loose.labelled.all() and loose.tracks.lengths.min() == 3
    assert 3 * strict.outlier.mean() < loose.outlier.mean() and 0.1 < loose.outlier.mean() < 0.5
