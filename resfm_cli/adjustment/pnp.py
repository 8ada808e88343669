"""Place photos from the points that the others have made."""

from dataclasses import replace
from typing import Any

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, group_indices, spaced_indices

_MAX_ERROR_PX = 8.0
_MIN_INLIER_SHARE = 0.25
_MIN_ANGLE_DEG = 0.5


def register_photos(
    registration: Registration, tracks: Tracks, wanted: Bools, min_inliers: int, seed: int
) -> tuple[Registration, Bools]:
    """Find the `wanted` photos' poses anew, without their say in the points. Also returns which worked."""
    photo_set, found = registration.photo_set, np.zeros(len(wanted), bool)
    trusted = tracks.in_long_tracks((registration.placed & ~wanted)[tracks.image], 2)
    asks = wanted[tracks.image]
    useful = (np.bincount(tracks.track, trusted) > 0) & (np.bincount(tracks.track, asks) > 0)
    rows = useful[tracks.track] & (trusted | asks)
    tracks = tracks.take(rows).renumbered()[0]
    structure = triangulate(photo_set, registration.poses, tracks, _MAX_ERROR_PX, trusted[rows])
    asking = np.flatnonzero(asks[rows] & (structure.angle_deg > _MIN_ANGLE_DEG)[tracks.track])

    rotation, translation, cameras = (
        registration.poses.rotation.copy(),
        registration.poses.translation.copy(),
        [*photo_set.cameras],
    )
    alone = np.bincount(photo_set.lens_index)[photo_set.lens_index] == 1
    for image, members in group_indices(tracks.image[asking]):
        if len(members) < min_inliers:
            continue
        own = asking[members[spaced_indices(len(members), 1000)]]
        camera, limit_px = photo_set.camera_of(image), _MAX_ERROR_PX * photo_set.pixel_scale[image]
        free_focal = bool(alone[image]) and not camera.fixed and not camera.fisheye
        if free_focal and camera.focal_px > 0:  # A wrong pose has probably bent this lens.
            camera = Camera.centred(
                camera.model, camera.width, camera.height, camera.focal_px, camera.focal_source, camera.lens
            )
        pose, focal_px = _absolute_pose(
            tracks.xy[own], structure.points[tracks.track[own]], camera, limit_px, free_focal, seed
        )
        if pose and pose["num_inliers"] >= max(min_inliers, _MIN_INLIER_SHARE * len(own)):
            matrix = pose["cam_from_world"].matrix()
            rotation[image], translation[image], found[image] = matrix[:, :3], matrix[:, 3], True
            if free_focal:
                cameras[photo_set.photos[image].camera] = camera.with_focal(focal_px)
    poses = Poses(rotation, translation)
    return replace(
        registration,
        photo_set=photo_set.with_cameras(cameras),
        poses=poses,
        placed=registration.placed | found,
    ), found


def _absolute_pose(
    xy: Floats, points: Floats, camera: Camera, limit_px: float, free_focal: bool, seed: int
) -> tuple[Any, float]:
    from resfm_cli.util.native import pycolmap

    native = pycolmap.Camera(
        model=camera.model, width=camera.width, height=camera.height, params=camera.params
    )
    ransac = {"max_error": limit_px, "random_seed": seed, "min_num_trials": 50, "max_num_trials": 2000}
    estimation = {"estimate_focal_length": free_focal, "ransac": ransac}
    refinement = {"refine_focal_length": free_focal, "max_num_iterations": 20}
    pose = pycolmap.estimate_and_refine_absolute_pose(
        xy.astype(np.float64), points, native, estimation, refinement
    )
    return pose, native.mean_focal_length()
