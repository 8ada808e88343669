"""What a bundle adjustment is asked for, and what it tells of its course."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, Ints


@dataclass(frozen=True)
class BundleOptions:
    loss: Literal["TRIVIAL", "HUBER", "CAUCHY"] = "CAUCHY"
    loss_scale_px: float = 1.0
    iterations: int = 20
    tolerance: float = 1e-3  # Stop when the cost falls by a smaller share.
    intrinsics: Literal["all", "focal", "none"] = "all"  # Which of the cameras' free terms to refine.
    # The noise that the observations are credited with against priors. It is about three times what they
    # show, since their errors are not independent. 0 turns the priors off.
    noise_px: float = 1.0


class PositionPriors(NamedTuple):
    """Where some cameras should be, in the model's frame."""

    images: Ints
    centres: Floats
    whitening: Floats  # (images, 3, 3) takes an offset to standard deviations.


class ControlPoints(NamedTuple):
    """Where some points should be, in the model's frame. They and their marks have Huber's loss."""

    point: Ints
    position: Floats
    sigma: Floats  # (points, 3)
    mark_weight: float = 1.0  # Of each of their observations.


@dataclass(frozen=True)
class BundleSummary:
    """Costs are ½ Σ loss(error²), in square pixels."""

    initial_cost: float = 0.0
    final_cost: float = 0.0
    iterations: int = 0
    converged: bool = True


class Adjusted(NamedTuple):
    model: Model
    summary: BundleSummary
