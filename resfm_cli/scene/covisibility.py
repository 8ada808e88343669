"""The covisibility graph: which photos see the same tracks."""

import numpy as np
import scipy

from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Ints


def shared_tracks(tracks: Tracks, size: int) -> tuple[Ints, Ints]:
    """The pairs of photos that share tracks, in order, and how many each shares."""
    starts = np.append(0, np.cumsum(tracks.lengths)).astype(np.int32)
    seen = scipy.sparse.csr_array(
        (np.ones(len(tracks), np.int32), tracks.image.astype(np.int32), starts), (tracks.track_count, size)
    )
    shared = seen.T.tocsr() @ seen
    shared.sort_indices()
    first = np.arange(size).repeat(np.diff(shared.indptr))
    upper = first < shared.indices
    return np.column_stack([first[upper], shared.indices[upper]]), shared.data[upper]


def photo_links(tracks: Tracks, photo_set: PhotoSet) -> tuple[Ints, Ints]:
    """`shared_tracks`, where a rig ties the photos of one instant as firmly as all tracks together."""
    edges, shared = shared_tracks(tracks, len(photo_set))
    if not photo_set.has_rig:
        return edges, shared
    firm = photo_set.rig_edges
    edges, first = np.unique(np.vstack([firm, edges]), axis=0, return_index=True)
    return edges, np.append(np.full(len(firm), max(len(tracks), 1000)), shared)[first]
