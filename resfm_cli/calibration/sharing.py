"""Which photos share intrinsics: as the user says, or as few cameras as fit the observations."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.covariance import promised_step
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.bundle.projection import is_covered
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Floats, Ints, group_indices

_MIN_PROMISED_GAIN, _MIN_GAIN = 0.06, 0.15  # Of the cost. Autofocus and rolling shutters stay below.
_MIN_ZOOM = 0.03  # From the shortest tenth of the focal lengths to the longest.
_SAME_FOCAL = 0.015
_MERGING_LOSS = 1.05  # Fewer cameras win when their cost is within this factor.


def sharing_labels(photo_set: PhotoSet, sharing: str) -> list[str]:
    """Equal for the photos that are to share a camera."""
    return {"single": [""] * len(photo_set), "folder": _folders(photo_set), "photo": photo_set.names}[sharing]


def with_given_sharing(photo_set: PhotoSet, sharing: str) -> PhotoSet:
    """`sharing` is "single", "folder" or "photo". Photos of different sizes never share a camera."""
    groups: dict[Hashable, list[int]] = {}
    for image, label in enumerate(sharing_labels(photo_set, sharing)):
        camera = photo_set.camera_of(image)
        groups.setdefault((label, *sorted((camera.width, camera.height))), []).append(image)
    cameras: list[Camera] = [photo_set.camera_of(image) for image in range(len(photo_set))]
    keys: list[Hashable] = list(range(len(photo_set)))
    for number, images in enumerate(groups.values()):
        focals, sizes = photo_set.focal_px[images], {cameras[image].width for image in images}
        typical = photo_set.camera_of(images[np.argsort(focals)[len(images) // 2]])
        source = typical.focal_source if np.ptp(np.log(focals)) < 0.05 else "guess"
        lens = f"given-{number}" if len(sizes) > 1 and CAMERA_MODELS[typical.model].focal_count == 1 else ""
        for image in images:
            camera = cameras[image]
            if not camera.fixed:
                if lens:  # One lens has one model and one distortion, whichever way it is turned.
                    params = (typical.focal_px, *camera.principal_point, *typical.distortion)
                    camera = replace(camera, model=typical.model, params=params)
                camera = replace(camera.with_focal(typical.focal_px, source), lens=lens)
            cameras[image] = camera.choosing(sharing_settled=True)
            keys[image] = number, camera.width, camera if camera.fixed else None
    return _regrouped(photo_set, keys, cameras)


def may_split(camera: Camera) -> bool:
    return not (camera.fixed or camera.choice.sharing_settled or camera.choice.body) and is_covered(camera)


def with_own_focals(photo_set: PhotoSet) -> PhotoSet:
    """A focal length for each photo of a camera that may be split. They still share the rest of it."""
    shared = np.bincount(photo_set.lens_index)[photo_set.lens_index] > 1
    keys: list[Hashable] = []
    cameras = []
    for image, photo in enumerate(photo_set.photos):
        camera = photo_set.cameras[photo.camera]
        split = shared[image] and may_split(camera)
        keys.append(photo.name if split else photo.camera)
        own = replace(camera, lens="").choosing(body=f"body-{photo.camera}")
        cameras.append(own if split else camera)
    return _regrouped(photo_set, keys, cameras)


def split_cameras(model: Model, options: BundleOptions) -> Model | None:
    """The adjusted model with a focal length for each photo, if the shared ones fit much worse."""
    apart = replace(model, photo_set=with_own_focals(model.photo_set))
    cameras = model.photo_set.cameras
    # One rare model sends them all to Ceres, which cannot share a part of a camera.
    if len(apart.photo_set.cameras) == len(cameras) or not all(map(is_covered, cameras)):
        return None
    try:
        if promised_step(apart, options)[1] < _MIN_PROMISED_GAIN:
            return None
    except np.linalg.LinAlgError:
        return None
    shared_cost = adjust_bundle(model, options).summary.final_cost
    apart, summary = adjust_bundle(apart, options)
    seen = np.unique(model.observations.image)
    zoom = np.ptp(np.quantile(np.log(apart.photo_set.focal_px / model.photo_set.focal_px)[seen], [0.1, 0.9]))
    return apart if summary.final_cost < (1 - _MIN_GAIN) * shared_cost and zoom > _MIN_ZOOM else None


def merge_cameras(model: Model, options: BundleOptions) -> Model | None:
    """Of the photos that have just got their own focal lengths, join those that fit as well together."""
    photo_set = model.photo_set
    bodies = [photo_set.camera_of(image).choice.body for image in range(len(photo_set))]
    if not any(each.choice.body and not each.choice.sharing_settled for each in photo_set.cameras):
        return None
    model, apart = adjust_bundle(model, options)
    photo_set = model.photo_set
    ways: list[tuple[str, Sequence[Hashable]]] = [
        ("", [0] * len(photo_set)),
        ("folder", _folders(photo_set)),
        ("stretch of photos", _stretches(np.log(photo_set.focal_px)).tolist()),
    ]
    best, unit, tried = model, "photo", {len(photo_set.cameras)}
    for name, labels in ways:
        own = photo_set.camera_index.tolist()
        keys = [
            (body, label) if body else index for body, label, index in zip(bodies, labels, own, strict=True)
        ]
        if len(set(keys)) not in tried:
            tried.add(len(set(keys)))
            merged, summary = adjust_bundle(replace(model, photo_set=_merged(photo_set, keys)), options)
            if summary.final_cost < _MERGING_LOSS * apart.final_cost:
                best, unit = merged, name
                break
    reason = unit and f"one focal length fits badly, so each {unit} has its own"
    cameras = [
        each.choosing(reason, sharing_settled=bool(unit)) if each.choice.body else each
        for each in best.photo_set.cameras
    ]
    if unit in ("", "folder"):  # Folders may hold different lenses altogether.
        cameras = [each.choosing(body="") for each in cameras]
    return replace(best, photo_set=best.photo_set.with_cameras(cameras))


def _folders(photo_set: PhotoSet) -> list[str]:
    return [str(PurePosixPath(name).parent) for name in photo_set.names]


def _stretches(log_focal: Floats) -> Ints:
    """Number the runs of photos whose focal lengths stay near their mean."""
    labels, start = np.zeros(len(log_focal), np.int64), 0
    for image in range(1, len(log_focal)):
        if abs(log_focal[image] - log_focal[start:image].mean()) > _SAME_FOCAL:
            start = image
        labels[image] = start
    return labels


def _merged(photo_set: PhotoSet, keys: Sequence[Hashable]) -> PhotoSet:
    merged = _regrouped(photo_set, keys, [photo_set.camera_of(image) for image in range(len(photo_set))])
    return merged.with_cameras(
        [
            merged.cameras[index].with_focal(float(np.median(photo_set.focal_px[images])))
            for index, images in group_indices(merged.camera_index)
        ]
    )


def _regrouped(photo_set: PhotoSet, keys: Sequence[Hashable], cameras: Sequence[Camera]) -> PhotoSet:
    """Photos with equal keys get the camera of the first of them. Both lists are by photo."""
    first: dict[Hashable, int] = {}
    used, index = np.unique(
        [first.setdefault(key, image) for image, key in enumerate(keys)], return_inverse=True
    )
    photos = (replace(photo, camera=int(each)) for photo, each in zip(photo_set.photos, index, strict=True))
    return PhotoSet(tuple(photos), tuple(cameras[image] for image in used))
