"""A seeded draw of small cases with known poses, on which to develop self-calibration and the verdict.

Even cases are rendered, and odd ones are made from the training scenes. Every third is plain and easy, so
that false alarms can be counted. A case follows from the draw and its index alone, and is written once,
to runs/generated/<draw>/<index>-<description>/.
"""

import argparse
import shutil
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import cv2
import numpy as np

from benchmarks.cases.files import write_case
from benchmarks.cases.photographed import photographed_capture
from benchmarks.cases.rendered import rendered_capture
from benchmarks.harness.scenes import RUNS


def generate(draw: int, count: int = 200, only: Sequence[str] = ()) -> Iterator[Path]:
    """The folder of each case, which is written unless it is there."""
    cv2.setNumThreads(1)  # On pictures this small, more threads only spin.
    for index in range(count):
        rng, easy = np.random.default_rng([draw, index]), index % 3 == 0
        capture = photographed_capture(easy, rng) if index % 2 else rendered_capture(easy, draw, rng)
        folder = RUNS / "generated" / str(draw) / f"{index:03d}-{'easy-' * easy}{capture.description}"
        if not is_chosen(folder.name, only):
            continue
        if not (folder / "recipe.json").exists():
            shutil.rmtree(folder, ignore_errors=True)
            write_case(capture, easy, folder)
        yield folder


def is_chosen(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draw", type=int, default=0, help="the seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="patterns such as '*fisheye*'")
    arguments = parser.parse_args()
    for folder in generate(arguments.draw, arguments.count, arguments.only):
        print(folder, flush=True)


if __name__ == "__main__":
    main()
