from itertools import combinations
from unittest.mock import Mock

import numpy as np
import pytest

from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import Poses
from resfm_cli.jit.kernels import KernelError
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.tracking import keypoint_sets
from resfm_cli.tracking.chaining import chain_tracks, matches_of_tracks
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.tracking.options import ChainOptions
from resfm_cli.util.arrays import group_indices
from tests.support.stage_scenes import generated, turns

REFUSE, DROP = ChainOptions("refuse-link", 2), ChainOptions("drop-track", 2)


@pytest.fixture(params=["kernel", "numpy"])
def either_way(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(keypoint_sets, "_joined", Mock(side_effect=KernelError))


def matches_from(links, photos=3, keypoints=9):
    """Each keypoint lies at (its photo, its number)."""
    xy = [np.column_stack([np.full(keypoints, image), np.arange(keypoints)]) for image in range(photos)]
    return Matches(xy, [PairMatches(*pair, np.array(found, np.int32)) for pair, found in links.items()])


def as_sets(tracks):
    return {frozenset(map(tuple, tracks.xy[rows].tolist())) for _, rows in group_indices(tracks.track)}


def link_by_link(matches, refuse):
    """The two rules, written the slow and obvious way."""
    track_of = {}
    for first, second, links in sorted(matches.pairs, key=lambda pair: -len(pair.keypoints)):
        for here, there in links.tolist():
            one, other = (track_of.get(node, frozenset([node])) for node in ((first, here), (second, there)))
            if one is not other and not (refuse and dict(one).keys() & dict(other).keys()):
                track_of.update(dict.fromkeys(one | other, one | other))
    return {track for track in track_of.values() if len(dict(track)) == len(track)}


# Keypoints 0 and 1 of photo 0 end up linked, last of all by the weakest pair.
CONFLICT = {(0, 1): [(0, 0), (5, 5), (6, 6)], (0, 2): [(1, 0)], (1, 2): [(0, 0), (5, 5)]}
UNTOUCHED = {frozenset({(0, 5), (1, 5), (2, 5)}), frozenset({(0, 6), (1, 6)})}


def test_a_conflict_costs_the_weakest_link():
    assert as_sets(chain_tracks(matches_from(CONFLICT), REFUSE)) == UNTOUCHED | {
        frozenset({(0, 0), (1, 0), (2, 0)})
    }


def test_by_the_papers_rule_a_conflict_costs_the_track():
    assert as_sets(chain_tracks(matches_from(CONFLICT), DROP)) == UNTOUCHED
    assert as_sets(chain_tracks(matches_from(CONFLICT), ChainOptions("drop-track", 3))) == {
        frozenset({(0, 5), (1, 5), (2, 5)})
    }


@pytest.mark.parametrize("options", [REFUSE, DROP], ids=["refuse", "drop"])
@pytest.mark.parametrize(("photos", "wrong"), [(6, 0.1), (12, 0.05), (150, 0.002), (70, 0.3)])
@pytest.mark.usefixtures("either_way")
def test_chaining_equals_the_rule_applied_link_by_link(options, photos, wrong):
    rng, links = np.random.default_rng(photos), {}
    for pair in combinations(range(photos), 2):
        if pair[1] - pair[0] <= 3:
            here = rng.permutation(40)[: rng.integers(5, 30)]
            there, swapped = here.copy(), rng.random(len(here)) < wrong
            there[swapped] = rng.permutation(np.setdiff1d(np.arange(40), here[~swapped]))[: swapped.sum()]
            links[pair] = np.column_stack([here, there])
    matches = matches_from(links, photos, 40)
    tracks = chain_tracks(matches, options)
    assert as_sets(tracks) == link_by_link(matches, options is REFUSE)
    assert np.array_equal(tracks.image, tracks.xy[:, 0])
    assert set(np.diff(tracks.track, prepend=-1)) <= {0, 1}


@pytest.mark.usefixtures("either_way")
def test_a_tangle_of_over_a_thousand_photos_has_no_photo_twice_in_a_track():
    links = {(image, image + 1): [(0, 0), (1, 1)] for image in range(1199)} | {(0, 1199): [(0, 1)]}
    tracks = chain_tracks(matches_from(links, 1200, 2), REFUSE)
    assert len(set(zip(tracks.track, tracks.image, strict=True))) == len(tracks) > 2390


@pytest.mark.parametrize("options", [REFUSE, DROP], ids=["refuse", "drop"])
@pytest.mark.parametrize("keypoints", [0, 5])
@pytest.mark.usefixtures("either_way")
def test_no_matches_give_no_tracks(options, keypoints):
    assert chain_tracks(matches_from({}, 3, keypoints), options).xy.shape == (0, 2)


def test_tracks_survive_being_turned_into_matches():
    tracks = generated().scene.tracks
    assert as_sets(chain_tracks(matches_of_tracks(tracks, 11, 10, 1), DROP)) == as_sets(tracks)


def test_matches_of_tracks_keeps_to_its_limits_and_links_every_photo():
    matches = matches_of_tracks(generated().scene.tracks, 10, 2, 15)
    assert len(matches.pairs) <= 20 and matches.counts.min() >= 15
    assert not connected_components(matches.edges, 10).any()


def test_poses_keep_the_true_matches_and_drop_false_ones():
    scene, truth = generated(outliers=0.2)
    true, mixed = (matches_of_tracks(tracks, 10, 10, 1) for tracks in (truth.observations, scene.tracks))
    kept, kept_of_mixed = (
        matches_that_fit(matches, truth.photo_set, truth.poses, np.ones(10, bool), 4.0).counts.sum()
        for matches in (true, mixed)
    )
    assert kept > 0.99 * true.counts.sum()
    assert 0.9 * kept < kept_of_mixed < (kept + mixed.counts.sum()) / 2


def test_a_pose_judges_its_photos_matches_only_when_it_is_placed():
    truth = generated().truth
    matches, rotation = matches_of_tracks(truth.observations, 10, 10, 15), truth.poses.rotation.copy()
    rotation[0] = turns(np.random.default_rng(0), 1, 40)[0] @ rotation[0]
    poses = Poses.from_centres(rotation, truth.poses.centres)
    judged = matches_that_fit(matches, truth.photo_set, poses, np.ones(10, bool), 4.0)
    spared = matches_that_fit(matches, truth.photo_set, poses, np.arange(10) > 0, 4.0)
    assert 0 not in judged.edges and np.array_equal(spared.edges, matches.edges)


def test_numpy_in_small_blocks_gives_the_kernels_tracks_in_their_order(monkeypatch):
    rng = np.random.default_rng(0)
    links = {
        pair: np.column_stack([rng.permutation(60)[:9], rng.permutation(60)[:9]])
        for pair in combinations(range(6), 2)
    }
    whole = chain_tracks(matches_from(links, 6, 60), REFUSE)
    monkeypatch.setattr(keypoint_sets, "_joined", Mock(side_effect=KernelError))
    monkeypatch.setattr(keypoint_sets, "_BLOCK_LINKS", 20)
    in_blocks = chain_tracks(matches_from(links, 6, 60), REFUSE)
    assert whole.lengths.max() > 3
    assert np.array_equal(whole.xy, in_blocks.xy) and np.array_equal(whole.track, in_blocks.track)
