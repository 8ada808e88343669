"""Once there are poses, every verified pair can add to the tracks, not only the view graph's."""

import numpy as np

from resfm_cli.geometry.epipolar import picked_ray_errors
from resfm_cli.geometry.poses import Poses
from resfm_cli.jit.rows import Picked
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Ints, starts_of, unit
from resfm_cli.util.parallel import on_spare_cores

_PAIRS_IN_A_TASK = 48


def matches_that_fit(
    matches: Matches, photo_set: PhotoSet, poses: Poses, placed: Bools, max_error_px: float
) -> Matches:
    """The matches that the poses bear out, and all those of photos that have no pose to judge by."""
    judged = np.flatnonzero(placed[matches.edges].all(axis=1))
    limit, pairs = max_error_px * photo_set.pixel_scale / photo_set.focal_px, dict(enumerate(matches.pairs))
    rays = on_spare_cores(
        lambda image: (
            photo_set.rays(np.full(len(xy := matches.keypoints[image]), image), xy) @ poses.rotation[image]
        ),
        range(len(photo_set)),
    )
    offset, table = starts_of(np.array([*map(len, rays)])), np.vstack(rays)

    def keep_fitting(indices: Ints) -> None:
        block = Matches(matches.keypoints, [matches.pairs[index] for index in indices])
        pair, (first, second) = np.arange(len(indices)).repeat(block.counts), block.edges.T
        rows = np.vstack([each.keypoints for each in block.pairs]) + offset[block.edges].take(pair, 0)
        baseline = unit(poses.centres[second] - poses.centres[first])
        errors = picked_ray_errors(
            Picked(table, rows[:, 0]), Picked(table, rows[:, 1]), Picked(baseline, pair)
        )
        fitting = np.split(errors < limit[block.edges].max(axis=1)[pair], np.cumsum(block.counts)[:-1])
        for index, fits in zip(indices, fitting, strict=True):
            if 4 * np.count_nonzero(fits) < len(fits):  # A false pair, of which some matches fit by chance.
                del pairs[index]
            else:
                pairs[index] = pairs[index].keeping(fits)

    on_spare_cores(
        keep_fitting, (judged[at : at + _PAIRS_IN_A_TASK] for at in range(0, len(judged), _PAIRS_IN_A_TASK))
    )
    return Matches(matches.keypoints, list(pairs.values()))
