"""The outlier classifiers on real tracks of the benchmark scenes, which no training or validation sees."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness.scenes import CALIBRATED
from benchmarks.harness.scoring import classification_cells, print_table
from benchmarks.networks.real_tracks import FRONT_ENDS, benchmark_cuts
from resfm_cli.context.options import PRESETS
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import network_for
from resfm_cli.network.options import NetworkOptions
from resfm_cli.pipeline.training.examples import example_of
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.util.arrays import Bools

_HEADER = ("scene", "outliers", "F of flagging all", "precision", "outlier recall", "inlier recall", "F")


def flags_and_labels(scene: TrackedScene, options: NetworkOptions) -> Bools:
    """(2, observations)"""
    example = example_of(scene, options.architecture.kind == "guided")
    score = estimate_scene(network_for(options, 0), example.problem, replace(options, epochs=0)).outlier_score
    return np.array([score >= options.outlier_threshold, example.outlier])[:, example.labelled]


def rows(names: Sequence[str], front_end: str, options: NetworkOptions) -> Iterator[tuple[str, ...]]:
    scores = []
    for name in names:
        cuts = [flags_and_labels(cut, options) for cut in benchmark_cuts(name, front_end)]
        scores.append(_scores(*np.hstack(cuts)))
        yield name, *_formatted(scores[-1])
    yield "mean", *_formatted(np.mean(scores, axis=0))


def _scores(flagged: Bools, outlier: Bools) -> list[float]:
    share = outlier.mean()
    return [share, 2 * share / (1 + share), *map(float, classification_cells(flagged, outlier))]


def _formatted(scores: Sequence[float]) -> list[str]:
    return [f"{scores[0]:.1%}", *(f"{score:.2f}" for score in scores[1:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, "fox", "reichstag"])
    parser.add_argument("--preset", choices=PRESETS, default="default")
    parser.add_argument("--front-end", choices=FRONT_ENDS, help="else generous, or loose for the paper's")
    parser.add_argument("--weights", type=Path)
    arguments = parser.parse_args()
    preset = PRESETS[arguments.preset]
    front_end = arguments.front_end or ("generous" if preset.guided else "loose")
    options = replace(preset.network, weights=arguments.weights)
    torch.set_num_threads(1)
    with single_threaded_libraries():
        title = f"`{arguments.preset}` at {options.outlier_threshold}, on the {front_end} front end's tracks"
        print_table(title, _HEADER, rows(arguments.scenes, front_end, options))


if __name__ == "__main__":
    main()
