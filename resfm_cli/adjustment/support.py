"""Which photos the points really hold in place."""

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.triangulation import Triangulation
from resfm_cli.geometry.graphs import connected_components, cut_vertices
from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.covisibility import photo_links, shared_tracks
from resfm_cli.scene.known_poses import has_known_poses
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices, length, unit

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
    if not _scale_is_given(registration.photo_set):
        rigid = _without_hinged(inliers, rigid, edges[shared >= _MIN_SHARED_POINTS])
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


def _scale_is_given(photo_set: PhotoSet) -> bool:
    return photo_set.has_rig or all(photo.gps for photo in photo_set.photos) or has_known_poses(photo_set)


def _without_hinged(inliers: Tracks, linked: Bools, edges: Ints) -> Bools:
    """Where two sides have one photo in common and hardly a point, either could have any scale."""
    rigid, root = linked.copy(), int(linked.argmax())
    for hinge, branch in cut_vertices(edges[linked[edges[:, 0]]], len(linked), root):
        sides = np.isin(np.arange(len(linked)), branch) == [[True], [False]]
        sides &= rigid
        sides[:, hinge] = False
        seen_from = (np.bincount(inliers.track, side[inliers.image]) > 0 for side in sides)
        if np.count_nonzero(np.logical_and(*seen_from)) < _MIN_POINTS_ACROSS:
            rigid &= ~min(sides, key=np.count_nonzero)
    return rigid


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
