"""What a bundle adjustment is asked for, and what it tells of its course."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from resfm_cli.scene.model import Model


@dataclass(frozen=True)
class BundleOptions:
    loss: Literal["TRIVIAL", "HUBER", "CAUCHY"] = "CAUCHY"
    loss_scale_px: float = 1.0
    iterations: int = 20
    tolerance: float = 1e-3  # Stop when the cost falls by a smaller share.
    distortion: bool = True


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
