import numpy as np
import pytest

from resfm_cli.estimators.observation_budget import choose_observations, choose_whole_tracks
from resfm_cli.geometry import graphs
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from tests.support.stage_scenes import generated


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_budget_holds_every_photo_with_tracks_of_several_views(layout):
    tracks = generated(layout, observations=800).scene.tracks
    chosen = tracks.take(choose_observations(tracks, 10, 60, np.random.default_rng(0)))
    assert np.bincount(chosen.image, minlength=10).min() >= 30 and len(chosen) < 2.5 * 60 * 10
    assert 1 not in chosen.lengths and len(chosen) / len(set(chosen.track)) > 3
    edges, shared = shared_tracks(chosen, 10)
    assert not graphs.connected_components(edges[shared >= 8], 10).any()


def test_a_budget_keeps_the_few_tracks_between_two_dense_groups():
    views = [(0, 1, 2)] * 2000 + [(3, 4, 5)] * 2000 + [(2, 3)] * 12
    image = np.concatenate(views)
    tracks = Tracks(image, np.arange(len(views)).repeat(list(map(len, views))), np.zeros((len(image), 2)))
    chosen = choose_observations(tracks, 7, 60, np.random.default_rng(0))
    assert chosen[-24:].sum() >= 16 and chosen.sum() < 600


def test_a_budget_that_is_large_enough_keeps_everything():
    assert choose_observations(generated().scene.tracks, 10, 5000, np.random.default_rng(0)).all()


def test_a_budget_of_whole_tracks_shortens_none():
    tracks = generated(observations=800).scene.tracks
    chosen = choose_whole_tracks(tracks, 10, 200, np.random.default_rng(0))
    assert chosen.sum() == pytest.approx(200 * 10, rel=0.2)
    assert not set(tracks.track[chosen]) & set(tracks.track[~chosen])
