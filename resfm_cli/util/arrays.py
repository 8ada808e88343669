"""Array aliases, and the grouping operations that flat arrays need instead of loops."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Arrays = dict[str, NDArray[Any]]


def unit(vectors: Floats) -> Floats:
    """Scale the last axis to length one."""
    return vectors / np.maximum(length(vectors), 1e-300)[..., None]


def length(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each vector by its matrix."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def rows_of(array: NDArray[Any], rows: Ints | Bools | slice) -> NDArray[Any]:
    """`array[rows]`, which is several times slower when a row has more than one value."""
    if isinstance(rows, slice):
        return array[rows]
    return array.compress(rows, 0) if rows.dtype == bool else array.take(rows, 0)


def starts_of(counts: Ints) -> Ints:
    """Where each run begins, for runs of these lengths laid end to end."""
    return np.cumsum(counts) - counts


def ranges(starts: Ints, counts: Ints) -> Ints:
    """`arange(start, start + count)` for each pair, joined."""
    return np.repeat(starts - starts_of(counts), counts) + np.arange(int(np.sum(counts)))


def sum_by(group: Ints, values: Floats, size: int) -> Floats:
    """Sum the rows of `values` that share a group."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.stack([np.bincount(group, column, size) for column in columns], axis=1)
    return sums.reshape(size, *values.shape[1:]).astype(np.float64, copy=False)


def rank_within(group: Ints, key: Floats) -> Ints:
    """Each element's place in its group, smallest key first, from 0."""
    order = np.lexsort((key, group))
    counts = np.bincount(group)
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(starts_of(counts), counts)
    return rank


def smallest_within(group: Ints, key: Floats, count: int) -> Bools:
    """Whether each positive key is among the `count` smallest of its group, or ties with one as a float32."""
    if not (count and len(group)):
        return np.zeros(len(group), bool)
    # One sort of whole numbers is several times faster than `rank_within`.
    packed, size = group.astype(np.int64) << 32 | key.astype(np.float32).view(np.int32), int(group.max()) + 1

    def limits(some: Ints) -> Ints:
        sizes, ordered = np.bincount(some >> 32, minlength=size), np.append(np.sort(some), 2**63 - 1)
        return ordered[np.where(sizes >= count, starts_of(sizes) + count - 1, -1)][group]

    # The limits of a sample are no lower than those of all, and leave few to sort.
    step = math.isqrt(len(group) // (size * count))
    return packed <= limits(packed[packed <= limits(packed[::step])] if step > 2 else packed)


def median_by(group: Ints, values: Floats, size: int) -> Floats:
    """The upper median of each group; NaN for an empty one."""
    counts = np.bincount(group, minlength=size)
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    return ordered[np.where(counts > 0, starts_of(counts) + counts // 2, len(values))]


def group_indices(group: Ints) -> Iterator[tuple[int, Ints]]:
    """Each group that has members, with their indices in order."""
    counts = np.bincount(group)
    order = np.argsort(group.astype(np.uint16) if len(counts) <= 65536 else group, kind="stable")
    starts = starts_of(counts)
    for label in np.flatnonzero(counts):
        yield int(label), order[starts[label] : starts[label] + counts[label]]


def spaced_indices(size: int, most: int) -> Ints:
    """At most `most` indices spread over `range(size)`."""
    return np.arange(size) if size <= most else np.arange(most) * size // most
