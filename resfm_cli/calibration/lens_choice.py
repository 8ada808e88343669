"""Which terms of a lens the observations call for. The others stay held, since a free term that the data
do not determine bends the model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from resfm_cli.calibration.lens_models import as_fisheye, corner_distortion, freeing, offers
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.covariance import Release, marginal_intrinsics
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.bundle.projection import TERMS, is_covered
from resfm_cli.estimators.bundle.unknowns import HELD
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Ints

_MIN_PHOTOS = 4  # Of one body; fewer cannot tell its lens from their poses.
_MIN_SIGMAS = 3.0
_MIN_RADIAL_GAIN, _MIN_CENTRE_GAIN, _MIN_ASPECT_GAIN = 0.10, 0.006, 0.03
# Distortion that the model lacks mimics a shift of the principal point by up to this share of the long side.
# A smaller shift is believed only of a lens that shows no such distortion.
_MIMICKED_SHIFT, _CROPPED_SHIFT = 0.012, 0.025
_WRONG_TAG, _WRONG_TAG_SIGMAS = 0.15, 4.0
_MIN_ASPECT = 0.015
_STRONG_BARREL, _MIN_FISHEYE_GAIN = -0.06, 0.02


_NOTHING = Release(0, 0, np.zeros(2))
_RADIAL, _CENTRE, _ASPECT = ("k2",), ("cx", "cy"), ("aspect",)


def _called_for(
    camera: Camera, releases: dict[tuple[str, ...], Release]
) -> Iterator[tuple[tuple[str, ...], str]]:
    """The extensions whose evidence is strong enough, each with its reason."""
    radial, centre, aspect = (releases.get(terms, _NOTHING) for terms in (_RADIAL, _CENTRE, _ASPECT))
    # What one term leaves of a barrel lens domes flat ground, and the dome then hides the misfit.
    barrel = corner_distortion(camera) < _STRONG_BARREL / 2
    if _RADIAL in releases and (barrel or radial.gain >= _MIN_RADIAL_GAIN):
        yield _RADIAL, "the lens needs a second radial term"
    shift = np.hypot(*centre.change) / camera.long_side
    distinct = shift > _MIMICKED_SHIFT or radial.gain < centre.gain / 4
    if distinct and centre.gain >= _MIN_CENTRE_GAIN / (2 if shift > _CROPPED_SHIFT else 1):
        yield _CENTRE, "the principal point is off centre"
    if aspect.gain >= _MIN_ASPECT_GAIN and abs(aspect.change[0]) > _MIN_ASPECT:
        yield _ASPECT, "the pixels are not square"


def extend_lenses(model: Model, options: BundleOptions) -> Model | None:
    """Free for each lens the one extension that gains most, if any is called for. `model` is adjusted."""
    cameras, bodies = model.photo_set.cameras, list(_bodies(model.photo_set))
    trial = list(cameras)
    for index in (index for body in bodies for index in body):
        trial[index] = freeing(cameras[index], [t for each in _open_to(cameras[index]) for t in each])
    if all(one.free_terms == other.free_terms for one, other in zip(trial, cameras, strict=True)):
        return None
    try:  # Without EXIF's say, or a term could gain by humouring a wrong tag.
        marginal = marginal_intrinsics(
            _with(model, [each.choosing(prior_focal_px=None) for each in trial]), options
        )
    except np.linalg.LinAlgError:
        return None
    free = np.unique(marginal.index[[[term in each.free_terms for term in TERMS] for each in cameras]])
    chosen, extended = list(cameras), False
    for body in bodies:
        camera, releases = cameras[body[0]], {}
        for terms in _open_to(camera):
            places = marginal.index[body[0], [TERMS.index(term) for term in terms]]
            if HELD not in places and not np.isin(places, free).any():
                releases[terms] = marginal.release(free[free != HELD], places, marginal.losses[body].sum())
        offered = [
            (releases[terms].gain, terms, reason)
            for terms, reason in _called_for(camera, releases)
            if releases[terms].sigmas >= _MIN_SIGMAS
        ]
        if offered:
            gain, terms, reason = max(offered)
            for index in body:
                chosen[index] = freeing(cameras[index], terms, f"{reason} ({gain:.1%} less misfit)")
                if terms == _CENTRE and np.hypot(*releases[terms].change) > _CROPPED_SHIFT * camera.long_side:
                    chosen[index] = chosen[index].choosing(prior_focal_px=None)  # EXIF is stale after a crop.
            extended = True
    return _with(model, chosen) if extended else None


def overrule_tags(model: Model, options: BundleOptions) -> Model | None:
    """Let go of a tagged focal length that the observations alone clearly put elsewhere."""
    cameras = model.photo_set.cameras
    bodies = [body for body in _bodies(model.photo_set) if len(body) == 1 or cameras[body[0]].lens]
    if not (tagged := [body for body in bodies if cameras[body[0]].choice.prior_focal_px]):
        return None
    untagged = [each.choosing(prior_focal_px=None) for each in cameras]
    try:
        marginal = marginal_intrinsics(_with(model, untagged), options)
    except np.linalg.LinAlgError:
        return None
    chosen, places = list(cameras), np.arange(len(marginal.gradient))
    for body in tagged:
        camera, focal = cameras[body[0]], marginal.index[body[0], :1]
        if HELD not in focal:
            release = marginal.release(np.setdiff1d(places, focal), focal, 1.0)
            miss = np.log(camera.focal_px / (camera.choice.prior_focal_px or 1)) + release.change[0]
            if abs(miss) > _WRONG_TAG and release.sigmas >= _WRONG_TAG_SIGMAS:
                for index in body:
                    chosen[index] = untagged[index].choosing("the photos overrule the focal length given")
    return (
        None
        if all(one is other for one, other in zip(chosen, cameras, strict=True))
        else _with(model, chosen)
    )


def try_fisheyes(model: Model, options: BundleOptions) -> Model | None:
    """The adjusted model with fisheyes for its strong barrel lenses, if they beat two radial terms."""
    photo_set, tracks = model.photo_set, model.observations
    fisheyes, radials, tried = list(photo_set.cameras), list(photo_set.cameras), list[int]()
    for body in _bodies(photo_set):
        widest = min((photo_set.cameras[index] for index in body), key=corner_distortion)
        if widest.fisheye or widest.choice.model_given or corner_distortion(widest) > _STRONG_BARREL:
            continue
        xy = tracks.xy[photo_set.camera_index[tracks.image] == photo_set.cameras.index(widest)]
        if len(xy) < 30:
            continue
        fisheye, tried = as_fisheye(widest, xy), [*tried, *body]
        for index in body:
            camera = photo_set.cameras[index]
            params = (*fisheye.focal_xy, *camera.principal_point, *fisheye.distortion)
            same = replace(camera, model=fisheye.model, params=params, choice=fisheye.choice)
            fisheyes[index] = same.with_focal(fisheye.focal_px * camera.focal_px / widest.focal_px)
            radials[index] = freeing(camera, ["k2"])
    if not tried:
        return None
    fisheye_fit, radial_fit = (adjust_bundle(_with(model, each), options) for each in (fisheyes, radials))
    gain = 1 - fisheye_fit.summary.final_cost / radial_fit.summary.final_cost
    if not gain >= _MIN_FISHEYE_GAIN:
        return None
    reason = f"the lens is a fisheye ({gain:.0%} less misfit than with radial terms)"
    found = enumerate(fisheye_fit.model.photo_set.cameras)
    return _with(fisheye_fit.model, [each.choosing(reason * (index in tried)) for index, each in found])


def _bodies(photo_set: PhotoSet) -> Iterator[Ints]:
    """The cameras of each lens that enough photos were taken with, the most used first."""
    uses = np.bincount(photo_set.camera_index, minlength=len(photo_set.cameras))
    bodies: dict[str | int, list[int]] = {}
    for index in np.argsort(-uses, kind="stable").tolist():
        camera = photo_set.cameras[index]
        if not camera.fixed and is_covered(camera):
            bodies.setdefault(camera.choice.body or camera.lens or index, []).append(index)
    if all(map(is_covered, photo_set.cameras)):
        yield from (np.array(body) for body in bodies.values() if uses[body].sum() >= _MIN_PHOTOS)


def _open_to(camera: Camera) -> list[tuple[str, ...]]:
    return [
        terms
        for terms in (_RADIAL, _CENTRE, _ASPECT)
        if terms[0] not in camera.free_terms
        and (offers(camera.model, terms) or not camera.choice.model_given)
        and not (camera.lens and terms == _ASPECT)  # Turning a photo would swap fx and fy.
    ]


def _with(model: Model, cameras: list[Camera]) -> Model:
    return replace(model, photo_set=model.photo_set.with_cameras(cameras))
