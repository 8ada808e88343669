"""One bundle adjustment, by pycolmap's Ceres."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from resfm_cli.estimators.bundle.options import Adjusted, BundleOptions, BundleSummary
from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.atomic import writing
from resfm_cli.util.scratch import scratch_folder

_DENSE_UP_TO_PHOTOS, _SPARSE_UP_TO_PHOTOS = 200, 4000
_MIN_OBSERVATIONS_TO_CALIBRATE = 30


def adjust_with_ceres(model: Model, solve: BundleOptions) -> Adjusted:
    """Refine poses, points and every calibration that is not fixed."""
    from resfm_cli.util.native import pycolmap

    seen = np.bincount(model.observations.image, minlength=len(model.photo_set))
    if not seen.any():
        return Adjusted(model, BundleSummary())
    reconstruction = pycolmap.Reconstruction()
    # Files written from arrays load many times faster than objects built one by one.
    with writing(Path(tempfile.gettempdir())), scratch_folder() as folder:
        write_model(_one_camera_per_lens(model), folder, with_errors=False)
        reconstruction.read_binary(folder)
    config = pycolmap.BundleAdjustmentConfig()
    for image in np.flatnonzero(seen):
        config.add_image(image + 1)
    evidence = np.bincount(model.photo_set.lens_index, seen, len(model.photo_set.cameras))
    for index, camera in enumerate(model.photo_set.cameras):
        if camera.fixed or evidence[index] < _MIN_OBSERVATIONS_TO_CALIBRATE:
            config.set_constant_cam_intrinsics(index + 1)
    summary = pycolmap.create_default_bundle_adjuster(
        _options(pycolmap, solve, model.photo_set), config, reconstruction
    ).solve()

    matrices = np.array(
        [reconstruction.image(image + 1).cam_from_world().matrix() for image in range(len(seen))]
    )
    points = reconstruction.points3D
    lens_of_camera = dict(
        zip(model.photo_set.camera_index.tolist(), model.photo_set.lens_index.tolist(), strict=True)
    )
    cameras = [
        _with_lens(camera, reconstruction.camera(lens_of_camera.get(index, index) + 1).params)
        for index, camera in enumerate(model.photo_set.cameras)
    ]
    adjusted = replace(
        model,
        photo_set=model.photo_set.with_cameras(cameras),
        poses=Poses(matrices[:, :, :3], matrices[:, :, 3]),
        points=np.array([points[point + 1].xyz for point in range(len(model.points))]),
    )
    ceres = summary.ceres_summary
    steps = ceres.num_successful_steps + ceres.num_unsuccessful_steps
    converged = summary.termination_type == pycolmap.BundleAdjustmentTerminationType.CONVERGENCE
    return Adjusted(adjusted, BundleSummary(ceres.initial_cost, ceres.final_cost, steps, converged))


def _options(pycolmap: Any, solve: BundleOptions, photo_set: PhotoSet) -> Any:
    options = pycolmap.BundleAdjustmentOptions(
        print_summary=False,
        refine_focal_length=solve.intrinsics != "none",
        refine_extra_params=solve.intrinsics == "all",
    )
    ceres = options.ceres
    ceres.loss_function_type = solve.loss
    ceres.loss_function_scale = solve.loss_scale_px * float(np.median(photo_set.pixel_scale))
    ceres.max_num_images_direct_dense_cpu_solver = _DENSE_UP_TO_PHOTOS
    ceres.max_num_images_direct_sparse_cpu_solver = _SPARSE_UP_TO_PHOTOS
    ceres.solver_options.max_num_iterations = solve.iterations
    ceres.solver_options.function_tolerance = solve.tolerance
    # More threads sum in a different order on each run, and the same seed must give the same model.
    ceres.solver_options.num_threads = 1
    ceres.solver_options.initial_trust_region_radius = 1e6
    return options


def _one_camera_per_lens(model: Model) -> Model:
    """Upright and sideways shots differ only in their principal point, so shift that away."""
    photo_set, tracks = model.photo_set, model.observations
    centres = np.array([camera.principal_point for camera in photo_set.cameras])
    shift = centres[photo_set.lens_index] - centres[photo_set.camera_index]
    photos = tuple(Photo(str(image), int(lens)) for image, lens in enumerate(photo_set.lens_index))
    shifted = Tracks(tracks.image, tracks.track, tracks.xy + shift[tracks.image])
    return Model(PhotoSet(photos, photo_set.cameras), model.poses, model.points, shifted)


def _with_lens(camera: Camera, params: Any) -> Camera:
    count, values = CAMERA_MODELS[camera.model].focal_count, tuple(map(float, params))
    return (
        camera
        if camera.fixed
        else replace(camera, params=values[:count] + camera.principal_point + values[count + 2 :])
    )
