"""Why given poses do not fit the photos: the usual slips in writing them down, each tried in turn."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations, product

import numpy as np

from resfm_cli.geometry.poses import Poses, from_quaternion, to_quaternion, transposed
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Reason
from resfm_cli.util.arrays import Floats

_CURED = 0.25  # A slip is the cause if undoing it leaves this share of the misfit,
_LEFT_DEG = 4.0  # and no more than rough poses have.
_CURED_PX = 3.0
_AS_GOOD = 1.5  # Of slips that undo each other's effect, the commoner is named.
_OPENGL = np.diag([1.0, -1.0, -1.0])
_CONVENTIONS = (
    "A COLMAP model needs world-to-camera poses (x_cam = R·x + t) with x right, y down and z forward; "
    "a transforms.json needs camera-to-world matrices with x right, y up and z back."
)
_INVERSE = "camera-to-world and world-to-camera are swapped"
_AXES = "OpenGL's camera axes (y up, z back) and OpenCV's (y down, z forward) are swapped"


def convention_mistake(poses: Poses, misfit_deg: Callable[[Poses], float]) -> Reason | None:
    """`misfit_deg` says how far poses for the same photos are from what the photos show."""
    enough = min(_CURED * misfit_deg(poses), _LEFT_DEG)
    trials = [(misfit_deg(mended), cause) for cause, mended in _mended(poses)]
    best = min(misfit for misfit, _ in trials)
    if not best < enough:
        return None
    cause = next(cause for misfit, cause in trials if misfit <= _AS_GOOD * best)
    return Reason(
        "poses_convention", f"The given poses contradict the photos. Most likely {cause}.", _CONVENTIONS
    )


def _mended(poses: Poses) -> Iterator[tuple[str, Poses]]:
    """The commonest first."""
    rotation, translation, centres = poses.rotation, poses.translation, poses.centres
    inverse = _inverted(poses)
    yield _AXES, _turned(poses, _OPENGL)
    # A transforms.json's reader has changed the axes, so these two slips trade places there.
    yield f"{_INVERSE} (in a transforms.json, the axes are then OpenCV's too)", inverse
    yield f"{_INVERSE} (in a COLMAP model, the axes are then OpenGL's too)", _turned(inverse, _OPENGL)
    yield (
        "the translation holds the camera's position, not −R·position",
        Poses.from_centres(rotation, translation),
    )
    yield "the rotations are transposed", Poses(transposed(rotation), translation)
    yield (
        "the rotations are transposed",
        Poses.from_centres(_OPENGL @ transposed(rotation) @ _OPENGL, centres),
    )
    reordered = Poses(from_quaternion(np.roll(to_quaternion(rotation), 1, axis=-1)), translation)
    order = "the quaternions are in the order x y z w, not w x y z"
    yield order, reordered
    yield f"{order}, and {_INVERSE}", _inverted(reordered)
    for step, neighbour in ((1, "next"), (-1, "previous")):
        shifted = poses.take(np.clip(np.arange(len(poses)) - step, 0, len(poses) - 1))
        yield f"each photo has the pose of the {neighbour} one", shifted
    for start, also in ((poses, ""), (inverse, f"{_INVERSE}, and ")):
        for axes in _axis_changes():
            handed = " in a left-handed world" if np.linalg.det(axes) < 0 else ""
            yield f"{also}the cameras' axes point {_directions(axes)}{handed}", _turned(start, axes)


def _inverted(poses: Poses) -> Poses:
    return Poses.from_centres(transposed(poses.rotation), poses.translation)


def _turned(poses: Poses, axes: Floats) -> Poses:
    """With other camera axes. Where those mirror, so does the world."""
    hand = np.sign(np.linalg.det(axes))
    return Poses.from_centres(hand * axes @ poses.rotation, hand * poses.centres)


def _axis_changes() -> Iterator[Floats]:
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        yield np.eye(3)[list(order)] * signs


def _directions(axes: Floats) -> str:
    """Where the given poses' axes point, in OpenCV's terms."""
    words = np.array([["right", "left"], ["down", "up"], ["forward", "back"]])
    rows = np.abs(axes).argmax(axis=0)
    x, y, z = words[rows, (axes[rows, np.arange(3)] < 0).astype(int)]
    return f"x {x}, y {y}, z {z} (once read as COLMAP's)"


def calibration_mistake(photo_set: PhotoSet, misfit_px: Callable[[PhotoSet], float]) -> Reason | None:
    """A calibration that states the photos' size, but whose numbers are for another."""
    camera = photo_set.camera_of(0)

    def trial(factor: float, whole: bool) -> float:
        return misfit_px(photo_set.with_cameras([_scaled(each, factor, whole) for each in photo_set.cameras]))

    def best_factor(whole: bool, start: float, log_reach: float) -> tuple[float, float]:
        for narrowing in (1, 8, 64, 512):
            factors = start * np.exp(np.linspace(-1, 1, 17) * log_reach / narrowing)
            misfit, start = min((trial(factor, whole), float(factor)) for factor in factors)
        return misfit, start

    enough = min(_CURED * misfit_px(photo_set), _CURED_PX)
    resized = best_factor(True, camera.width / 2 / max(camera.principal_point[0], 1e-3), 0.1)
    zoomed = best_factor(False, camera.long_side / camera.focal_px, 2.0)
    if not min(resized, zoomed)[0] < enough:
        return None
    if resized < zoomed:
        width, height = (round(side / resized[1]) for side in (camera.width, camera.height))
        cause = f"is for another size: photos of about {width}×{height}, not {camera.width}×{camera.height}"
    else:
        cause = (
            f"has a focal length of {camera.focal_px:.0f} px where {camera.focal_px * zoomed[1]:.0f} px "
            "fits, as for another size or lens"
        )
    message = f"The given poses contradict the photos. Most likely their calibration {cause}."
    return Reason(
        "poses_calibration",
        message,
        "Correct it, give the right one with --intrinsics, or pass --refine-poses.",
    )


def _scaled(camera: Camera, factor: float, whole: bool) -> Camera:
    """The focal length, and if `whole` the principal point too."""
    count = CAMERA_MODELS[camera.model].focal_count + 2 * whole
    return replace(
        camera, params=(*(factor * each for each in camera.params[:count]), *camera.params[count:])
    )
