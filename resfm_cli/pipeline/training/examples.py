"""Labelled tracks files and generated scenes, prepared for the network."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from resfm_cli.cache.records import from_arrays, to_arrays
from resfm_cli.cache.store import Cache, cache_key
from resfm_cli.context.options import thread_count
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.problem import Problem
from resfm_cli.network.training.samples import Example
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.synthetic.scenes import LAYOUTS, generate_scene
from resfm_cli.tracking.chaining import matches_of_tracks
from resfm_cli.tracking.options import ViewGraphOptions
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import length
from resfm_cli.util.errors import InputError
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import Progress
from resfm_cli.util.shipped import code_version

_VIEW_GRAPH = ViewGraphOptions(pairs_per_photo=6)
_HELD_OUT_SHARE = 10  # One scene in this many validates, when the config names none.


def load_examples(
    options: TrainingOptions, cache: Cache, progress: Progress
) -> tuple[list[Example], list[Example]]:
    """The training scenes and the validation scenes."""
    held_out = _files(options.validation)
    files = [path for path in _files(options.data) if path not in held_out]
    if not held_out and len(files) > 1:
        held_out = files[::_HELD_OUT_SHARE]
        files = [path for path in files if path not in held_out]
    numbers, guided = range(options.generated_scenes), options.architecture.kind == "guided"
    # Eleven, so that the validation scenes take every layout in turn.
    parts = (
        [partial(_labelled, path) for path in files]
        + [partial(generated_scene, n, options.seed, guided) for n in numbers if n % 11],
        [partial(_labelled, path) for path in held_out]
        + [partial(generated_scene, n, options.seed, guided) for n in numbers[::11]],
    )
    if not all(parts):
        raise InputError(
            "Training needs at least two scenes. "
            "Name labelled tracks files in `data`, or set `generated_scenes`."
        )
    progress.start("preparing", sum(map(len, parts)))

    def prepare(load: Callable[[], TrackedScene]) -> Example:
        scene = load()
        key = cache_key("example", code_version(), scene, guided, options.observations_per_photo)
        if stored := cache.get(key):
            return from_arrays(stored)
        example = example_of(scene, guided)
        if budget := options.observations_per_photo:
            # Samples draw on a few times their own budget, so that drawing stays quick.
            example = example.thinned(8 * budget, guided, np.random.default_rng(0), max_views=30)
        cache.put(key, to_arrays(example))
        return example

    examples: tuple[list[Example], list[Example]] = [], []
    for loaders, prepared in zip(parts, examples, strict=True):
        for example in in_threads(prepare, loaders, thread_count(options.threads)):
            prepared += [example] if len(example.outlier) else []
            progress.advance()
    if not all(examples):
        raise InputError(
            "No training or no validation scene has photos that share 15 tracks. Check the tracks files."
        )
    return examples


def example_of(scene: TrackedScene, guided: bool) -> Example:
    photo_set, tracks = scene.photo_set, scene.tracks
    assert scene.outlier is not None and scene.labelled is not None
    if not guided:
        return Example(Problem.of(photo_set, tracks, None), scene.outlier, scene.labelled).take(
            np.ones(len(tracks), bool), 3
        )
    matches = matches_of_tracks(tracks, len(photo_set), _VIEW_GRAPH.pairs_per_photo, _VIEW_GRAPH.min_matches)
    graph = build_view_graph(photo_set, matches, _VIEW_GRAPH)
    linked = connected_components(graph.edges[graph.agrees], len(photo_set)) == 0
    return Example(Problem.of(photo_set, tracks, graph), scene.outlier, scene.labelled).take(
        linked[tracks.image]
    )


def generated_scene(number: int, seed: int, wrong_lenses: bool = False) -> TrackedScene:
    """10 to 500 cameras, mostly few; up to half outliers; half of the scenes with guessed focal lengths.

    `wrong_lenses` are as far off as they are before self-calibration, and may hide a barrel distortion.
    """
    rng = np.random.default_rng([seed, number])
    scene = generate_scene(
        LAYOUTS[number % len(LAYOUTS)],
        min(int(10 * np.exp(rng.exponential(0.85))), 500),
        observations_per_camera=int(rng.uniform(150, 600)),
        noise_px=rng.uniform(0.15, 0.9),
        outlier_share=0.5 * rng.random() ** 1.5,
        seed=int(rng.integers(2**31)),
    ).scene
    if rng.random() < 0.5:
        return scene
    spread = 0.03 if len(scene.photo_set.cameras) == 1 else 0.1
    if wrong_lenses:
        spread *= rng.uniform(1, 4)
        scene = _distorted(scene, rng.uniform(-0.1, 0.02) * rng.random() ** 2)
    cameras = [
        camera.with_focal(camera.focal_px * rng.lognormal(0, spread), "pairs")
        for camera in scene.photo_set.cameras
    ]
    return replace(scene, photo_set=scene.photo_set.with_cameras(cameras))


def _distorted(scene: TrackedScene, corner_shift: float) -> TrackedScene:
    photo_set, tracks = scene.photo_set, scene.tracks
    middle = np.array([camera.principal_point for camera in photo_set.cameras])[photo_set.camera_index]
    offset = tracks.xy - middle[tracks.image]
    bend = corner_shift * (length(offset) / length(middle)[tracks.image]) ** 2
    return replace(scene, tracks=replace(tracks, xy=tracks.xy + offset * bend[:, None]))


def _files(places: Sequence[Path]) -> list[Path]:
    files: list[Path] = []
    for place in places:
        found = sorted(place.rglob("*.npz")) if place.is_dir() else [place] if place.exists() else []
        if not found:
            raise InputError(
                f"There are no tracks files at {place}. Make them with `resfm tracks` and `resfm label`."
            )
        files += [path.resolve() for path in found]
    return files


def _labelled(path: Path) -> TrackedScene:
    scene = read_tracks(path)
    if scene.labelled is None or not scene.labelled.any():
        raise InputError(f"{path} has no labels. Add them with `resfm label --colmap MODEL` on this file.")
    return replace(scene, folder=None)
