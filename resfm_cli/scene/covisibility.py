"""The covisibility graph: which photos see the same tracks."""

import numpy as np
from scipy import sparse

from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Ints


def shared_tracks(tracks: Tracks, size: int) -> tuple[Ints, Ints]:
    """The pairs of photos that share tracks, in order, and how many each shares."""
    seen = sparse.csr_array(
        (np.ones(len(tracks), np.int32), (tracks.track, tracks.image)), (tracks.track_count, size)
    )
    shared = sparse.triu(seen.T @ seen, k=1).tocoo()
    order = np.lexsort((shared.col, shared.row))
    return np.column_stack([shared.row, shared.col])[order].astype(np.int64), shared.data[order]
