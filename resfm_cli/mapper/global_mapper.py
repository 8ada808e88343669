"""The global mapper: one solution for one connected component of photos."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.adjustment.paper_steps import adjust_as_in_paper
from resfm_cli.adjustment.refinement import Refinement
from resfm_cli.adjustment.registration import Registration
from resfm_cli.calibration.self_calibration import revise_cameras
from resfm_cli.calibration.straight_lenses import straighten_lenses
from resfm_cli.context.networks import Estimator
from resfm_cli.context.options import Options
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import Poses
from resfm_cli.mapper.incremental import grow_model
from resfm_cli.mapper.initial_pair import initial_pair
from resfm_cli.mapper.restarts import restarts
from resfm_cli.mapper.solution import MIN_MODEL_PHOTOS, Classification, Draft, Solution
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.view_graph import ViewGraph
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.tracking.completion import matches_that_fit
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import Floats, Ints
from resfm_cli.util.parallel import ParallelMap
from resfm_cli.util.progress import SILENT, Progress
from resfm_cli.verdict.judgement import judge

_MOST_RESTARTS = 2
_AS_GOOD = 0.98  # A ratio of support.
_COMPLETE_SHARE = 0.95  # Of the verified matches; when the tracks hold fewer, they are chained again.

PartPoses = tuple[Ints, Poses]  # The photos that were placed, and their poses.
# Gives what `parts.solve_part` would, in order. It may stop early, and the mapper then solves the rest.
Delegate = Callable[["GlobalMapper", Iterable[MatchedPhotos]], Iterable[PartPoses | None]]


@dataclass(frozen=True)
class GlobalMapper:
    options: Options
    network: Estimator
    seed: int = 0
    parallel_map: ParallelMap = map
    progress: Progress = SILENT
    brief: bool = False  # More matches can be had, so few second opinions go to a model that wants them.
    strongest_only: bool = False  # Solve from few pairs. The verdict still hears all.
    delegate: Delegate | None = None  # For the parts of a long scene.

    def solve(self, photos: MatchedPhotos) -> Solution | None:
        """None when fewer than three photos can be placed."""
        draft = self.draft(photos)
        for _ in range(_MOST_RESTARTS if self.options.adjustment.method == "rounds" else 0):
            if draft is None or (better := self.restart(draft)) is None:
                break
            draft = better
        return self.complete(draft) if draft else None

    def draft(self, photos: MatchedPhotos) -> Draft | None:
        """The stages up to cameras that are right to about a pixel."""
        graph = self.average_rotations(photos)
        tracks = self.establish_tracks(photos, graph)
        sample = self.sample_tracks(tracks, graph)
        if len(np.unique(sample.image)) < MIN_MODEL_PHOTOS:
            return None
        estimate = self.run_network(photos.photo_set, sample, graph)
        classification = Classification(self.network.device(), sample, ~estimate.kept, estimate.losses)
        registration, start = self.refine(photos.photo_set, tracks, sample, estimate)
        return Draft(photos, graph, tracks, classification, start, registration)

    def complete(self, draft: Draft) -> Solution | None:
        """Track completion, registration of the photos left, the last adjustment and the verdict."""
        method = self.options.adjustment.method
        if method != "rounds" and draft.start:
            registration, model = adjust_as_in_paper(draft.start, robust=method == "paper")
        else:
            registration, model = self._refinement().finish(draft.registration, self.complete_tracks(draft))
        images = np.flatnonzero(registration.placed)
        if len(images) < MIN_MODEL_PHOTOS:
            return None
        self.progress.start("verdict")
        graph = (
            replace(self, strongest_only=False).average_rotations(draft.photos)
            if self.strongest_only
            else draft.graph
        )
        return Solution(model, images, judge(model, graph.matches.among(images)), draft.classification)

    def restart(self, draft: Draft) -> Draft | None:
        """A draft from the lens that this one found, if that is far from its start and does no worse."""
        found, placed = draft.registration.photo_set, np.flatnonzero(draft.registration.placed)
        starts = restarts(draft.photos.photo_set, found, placed)
        drafts = [each for start in starts if (each := self.draft(replace(draft.photos, photo_set=start)))]
        if not drafts:
            return None
        enough = _AS_GOOD * max(each.support for each in (draft, *drafts))
        return next((each for each in drafts if each.support >= enough), None)

    def solve_incrementally(
        self, photos: MatchedPhotos, first: Solution | None, rank: int = 0
    ) -> Solution | None:
        """Grow a model from one pair, by PnP. It needs neither averaged rotations nor the network."""
        graph = self.average_rotations(photos)
        pair = initial_pair(graph, rank)
        return self._grown(photos, graph, pair, first) if pair else None

    def register_outvoted(self, photos: MatchedPhotos, solution: Solution) -> Solution | None:
        """A photo that a look-alike placed before its true neighbours were there can now hear them all."""
        size, images = len(photos.photo_set), solution.images
        poses = solution.model.poses.take(np.searchsorted(images, np.arange(size)).clip(max=len(images) - 1))
        placed = np.isin(np.arange(size), np.delete(images, solution.judgement.outvoted))
        start = Registration(photos.photo_set, poses, placed)
        return self._grown(photos, self.average_rotations(photos), start, solution)

    def _grown(
        self, photos: MatchedPhotos, graph: ViewGraph, start: Registration, first: Solution | None
    ) -> Solution | None:
        refinement = self._refinement()
        registration, tracks = grow_model(start, photos.matches, refinement, self.options, self.seed)
        if registration.placed.sum() < MIN_MODEL_PHOTOS:
            return None
        registration, tracks = refinement.tighten(registration, tracks), photos.tracks or tracks
        return self.complete(
            Draft(photos, graph, tracks, first.classification if first else None, None, registration)
        )

    def solve_from(self, photos: MatchedPhotos, start: Registration) -> Solution | None:
        """Adjust and complete poses that are roughly right already."""
        graph = self.average_rotations(photos)
        tracks = self.establish_tracks(photos, graph)
        self.progress.start("adjustment")
        start = self._refinement().tighten(start, tracks)
        return self.complete(Draft(photos, graph, tracks, None, None, start))

    def average_rotations(self, photos: MatchedPhotos) -> ViewGraph:
        options = self.options.view_graph
        return build_view_graph(
            photos.photo_set,
            photos.matches,
            replace(options, pairs_per_photo=3) if self.strongest_only else options,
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

    def refine(
        self, photo_set: PhotoSet, tracks: Tracks, sample: Tracks, estimate: Estimate
    ) -> tuple[Registration, Model]:
        """Iterative triangulation, bundle adjustment and self-calibration. Also the network's own model."""
        self.progress.start("adjustment")
        seen = np.bincount(sample.image, minlength=len(photo_set)) > 0
        registration = Registration(_rescaled(photo_set, estimate.focal_scale), estimate.poses, seen)
        start = registration.with_points(sample, estimate.points, estimate.kept)
        if self.options.adjustment.method == "rounds":
            refinement = self._refinement()
            registration = refinement.tighten(refinement.polish(registration, start), tracks)
        return registration, start

    def complete_tracks(self, draft: Draft) -> Tracks:
        """Chain again from every match that the poses bear out, if the view graph left out many."""
        matches, registration = draft.photos.matches, draft.registration
        chained_all = draft.graph.agreeing.counts.sum() >= _COMPLETE_SHARE * matches.counts.sum()
        if draft.photos.tracks is not None or (chained_all and registration.placed.all()):
            return draft.tracks
        limit_px = self.options.adjustment.max_error_px
        fitting = matches_that_fit(
            matches, registration.photo_set, registration.poses, registration.placed, limit_px
        )
        return chain_tracks(fitting, self.options.chaining)

    def _refinement(self) -> Refinement:
        return Refinement(
            self.options.adjustment, self.seed, self.progress, revise_cameras, straighten_lenses
        )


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
