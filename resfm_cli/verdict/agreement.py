"""Whether independent solutions of one scene are the same model."""

from collections.abc import Sequence

import numpy as np

from resfm_cli.estimators.evaluation import position_errors, rotation_errors_deg
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import length

_SAME_DEG, _SAME_SHARE = 1.5, 0.04
_GROSS_DEG, _GROSS_SHARE = 6.0, 0.2
_MOST_PHOTOS = 0.8
_REMEDY = "Add photos in the gaps and from other heights, or give the calibration with --intrinsics."


def agree(model: Model, other: Model) -> bool:
    degrees, share = _difference(model, other)
    return degrees < _SAME_DEG and share < _SAME_SHARE


def confirms(other: Model, model: Model) -> bool:
    shared = len(set(other.photo_set.names) & set(model.photo_set.names))
    return other is not model and shared >= _MOST_PHOTOS * len(model.poses) and agree(model, other)


def differ_grossly(model: Model, other: Model) -> bool:
    """By more than drift would explain."""
    degrees, share = _difference(model, other)
    return degrees > _GROSS_DEG or share > _GROSS_SHARE


def disagreement(model: Model, rivals: Sequence[Model]) -> Finding | None:
    """`rivals` fit the observations about as well as the model does."""
    differences = [_difference(model, each) for each in rivals if not agree(model, each)]
    if not differences:
        return None
    degrees, share = max(differences)
    message = (
        f"Another solution fits the photos as well, with cameras {degrees:.1f}° and "
        f"{share:.0%} of their spread away from these."
    )
    return Finding("doubtful", Reason("solutions_disagree", message, _REMEDY))


def unconfirmed(model: Model, others: Sequence[Model]) -> Finding | None:
    """For a thinly linked model, which a few false matches can bend without any sign."""
    if any(confirms(each, model) for each in others):
        return None
    message = f"Few points link this model, and none of {len(others)} other solutions came to it."
    return Finding("doubtful", Reason("solutions_disagree", message, _REMEDY))


def _difference(model: Model, other: Model) -> tuple[float, float]:
    """The mean angle, and the mean distance as a share of the spread, over the photos that both have."""
    _, here, there = np.intersect1d(model.photo_set.names, other.photo_set.names, return_indices=True)
    if len(here) < 3:
        return 0.0, 0.0
    ours, theirs = model.poses.take(here), other.poses.take(there)
    spread = max(float(length(ours.centres - ours.centres.mean(axis=0)).mean()), 1e-300)
    return (
        float(rotation_errors_deg(theirs.rotation, ours.rotation).mean()),
        float(position_errors(theirs.centres, ours.centres).mean()) / spread,
    )
