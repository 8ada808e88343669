"""The paper's ablations on a narrow network with equal short trainings, and the default's own.

They need the data of `make train`. The scenes' tracks are the loose front end's, with its own outliers.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from safetensors.torch import load_file

from benchmarks.baselines.gasfm import Gasfm
from benchmarks.baselines.irls import Rule
from benchmarks.baselines.pointnet import PointNet, train_pointnet
from benchmarks.harness.scenes import BENCH, ROOT, RUNS
from benchmarks.harness.scoring import classification_cells, print_table, score_model
from benchmarks.harness.stages import (
    DEFAULT,
    Estimator,
    mapper_with,
    matched_tracks,
    reference_poses,
)
from benchmarks.networks.real_tracks import benchmark_cuts
from resfm_cli.cache.store import Cache
from resfm_cli.context.options import PRESETS, Options
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.estimators.evaluation import rotation_errors_deg
from resfm_cli.estimators.observation_budget import choose_whole_tracks
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import Network, network_for, new_network
from resfm_cli.network.options import Architecture, NetworkOptions, TrainingOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.network.training.loop import train_network
from resfm_cli.pipeline.training.examples import example_of, load_examples
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.settings.settings_file import apply_settings, read_settings
from resfm_cli.util.progress import SILENT

_SCENES = ("herz-jesus-p8", "entry-p10", "fountain-p11", "herz-jesus-p25")
_NARROW = Architecture("paper", width=64, depth=3, head_depth=3)
_TRAINING_EPOCHS, _OBSERVATIONS_PER_PHOTO = 10, 150
_RATE = 1e-2  # Of fine-tuning. So short a training leaves it most of the work.
_LEAST_FLAGGED = 0.01
_FOLDER = RUNS / "ablations"
_TRAININGS = {
    "whole": {},
    "esfm": {"outlier_loss_weight": 0.0},
    "cleaned": {"outlier_loss_weight": 0.0, "remove_outliers": True},
    "frozen": {"start_weights": _FOLDER / "esfm.safetensors", "freeze_encoder": True, "alpha": 0.0},
    "gasfm": {"outlier_loss_weight": 0.0},
}


def train_all() -> tuple[dict[str, Network], PointNet]:
    config = ROOT / "examples" / "train-paper.yaml"
    base = apply_settings(TrainingOptions(), read_settings(config), str(config)).relative_to(config.parent)
    with closing(Cache(base.run_folder / "cache")) as cache:
        training, validation = load_examples(base, cache, SILENT)
    base = replace(base, architecture=_NARROW, epochs=_TRAINING_EPOCHS, validate_every=_TRAINING_EPOCHS)
    networks = {}
    for name, changes in _TRAININGS.items():
        options = replace(base, output=_FOLDER / f"{name}.safetensors", run_folder=_FOLDER / name, **changes)
        options.run_folder.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(options.seed)
        network = Gasfm(_NARROW) if name == "gasfm" else None
        train_network(training, validation, options, lambda _: None, network)
        networks[name] = network or new_network(_NARROW, 0)
        networks[name].load_state_dict(load_file(options.output))
    return networks, train_pointnet(training, base, PRESETS["paper"].network.outlier_threshold)


def loose_scene(name: str) -> TrackedScene:
    """All photos with their calibration, and a random share of the tracks."""
    scene, rng = benchmark_cuts(name, "loose")[0], np.random.default_rng(0)
    photo_set, tracks = scene.photo_set, scene.tracks
    rows = choose_whole_tracks(tracks, len(photo_set), _OBSERVATIONS_PER_PHOTO, rng)
    cameras = [camera.with_focal(camera.focal_px, "intrinsics") for camera in photo_set.cameras]
    tracks = tracks.take(rows).renumbered()[0]
    return TrackedScene(
        photo_set.with_cameras(cameras), tracks, None, scene.outlier[rows], scene.labelled[rows]
    )


def without(scene: TrackedScene, removed: np.ndarray) -> TrackedScene:
    return TrackedScene(
        scene.photo_set, scene.tracks.take(scene.tracks.in_long_tracks(~removed, 2)).renumbered()[0]
    )


def either_way_round(network: Network, problem: Problem, options: NetworkOptions) -> Estimate:
    """Whether a training ends mirrored in depth is chance, which must not decide between the rows."""
    options = replace(options, learning_rate=_RATE, try_mirrored=False)
    estimates = (estimate_scene(each, problem, options) for each in (network, network.mirrored()))
    return min(estimates, key=lambda each: each.losses[-1])


def cell(name: str, scene: TrackedScene, options: Options, function: Callable[..., Estimate]) -> str:
    """Rotation error before and after adjustment, and the photos placed."""
    before = []

    def estimate(problem: Problem, network_options: NetworkOptions) -> Estimate:
        result = function(problem, network_options)
        truth = reference_poses(BENCH / name / "gt", scene.photo_set)
        before.append(rotation_errors_deg(result.rotation, truth.rotation))
        return result

    solution = mapper_with(Estimator(estimate), options).solve(matched_tracks(scene))
    if solution is None:
        return "no model"
    after = score_model(solution.model, BENCH / name)
    return f"{before[0].mean():.2f}° → {after.rotation_deg:.3f}° ({after.photos})"


def rows(
    scenes: dict[str, TrackedScene], networks: dict[str, Network], pointnet: PointNet
) -> Iterator[list[str]]:
    def row(
        label: str, options: Options, function: Callable[..., Estimate], change=lambda scene: scene, **network
    ):
        options = replace(options, network=replace(options.network, **network))
        return [label, *(cell(name, change(scene), options, function) for name, scene in scenes.items())]

    def by_pointnet(scene: TrackedScene) -> TrackedScene:
        return without(scene, pointnet_flags(pointnet, Problem.of(scene.photo_set, scene.tracks, None)))

    paper, keep_all = PRESETS["paper"], {"outlier_threshold": None}
    run = {name: partial(either_way_round, network) for name, network in networks.items()}
    yield row("the paper's method", paper, run["whole"])
    yield row("no classifier (ESFM)", paper, run["esfm"], **keep_all)
    yield row(
        "cleaned tracks (ESFM*)", paper, run["cleaned"], lambda each: without(each, each.outlier), **keep_all
    )
    yield row("graph attention (GASFM)", paper, run["gasfm"], **keep_all)
    yield row("classifier on a frozen encoder", paper, run["frozen"])
    yield row("PointNet classifier", paper, run["esfm"], by_pointnet, **keep_all)
    yield row("plain BA", replace(paper, adjustment=replace(paper.adjustment, method="plain")), run["whole"])
    yield row("no fine-tuning", paper, run["whole"], epochs=0)
    shipped = partial(estimate_scene, network_for(DEFAULT.network, 0))
    yield row("`default`", DEFAULT, shipped)
    yield row("`default`, no fine-tuning", DEFAULT, shipped, epochs=0)
    untrained = partial(estimate_scene, new_network(DEFAULT.network.architecture, 0))
    yield row("`default`, random weights", DEFAULT, untrained, **keep_all)
    yield row("`default`, no network", DEFAULT, Rule())


@torch.no_grad()
def pointnet_flags(pointnet: PointNet, problem: Problem) -> np.ndarray:
    return pointnet(problem).sigmoid().numpy() >= PRESETS["paper"].network.outlier_threshold


def classifier_rows(scenes: dict[str, TrackedScene], networks: dict[str, Network], pointnet: PointNet):
    examples = [example_of(scene, guided=False) for scene in scenes.values()]
    outlier, threshold = (
        np.concatenate([each.outlier for each in examples]),
        PRESETS["paper"].network.outlier_threshold,
    )

    def row(label: str, flags: np.ndarray) -> list[str]:
        label += ": **broken**, it flags next to nothing" * bool(flags.mean() < _LEAST_FLAGGED)
        return [label, *classification_cells(flags, outlier)]

    for label, name in (("equivariant", "whole"), ("on a frozen encoder", "frozen")):
        scores = [networks[name].classify(each.problem.tracks, len(each.problem.pixel)) for each in examples]
        yield row(label, torch.cat(scores).numpy() >= threshold)
    yield row("PointNet", np.concatenate([pointnet_flags(pointnet, each.problem) for each in examples]))
    yield row("flagging all", np.ones_like(outlier))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*_SCENES])
    names = parser.parse_args().scenes
    torch.set_num_threads(1)
    with single_threaded_libraries():
        subjects = {name: loose_scene(name) for name in names}, *train_all()
        header = ("classifier", "precision", "outlier recall", "inlier recall", "F")
        print_table("Classifiers, over all scenes", header, classifier_rows(*subjects))
        print_table("Rotation error before → after adjustment (photos)", ("variant", *names), rows(*subjects))


if __name__ == "__main__":
    main()
