"""The rate of the paper's fine-tuning, on the loose front end's tracks of the validation scenes.

It needs the data of `make train`. Errors are of rotations, before adjustment, against the scenes' references.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness.scenes import RUNS
from benchmarks.harness.scoring import geometric_mean, print_table
from benchmarks.harness.stages import reference_poses
from resfm_cli.context.options import PRESETS
from resfm_cli.estimators.evaluation import rotation_errors_deg
from resfm_cli.estimators.observation_budget import choose_whole_tracks
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import network_for
from resfm_cli.network.problem import Problem

_OBSERVATIONS_PER_PHOTO = 100


def errors_deg(path: Path, rates: list[float], weights: Path | None) -> list[float]:
    scene, options = read_tracks(path), replace(PRESETS["paper"].network, weights=weights, try_mirrored=False)
    photo_set, tracks, rng = scene.photo_set, scene.tracks, np.random.default_rng(0)
    tracks = tracks.take(choose_whole_tracks(tracks, len(photo_set), _OBSERVATIONS_PER_PHOTO, rng))
    problem, seen = Problem.of(photo_set, tracks.renumbered()[0], None), np.unique(tracks.image)
    reference = RUNS / "references" / path.stem.partition("-loose-")[0]
    truth = reference_poses(reference, photo_set.subset(seen)).rotation
    network = network_for(options, 0)
    estimates = (estimate_scene(network, problem, replace(options, learning_rate=rate)) for rate in rates)
    return [float(np.median(rotation_errors_deg(each.rotation[seen], truth))) for each in estimates]


def rows(rates: list[float], cuts: int, weights: Path | None) -> Iterator[list[str]]:
    table = []
    for cut in range(cuts):
        for path in sorted((RUNS / "training-data" / "paper" / "validation").glob(f"*-loose-{cut}.npz")):
            table.append(errors_deg(path, rates, weights))
            yield [path.stem, *(f"{each:.2f}°" for each in table[-1])]
    yield ["geometric mean", *(f"{geometric_mean(column):.2f}°" for column in zip(*table, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", nargs="+", type=float, default=[1e-3, 5e-3, 1e-2])
    parser.add_argument("--cuts", type=int, default=2, help="of each scene")
    parser.add_argument("--weights", type=Path)
    given = parser.parse_args()
    torch.set_num_threads(1)
    header = ("cut", *map(str, given.rates))
    print_table("Median rotation error at each rate", header, rows(given.rates, given.cuts, given.weights))


if __name__ == "__main__":
    main()
