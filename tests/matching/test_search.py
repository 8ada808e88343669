from functools import partial

import numpy as np
import pytest
from torch.overrides import TorchFunctionMode

from resfm_cli.jit import kernels
from resfm_cli.matching.features import Features
from resfm_cli.matching.options import MatchOptions
from resfm_cli.matching.root_sift import root_sift
from resfm_cli.matching.search import torch_kernel, vector_kernel
from resfm_cli.matching.search.blas_kernel import search_with_blas
from resfm_cli.matching.search.cells import CELL_COUNT, cell_centres, nearest_cells
from resfm_cli.matching.search.layout import QUERY_BLOCK, STORED_BLOCK, Layout
from resfm_cli.matching.search.neighbours import Searcher, choose_kernel, stored_layout
from resfm_cli.matching.search.torch_kernel import Held, search_with_torch
from resfm_cli.matching.verification import verify_matches
from resfm_cli.scene.camera import Camera
from tests.support.stage_scenes import features_of, rendered

FAST, EXACT = MatchOptions(), MatchOptions(search="exact")


@pytest.fixture(params=["blas", "torch", *vector_kernel.INSTRUCTION_SETS])
def kernel(request):
    if request.param == "blas":
        return search_with_blas
    if request.param == "torch":
        return lambda queries, stored: search_with_torch(queries, [Held.of(stored, "cpu")])[0]
    if request.param not in vector_kernel.supported_instruction_sets():
        pytest.skip(f"this CPU has no {request.param}")
    return partial(vector_kernel.search_with_vectors, instruction_set=request.param)


def described(descriptors):
    descriptors, count = np.asarray(descriptors, np.uint8), len(descriptors)
    cell = nearest_cells(descriptors, 1)[:, 0].astype(np.uint8)
    return Features(np.zeros((count, 2), np.float32), np.ones((count, 2), np.float32), descriptors, cell)


def random_descriptors(count, seed=0):
    return root_sift(100 * np.random.default_rng(seed).exponential(size=(count, 128)) ** 3)


def match(first, second, options, kernel=None):
    searcher, stored = Searcher(first, options), stored_layout(second, options)
    return searcher.match(stored, (kernel or choose_kernel())(searcher.queries, stored))


def as_set(matches):
    return set(map(tuple, matches.tolist()))


@pytest.mark.parametrize("sizes", [(1, 2), (31, 7), (33, 9), (1100, 300)])
def test_kernel_equals_brute_force_up_to_the_largest_sums(kernel, sizes):
    first, second = (random_descriptors(size, seed) for seed, size in enumerate(sizes))
    # All in one half of the bytes, as at a clean edge; alike on both sides, for the largest products.
    count = min(*sizes, 64)
    in_half = np.arange(128) // 2 % 2 == np.arange(count)[:, None] % 2
    first[:count] = second[:count] = root_sift(
        1.0 * (in_half & (np.arange(128) >= 2 * np.arange(count)[:, None]))
    )
    queries = Layout.of(first, np.zeros((len(first), 1), int), CELL_COUNT, QUERY_BLOCK)
    stored = Layout.of(second, np.zeros((len(second), 1), int), CELL_COUNT, STORED_BLOCK)
    best, runner_up, slot = (values[:-1] for values in kernel(queries, stored))
    scores = first.astype(int) @ second.astype(int).T - (second.astype(int) ** 2).sum(axis=1) // 2
    assert np.array_equal(np.column_stack([runner_up, best]), np.sort(scores, axis=1)[:, -2:])
    assert np.array_equal(scores[np.arange(len(first)), stored.keypoint[slot]], best)


@pytest.mark.parametrize("options", [FAST, EXACT], ids=["cells", "exact"])
def test_kernels_give_the_same_matches(kernel, options):
    first, second = rendered()[1][:2]
    matches = match(first, second, options, kernel)
    assert len(matches) > 100
    assert np.array_equal(matches, match(first, second, options, search_with_blas))


@pytest.mark.parametrize("options", [FAST, EXACT], ids=["cells", "exact"])
@pytest.mark.parametrize("limits", [{}, {"_MOST_SCORES": 5000, "_MOST_SLOTS": 2000}], ids=["whole", "split"])
def test_a_batch_of_unlike_photos_gives_what_each_gives_alone(options, limits, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(torch_kernel, name, limit)
    first, second = (each.descriptors for each in rendered()[1][:2])
    queries = Searcher(described(first[:500]), options).queries
    stored = [stored_layout(described(second[:size]), options) for size in (0, 0, 700, 1, 0, 90, 400)]
    found = search_with_torch(queries, [Held.of(each, "cpu") for each in stored])
    for nearest, each in zip(found, stored, strict=True):
        np.testing.assert_equal(np.array(nearest)[:, :-1], np.array(search_with_blas(queries, each))[:, :-1])


def test_more_pairs_in_a_batch_take_no_more_operations():
    class Counting(TorchFunctionMode):
        calls = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **kwargs or {})

    first, second = (described(random_descriptors(8192, seed)) for seed in (0, 1))
    queries, held, calls = Searcher(first, FAST).queries, Held.of(second.by_cell, "cpu"), []
    for pairs in (1, 48):
        with Counting() as counting:
            search_with_torch(queries, [held] * pairs)
        calls.append(counting.calls)
    assert calls[1] <= calls[0] + 3 * 48  # Each photo is only asked for its length.


def test_exact_search_is_the_ratio_test_on_true_distances():
    first, second = rendered()[1][:2]
    here, there = first.descriptors.astype(float), second.descriptors.astype(float)
    distance = np.sqrt((here**2).sum(axis=1)[:, None] + (there**2).sum(axis=1) - 2 * here @ there.T)
    nearest, (best, runner_up) = distance.argmin(axis=1), np.sort(distance, axis=1)[:, :2].T
    query, found = match(first, second, EXACT).T
    assert np.array_equal(found, nearest[query])
    assert (best[query] < (EXACT.ratio + 1e-3) * runner_up[query]).all()
    assert len(set(found)) == len(found)
    uncontested = np.bincount(nearest)[nearest] == 1
    clear = np.flatnonzero(uncontested & (best < (EXACT.ratio - 1e-3) * runner_up) & (best < 128))
    assert len(clear) > 100 and set(clear) <= set(query)


def test_probing_every_cell_is_exact_search(kernel):
    first, second = (described(each.descriptors[:300]) for each in rendered()[1][:2])
    matches = match(first, second, MatchOptions(probes=CELL_COUNT), kernel)
    assert len(matches) > 10 and np.array_equal(matches, match(first, second, EXACT))


@pytest.mark.parametrize("options", [FAST, EXACT], ids=["cells", "exact"])
@pytest.mark.parametrize("sizes", [(0, 0), (0, 40), (40, 0), (40, 1)])
def test_photos_with_too_few_features_for_a_ratio_give_no_matches(kernel, options, sizes):
    first, second = (described(random_descriptors(40)[:size]) for size in sizes)
    assert match(first, second, options, kernel).shape == (0, 2)


def test_twins_on_either_side_are_not_matched(kernel):
    descriptors = random_descriptors(20)
    single, twinned = described(descriptors), described(np.vstack([descriptors, descriptors[:1]]))
    others = {(index, index) for index in range(1, 20)}
    assert as_set(match(single, twinned, EXACT, kernel)) == others
    assert as_set(match(twinned, single, EXACT, kernel)) == others


def test_cells_are_listed_nearest_first_and_far_ones_left_out():
    descriptors = random_descriptors(50)
    distance = ((descriptors[:, None].astype(float) - cell_centres()) ** 2).sum(axis=2)
    cells, nearest = nearest_cells(descriptors, 3), np.sort(distance, axis=1)[:, :3]
    probed, margin = cells < CELL_COUNT, nearest - nearest[:, :1]
    assert np.array_equal(np.take_along_axis(distance, cells % CELL_COUNT, axis=1)[probed], nearest[probed])
    assert margin[probed].max() < margin[~probed].min()
    assert nearest_cells(descriptors, CELL_COUNT).max() < CELL_COUNT


def test_a_cpu_without_vector_instructions_gets_blas(monkeypatch):
    monkeypatch.setattr(vector_kernel, "supported_instruction_sets", list)
    assert choose_kernel.__wrapped__() is search_with_blas


def recall(first, second, camera):
    """The share of exact search's verified matches that the fast search finds."""
    wanted = verify_matches(match(first, second, EXACT), (first, second), (camera, camera), EXACT).keypoints
    assert len(wanted) > 50
    return len(as_set(wanted) & as_set(match(first, second, FAST))) / len(wanted)


@pytest.mark.parametrize("other", [1, 2])
def test_fast_search_recall_on_rendered_photos(other):
    truth, features = rendered()
    assert recall(features[0], features[other], truth.photo_set.cameras[0]) > 0.85


def test_fast_search_recall_on_real_photos(bench):
    paths = sorted((bench / "fountain-p11" / "images").iterdir())
    first, second = (features_of(paths[index], max_side_px=800) for index in (3, 5))
    width, height = (int(side) + 1 for side in first.xy.max(axis=0))
    assert recall(first, second, Camera.centred("PINHOLE", width, height, width, "guess")) > 0.85


@pytest.mark.parametrize("ratio", [0.8, 1.0])
def test_the_ratio_test_is_the_same_in_numpy(ratio, monkeypatch):
    rng, pool = np.random.default_rng(0), random_descriptors(300)
    # Most keypoints are claimed several times, by copies with little noise or none.
    near = pool[rng.integers(300, size=900)] + rng.integers(0, rng.choice([1, 2, 9], (900, 1)), (900, 128))
    first, second = described(near.clip(max=127).astype(np.uint8)), described(pool)
    searcher, stored = Searcher(first, MatchOptions(ratio=ratio)), second.by_cell
    found = search_with_blas(searcher.queries, stored)
    compiled = searcher.match(stored, found)
    monkeypatch.setattr(kernels, "_compiled", lambda *_: ("no LLVM", None))
    assert 100 < len(compiled) < 280 and np.array_equal(searcher.match(stored, found), compiled)
