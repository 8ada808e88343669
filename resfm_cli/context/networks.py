"""Where a run's network computes: here in numpy when it can, else with torch in a process of its own."""

from typing import TYPE_CHECKING, Protocol

from resfm_cli.context.network_process import NetworkProcess
from resfm_cli.network.drivers import may_have_gpu
from resfm_cli.network.options import NetworkOptions
from resfm_cli.util.errors import ReconstructionError
from resfm_cli.util.progress import Progress

if TYPE_CHECKING:  # A process for torch must start without waiting for numpy's import.
    from resfm_cli.network.problem import Estimate, Problem
    from resfm_cli.network.stored_weights import StoredWeights

# About 500 photos, which take numpy some 8 s. Below that, loading torch costs more than a GPU can save.
_GPU_FROM_OBSERVATIONS = 50_000


class Estimator(Protocol):
    def start(self) -> object:
        """Begin whatever takes long, without waiting for it."""

    def device(self) -> str:
        """Raises if the weights, or the device, cannot be used."""

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate": ...

    def close(self) -> None: ...


def open_network(options: NetworkOptions, seed: int, threads: int) -> Estimator:
    in_numpy = options.architecture.kind == "guided" and not options.random_weights
    if not in_numpy or options.device not in ("auto", "cpu"):
        return NetworkProcess(options, seed, threads)
    if options.device == "auto" and may_have_gpu():
        return NetworkBySize(LocalNetwork(options), NetworkProcess(options, seed, threads))
    return LocalNetwork(options)


def numpy_weights(network: Estimator) -> "StoredWeights | None":
    """What `network` computes with in numpy. None if it needs torch."""
    local = network.local if isinstance(network, NetworkBySize) else network
    return local.weights() if isinstance(local, LocalNetwork) else None


class NetworkBySize:
    """numpy, except for a large problem when a GPU turns out to work. Only such a problem loads torch."""

    def __init__(self, local: Estimator, process: NetworkProcess) -> None:
        self.local, self._latest = local, local
        self._process: NetworkProcess | None = process

    def start(self) -> None:
        """The size is not known yet."""

    def device(self) -> str:
        """That of the latest estimate."""
        return self._latest.device()

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate":
        gpu = self._on_gpu(progress) if len(problem.image) >= _GPU_FROM_OBSERVATIONS else None
        self._latest = gpu or self.local
        return self._latest.estimate(problem, options, progress)

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._process = None

    def _on_gpu(self, progress: Progress) -> NetworkProcess | None:
        if process := self._process:
            try:
                if process.device() == "cpu":
                    self.close()
            except ReconstructionError:
                progress.note("torch did not start, so the CPU is used. --device cuda or mps shows why.")
                self.close()
            process.pass_on_notes(progress)
        return self._process


class LocalNetwork:
    def __init__(self, options: NetworkOptions, stored: "StoredWeights | None" = None) -> None:
        """Without `stored`, the weights are read from their file when first needed."""
        self._options, self._stored = options, stored

    def start(self) -> None:
        """Nothing here takes long."""

    def device(self) -> str:
        self.weights()
        return "cpu"

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate":
        import numpy as np

        from resfm_cli.network.guided.array_learner import ArrayLearner
        from resfm_cli.network.guided.schedule import estimate_guided, without_overflow

        try:
            with np.errstate(all="ignore"):  # What comes of an overflow is judged afterwards.
                learner = ArrayLearner(self.weights(), problem)
                estimate = estimate_guided(learner, problem, options, lambda _: progress.advance())
        except MemoryError:
            raise ReconstructionError(
                "The network ran out of memory. Lower network.observations_per_photo in a config."
            ) from None
        except np.linalg.LinAlgError as error:
            raise ReconstructionError(
                f"The network could not solve for the cameras: {error}. "
                "Leave out --weights, or lower network.learning_rate in a config."
            ) from None
        return without_overflow(estimate, options)

    def close(self) -> None:
        """Nothing is held."""

    def weights(self) -> "StoredWeights":
        from resfm_cli.network.guided.array_network import check_shapes
        from resfm_cli.network.stored_weights import weights_for

        if self._stored is None:
            stored = weights_for(self._options)
            check_shapes(stored)
            self._stored = stored
        return self._stored
