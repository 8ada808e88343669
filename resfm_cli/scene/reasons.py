"""Why a model is not to be trusted, or why a photo is not in it."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["good", "doubtful", "failed"]


@dataclass(frozen=True)
class Reason:
    code: str  # Stable, for programs.
    message: str
    remedy: str
