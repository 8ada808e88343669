"""Evidence in what is missing: the matches that photos would have if they stood where a model has them."""

import numpy as np

from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Bools, Floats, dot, group_indices, length, median_by, spaced_indices

_FURTHER = 1.5
_FEWER = 0.5
_LEAST_CHANGE_PX = 3.0  # Verification drops matches that stay in place, so nearer views have too few.
_DOUBTFUL_SHARE = 0.3
FOLD_REMEDY = "Look for a fold in the report. Add photos that show the copies together, or mask them."


def missing_matches(model: Model, matches: Matches, fitting: Bools) -> tuple[Floats, Floats]:
    """For each photo, the pair with its nearest view, and that pair's matches over a further view's."""
    photo_set, poses, tracks = model.photo_set, model.poses, model.observations
    size, (first, second), counts = len(photo_set), matches.edges.T, matches.counts
    some = tracks.take(spaced_indices(len(tracks), 50_000))
    depth = median_by(some.image, length(model.points[some.track] - poses.centres[some.image]), size)
    change = length(poses.centres[first] - poses.centres[second]) / np.fmin(depth[first], depth[second])
    flat = np.array([not camera.spherical for camera in photo_set.cameras])[photo_set.camera_index[first]]
    change += flat * np.arccos(  # A panorama shows the same whichever way it faces.
        np.clip((dot(poses.rotation[first], poses.rotation[second]).sum(axis=1) - 1) / 2, -1, 1)
    )
    alike = photo_set.camera_index[first] == photo_set.camera_index[second]  # Other cameras, other days.
    usable = np.flatnonzero(fitting & alike & (change * photo_set.focal_px[first] > _LEAST_CHANGE_PX))
    nearest, ratio = np.zeros(size, np.int64), np.full(size, np.inf)
    for image, ends in group_indices(matches.edges[usable].ravel()):
        pairs = usable[ends // 2]
        nearest[image] = near = pairs[change[pairs].argmin()]
        ratio[image] = counts[near] / counts[pairs[change[pairs] > _FURTHER * change[near]]].max(initial=1)
    return nearest, ratio


def look_alikes(model: Model, matches: Matches, fitting: Bools) -> Finding | None:
    """Copies of one thing, folded onto each other, put photos side by side that share only the copy."""
    nearest, ratio = missing_matches(model, matches, fitting)
    suspects = np.count_nonzero(ratio < _FEWER)
    if suspects < max(_DOUBTFUL_SHARE * len(ratio), 4):
        return None
    first, second = (model.photo_set.names[image] for image in matches.edges[nearest[ratio.argmin()]])
    message = (
        f"{suspects} photos share far less with the nearest view than with further ones, such as {first} "
        f"and {second}. Things that look alike may have been taken for one."
    )
    return Finding("doubtful", Reason("look_alikes", message, FOLD_REMEDY))
