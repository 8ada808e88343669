"""The covisibility graph: which photos see the same tracks."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from resfm_cli.geometry.graphs import cut_vertices
from resfm_cli.jit.kernel_values import Array, Value
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.scene.known_poses import has_known_poses
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Ints

_TABLE_ENTRIES_PER_ROW = 2  # Up to here, a table of all pairs is quicker than a sparse product.


def shared_tracks(tracks: Tracks, size: int) -> tuple[Ints, Ints]:
    """The pairs of photos that share tracks, in order, and how many each shares."""
    starts, image = np.append(0, np.cumsum(tracks.lengths)).astype(np.int32), tracks.image.astype(np.int32)
    if (
        size**2 <= _TABLE_ENTRIES_PER_ROW * len(image)
        and 0 <= image.min(initial=0) <= image.max(initial=0) < size
    ):
        with suppress(KernelError):
            table = np.zeros((size, size), np.int32)
            _count_pairs(tracks.track_count, size, starts, image, table)
            table = np.triu(table + table.T, 1)
            return np.argwhere(table), table[table > 0]
    seen = scipy.sparse.csr_array((np.ones(len(image), np.int32), image, starts), (tracks.track_count, size))
    shared = seen.T.tocsr() @ seen
    shared.sort_indices()
    first = np.arange(size).repeat(np.diff(shared.indptr))
    upper = first < shared.indices
    return np.column_stack([first[upper], shared.indices[upper]]), shared.data[upper]


@Kernel
def _count_pairs(
    write: Writer, tracks: Value, size: Value, starts: Array, image: Array, table: Array
) -> None:
    with write.loop(0, tracks) as track, write.loop(starts[track], starts[track + 1]) as first:
        row = table.after(image[first].as_long() * size.as_long())
        with write.loop(first + 1, starts[track + 1]) as second:
            row[image[second]] += 1


def photo_links(tracks: Tracks, photo_set: PhotoSet) -> tuple[Ints, Ints]:
    """`shared_tracks`, where a rig ties the photos of one instant as firmly as all tracks together."""
    edges, shared = shared_tracks(tracks, len(photo_set))
    if not photo_set.has_rig:
        return edges, shared
    firm = photo_set.rig_edges
    edges, first = np.unique(np.vstack([firm, edges]), axis=0, return_index=True)
    return edges, np.append(np.full(len(firm), max(len(tracks), 1000)), shared)[first]


class Hinge(NamedTuple):
    """The only photo that links two sides. Nothing but the points that both sides see passes the scale on."""

    image: int
    beyond: Bools  # The smaller side.
    points_across: int


def hinges(tracks: Tracks, photo_set: PhotoSet, edges: Ints) -> Iterator[Hinge]:
    """Of the graph of these edges. None where a rig, known poses or GPS give the scale."""
    given = photo_set.has_rig or has_known_poses(photo_set) or all(photo.gps for photo in photo_set.photos)
    if given or not len(edges):
        return
    images = np.arange(len(photo_set))
    for image, branch in cut_vertices(edges, len(images), int(np.bincount(edges.ravel()).argmax())):
        inside = np.isin(images, branch)
        sides = inside, ~inside & np.isin(images, edges) & (images != image)
        seen_from = (np.bincount(tracks.track, side[tracks.image]) > 0 for side in sides)
        yield Hinge(image, min(sides, key=np.count_nonzero), int(np.logical_and(*seen_from).sum()))
