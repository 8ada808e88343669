"""A model of an input of just two photos: their relative pose, adjusted with the points that both see."""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.rigs import given_centres
from resfm_cli.geometry.poses import Similarity
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.mapper.initial_pair import initial_pair
from resfm_cli.mapper.solution import Solution
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.tracking.chaining import chain_tracks
from resfm_cli.verdict.two_views import judge_two_views

# Of the largest error, in each round. No third view can outvote a wrong match, so the last is tight.
_LIMITS = (2.0, 1.0, 0.5, 0.25)


def solve_two_views(photos: MatchedPhotos, mapper: GlobalMapper) -> Solution | None:
    """The network and the second opinions weigh views against each other, so they have no part here."""
    options = mapper.options.adjustment
    if (registration := initial_pair(mapper.average_rotations(photos))) is None:
        return None
    tracks = photos.tracks or chain_tracks(photos.matches, replace(mapper.options.chaining, min_views=2))
    mapper.progress.start("adjustment")
    for share in _LIMITS:
        limit_px = share * options.max_error_px
        seen, structure = registration.triangulated(tracks, limit_px)
        rows = structure.inlier & (structure.angle_deg >= options.min_angle_deg)[seen.track]
        if np.count_nonzero(seen.in_long_tracks(rows, 2)) < 2 * options.min_observations:
            return None
        if share != _LIMITS[-1]:
            adjustment = BundleOptions(loss_scale_px=limit_px / 4, iterations=50, tolerance=1e-4)
            registration = registration.adjusted(seen, structure.points, rows, adjustment)
    model = registration.model(seen, structure.points, rows)
    return Solution(model, np.arange(2), judge_two_views(model), None)


def at_rig_baseline(solution: Solution, photo_set: PhotoSet) -> Solution:
    """One instant of a stereo rig has no other to be held to, but a given baseline still sets the scale."""
    given, found = (
        float(np.linalg.norm(each[1] - each[0]))
        for each in (given_centres(photo_set), solution.model.poses.centres)
    )
    if not given > 0:
        return solution
    scaled = solution.model.transformed(Similarity(given / found, np.eye(3), np.zeros(3)))
    return replace(solution, model=scaled, metric=True)
