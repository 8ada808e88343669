"""Where a run's network computes: here in numpy when it can, else with torch in a process of its own."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from resfm_cli.network.options import NetworkOptions
from resfm_cli.pipeline.network_process import NetworkProcess
from resfm_cli.scene.errors import ReconstructionError
from resfm_cli.scene.progress import Progress

if TYPE_CHECKING:  # A process for torch must start without waiting for numpy's import.
    from resfm_cli.network.problem import Estimate, Problem
    from resfm_cli.network.stored_weights import StoredWeights

_GPU_DRIVERS = (
    "/dev/nvidiactl",
    "/usr/bin/nvidia-modprobe",  # Makes that device at the first use, on a server without a screen.
    "/dev/kfd",  # AMD's.
    "/dev/dxg",  # Either, under WSL.
)


class Estimator(Protocol):
    def start(self) -> object:
        """Begin whatever takes long, without waiting for it."""

    def device(self) -> str:
        """Raises if the weights, or the device, cannot be used."""

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate": ...

    def close(self) -> None: ...


def open_network(options: NetworkOptions, seed: int, threads: int) -> Estimator:
    on_cpu = options.device == "cpu" or (options.device == "auto" and not _may_have_gpu())
    if on_cpu and options.architecture.kind == "guided" and not options.random_weights:
        return LocalNetwork(options)
    return NetworkProcess(options, seed, threads)


def _may_have_gpu() -> bool:
    """Only torch can tell for sure, and asking it takes seconds."""
    if sys.platform == "win32":
        from ctypes.util import find_library

        return find_library("nvcuda") is not None
    return sys.platform != "linux" or any(Path(driver).exists() for driver in _GPU_DRIVERS)


class LocalNetwork:
    def __init__(self, options: NetworkOptions) -> None:
        self._options = options
        self._stored: StoredWeights | None = None

    def start(self) -> None:
        """Nothing here takes long."""

    def device(self) -> str:
        self._weights()
        return "cpu"

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate":
        import numpy as np

        from resfm_cli.network.array_learner import ArrayLearner
        from resfm_cli.network.schedule import estimate_guided

        try:
            with np.errstate(all="ignore"):  # The verdict judges what comes of an overflow.
                learner = ArrayLearner(self._weights(), problem)
                return estimate_guided(learner, problem, options, lambda _: progress.advance())
        except MemoryError:
            raise ReconstructionError(
                "The network ran out of memory. Lower network.observations_per_photo in a config."
            ) from None
        except np.linalg.LinAlgError as error:
            raise ReconstructionError(
                f"The network could not solve for the cameras: {error}. "
                "Leave out --weights, or lower network.learning_rate in a config."
            ) from None

    def close(self) -> None:
        """Nothing is held."""

    def _weights(self) -> "StoredWeights":
        from resfm_cli.network.array_network import check_shapes
        from resfm_cli.network.stored_weights import weights_for

        if self._stored is None:
            stored = weights_for(self._options)
            check_shapes(stored)
            self._stored = stored
        return self._stored
