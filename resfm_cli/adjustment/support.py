"""Which photos the points really hold in place."""

import numpy as np

from resfm_cli.adjustment.placement import Placement
from resfm_cli.scene.arrays import Bools, Floats, length, members_of, unit
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.graphs import components, shared_tracks
from resfm_cli.scene.poses import cross_matrix
from resfm_cli.scene.tracks import Tracks

_MIN_SHARED_POINTS = 6
_MIN_FORK_DEG = 15.0
_MAX_UNCERTAINTY = 0.05  # Of a camera's position, as a share of the distance to what it sees.
_SURELY_ENOUGH = 300


def rigid_photos(placement: Placement, inliers: Tracks, min_observations: int) -> Bools:
    """The largest group that shares one scale.

    Only points with three views pass scale on. A photo without them is still fixed when pairs
    with two photos of the group point at it from different directions.
    """
    size = len(placement.album)
    enough = placement.placed & (np.bincount(inliers.image, minlength=size) >= min_observations)
    edges, shared = shared_tracks(inliers.take(inliers.in_long_tracks(enough[inliers.image], 3)), size)
    rigid = enough & (components(edges[shared >= _MIN_SHARED_POINTS], size) == 0)
    if (rigid == enough).all():
        return rigid
    edges, shared = shared_tracks(inliers, size)
    edges = edges[shared >= min_observations * 2 // 3]
    loose, anchor = np.vstack([edges, edges[:, ::-1]]).T
    bearing = unit(placement.poses.centres[loose] - placement.poses.centres[anchor])
    while True:
        usable = np.flatnonzero(enough[loose] & ~rigid[loose] & rigid[anchor])
        forked = [
            image
            for image, links in members_of(loose[usable])
            if np.abs(bearing[usable[links]] @ bearing[usable[links]].T).min()
            < np.cos(np.radians(_MIN_FORK_DEG))
        ]
        if not forked:
            return rigid
        rigid[forked] = True


def uncertain_photos(placement: Placement, inliers: Tracks, points: Floats) -> Bools:
    """Photos that could move far, or whose lens is absurd, without their points objecting."""
    album = placement.album
    uncertain = ~np.array([_plausible(camera) for camera in album.cameras])[album.camera_index]
    for image, rows in members_of(inliers.image):
        if len(rows) < _SURELY_ENOUGH:
            offset = points[inliers.track[rows]] - placement.poses.centres[image]
            across, distance = cross_matrix(unit(offset)), length(offset)
            moves = across @ across * (np.median(distance) / distance)[:, None, None]
            jacobian = np.concatenate([moves, across], axis=2).reshape(-1, 6)
            covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-12 * np.eye(6))
            spread = (
                np.sqrt(abs(np.trace(covariance[:3, :3]))) * album.pixel_scale[image] / album.focal_px[image]
            )
            uncertain[image] |= spread > _MAX_UNCERTAINTY
    return uncertain


def _plausible(camera: Camera) -> bool:
    return camera.fixed or 0.1 < camera.focal_px / camera.long_side < 50
