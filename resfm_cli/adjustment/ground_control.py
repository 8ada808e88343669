"""Fit a finished model to control points: which marks and points to believe, and how well they check out."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.adjustment.control_bundle import ControlBundle, Trial
from resfm_cli.adjustment.options import AdjustmentOptions
from resfm_cli.estimators.control_marks import agreeing_marks, mark_errors_px, meeting_points
from resfm_cli.estimators.control_similarity import distances, rms, spans_a_plane, without_blunders
from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats
from resfm_cli.util.parallel import ParallelMap

_TRIAL_OBSERVATIONS, _FINAL_OBSERVATIONS = 200, 60_000  # For each photo, and in all.
_SUSPECTS = 5
_STANDS_OUT = 4.0  # An outlier misses by this many times what the others do.
_MANY_POINTS = 8  # Among these, an outlier shows without a trial of leaving it out.
_FOLDS = 12


@dataclass(frozen=True)
class ControlFit:
    model: Model  # In the survey's frame.
    used: Bools  # For each point.
    found: Floats  # (points, 3) where its sound marks meet; NaN where they do not.
    unbent: Floats  # The same, in the model as it came.
    left_out: Floats  # The same, in a fit without that point; NaN where the others are too few for one.
    misplaced: Bools  # For each mark.
    mark_errors_px: Floats  # From `found`, or else from the surveyed position.
    noise_m: float  # What the survey was taken to be off by, if the model could not follow it.


class ControlFitter:
    def __init__(
        self, model: Model, marks: Tracks, positions: Floats, seed: int, parallel_map: ParallelMap
    ) -> None:
        self._model, self._marks, self._positions = model, marks, positions
        self._seed, self._parallel_map = seed, parallel_map
        self._agreeing, self._limit_px = agreeing_marks(model, marks, len(positions))
        self.found = meeting_points(model, marks.take(self._agreeing), len(positions))
        self.located = np.isfinite(self.found[:, 0])

    def fit(self, options: AdjustmentOptions) -> ControlFit:
        """The located points must span a plane."""
        bundle = ControlBundle(self._model, self._positions, _TRIAL_OBSERVATIONS, self._seed)
        used, trial = self._without_outliers(bundle, self._marks.take(self._agreeing), self._sure_points())
        sound = self._sound_marks(trial, used)
        marks = self._marks.take(sound)
        marks = marks.take(agreeing_marks(self._model, marks, len(used))[0])
        mended = ~used & np.isin(np.arange(len(used)), np.intersect1d(marks.track, self._marks.track[~sound]))
        if mended.any():
            used, trial = self._without_outliers(bundle, marks, used | mended)

        noise_m = 0.0
        if not self._fits(trial, used):
            # The model follows some points of a rough survey exactly, beside which the others stand out.
            misses_m = distances(trial.found, self._positions)
            used = used | (misses_m < _STANDS_OUT * rms(misses_m[used]))
            noise_m = rms(misses_m[used])
        most = options.final_observations_per_photo
        per_photo = int(np.clip(_FINAL_OBSERVATIONS / len(self._model.photo_set), most / 8, most))
        final = ControlBundle(self._model, self._positions, per_photo, self._seed).adjusted(
            marks, used, noise_m
        )
        left_out = self._left_out(bundle, marks, used, noise_m)
        left_out[~used] = final.found[~used]
        shown = np.where(np.isfinite(final.found), final.found, self._positions)
        errors = mark_errors_px(final.model, self._marks, shown)
        errors *= self._model.photo_set.pixel_scale[self._marks.image]
        model = _retriangulated(self._model, final.model, options)
        unbent = meeting_points(self._model, marks, len(used))
        return ControlFit(model, used, final.found, unbent, left_out, ~sound, errors, noise_m)

    def _sure_points(self) -> Bools:
        """Two marks of three may agree although one is off, along its epipolar line. Such points wait."""
        count, track = len(self.located), self._marks.track
        agree, total = np.bincount(track, self._agreeing, count), np.bincount(track, minlength=count)
        sure = self.located & ((agree > 2) | (agree == total))
        sure = sure if spans_a_plane(self._positions[sure]) else self.located.copy()
        sure[sure] = without_blunders(self.found[sure], self._positions[sure])
        return sure

    def _fits(self, trial: Trial, used: Bools) -> bool:
        return bool(trial.misfit_px[used].max() <= self._limit_px * 2 / 3)

    def _without_outliers(self, bundle: ControlBundle, marks: Tracks, used: Bools) -> tuple[Bools, Trial]:
        """Drop the points that the model cannot bend to, while it is clear which they are."""
        trial = bundle.adjusted(marks, used)
        while not self._fits(trial, used):
            misfit = np.where(used, trial.misfit_px, 0)
            rest = used & (
                misfit < max(_STANDS_OUT * np.median(misfit[used]), misfit.max() / 2, 2 * self._limit_px)
            )
            if _MANY_POINTS <= used.sum() > rest.sum() and spans_a_plane(self._positions[rest]):
                used, trial = rest, bundle.adjusted(marks, rest)
                continue
            suspects = [point for point in np.argsort(-misfit)[:_SUSPECTS] if used[point]]
            rests = [used & (np.arange(len(used)) != point) for point in suspects]
            rests = [rest for rest in rests if spans_a_plane(self._positions[rest])]
            trials = self._parallel_map(lambda rest: bundle.adjusted(marks, rest), rests)
            cures = [
                (rest, each)
                for rest, each in zip(rests, trials, strict=True)
                if self._fits(each, rest) and each.misfit_px[used & ~rest][0] > 2 * self._limit_px
            ]
            if len(cures) != 1:
                break
            used, trial = cures[0]
        return used, trial

    def _sound_marks(self, trial: Trial, used: Bools) -> Bools:
        """Where a point's marks cannot outvote one another, its surveyed position says which is off."""
        track = self._marks.track
        surveyed = np.where(np.isfinite(self._positions), self._positions, trial.found)
        errors = mark_errors_px(trial.model, self._marks, surveyed)
        least = np.full(len(used), np.inf)
        np.minimum.at(least, track, errors)
        near = errors <= np.maximum(2 * least, self._limit_px)[track] + self._limit_px
        agree, total = (np.bincount(track, each, len(used)) for each in (self._agreeing, None))
        # Where two marks agree, the coordinates are as likely to be wrong, unless one mark is right on them.
        reach = np.where(agree < total, _STANDS_OUT, 0.5) * self._limit_px
        judged = ~used & (agree < 3) & (least < reach)
        return np.where(judged[track], near, self._agreeing | ~self.located[track])

    def _left_out(self, bundle: ControlBundle, marks: Tracks, used: Bools, noise_m: float) -> Floats:
        """Each fit starts from the model that knew no control, so that it cannot remember the point."""
        fold = np.where(used, np.cumsum(used) % _FOLDS, -1)
        rests = [used & (fold != number) for number in np.unique(fold[used])]
        rests = [rest for rest in rests if spans_a_plane(self._positions[rest])]
        found = np.full((len(used), 3), np.nan)
        results = self._parallel_map(lambda rest: bundle.adjusted(marks, rest, noise_m).found, rests)
        for rest, each in zip(rests, results, strict=True):
            found[used & ~rest] = each[used & ~rest]
        return found


def _retriangulated(whole: Model, adjusted: Model, options: AdjustmentOptions) -> Model:
    """All the points of `whole`, from the adjusted cameras."""
    structure = triangulate(adjusted.photo_set, adjusted.poses, whole.observations, options.max_error_px)
    observations, kept = whole.observations.take(structure.inlier).renumbered()
    return replace(adjusted, points=structure.points[kept], observations=observations)
