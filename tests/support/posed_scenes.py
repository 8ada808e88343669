"""Generated scenes with some of their poses given."""

import math
from dataclasses import replace

import numpy as np

from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.matched_photos import MatchedPhotos
from tests.support.stage_scenes import all_matches


def posed_scene(truth, poses=None, posed=None, refine=False, photo_set=None):
    """`posed` lists the photos that are given their pose from `poses`: by default all, and the true one."""
    size, sigma = len(truth.poses), math.inf if refine else 0.0
    flags = np.ones(size, bool) if posed is None else np.isin(np.arange(size), posed)
    known = KnownPoses(flags, poses or truth.poses, sigma, sigma)
    return MatchedPhotos(known.attached_to(photo_set or truth.photo_set), all_matches(truth), None)


def with_scaled_params(photo_set, factor, count):
    """The first `count` parameters of each camera, as if for photos of another size."""
    return photo_set.with_cameras(
        [
            replace(each, params=(*(factor * value for value in each.params[:count]), *each.params[count:]))
            for each in photo_set.cameras
        ]
    )
