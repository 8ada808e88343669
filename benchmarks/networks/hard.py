"""What the default network adds on the hard cases: trained, against random weights and against no network.

`oracle` bounds what any classifier of pairs or matches could add: the reference poses remove the false ones.
`--tune` searches the no-network rule's settings instead, on the validation scenes of `make train`.
"""

import argparse
from collections.abc import Iterator
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.baselines.irls import Rule
from benchmarks.harness.case_scoring import Outcome, outcome_of_model
from benchmarks.harness.scenes import RUNS
from benchmarks.harness.scoring import print_table
from benchmarks.harness.stages import DEFAULT, Estimator
from benchmarks.system.hard import Case, hard_cases
from resfm_cli.cache.store import Cache
from resfm_cli.context.networks import LocalNetwork
from resfm_cli.context.runtime import Run, single_threaded_libraries
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.frontend.sources import Request, load_source
from resfm_cli.frontend.stored_photos import CameraFlags
from resfm_cli.mapper.solution import Mapping
from resfm_cli.network.modules.weights_file import new_network, write_weights
from resfm_cli.pipeline import passes
from resfm_cli.pipeline.cached_mapping import cached_mapping
from resfm_cli.pipeline.reporting import run_verdict
from resfm_cli.pipeline.training.examples import example_of
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.util.arrays import length, unit
from resfm_cli.util.progress import SILENT
from resfm_cli.verdict.pair_errors import pair_errors_px

_VARIANTS = ("trained", "no fine-tuning", "random", "none", "oracle")
_FOLDER = RUNS / "networks"


def outcome(case: Case, variant: str, seed: int, weights: Path | None) -> Outcome:
    network = replace(DEFAULT.network, weights=weights)
    if variant == "no fine-tuning":
        network = replace(network, epochs=0)
    elif variant == "random":  # Its scores mean nothing, so it removes nothing.
        network = replace(network, weights=_FOLDER / f"random-{seed}.safetensors", outlier_threshold=None)
        write_weights(new_network(network.architecture, seed), network.weights)
    elif variant == "none":  # The name keeps its results apart in the cache.
        network = replace(network, weights=Path(repr(Rule())))
    estimator = Estimator(Rule()) if variant == "none" else LocalNetwork(network)
    mapping = partial(_with_true_matches, read_model(case.gt)) if variant == "oracle" else cached_mapping
    with closing(Cache(_FOLDER / "cache")) as cache, patch.object(passes, "cached_mapping", mapping):
        run = Run(replace(DEFAULT, network=network), seed, 1, cache, SILENT)
        source = load_source(Request(case.source, CameraFlags.read(None, None, None)), case.out, run)
        verdict, _, written = run_verdict(*passes.map_in_passes(source, run, estimator), 0)
    return outcome_of_model(
        written[0].model if written else None, verdict, case.gt, names=source.photo_set.names
    )


def _with_true_matches(reference: Model, scene: MatchedPhotos, *others: Any, **keywords: Any) -> Mapping:
    """Within 4 px of their true epipolar lines, or more where the reference is rough."""
    images = np.array([reference.photo_set.names.index(name) for name in scene.photo_set.names])
    truth = replace(
        reference, photo_set=reference.photo_set.subset(images), poses=reference.poses.take(images)
    )
    limit_px = max(4, 6 * np.median(pair_errors_px(truth, scene.matches)))
    fitting = matches_that_fit(scene.matches, truth.photo_set, truth.poses, images >= 0, limit_px)
    pairs = [pair for pair in fitting.pairs if len(pair.keypoints) >= DEFAULT.matching.min_matches]
    return cached_mapping(replace(scene, matches=Matches(fitting.keypoints, pairs)), *others, **keywords)


def rows(variants: list[str], seeds: list[int], weights: Path | None) -> Iterator[list[str]]:
    columns: list[list[Outcome]] = [[] for _ in variants]
    for case in hard_cases():
        for variant, column in zip(variants, columns, strict=True):
            column += [outcome(case, variant, seed, weights) for seed in seeds]
        yield [case.name, *(" ".join(f"{each.auc:.1f}" for each in own[-len(seeds) :]) for own in columns)]
    yield ["**mean**", *(f"{fmean(each.auc for each in column):.1f}" for column in columns)]
    yield ["right", *(str(sum(each.right for each in column)) for column in columns)]
    yield ["wrong and `good`", *(str(sum(each.wrong and each.good for each in column)) for column in columns)]


def tuned_rule() -> Rule:
    """By coordinate descent on the loss that validates the network: the inliers' mean log(1 + pixels)."""
    files = sorted((RUNS / "training-data" / "default" / "validation").glob("*.npz"))
    examples = [
        example_of(read_tracks(path), True).thinned(80, True, np.random.default_rng(0)) for path in files
    ]

    def loss(rule: Rule) -> float:
        losses = []
        for each in examples:
            problem, found = each.problem, rule(each.problem, replace(DEFAULT.network, epochs=0))
            ray = unit(problem.ray / found.focal_scale[problem.image, None] ** (1, 1, 0))
            seen = unit(found.poses.to_camera(problem.image, found.points[problem.track]))
            losses.append(np.log1p(length(seen - ray) / problem.pixel[problem.image])[~each.outlier].mean())
        return float(np.mean(losses))

    best, least = Rule(), loss(Rule())
    for factor in (2, 2, 1.4):
        for name in (each.name for each in fields(Rule) if each.name != "limit_px"):
            for rule in [
                replace(best, **{name: round(getattr(best, name) * by, 2)}) for by in (factor, 1 / factor)
            ]:
                if (found := loss(rule)) < least:
                    best, least = rule, found
    print(f"{best}: loss {least:.3f}")
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=_VARIANTS, default=[*_VARIANTS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    _FOLDER.mkdir(parents=True, exist_ok=True)
    with single_threaded_libraries():
        if arguments.tune:
            tuned_rule()
        else:
            table = rows(arguments.variants, arguments.seeds, arguments.weights)
            print_table("AUC at each seed", ("case", *arguments.variants), table)


if __name__ == "__main__":
    main()
