"""The global mapper: one solution for one connected component of photos."""

from dataclasses import dataclass

import numpy as np

from resfm_cli.adjustment.paper_steps import adjust_as_in_paper
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.context.networks import Estimator
from resfm_cli.context.options import Options
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.mapper.solution import MIN_MODEL_PHOTOS, Classification, Solution
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import Floats
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.progress import SILENT, Progress
from resfm_cli.verdict.judgement import judge

_COMPLETE_SHARE = 0.95  # Of the verified matches; when the tracks hold fewer, they are chained again.


@dataclass(frozen=True)
class GlobalMapper:
    options: Options
    network: Estimator
    seed: int = 0
    parallel_map: ParallelMap = map
    progress: Progress = SILENT

    def solve(self, photos: MatchedPhotos) -> Solution | None:
        """The stages, in order. None when fewer than three photos can be placed."""
        graph = self.average_rotations(photos)
        tracks = self.establish_tracks(photos, graph)
        sample = self.sample_tracks(tracks, graph)
        if len(np.unique(sample.image)) < MIN_MODEL_PHOTOS:
            return None
        estimate = self.run_network(photos.photo_set, sample, graph)
        registration, model = self.adjust(photos, graph, tracks, sample, estimate)
        images = np.flatnonzero(registration.placed)
        if len(images) < MIN_MODEL_PHOTOS:
            return None
        self.progress.start("verdict")
        classification = Classification(self.network.device(), sample, ~estimate.kept, estimate.losses)
        return Solution(model, images, judge(model, graph.matches.among(images)), classification)

    def average_rotations(self, photos: MatchedPhotos) -> ViewGraph:
        return build_view_graph(
            photos.photo_set,
            photos.matches,
            self.options.view_graph,
            parallel_map=self.parallel_map,
            seed=self.seed,
            progress=self.progress,
        )

    def establish_tracks(self, photos: MatchedPhotos, graph: ViewGraph) -> Tracks:
        if photos.tracks is not None:
            return photos.tracks
        self.progress.start("tracks")
        return chain_tracks(graph.agreeing if self.options.guided else photos.matches, self.options.chaining)

    def sample_tracks(self, tracks: Tracks, graph: ViewGraph) -> Tracks:
        """What the network reads: a budget of observations in the photos whose rotations are linked."""
        size, budget = len(graph.photo_set), self.options.network.observations_per_photo
        if self.options.guided:
            linked = connected_components(graph.edges[graph.agrees], size) == 0
            tracks = tracks.take(tracks.in_long_tracks(linked[tracks.image], 2))
        if budget:
            tracks = tracks.take(choose_observations(tracks, size, budget, np.random.default_rng(self.seed)))
        return tracks.renumbered()[0]

    def run_network(self, photo_set: PhotoSet, sample: Tracks, graph: ViewGraph) -> Estimate:
        """Classify the observations, and position the cameras and points."""
        options, guided = self.options.network, self.options.guided
        steps = options.epochs + (options.passes if guided else 1)
        self.progress.start("network", None if options.stop_when_converged else steps)
        problem = Problem.of(photo_set, sample, graph if guided else None)
        return self.network.estimate(problem, options, self.progress)

    def adjust(
        self, photos: MatchedPhotos, graph: ViewGraph, tracks: Tracks, sample: Tracks, estimate: Estimate
    ) -> tuple[Registration, Model]:
        """Iterative triangulation and bundle adjustment, with track completion and PnP registration."""
        self.progress.start("adjustment")
        options, photo_set = self.options.adjustment, _rescaled(photos.photo_set, estimate.focal_scale)
        seen = np.bincount(sample.image, minlength=len(photo_set)) > 0
        registration = Registration(photo_set, estimate.poses, seen)
        start = registration.with_points(sample, estimate.points, estimate.kept)
        if options.method != "rounds":
            return adjust_as_in_paper(start, robust=options.method == "paper")
        refinement = Refinement(options, self.seed, self.progress)
        registration = refinement.tighten(refinement.polish(registration, start), tracks)
        chained_all = graph.agreeing.counts.sum() >= _COMPLETE_SHARE * photos.matches.counts.sum()
        if photos.tracks is None and not (chained_all and registration.placed.all()):
            fitting = matches_that_fit(
                photos.matches,
                registration.photo_set,
                registration.poses,
                registration.placed,
                options.max_error_px,
            )
            tracks = chain_tracks(fitting, self.options.chaining)
        return refinement.finish(registration, tracks)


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
