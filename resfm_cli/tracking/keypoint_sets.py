"""Union-find over the keypoints of all photos. Earlier links win, and a set is named by its least member."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from resfm_cli.geometry.graphs import components_of_blocks
from resfm_cli.jit.kernel_values import Array, Value, Variable
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.scene.matches import PairMatches
from resfm_cli.util.arrays import Bools, Ints, starts_of

# Beyond this many photos in one tangle of links, numpy's photos share bits, which at worst splits a track.
_MAX_WORDS = 16
_BLOCK_LINKS = 2_000_000  # A link takes 8 bytes at rest, and about 50 while its graph is searched.


def sets_without_clashes(sizes: Ints, pairs: Sequence[PairMatches]) -> Ints:
    """Each keypoint's set. A link is refused if it would put two keypoints of one photo in a set."""
    try:
        return _joined(sizes, pairs)
    except KernelError:
        component, tangled, photo = _components(sizes, pairs)
        if tangled.any():
            roots = _untangle(_links(sizes, pairs), tangled, photo)
            component[tangled] = np.flatnonzero(tangled)[roots]
        return component


def components_without_clashes(sizes: Ints, pairs: Sequence[PairMatches]) -> Ints:
    """Each keypoint's connected component. One with two keypoints of a photo falls into single ones."""
    component, tangled, _ = _components(sizes, pairs)
    component[tangled] = np.flatnonzero(tangled)
    return component


def _joined(sizes: Ints, pairs: Sequence[PairMatches]) -> Ints:
    count, offset = int(sizes.sum()), starts_of(sizes).tolist()
    parent, ring = np.arange(count, dtype=np.int32), np.arange(count, dtype=np.int32)
    image = np.arange(len(sizes), dtype=np.int32).repeat(sizes)
    bits = (np.int64(1) << np.arange(len(sizes)) % 63).repeat(sizes)
    tables = parent, ring, bits, image, np.full(len(sizes), -1, np.int32)
    for pair in pairs:
        links = np.ascontiguousarray(pair.keypoints, np.int32)
        _join(len(links), count, offset[pair.first], offset[pair.second], links, *tables)
    _flatten(count, parent)
    return parent


@Kernel
def _join(write: Writer, links: Value, count: Value, first: Value, second: Value, *arrays: Array) -> None:
    """`ring` leads round a set's members. They are walked only where the `bits` of two sets' photos meet."""
    keypoints, parent, ring, bits, image, holder = arrays

    def root(node: Value) -> Value:
        at = Variable(node.max(0).min(count - 1))
        with write.as_long_as(lambda: parent[at.value] < at.value):
            parent[at.value] = above = parent[parent[at.value]]
            at.value = above
        return at.value

    def for_photos_of(least: Value, visit: Callable[[Value], None]) -> None:
        visit(image[least])
        at = Variable(ring[least])
        with write.as_long_as(lambda: at.value > least):
            visit(image[at.value])
            at.value = ring[at.value]

    with write.loop(0, links) as link:
        here, there = root(first + keypoints[2 * link]), root(second + keypoints[2 * link + 1])
        kept, joined, clashes = here.min(there), here.max(there), Variable(write.number(0))

        def hold(photo: Value) -> None:
            holder[photo] = kept  # What an earlier link left here still holds, since sets only grow.

        def check(photo: Value) -> None:
            clashes.value = holder[photo].equals(kept).where(clashes.value + 1, clashes.value)

        with write.only_if(kept < joined):
            with write.only_if((bits[kept] & bits[joined]) > 0):
                for_photos_of(kept, hold)
                for_photos_of(joined, check)
            with write.only_if(clashes.value < 1):
                parent[joined], bits[kept] = kept, bits[kept] | bits[joined]
                ring[kept], ring[joined] = ring[joined], ring[kept]


@Kernel
def _flatten(write: Writer, count: Value, parent: Array) -> None:
    with write.loop(0, count) as node:
        parent[node] = parent[parent[node]]  # A parent comes first, so it names its root already.


def _links(sizes: Ints, pairs: Sequence[PairMatches]) -> Iterator[Ints]:
    offset = starts_of(sizes).astype(np.int32)
    return (pair.keypoints + offset[[pair.first, pair.second]] for pair in pairs)


def _components(sizes: Ints, pairs: Sequence[PairMatches]) -> tuple[Ints, Bools, Ints]:
    """Each keypoint's component and whether that has a clash; for those, its photo's number within it."""
    image, photos = np.arange(len(sizes)).repeat(sizes), len(sizes)
    label = components_of_blocks(_in_blocks(_links(sizes, pairs)), len(image))
    slots = np.sort(label * photos + image)
    tangled = np.isin(label, slots[1:][slots[1:] == slots[:-1]] // photos)
    slots, slot = np.unique(label[tangled] * photos + image[tangled], return_inverse=True)
    photo = np.arange(len(slots)) - np.searchsorted(slots, slots - slots % photos)
    return np.unique(label, return_index=True)[1][label], tangled, photo[slot]


def _in_blocks(links: Iterable[Ints]) -> Iterator[Ints]:
    block, count = [], 0
    for each in links:
        block.append(each)
        if (count := count + len(each)) >= _BLOCK_LINKS:
            yield np.vstack(block)
            block, count = [], 0
    if block:
        yield np.vstack(block)


def _untangle(links: Iterable[Ints], tangled: Bools, photo: Ints) -> Ints:
    """In numpy: a pair at a time, with a bit set of photos for each set of keypoints.

    The unions of one pair never touch each other: a set that two of its links reach already holds
    both photos, so both links are refused.
    """
    number, parent = np.cumsum(tangled) - 1, np.arange(len(photo))
    words = min(int(photo.max()) // 64 + 1, _MAX_WORDS)
    seen = np.zeros((len(photo), words), np.uint64)
    seen[parent, photo // 64 % words] = np.uint64(1) << (photo % 64).astype(np.uint64)

    def roots(nodes: Ints) -> Ints:
        found = parent[nodes]
        while ((above := parent[found]) != found).any():
            found = above
        parent[nodes] = found
        return found

    for pair_links in links:
        first, second = roots(number[pair_links.compress(tangled[pair_links[:, 0]], 0)]).T
        free = ~(seen[first] & seen[second]).any(axis=1)
        kept, joined = np.minimum(first, second)[free], np.maximum(first, second)[free]
        parent[joined] = kept
        seen[kept] |= seen[joined]
    return roots(np.arange(len(photo)))
