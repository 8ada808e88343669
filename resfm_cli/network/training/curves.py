"""What training reports. Importing this does not load torch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Epoch:
    """One row of the curves. Each loss is (outlier, reprojection)."""

    epoch: int
    seconds: float
    training: tuple[float, float]
    validation: tuple[float, float] | None
