"""Once there are poses, every verified pair can add to the tracks, not only the view graph's."""

import numpy as np

from resfm_cli.geometry.epipolar import ray_errors
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, unit


def matches_that_fit(
    matches: Matches, photo_set: PhotoSet, poses: Poses, placed: Bools, max_error_px: float
) -> Matches:
    """The matches that the poses bear out, and all those of photos that have no pose to judge by."""
    rays = [
        (photo_set.camera_of(image).rays(xy) @ poses.rotation[image]).astype(np.float32)
        if placed[image]
        else xy
        for image, xy in enumerate(matches.keypoints)
    ]
    limit = max_error_px * photo_set.pixel_scale / photo_set.focal_px
    pairs = []
    for pair in matches.pairs:
        first, second, keypoints = pair
        if placed[first] and placed[second]:
            baseline = unit(poses.centres[second] - poses.centres[first]).astype(np.float32)
            errors = ray_errors(
                rays[first].take(keypoints[:, 0], 0), rays[second].take(keypoints[:, 1], 0), baseline
            )
            fits = errors < max(limit[first], limit[second])
            if fits.mean() < 0.25:  # A false pair, of which some matches fit by chance.
                continue
            pair = pair._replace(keypoints=keypoints.compress(fits, 0))
        pairs.append(pair)
    return Matches(matches.keypoints, pairs)
