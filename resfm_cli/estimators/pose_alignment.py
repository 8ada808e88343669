"""The similarity that takes a model's poses to known ones, of which some may be wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from resfm_cli.geometry.poses import Poses, Similarity, angle_deg, nearest_rotation, transposed
from resfm_cli.util.arrays import Floats, length, spaced_indices

ONE_SPOT = 1e-3  # Of the depth. Cameras within this give no scale.
_CAMERA_DISTANCE = 5.0  # The depth that a model then gets.
_ROUNDS, _SAMPLE = 8, 100
_LEAST_DEG, _LEAST_SHARE = 1e-3, 1e-5
_OUTLIER_MEDIANS = 3.0


class Offsets(NamedTuple):
    """For each photo."""

    degrees: Floats
    distance: Floats


def offsets_between(poses: Poses, other: Poses) -> Offsets:
    return Offsets(
        angle_deg(poses.rotation @ transposed(other.rotation)), length(poses.centres - other.centres)
    )


@dataclass(frozen=True)
class FrameFit:
    """Some of a model's poses, to be laid onto known ones."""

    poses: Poses
    depth: float  # From its cameras to its points.

    def similarity(self, known: Poses) -> Similarity:
        apart = np.ptp(self.poses.centres, axis=0).max() > ONE_SPOT * self.depth
        scaled = apart and np.ptp(known.centres, axis=0).any()
        return align_poses(self.poses, known, None if scaled else _CAMERA_DISTANCE / self.depth)

    def apart_deg(self, known: Poses) -> Floats:
        """What then remains for each: its turn, and its shift as the scene sees it."""
        similarity = self.similarity(known)
        degrees, distance = offsets_between(similarity.of_poses(self.poses), known)
        return degrees + np.degrees(distance / max(similarity.scale * self.depth, 1e-100))


def align_poses(poses: Poses, known: Poses, scale: float | None = None) -> Similarity:
    """Minimises Σ ρ(‖s·G·cᵢ + t − c'ᵢ‖² / σ²) + ρ(∠(Rᵢ·Gᵀ, R'ᵢ)² / τ²) by IRLS. The offsets give σ and τ.

    The rotations fix what centres on a line leave open. Centres in one place need the `scale`.
    """
    turns, source, target = transposed(known.rotation) @ poses.rotation, poses.centres, known.centres
    similarity = _median_start(turns, source, target, scale)
    spread = max(float(length(target - target.mean(axis=0)).mean()), 1e-100)
    for _ in range(_ROUNDS):
        degrees, distance = offsets_between(similarity.of_poses(poses), known)
        of_turn = _weights(np.radians(degrees), np.radians(_LEAST_DEG))
        of_centre = _weights(distance, _LEAST_SHARE * spread)
        middle, known_middle = (np.average(each, 0, of_centre) for each in (source, target))
        here, there = source - middle, (target - known_middle) * of_centre[:, None]
        # The similarity's own freedom hides the noise of two centres, which must not pass for exact.
        trust = 0 if scale or len(source) < 3 else similarity.scale
        rotation = nearest_rotation(np.tensordot(of_turn / 2, turns, 1) + trust * there.T @ here)
        size = scale or abs(np.sum(rotation * (there.T @ here))) / max(of_centre @ length(here) ** 2, 1e-300)
        similarity = Similarity(float(size), rotation, known_middle - size * rotation @ middle)
    return similarity


def _median_start(turns: Floats, source: Floats, target: Floats, scale: float | None) -> Similarity:
    sample = spaced_indices(len(turns), _SAMPLE)
    some = turns[sample].reshape(-1, 9)
    rotation = turns[sample[np.median(some @ some.T, axis=1).argmax()]]
    if scale is None:
        first, second = sample[np.array(np.triu_indices(len(sample), 1))]
        here, there = (length(each[first] - each[second]) for each in (source, target))
        far = here >= np.median(here)
        scale = float(np.median(there[far] / np.maximum(here[far], 1e-300)))
    return Similarity(scale, rotation, np.median(target - scale * source @ rotation.T, axis=0))


def _weights(offsets: Floats, least: float) -> Floats:
    """Cauchy's, over the variance."""
    return 1 / (max(typical_offset(offsets), least) ** 2 + (offsets / _OUTLIER_MEDIANS) ** 2)


def typical_offset(offsets: Floats) -> float:
    """The next above the median: the fit itself can bring one or two to nothing."""
    return float(np.sort(offsets)[min(len(offsets) // 2 + 1, len(offsets) - 1)])
