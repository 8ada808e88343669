"""What the guided network's heads may say. Each gives the logarithm of a weight."""

import math
from typing import NamedTuple


class HeadRange(NamedTuple):
    """The output is low + span · sigmoid(raw + shift), which is `start` at zero."""

    low: float
    high: float
    start: float

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def shift(self) -> float:
        return math.log((self.start - self.low) / (self.high - self.start))


TRUST, DAMPING, ANCHOR = HeadRange(-8, 2, 0), HeadRange(-11, 0, -3), HeadRange(-8, 7, 2)
LEAST_LOG_WEIGHT = -14
REMOVED_WEIGHT = 1e-7  # Not zero, so that a track whose observations all went still has a point.
