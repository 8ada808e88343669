"""Starts the network's process and asks it for estimates."""

from typing import TYPE_CHECKING

from resfm_cli.context.torch_process import TorchProcess
from resfm_cli.network.options import NetworkOptions
from resfm_cli.settings.settings_file import settings_dict
from resfm_cli.util.progress import Progress

if TYPE_CHECKING:  # This module starts torch's import, so it must not wait for numpy's.
    from resfm_cli.network.problem import Estimate, Problem


class NetworkProcess(TorchProcess):
    """Starts when it is first asked, or earlier with `start`, so that torch loads behind other work."""

    def __init__(self, options: NetworkOptions, seed: int, threads: int) -> None:
        super().__init__(
            "resfm_cli.network.worker",
            {"options": settings_dict(options), "seed": seed, "threads": threads},
            "The network's process stopped: {}. If memory ran out, lower "
            "network.observations_per_photo in a config, or use --device cpu.",
        )
        self._device: str | None = None

    def device(self) -> str:
        """Waits until the weights are loaded; raises if they, or the device, cannot be used."""
        self._device = self._device or self.reply()[0]["device"]
        return self._device

    def estimate(self, problem: "Problem", options: NetworkOptions, progress: Progress) -> "Estimate":
        from resfm_cli.network.guided.schedule import without_overflow
        from resfm_cli.network.problem import Estimate

        self.device()
        self.send({"options": settings_dict(options)}, vars(problem))
        while True:
            header, arrays = self.reply()
            self.pass_on_notes(progress)
            if "epoch" not in header:
                self._device = header["device"]
                return without_overflow(Estimate(**arrays), options)
            progress.advance()
