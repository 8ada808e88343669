"""Why a model is not to be trusted, or why a photo is not in it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

Verdict = Literal["good", "doubtful", "failed"]


@dataclass(frozen=True)
class Reason:
    code: str  # Stable, for programs.
    message: str
    remedy: str


class Finding(NamedTuple):
    """What one check of a model found, and the verdict that it calls for."""

    verdict: Verdict
    reason: Reason
