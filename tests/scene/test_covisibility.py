from itertools import combinations

import numpy as np
import pytest

from resfm_cli.scene.covisibility import shared_tracks
from tests.support.stage_scenes import generated


@pytest.mark.parametrize("size", [10, 5000], ids=["table", "sparse"])
def test_shared_tracks_are_counted(size):
    tracks = generated("street").scene.tracks
    seen = [set(tracks.track[tracks.image == image]) for image in range(10)]
    expected = [[a, b, len(seen[a] & seen[b])] for a, b in combinations(range(10), 2) if seen[a] & seen[b]]
    assert np.column_stack(shared_tracks(tracks, size)).tolist() == expected
