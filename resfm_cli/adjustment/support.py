"""Which photos the points really hold in place."""

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.triangulation import Triangulation
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.covisibility import hinges, photo_links, shared_tracks
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, group_indices, length, unit

_MIN_SHARED_POINTS = 6
_MIN_POINTS_ACROSS = 3  # With fewer, a wrong match cannot be outvoted.
_MIN_FORK_DEG = 15.0
_MAX_UNCERTAINTY = 0.05  # Of a camera's position, as a share of the distance to what it sees.
_SURELY_ENOUGH = 300


def rigid_photos(registration: Registration, inliers: Tracks, min_observations: int) -> Bools:
    """The largest group that shares one scale.

    Only points with three views pass scale on. A photo without them is still fixed when pairs
    with two photos of the group point at it from different directions.
    """
    size = len(registration.photo_set)
    enough = registration.placed & (np.bincount(inliers.image, minlength=size) >= min_observations)
    edges, shared = photo_links(
        inliers.take(inliers.in_long_tracks(enough[inliers.image], 3)), registration.photo_set
    )
    rigid = enough & (connected_components(edges[shared >= _MIN_SHARED_POINTS], size) == 0)
    for hinge in hinges(
        inliers, registration.photo_set, edges[(shared >= _MIN_SHARED_POINTS) & rigid[edges[:, 0]]]
    ):
        rigid &= ~hinge.beyond | (hinge.points_across >= _MIN_POINTS_ACROSS)
    if (rigid == enough).all():
        return rigid
    edges, shared = shared_tracks(inliers, size)
    edges = edges[shared >= min_observations * 2 // 3]
    loose, anchor = np.vstack([edges, edges[:, ::-1]]).T
    bearing = unit(registration.poses.centres[loose] - registration.poses.centres[anchor])
    while True:
        usable = np.flatnonzero(enough[loose] & ~rigid[loose] & rigid[anchor])
        forked = [
            image
            for image, links in group_indices(loose[usable])
            if np.abs(bearing[usable[links]] @ bearing[usable[links]].T).min()
            < np.cos(np.radians(_MIN_FORK_DEG))
        ]
        if not forked:
            return rigid
        rigid[forked] = True


def uncertain_photos(registration: Registration, inliers: Tracks, points: Floats) -> Bools:
    """Photos that could move far, or whose lens is absurd, without their points objecting."""
    photo_set = registration.photo_set
    uncertain = ~np.array([_plausible(camera) for camera in photo_set.cameras])[photo_set.camera_index]
    for image, rows in group_indices(inliers.image):
        if len(rows) < _SURELY_ENOUGH:
            offset = points[inliers.track[rows]] - registration.poses.centres[image]
            across, distance = cross_matrix(unit(offset)), length(offset)
            moves = across @ across * (np.median(distance) / distance)[:, None, None]
            jacobian = np.concatenate([moves, across], axis=2).reshape(-1, 6)
            covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-12 * np.eye(6))
            spread = (
                np.sqrt(abs(np.trace(covariance[:3, :3])))
                * photo_set.pixel_scale[image]
                / photo_set.focal_px[image]
            )
            uncertain[image] |= spread > _MAX_UNCERTAINTY
    return uncertain


def _plausible(camera: Camera) -> bool:
    return camera.fixed or 0.1 < camera.focal_px / camera.long_side < 50


def misfitting_photos(registration: Registration, tracks: Tracks, structure: Triangulation) -> Bools:
    """Photos with a far smaller share of their observations confirmed by two others than is usual."""
    size, long = len(registration.photo_set), tracks.lengths[tracks.track] >= 3
    confirmed = np.bincount(tracks.image, tracks.in_long_tracks(structure.inlier, 3), size)
    share = confirmed / np.maximum(np.bincount(tracks.image, long, size), 1)
    return registration.placed & (share < 0.5 * np.median(share[registration.placed]))
