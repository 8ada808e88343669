"""Failures that a user can act on. Each message is one line that names the cause and the remedy."""

from typing import Any


class ResfmError(Exception):
    """Base of every error that resfm raises on purpose."""

    exit_code = 1


class InputError(ResfmError):
    """Bad usage or unusable input."""

    exit_code = 2


class ReconstructionError(ResfmError):
    """The input was usable, but gave no model that can be trusted."""

    exit_code = 1

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report  # The run's Report, when it got as far as one.
