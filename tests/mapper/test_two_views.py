import numpy as np
import pytest

from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.options import Options
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.mapping import map_scene
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import RigSlot
from tests.support.stage_scenes import all_matches, generated


@pytest.mark.parametrize("offset", [None, (1, 0, 0, 0, -0.25, 0, 0)])
def test_one_instant_of_a_stereo_rig_takes_a_given_baseline(offset):
    truth, options = generated()[1], Options()
    matches = all_matches(truth)
    images = matches.edges[matches.counts.argmax()]
    slots = [RigSlot(0, 0, 0, (1, 0, 0, 0, 0, 0, 0)), RigSlot(0, 1, 0, offset)]
    scene = MatchedPhotos(truth.photo_set.subset(images).with_rig_slots(slots), matches.among(images), None)
    (solution,) = map_scene(scene, GlobalMapper(options, LocalNetwork(options.network))).solutions
    assert [reason.code for reason in solution.judgement.reasons] == ["two_photos"]
    baseline = np.linalg.norm(np.subtract(*solution.model.poses.centres))
    assert solution.metric == (baseline == pytest.approx(0.25)) == bool(offset)
