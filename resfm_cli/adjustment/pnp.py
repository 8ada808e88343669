"""Registration: a photo's pose from the points that the others have made."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, group_indices, spaced_indices

_MAX_ERROR_PX = 8.0
_MIN_INLIER_SHARE = 0.25
_MIN_ANGLE_DEG = 0.5
_SAMPLE = 1000


class PnP(NamedTuple):
    cam_from_world: Floats  # 3 × 4
    camera: Camera
    inlier_xy: Floats


def register_photos(
    registration: Registration, tracks: Tracks, wanted: Bools, min_inliers: int, seed: int
) -> tuple[Registration, Bools]:
    """Find the `wanted` photos' poses anew, without their say in the points. Also returns which worked."""
    photo_set = registration.photo_set
    trusted = tracks.in_long_tracks((registration.placed & ~wanted)[tracks.image], 2)
    asks = wanted[tracks.image]
    useful = (np.bincount(tracks.track, trusted) > 0) & (np.bincount(tracks.track, asks) > 0)
    rows = useful[tracks.track] & (trusted | asks)
    tracks = tracks.take(rows).renumbered()[0]
    structure = triangulate(photo_set, registration.poses, tracks, _MAX_ERROR_PX, trusted[rows])
    asking = tracks.take(asks[rows] & (structure.angle_deg > _MIN_ANGLE_DEG)[tracks.track])
    found = {
        image: pose
        for image, own in group_indices(asking.image)
        if (
            pose := solve_pnp(
                photo_set, image, asking.xy[own], structure.points[asking.track[own]], min_inliers, seed
            )
        )
    }
    return with_poses(registration, found), np.isin(np.arange(len(wanted)), list(found))


def solve_pnp(
    photo_set: PhotoSet, image: int, xy: Floats, points: Floats, min_inliers: int, seed: int
) -> PnP | None:
    """Solves x = π(R·X + t) by P3P in LO-RANSAC; for a lens of the photo's own, also its focal length."""
    from resfm_cli.util.native import pycolmap

    if len(xy) < min_inliers:
        return None
    sample, camera = spaced_indices(len(xy), _SAMPLE), photo_set.camera_of(image)
    alone = np.count_nonzero(photo_set.lens_index == photo_set.lens_index[image]) == 1
    free_focal = alone and not camera.fixed and not camera.fisheye
    if free_focal and not camera.choice.body:  # A wrong pose has probably bent this lens.
        straight = Camera.centred(camera.model, camera.width, camera.height, camera.focal_px, "guess")
        camera = replace(camera, params=straight.params)
    native = pycolmap.Camera(
        model=camera.model, width=camera.width, height=camera.height, params=camera.params
    )
    limit_px = _MAX_ERROR_PX * photo_set.pixel_scale[image]
    ransac = {"max_error": limit_px, "random_seed": seed, "min_num_trials": 50, "max_num_trials": 2000}
    estimation = {"estimate_focal_length": free_focal, "ransac": ransac}
    refinement = {"refine_focal_length": free_focal, "max_num_iterations": 20}
    pose = pycolmap.estimate_and_refine_absolute_pose(
        xy[sample].astype(np.float64), points[sample], native, estimation, refinement
    )
    if not pose or pose["num_inliers"] < max(min_inliers, _MIN_INLIER_SHARE * len(sample)):
        return None
    if free_focal and not native.mean_focal_length() > 0:
        return None
    camera = camera.with_focal(native.mean_focal_length()) if free_focal else camera
    return PnP(pose["cam_from_world"].matrix(), camera, xy[sample][pose["inlier_mask"]])


def with_poses(registration: Registration, found: dict[int, PnP]) -> Registration:
    photo_set, placed = registration.photo_set, registration.placed.copy()
    rotation, translation = registration.poses.rotation.copy(), registration.poses.translation.copy()
    cameras = [*photo_set.cameras]
    for image, (matrix, camera, _) in found.items():
        rotation[image], translation[image], placed[image] = matrix[:, :3], matrix[:, 3], True
        cameras[photo_set.photos[image].camera] = camera
    return Registration(photo_set.with_cameras(cameras), Poses(rotation, translation), placed)
