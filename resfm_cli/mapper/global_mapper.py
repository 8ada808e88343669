"""One try at one group of linked photos: view graph, tracks, network, adjustment, verdict."""

import hashlib
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from resfm_cli.adjustment.paper_steps import adjust_as_in_paper
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import Bools, Floats, Ints
from resfm_cli.verdict.judgement import Judgement, judge

MIN_MODEL_PHOTOS = 3
_COMPLETE_SHARE = 0.95  # Of the verified matches; when the tracks hold fewer, they are chained again.


@dataclass(frozen=True)
class MatchedPhotos:
    photo_set: PhotoSet
    matches: Matches
    tracks: Tracks | None  # When the input was already chained.

    def among(self, images: Ints) -> "MatchedPhotos":
        tracks = None if self.tracks is None else self.tracks.among(images, len(self.photo_set))[0]
        return MatchedPhotos(self.photo_set.subset(images), self.matches.among(images), tracks)


@dataclass(frozen=True)
class Classification:
    """What the network made of the observations that it read."""

    device: str
    observations: Tracks
    removed: Bools
    losses: Floats


@dataclass(frozen=True)
class Solution:
    model: Model
    images: Ints  # The model's photos, as the group numbers them.
    judgement: Judgement
    reading: Classification


def view_graph_of(group: MatchedPhotos, run: Run) -> ViewGraph:
    options = run.options.view_graph
    return run.cached(
        ("view graph", group.photo_set, group.matches, options),
        lambda: build_view_graph(
            group.photo_set, group.matches, options, run.threads, run.seed, run.progress
        ),
    )


def tracks_of(group: MatchedPhotos, graph: ViewGraph, run: Run) -> Tracks:
    if group.tracks is not None:
        return group.tracks
    run.progress.start("tracks")
    return chain_tracks(graph.agreeing if run.options.guided else group.matches, run.options.chaining)


def network_input(tracks: Tracks, graph: ViewGraph, run: Run) -> Tracks:
    """What the network reads: a budget of observations in the photos whose rotations are linked."""
    size, budget = len(graph.photo_set), run.options.network.observations_per_photo
    if run.options.guided:
        linked = connected_components(graph.edges[graph.agrees], size) == 0
        tracks = tracks.take(tracks.in_long_tracks(linked[tracks.image], 2))
    if budget:
        tracks = tracks.take(choose_observations(tracks, size, budget, np.random.default_rng(run.seed)))
    return tracks.renumbered()[0]


def solve_group(group: MatchedPhotos, run: Run, network: Estimator) -> Solution | None:
    """None when fewer than three photos can be placed."""
    graph = view_graph_of(group, run)
    run.prefetcher.begin()  # The rest runs on one core.
    tracks = tracks_of(group, graph, run)
    read = network_input(tracks, graph, run)
    if len(np.unique(read.image)) < MIN_MODEL_PHOTOS:
        return None
    options = run.options.network
    steps = options.epochs + (options.passes if run.options.guided else 1)
    run.progress.start("network", None if options.stop_when_converged else steps)
    problem = Problem.of(group.photo_set, read, graph if run.options.guided else None)
    import_module("resfm_cli.util.native")  # pycolmap loads now, in case torch still does.
    estimate, device = run.cached(
        ("network", problem, options, weights_key(run)),
        lambda: (network.estimate(problem, options, run.progress), network.device()),
    )
    run.progress.start("adjustment")
    registration, model = adjust(group, graph, tracks, read, estimate, run)
    images = np.flatnonzero(registration.placed)
    if len(images) < MIN_MODEL_PHOTOS:
        return None
    run.progress.start("verdict")
    reading = Classification(device, read, ~estimate.kept, estimate.losses)
    return Solution(model, images, judge(model, graph.matches.among(images)), reading)


def weights_key(run: Run) -> str:
    options = run.options.network
    try:
        with options.weights_file.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""  # Opening the network says what is wrong with the file.


def adjust(
    group: MatchedPhotos, graph: ViewGraph, tracks: Tracks, read: Tracks, estimate: Estimate, run: Run
) -> tuple[Registration, Model]:
    options, photo_set = run.options.adjustment, _rescaled(group.photo_set, estimate.focal_scale)
    registration = Registration(
        photo_set, estimate.poses, np.bincount(read.image, minlength=len(photo_set)) > 0
    )
    start = registration.with_points(read, estimate.points, estimate.kept)
    if options.method != "rounds":
        return adjust_as_in_paper(start, robust=options.method == "paper")
    rounds = Refinement(options, run.seed, run.progress)
    registration = rounds.tighten(rounds.polish(registration, start), tracks)
    chained_all = graph.agreeing.counts.sum() >= _COMPLETE_SHARE * group.matches.counts.sum()
    if group.tracks is None and not (chained_all and registration.placed.all()):
        fitting = matches_that_fit(
            group.matches,
            registration.photo_set,
            registration.poses,
            registration.placed,
            options.max_error_px,
        )
        tracks = chain_tracks(fitting, run.options.chaining)
    return rounds.finish(registration, tracks)


def _rescaled(photo_set: PhotoSet, focal_scale: Floats) -> PhotoSet:
    scale = np.ones(len(photo_set.cameras))
    scale[photo_set.lens_index] = focal_scale
    scale[photo_set.camera_index] = scale[photo_set.lens_index]
    return photo_set.with_cameras(
        [
            camera if camera.fixed else camera.with_focal(camera.focal_px * each)
            for camera, each in zip(photo_set.cameras, scale, strict=True)
        ]
    )
