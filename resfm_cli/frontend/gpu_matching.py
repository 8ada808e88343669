"""Matching whose search runs on a GPU where that pays. Verification stays on this process's threads."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence

from resfm_cli.cache.records import to_arrays
from resfm_cli.context.torch_process import TorchProcess
from resfm_cli.frontend.tasks import MatchJob, Workers, match, search_on_cpu
from resfm_cli.matching.features import Features
from resfm_cli.matching.search.layout import Layout, Nearest
from resfm_cli.matching.verification import Verified
from resfm_cli.network.drivers import may_have_cuda
from resfm_cli.network.options import Device
from resfm_cli.util.errors import ReconstructionError
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import Progress

_PAIRS_PER_THREAD = 1000  # With fewer, the CPU is done in about the time that torch takes to load.
_PHOTOS_ON_GPU = 256  # About 1.1 MB each. More than one job has.


class GpuSearch(TorchProcess):
    """Searches on the CPU, which finds the same, once the device has failed."""

    def __init__(self, device: Device) -> None:
        super().__init__(
            "resfm_cli.frontend.search_worker",
            {"device": device},
            "The search on the GPU stopped ({}), so the CPU does the rest.",
        )
        self._held: dict[int, None] = {}  # The photos that the child has, least recently used first.
        self._stale: list[int] = []  # Those that it has yet to drop.
        self._lock, self._failed = threading.Lock(), False

    def opens_on(self, device: str) -> bool:
        try:
            self._failed = self.reply()[0]["device"] != device
        except ReconstructionError as error:
            self._give_up(error)
        if self._failed:
            self.close()
        return not self._failed

    def forget(self) -> None:
        with self._lock:
            self._stale, self._held = [*self._stale, *self._held], {}

    def search(self, queries: Layout, images: Sequence[int], stored: Sequence[Layout]) -> Iterable[Nearest]:
        with self._lock:
            if not self._failed:
                try:
                    return self._ask(queries, images, stored)
                except ReconstructionError as error:
                    self._give_up(error)
        return search_on_cpu(queries, images, stored)

    def _ask(self, queries: Layout, images: Sequence[int], stored: Sequence[Layout]) -> list[Nearest]:
        new = {image: each for image, each in zip(images, stored, strict=True) if image not in self._held}
        order = [image for image in self._held if image not in images] + list(images)
        dropped, self._held = order[:-_PHOTOS_ON_GPU], dict.fromkeys(order[-_PHOTOS_ON_GPU:])
        dropped, self._stale = self._stale + dropped, []
        self.send({"images": images, "new": [*new], "dropped": dropped}, to_arrays([queries, *new.values()]))
        return [Nearest(*each) for each in self.reply()[1]["nearest"]]

    def _give_up(self, error: ReconstructionError) -> None:
        self._failed = True
        self._notes.append(str(error))


class LocalWorkers(Workers):
    """`Workers` that use CUDA when told to, or under `auto` from the first round with enough pairs."""

    def __init__(self, threads: int, device: Device, progress: Progress) -> None:
        super().__init__(threads)
        self._device, self._progress = device, progress
        self._gpu: GpuSearch | None = None

    def match(
        self, jobs: Iterable[MatchJob], features_of: Callable[[int], Features]
    ) -> Iterator[list[Verified]]:
        jobs = list(jobs)
        if self._gpu is None and self._wants_gpu(sum(len(job.images) - 1 for job in jobs)):
            self._gpu = GpuSearch(self._device)
            self._gpu.opens_on("cuda")
        if (gpu := self._gpu) is None:
            yield from super().match(jobs, features_of)
            return
        gpu.forget()  # Once a region is ignored, the same numbers stand for fewer features.
        for results in in_threads(
            lambda job: match(job, [*map(features_of, job.images)], gpu.search), jobs, self._threads
        ):
            gpu.pass_on_notes(self._progress)
            yield results

    def close(self) -> None:
        if self._gpu:
            self._gpu.close()

    def _wants_gpu(self, pairs: int) -> bool:
        if self._device == "auto":
            return pairs >= _PAIRS_PER_THREAD * self._threads and may_have_cuda()
        return self._device == "cuda" and pairs > 0
