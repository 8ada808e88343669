"""Moving a camera to the simplest of COLMAP's models that has the terms that it needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.projection import TERMS, is_covered, terms_of, with_terms
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.arrays import Floats, length, spaced_indices

RADIAL = "radial term"  # In every reason for a radial choice.
_PERSPECTIVE_MODELS = ("SIMPLE_RADIAL", "RADIAL", "OPENCV")
_FISHEYE_MODEL = "OPENCV_FISHEYE"  # Of the fisheye models, the one that most programs read.


def offers(model: str, terms: Sequence[str]) -> bool:
    _, focal_count, distortion = CAMERA_MODELS[model]
    return set(terms) <= {*("focal", "aspect")[:focal_count], "cx", "cy", *distortion}


def freeing(camera: Camera, terms: Sequence[str], reason: str = "") -> Camera:
    """The same projection, with these terms free as well."""
    free = tuple(term for term in TERMS if term in (*camera.free_terms, *terms))
    models = (camera.model, *((_FISHEYE_MODEL,) if camera.fisheye else _PERSPECTIVE_MODELS))
    model = next(model for model in models if offers(model, free))
    return with_terms(replace(camera, model=model), terms_of(camera)).choosing(reason, terms=free)


def as_fisheye(camera: Camera, xy: Floats) -> Camera:
    """The fisheye that gives these pixels most nearly the same rays: radius = f·θ·(1 + k1·θ² + k2·θ⁴)."""
    xy, terms = xy[spaced_indices(len(xy), 500)], terms_of(camera)
    angle = np.arccos(np.minimum(camera.rays(xy)[:, 2], 1))
    radius = length((xy - camera.principal_point) / np.exp([0, terms[1]]))[np.isfinite(angle)]
    fit = np.linalg.lstsq(angle[np.isfinite(angle), None] ** [1, 3, 5], radius)[0]
    terms[0], terms[4:] = np.log(max(fit[0], 1)), [*fit[1:] / max(fit[0], 1), 0, 0, 0, 0]
    return freeing(
        with_terms(replace(camera, model=_FISHEYE_MODEL), terms).choosing(terms=camera.free_terms), ["k2"]
    )


def with_radial_terms_of(camera: Camera, other: Camera) -> Camera:
    """`camera` with the other's focal length and radial distortion."""
    if camera.fixed or not is_covered(camera):
        return camera if camera.fixed else camera.with_focal(other.focal_px)
    terms, radial = terms_of(camera), [0, *range(4, 8)]
    terms[radial] = terms_of(other)[radial]
    if other.fisheye and not camera.fisheye:
        camera = with_terms(replace(camera, model=other.model), terms).choosing(terms=camera.free_terms)
    reasons = [each for each in other.choice.reasons if RADIAL in each and each not in camera.choice.reasons]
    wider = freeing(camera, [term for term in other.free_terms if term[0] == "k"], *reasons[-1:])
    return with_terms(wider, terms)


def at_prior_focal(camera: Camera) -> Camera:
    """With the focal length that it was said to have, and the same distortion in pixels."""
    if not camera.choice.prior_focal_px or camera.fisheye or not is_covered(camera):
        return camera
    terms, scale = terms_of(camera), camera.choice.prior_focal_px / camera.focal_px
    terms[0], terms[4:8] = terms[0] + np.log(scale), terms[4:8] * scale ** np.arange(2, 10, 2)
    return with_terms(camera, terms)


def corner_distortion(camera: Camera) -> float:
    """How far distortion moves what is near the corners, as a share of its radius. Barrel is negative."""
    terms = terms_of(camera)
    r2 = 0.8 * (camera.width**2 + camera.height**2) / (2 * camera.focal_px) ** 2
    return float(terms[4:8] @ r2 ** np.arange(1, 5)) - camera.fisheye * r2 / 3


def ray_change_deg(before: Camera, after: Camera) -> float:
    """The typical angle between their rays at the edge of the picture, as a relative pose would feel it."""
    steps = np.array([[x, y] for x in (-0.4, 0, 0.4) for y in (-0.4, 0, 0.4)]) + 0.5
    first, second = (camera.rays(steps * [camera.width, camera.height]) for camera in (before, after))
    return float(np.degrees(np.nan_to_num(length(first - second), nan=1.0)).mean())
