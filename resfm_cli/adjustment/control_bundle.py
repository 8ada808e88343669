"""Bundle adjustment of a finished model against control points, on a budget of its observations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions, ControlPoints
from resfm_cli.estimators.control_marks import mark_errors_px, meeting_points, pixel_sizes
from resfm_cli.estimators.control_similarity import fit_positions
from resfm_cli.estimators.gps_priors import position_priors
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.estimators.rigs import with_offsets_scaled
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats

# A bend comes from errors that a photo's observations share, so a mark weighs as much as this share of them.
# With more than the most, single photos turn to follow their marks' noise.
_MARK_SHARE, _MOST_MARK_WEIGHT = 0.03, 15.0
_NO_HEIGHT_M = 1e6


class Trial(NamedTuple):
    model: Model  # In the survey's frame.
    found: Floats  # (points, 3) where each point's marks meet; NaN where they do not.
    misfit_px: Floats  # The RMS distance of its marks from where its surveyed position is seen.


class ControlBundle:
    def __init__(self, model: Model, positions: Floats, per_photo: int, seed: int) -> None:
        tracks, photo_set = model.observations, model.photo_set
        rows = choose_observations(tracks, len(photo_set), per_photo, np.random.default_rng(seed))
        sample, kept = tracks.take(tracks.in_long_tracks(rows, 2)).renumbered()
        noise_px = 3 * float(np.median(model.errors_px / photo_set.pixel_scale[tracks.image]))
        self._options = BundleOptions(
            loss_scale_px=float(np.clip(noise_px, 0.2, 1.5)),
            iterations=40,
            tolerance=2e-4,
            noise_px=float(np.clip(noise_px, 0.3, 1.5)),
        )
        self._free = Model(photo_set, model.poses, model.points[kept], sample)
        self._positions = positions
        self._mark_weight = float(np.clip(_MARK_SHARE * len(sample) / len(photo_set), 1, _MOST_MARK_WEIGHT))

    def adjusted(self, marks: Tracks, used: Bools, noise_m: float = 0.0) -> Trial:
        """With these points held at their positions, or only drawn to them if the survey has this noise."""
        found, positions = meeting_points(self._free, marks, len(used)), self._positions
        to_survey = fit_positions(found[used], positions[used])
        model, start = self._free.transformed(to_survey), to_survey.of_points(found[used])
        if model.photo_set.has_rig:  # A given baseline is held, and would pull the scale back.
            model = replace(model, photo_set=with_offsets_scaled(model.photo_set, to_survey.scale))
        held, ties, first = (
            marks.take(used[marks.track]).renumbered()[0],
            model.observations,
            len(model.points),
        )

        # Stiffer than its marks, so that they, with their robust loss, decide how hard it pulls.
        least_m = pixel_sizes(model, held, start) * self._options.noise_px / (3 * np.sqrt(self._mark_weight))
        known = np.isfinite(positions[used])
        control = ControlPoints(
            first + np.arange(len(start)),
            np.where(known, positions[used], start),
            np.where(known, np.maximum(least_m, noise_m)[:, None], _NO_HEIGHT_M),
            self._mark_weight,
        )
        joined = Tracks(
            np.append(ties.image, held.image),
            np.append(ties.track, first + held.track),
            np.vstack([ties.xy, held.xy]),
        )
        model = replace(model, points=np.vstack([model.points, start]), observations=joined)
        # Over flat ground, the focal length would run off to humour a noisy survey.
        options = replace(self._options, intrinsics="none") if noise_m else self._options
        # The fixes are first aligned to the model, so they give its shape between the points, not its place.
        model = adjust_bundle(model, options, position_priors(model), control).model
        model = replace(model, points=model.points[:first], observations=ties)
        found = meeting_points(model, marks, len(used))
        errors = mark_errors_px(model, marks, np.where(np.isfinite(positions), positions, found))
        squares, counts = (np.bincount(marks.track, each, len(used)) for each in (errors**2, None))
        return Trial(model, found, np.sqrt(squares / np.maximum(counts, 1)))
