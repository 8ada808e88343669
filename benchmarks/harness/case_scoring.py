"""Whether a model is right or wrong, beside what its verdict says."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from math import nan
from pathlib import Path

import numpy as np

from resfm_cli.estimators.evaluation import align, evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.geometry.poses import nearest_rotation, transposed
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import length

_MIN_PHOTOS = 3  # Fewer do not fix the similarity that a comparison needs.
_WRONG_ROTATION_DEG = 2.0
_WRONG_POSITION_PERCENT = 5.0
_RIGHT_SHARE = 0.8


@dataclass(frozen=True)
class Outcome:
    verdict: str
    reasons: tuple[str, ...]
    photos: int
    placed: int = 0
    rotation_deg: float = nan
    position_percent: float = nan  # Of the mean distance of the true centres from their centroid.
    auc: float = 0.0  # At 5°, from 0 to 100.
    tilt_deg: float = nan  # Between the z axes. Means something only where the reference's is up.
    scale_percent: float = nan  # How far the model's unit is from the reference's.

    @property
    def wrong(self) -> bool:
        return self.rotation_deg > _WRONG_ROTATION_DEG or self.position_percent > _WRONG_POSITION_PERCENT

    @property
    def right(self) -> bool:
        return not self.wrong and self.placed >= max(_RIGHT_SHARE * self.photos, _MIN_PHOTOS)

    @property
    def truth(self) -> str:
        return "wrong" if self.wrong else "right" if self.right else "incomplete"

    @property
    def good(self) -> bool:
        return self.verdict == "good"


def outcome_of_model(
    model: Model | None,
    verdict: str,
    gt: Path,
    reasons: Sequence[str] = (),
    names: Collection[str] | None = None,
) -> Outcome:
    """Against the reference in `gt`, cut down to the photos in `names` if given."""
    reference = read_model(gt)
    if names is not None:
        reference = _poses_of(reference, names)
    placed = _poses_of(reference, model.photo_set.names if model else ())
    outcome = Outcome(verdict, tuple(reasons), len(reference.photo_set), len(placed.photo_set))
    if model is None or outcome.placed < _MIN_PHOTOS:
        return outcome
    evaluation = evaluate_poses(model, reference)
    spread = float(length(placed.poses.centres - placed.poses.centres.mean(axis=0)).mean())
    rotation = _poses_of(model, placed.photo_set.names).poses.rotation
    to_reference = nearest_rotation((transposed(placed.poses.rotation) @ rotation).sum(axis=0))
    return replace(
        outcome,
        rotation_deg=evaluation.rotation_mean_deg,
        position_percent=100 * evaluation.position_mean / spread,
        auc=100 * evaluation.auc[5],
        tilt_deg=float(np.degrees(np.arccos(np.clip(to_reference[2, 2], -1, 1)))),
        scale_percent=100 * abs(1 / align(model, reference).scale - 1),
    )


def outcome_of_run(out: Path, gt: Path, names: Collection[str] | None = None) -> Outcome:
    """Of the folder that `reconstruct` wrote. `names` are by default the photos that its report lists."""
    if not (out / "report.json").exists():
        return outcome_of_model(None, "no report", gt, names=names)
    report = json.loads((out / "report.json").read_text())
    # A run without a model leaves an earlier run's in the folder.
    model = read_model(out) if report["models"] else None
    codes = list(dict.fromkeys(reason["code"] for reason in report["reasons"]))
    listed = {photo["name"] for photo in report["photos"]}
    return outcome_of_model(model, report["verdict"], gt, codes, listed if names is None else names)


def _poses_of(model: Model, names: Collection[str]) -> Model:
    """These photos in name order, without points."""
    index = {name: image for image, name in enumerate(model.photo_set.names)}
    images = np.array([index[name] for name in sorted(index.keys() & set(names))], np.int64)
    nothing = Tracks(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2)))
    return Model(model.photo_set.subset(images), model.poses.take(images), np.zeros((0, 3)), nothing)
