"""Photos in, COLMAP model out. These names are the whole public API; docs/python.md describes them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from resfm_cli.api import evaluate, export, label, reconstruct, tracks, train
    from resfm_cli.estimators.evaluation import Evaluation
    from resfm_cli.output.report import Report
    from resfm_cli.util.errors import InputError, ReconstructionError, ResfmError
    from resfm_cli.util.progress import Progress

__all__ = [
    "Evaluation",
    "InputError",
    "Progress",
    "ReconstructionError",
    "Report",
    "ResfmError",
    "evaluate",
    "export",
    "label",
    "reconstruct",
    "tracks",
    "train",
]

_HOMES = {"Evaluation": "estimators.evaluation", "Progress": "util.progress", "Report": "output.report"}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    """Load a name when it is first used, so that `resfm --help` imports none of the stages."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "util.errors" if name.endswith("Error") else _HOMES.get(name, "api")
    return getattr(import_module(f"{__name__}.{home}"), name)
