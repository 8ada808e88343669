"""The front end's seconds in the runs that `benchmarks.system.compare` left, beside the least they could be.

Features cannot beat decoding the photos, nor matching its products at the rate of a large float32 product.
The byte kernels do more than that rate, so the search alone is timed too.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS, UNCALIBRATED
from benchmarks.harness.scoring import print_table
from benchmarks.harness.stages import DEFAULT
from resfm_cli.context.options import thread_count
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.matching.features import detect_features
from resfm_cli.matching.search.cells import CELL_COUNT, nearest_cells
from resfm_cli.matching.search.layout import Layout
from resfm_cli.matching.search.neighbours import Searcher, choose_kernel
from resfm_cli.photos.decoding import decode_grey
from resfm_cli.util.arrays import Ints, spaced_indices
from resfm_cli.util.parallel import in_threads


def seconds_each(task: Callable[[], object], repeats: int) -> float:
    """With every core at it."""
    task()
    start, threads = time.perf_counter(), thread_count(None)
    for _ in in_threads(lambda _: task(), range(repeats * threads), threads):
        pass
    return (time.perf_counter() - start) / (repeats * threads)


def row(name: str, flops: float) -> tuple[str, ...]:
    kind = "calibrated" if name in CALIBRATED else "uncalibrated"
    report = json.loads((RUNS / "resfm" / kind / name / "report.json").read_text())
    paths = sorted((BENCH / name / "images").iterdir())
    decoders = [
        partial(decode_grey, paths[index].read_bytes(), name, DEFAULT.features.max_side_px)
        for index in spaced_indices(len(paths), 4)
    ]
    decoding = len(paths) * np.mean([seconds_each(decode, 3) for decode in decoders])
    first, *others = (
        detect_features(each.grey, None, each.size, DEFAULT.features)
        for each in (decode() for decode in decoders)
    )
    asking = np.bincount(
        nearest_cells(first.descriptors, DEFAULT.matching.probes).ravel(), minlength=CELL_COUNT
    )[:CELL_COUNT]
    operations = np.mean([2 * 128 * asking @ np.bincount(each.cell, minlength=CELL_COUNT) for each in others])
    searcher = Searcher(first, DEFAULT.matching)

    def search_in(stored: Layout) -> Ints:
        return searcher.match(stored, choose_kernel()(searcher.queries, stored))

    search = np.mean([seconds_each(partial(search_in, each.by_cell), 10) for each in others])
    pairs, seconds = report["pairs_tried"], report["seconds"]
    figures = seconds["features"], decoding, seconds["matches"], pairs * operations / flops, pairs * search
    return name, *(f"{each:.2f}" for each in figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, *UNCALIBRATED])
    scenes, square = parser.parse_args().scenes, np.ones((1500, 1500), np.float32)
    cv2.setNumThreads(1)
    with single_threaded_libraries():
        flops = 2 * 1500**3 / seconds_each(lambda: square @ square, 8)
        header = ("scene", "features", "decoding", "matches", "products at that rate", "search alone")
        print_table(
            f"Seconds; this machine does {flops / 1e9:.0f} GFLOP/s",
            header,
            (row(name, flops) for name in scenes),
        )


if __name__ == "__main__":
    main()
