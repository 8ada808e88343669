"""How far a model's poses are from a reference's. Photos are paired by name."""

from dataclasses import dataclass

import numpy as np

from resfm_cli.formats.names import comparable_name
from resfm_cli.geometry.poses import Poses, Similarity, angle_deg, nearest_rotation, to_quaternion, transposed
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, dot, length, unit
from resfm_cli.util.errors import InputError

AUC_THRESHOLDS_DEG = (1, 3, 5)
_MIN_COMMON_PHOTOS = 3  # Unless there are only two. Fewer suggest a mistake in the names.


@dataclass(frozen=True)
class PhotoError:
    name: str
    rotation_deg: float
    position: float


@dataclass(frozen=True)
class Evaluation:
    """Errors are over the photos that both models have. Positions are in the reference's unit."""

    registered: int  # Photos in both.
    reference_photos: int
    rotation_mean_deg: float
    rotation_median_deg: float
    position_mean: float
    position_median: float
    auc: dict[int, float]  # From 0 to 1, by threshold in degrees.
    photos: list[PhotoError]


def evaluate_poses(model: Model, reference: Model) -> Evaluation:
    names, poses, reference_poses = _common_poses(model, reference)
    rotation = rotation_errors_deg(poses.rotation, reference_poses.rotation)
    position = length(_alignment(poses, reference_poses).of_points(poses.centres) - reference_poses.centres)
    reference_photos = len(_index_by_name(reference))
    return Evaluation(
        registered=len(names),
        reference_photos=reference_photos,
        rotation_mean_deg=float(np.mean(rotation)),
        rotation_median_deg=float(np.median(rotation)),
        position_mean=float(np.mean(position)),
        position_median=float(np.median(position)),
        auc=_pose_auc(poses, reference_poses, reference_photos),
        photos=list(map(PhotoError, names, rotation.tolist(), position.tolist())),
    )


def align(model: Model, reference: Model) -> Similarity:
    """The least-squares similarity that takes the model's camera centres to the reference's."""
    _, poses, reference_poses = _common_poses(model, reference)
    return _alignment(poses, reference_poses)


def _alignment(poses: Poses, reference: Poses) -> Similarity:
    """Any two centres fit exactly, so a pair is turned by its cameras' axes and scaled by its baseline."""
    if len(poses) > 2:
        return Similarity.fit(poses.centres, reference.centres)
    rotation = nearest_rotation((transposed(reference.rotation) @ poses.rotation).sum(axis=0))
    ours, theirs = (float(length(each.centres[1] - each.centres[0])) for each in (poses, reference))
    scale = theirs / ours if ours else 1.0
    shift = reference.centres.mean(axis=0) - scale * rotation @ poses.centres.mean(axis=0)
    return Similarity(scale, rotation, shift)


def rotation_errors_deg(rotation: Floats, reference_rotation: Floats) -> Floats:
    """The angle between R·Gᵀ and R_ref, where G is the rotation nearest to Σ R_refᵀ·R."""
    offsets = transposed(reference_rotation) @ rotation
    return angle_deg(offsets @ nearest_rotation(offsets.sum(axis=0)).T)


def position_errors(centres: Floats, reference_centres: Floats) -> Floats:
    """The distances left after the least-squares similarity."""
    return length(Similarity.fit(centres, reference_centres).of_points(centres) - reference_centres)


def _index_by_name(model: Model) -> dict[str, tuple[str, int]]:
    """Each photo's own name and index, under the name by which it is paired."""
    return {
        comparable_name(name): (name, index)
        for index, photo in enumerate(model.photo_set.photos)
        for name in (photo.name, *photo.copies)
    }


def _common_poses(model: Model, reference: Model) -> tuple[list[str], Poses, Poses]:
    ours, theirs = _index_by_name(model), _index_by_name(reference)
    names = sorted(ours.keys() & theirs.keys())
    needed = 2 if 2 in (len(ours), len(theirs)) else _MIN_COMMON_PHOTOS
    if len(names) < needed:
        raise InputError(
            f"The model ({_describe(ours)}) and the reference ({_describe(theirs)}) have {len(names)} "
            f"photo names in common, and {needed} are needed. "
            "Check that they are of the same photos, under the same names."
        )
    poses = model.poses.take(np.array([ours[name][1] for name in names]))
    reference_poses = reference.poses.take(np.array([theirs[name][1] for name in names]))
    return [ours[name][0] for name in names], poses, reference_poses


def _describe(names: dict[str, tuple[str, int]]) -> str:
    return f"{len(names)} photos, such as {min(names)!r}" if names else "no photos"


def _pose_auc(poses: Poses, reference: Poses, reference_photos: int) -> dict[int, float]:
    """The area under the share of the reference's pairs within an error, from 0 to each threshold."""
    # R_refᵀ·R takes the model's axes to the reference's, as one camera sees them. Two cameras
    # disagree about it by exactly the error of their relative rotation.
    offsets = transposed(reference.rotation) @ poses.rotation
    quaternions = to_quaternion(offsets)
    thresholds = np.array(AUC_THRESHOLDS_DEG)[:, None]
    no_baseline = 1e-9 * np.ptp(reference.centres, axis=0).max()
    areas = np.zeros(len(thresholds))
    for second in range(1, len(poses)):  # One photo's pairs at a time keeps memory linear.
        rotation = 2 * _arccos_deg(np.abs(quaternions[:second] @ quaternions[second]))
        baseline = (poses.centres[:second] - poses.centres[second]) @ offsets[second].T
        true_baseline = reference.centres[:second] - reference.centres[second]
        direction = _arccos_deg(dot(unit(baseline), unit(true_baseline)))
        direction[length(true_baseline) <= no_baseline] = 0
        areas += np.maximum(1 - np.maximum(rotation, direction) / thresholds, 0).sum(axis=1)
    pair_count = reference_photos * (reference_photos - 1) / 2
    return dict(zip(AUC_THRESHOLDS_DEG, (areas / pair_count).tolist(), strict=True))


def _arccos_deg(cosine: Floats) -> Floats:
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))
