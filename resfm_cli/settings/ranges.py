"""Constraints that an options dataclass states for its fields, as in `Annotated[int, Range(1, 64)]`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Range:
    """Both ends are allowed."""

    low: float | None = None
    high: float | None = None

    def __contains__(self, value: float) -> bool:
        return (self.low is None or value >= self.low) and (self.high is None or value <= self.high)

    def __str__(self) -> str:
        if self.high is None:
            return f"at least {self.low}"
        return f"at most {self.high}" if self.low is None else f"from {self.low} to {self.high}"
