"""Descriptor search on a GPU. Imported only in a process of its own.

A GPU waits for the host between small operations, so each product holds one cell of many photos.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from resfm_cli.matching.search.layout import NO_SCORE, Layout, Nearest
from resfm_cli.util.arrays import Ints, ranges, starts_of

_MOST_SCORES = 2**25  # In one product: 128 MB.
_MOST_SLOTS = 2**19  # Of the photos in one batch: 256 MB as floats.


class Held(NamedTuple):
    """A stored layout on the device."""

    descriptors: Tensor
    bias: Tensor
    bounds: Ints

    @staticmethod
    def of(stored: Layout, device: str) -> "Held":
        descriptors, bias = (torch.tensor(each, device=device) for each in (stored.descriptors, stored.bias))
        return Held(descriptors, bias.float(), stored.bounds)


def search_with_torch(queries: Layout, photos: Sequence[Held]) -> list[Nearest]:
    """One photo's queries in each of `photos`."""
    if not (queries.count and any(len(each.bias) for each in photos)):
        return [Nearest.none(queries.count) for _ in photos]
    device = photos[0].bias.device
    sources = torch.tensor(queries.descriptors, device=device).float()
    slots = torch.tensor(_slots_of(queries), device=device)
    # A query's results take under an eighth of the memory of a stored descriptor.
    size = max(_MOST_SLOTS // max(len(sources) // 8, *(len(each.bias) for each in photos)), 1)
    found = [
        _best_of_cells(_search_cells(sources, queries.bounds, photos[start : start + size]), slots)
        for start in range(0, len(photos), size)
    ]
    results = np.tile(np.array(Nearest.none(queries.count)), (len(photos), 1, 1))
    results[..., :-1] = torch.cat(found).cpu().numpy()  # The only wait for the device.
    return [Nearest(*each) for each in results]


def _slots_of(queries: Layout) -> Ints:
    """A row for each query: its slot in each of its cells, and then one past the last slot."""
    counts = np.bincount(queries.keypoint)[: queries.count]
    slots = np.full((queries.count, counts.max()), len(queries.keypoint))
    in_order = np.argsort(queries.keypoint, kind="stable")  # The padding sorts last.
    slots[np.arange(counts.max()) < counts[:, None]] = in_order[: counts.sum()]
    return slots


def _search_cells(sources: Tensor, bounds: Ints, photos: Sequence[Held]) -> tuple[Tensor, Tensor, Tensor]:
    """The best score, the second and the best's slot, each of shape (photos, the queries' slots + 1)."""
    targets, bias, slot_of_column, widths = _side_by_side(photos)
    best, second = sources.new_full((2, len(photos), len(sources) + 1), NO_SCORE)
    place = torch.zeros_like(best, dtype=torch.int64)
    first_column = starts_of(widths)
    for cell in np.flatnonzero(widths):
        columns = slice(first_column[cell], first_column[cell] + widths[cell])
        stored, offsets = targets[:, columns].float().mT, bias[:, None, columns]
        step, end = max(_MOST_SCORES // offsets.numel(), 1), int(bounds[cell + 1])
        for start in range(bounds[cell], end, step):
            rows = slice(start, min(start + step, end))
            # Seven-bit factors and sums below 2²⁴ are exact, also where the GPU multiplies in TF32.
            scores = torch.baddbmm(offsets, sources[rows].expand(len(photos), -1, -1), stored)
            best[:, rows], column = scores.max(dim=2)
            second[:, rows] = scores.scatter_(2, column[..., None], NO_SCORE).amax(dim=2)
            place[:, rows] = slot_of_column[:, columns].gather(1, column)
    return best, second, place


def _side_by_side(photos: Sequence[Held]) -> tuple[Tensor, Tensor, Tensor, Ints]:
    """A row for each photo, with each cell padded to its widest: descriptors, bias, slots and the widths."""
    first = photos[0]
    bounds = np.array([each.bounds for each in photos], np.int64)
    widths = np.diff(bounds).max(axis=0)
    cell, within, limits, offset = (
        torch.tensor(each, dtype=torch.int64, device=first.bias.device)
        for each in (
            np.arange(len(widths)).repeat(widths),
            ranges(np.zeros_like(widths), widths),
            bounds,
            starts_of(bounds[:, -1]),
        )
    )
    slot = limits[:, cell] + within
    row = torch.where(slot < limits[:, cell + 1], slot + offset[:, None], int(bounds[:, -1].sum()))
    descriptors = torch.cat([*(each.descriptors for each in photos), first.descriptors.new_zeros((1, 128))])
    bias = torch.cat([*(each.bias for each in photos), first.bias.new_full((1,), NO_SCORE)])
    return descriptors[row], bias[row], slot, widths


def _best_of_cells(found: tuple[Tensor, Tensor, Tensor], slots: Tensor) -> Tensor:
    """(photos, 3, queries), from the results of each query's `slots`."""
    bests, seconds, places = (each[:, slots] for each in found)
    best, cell = bests.max(dim=2, keepdim=True)
    second = bests.scatter_(2, cell, seconds.gather(2, cell)).amax(dim=2)
    place = torch.where(best > NO_SCORE, places.gather(2, cell), 0)
    return torch.stack([best[..., 0].int(), second.int(), place[..., 0].int()], dim=1)
