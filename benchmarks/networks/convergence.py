"""How soon the cameras are right before bundle adjustment: trained, from random weights, and by descent.

The goal of a scene is 1.25 times the position error at which the trained network stops. Each baseline
counts with whichever of its settings gets there first on that scene; ours has one setting for all.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.baselines.descent import descend
from benchmarks.harness.scenes import BENCH, CALIBRATED
from benchmarks.harness.scoring import print_table
from benchmarks.harness.stages import DEFAULT, mapper_with, matched_scene, reference_poses
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.estimators.evaluation import position_errors
from resfm_cli.geometry.poses import Poses
from resfm_cli.mapper.mapping import with_focal_lengths
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import network_for, new_network
from resfm_cli.network.problem import Problem
from resfm_cli.util.arrays import length

_RANDOM_RATES, _RANDOM_EPOCHS = (1e-3, 3e-3, 1e-2, 3e-2), 80
_DESCENT_RATES, _DESCENT_EPOCHS = (3e-3, 1e-2, 3e-2, 1e-1), (100, 300, 1000)


class Step(NamedTuple):
    epoch: int  # Every pass over the tracks counts, with or without a gradient.
    seconds: float
    error: float  # Mean position error, as a share of the cameras' mean distance from their middle.


def curve(solve: Callable[..., object], truth: Poses) -> list[Step]:
    steps: list[Step] = []
    extent, resumed = length(truth.centres - truth.centres.mean(axis=0)).mean(), time.thread_time()

    def watch(poses: Poses) -> None:
        nonlocal resumed
        seconds = (steps[-1].seconds if steps else 0) + time.thread_time() - resumed
        steps.append(
            Step(len(steps) + 1, seconds, position_errors(poses.centres, truth.centres).mean() / extent)
        )
        resumed = time.thread_time()

    solve(watch=watch)
    return steps


def first_arrival(curves: list[list[Step]], goal: float) -> str:
    steps = [step for each in curves for step in each]
    if arrived := [step for step in steps if step.error <= goal]:
        return "{0.epoch} epochs, {0.seconds:.2f} s".format(min(arrived))
    last = max(steps)
    return f"not in {last.epoch} ({last.seconds:.1f} s); best {np.nanmin([step.error for step in steps]):.2%}"


def row(name: str) -> tuple[str, ...]:
    mapper, options = mapper_with(None), DEFAULT.network
    matched = with_focal_lengths(matched_scene(BENCH / name), mapper)
    graph = mapper.average_rotations(matched)
    problem = Problem.of(
        matched.photo_set, mapper.sample_tracks(mapper.establish_tracks(matched, graph), graph), graph
    )
    truth = reference_poses(BENCH / name / "gt", matched.photo_set)
    trained = curve(partial(estimate_scene, network_for(options, 0), problem, options), truth)
    untrained = replace(
        options, passes=1, epochs=_RANDOM_EPOCHS - 1, outlier_threshold=None, stop_when_converged=False
    )
    network = new_network(options.architecture, 0)
    random = [
        curve(partial(estimate_scene, network, problem, replace(untrained, learning_rate=rate)), truth)
        for rate in _RANDOM_RATES
    ]
    descent = [
        curve(partial(descend, problem, epochs, rate), truth)
        for epochs in _DESCENT_EPOCHS
        for rate in _DESCENT_RATES
    ]
    goal = 1.25 * trained[-1].error
    return name, f"{goal:.2%}", *(first_arrival(curves, goal) for curves in ([trained], random, descent))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, "fox", "reichstag"])
    torch.set_num_threads(1)
    with single_threaded_libraries():
        header = ("scene", "goal", "trained", "random weights", "no network")
        print_table(
            "Reaching the same cameras before adjustment", header, map(row, parser.parse_args().scenes)
        )


if __name__ == "__main__":
    main()
