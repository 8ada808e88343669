"""The stages of resfm inside a benchmark's own process, with features and matches kept between runs."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.scenes import RUNS, calibration_of
from resfm_cli.cache.store import Cache
from resfm_cli.context.options import PRESETS, Options, thread_count
from resfm_cli.context.runtime import Run, single_threaded_libraries
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.frontend.sources import Request, load_source
from resfm_cli.frontend.stored_photos import CameraFlags
from resfm_cli.geometry.poses import Poses
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.pipeline.track_building import build_tracks
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.tracking.chaining import matches_of_tracks
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import SILENT, Progress

DEFAULT = PRESETS["default"]


def mapper_with(network: object, options: Options = DEFAULT, seed: int = 0) -> GlobalMapper:
    return GlobalMapper(options, network, seed, partial(in_threads, threads=thread_count(None)))


@dataclass(frozen=True)
class Estimator:
    """Stands where a run's network does."""

    function: Callable[[Problem, NetworkOptions], Estimate]

    def estimate(self, problem: Problem, options: NetworkOptions, progress: Progress) -> Estimate:
        return self.function(problem, options)

    def device(self) -> str:
        return "cpu"


def matched_scene(scene: Path) -> MatchedPhotos:
    with closing(Cache(_cache_of(scene))) as cache, single_threaded_libraries():
        source = load_source(_request(scene), RUNS, Run(DEFAULT, 0, thread_count(None), cache, SILENT))
    return MatchedPhotos(source.photo_set, source.matches, None)


def tracks_of_scene(scene: Path, options: Options = DEFAULT) -> TrackedScene:
    """By the chaining of `options`, from the default's matches."""
    options = replace(options, features=DEFAULT.features, pairs=DEFAULT.pairs)
    return build_tracks(
        _request(scene),
        RUNS,
        options,
        seed=0,
        threads=thread_count(None),
        progress=SILENT,
        cache_folder=_cache_of(scene),
    )


def matched_tracks(scene: TrackedScene) -> MatchedPhotos:
    """As `reconstruct` reads a tracks file."""
    graph = DEFAULT.view_graph
    matches = matches_of_tracks(scene.tracks, len(scene.photo_set), graph.pairs_per_photo, graph.min_matches)
    return MatchedPhotos(scene.photo_set, matches, scene.tracks)


def reference_poses(model: Path, photo_set: PhotoSet) -> Poses:
    reference = read_model(model)
    return reference.poses.take(np.array([reference.photo_set.names.index(name) for name in photo_set.names]))


def _request(scene: Path) -> Request:
    return Request(scene / "images", CameraFlags.read(calibration_of(scene), None, None))


def _cache_of(scene: Path) -> Path:
    return RUNS / "cache" / scene.name
