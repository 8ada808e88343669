import numpy as np
import pytest

from resfm_cli.geometry.graphs import connected_components, find_edges
from resfm_cli.matching.posed_pairs import posed_pairs, with_posed_pairs
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.known_poses import KnownPoses
from tests.support.stage_scenes import generated


def posed(truth, flags):
    return KnownPoses(flags, truth.poses).attached_to(truth.photo_set)


@pytest.mark.parametrize("layout", ["ring", "street", "drone"])
def test_few_pairs_hold_each_photos_best_partner_and_link_the_scene(layout):
    truth = generated(layout, 50, 60).truth
    pairs = np.unique(np.sort(posed_pairs(posed(truth, np.ones(50, bool)), 8)), axis=0)
    edges, shared = shared_tracks(truth.observations, 50)
    chosen = find_edges(pairs, *edges.T) >= 0
    best, best_chosen = np.zeros((2, 50))
    np.maximum.at(best, edges.ravel(), shared.repeat(2))
    np.maximum.at(best_chosen, edges.ravel(), (shared * chosen).repeat(2))
    assert len(pairs) <= 8 * 50 and np.mean(best_chosen == best) > 0.9
    assert not connected_components(edges[chosen & (shared >= 10)], 50).any()


def test_photos_without_a_pose_keep_their_pairs_and_look_alikes_are_always_tried():
    truth, everything = generated("ring", 50, 60).truth, np.column_stack(np.triu_indices(50, 1))
    descriptors = np.eye(50)[np.where(np.arange(50) == 25, 0, np.arange(50))]
    pairs = with_posed_pairs(everything, posed(truth, np.arange(50) < 48), 4, descriptors)
    pairs = np.unique(np.sort(pairs), axis=0)
    tried = find_edges(pairs, *everything.T) >= 0
    assert tried[everything[:, 1] >= 48].all() and tried.mean() < 0.3
    assert [0, 25] in pairs.tolist()
