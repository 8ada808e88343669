"""Time and peak memory of a whole process tree."""

import contextlib
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

_TICK_SECONDS = 0.02
_SUSPENDED_AFTER_SECONDS = 0.5


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_mb: float
    exit_code: int


def measure(command: Sequence[object], log: Path, limit_seconds: float = float("inf")) -> Cost:
    """Run a command to its end or the limit. Time spent suspended (Ctrl-Z, sleep) is not counted."""
    log.parent.mkdir(parents=True, exist_ok=True)
    seconds, peak_bytes = 0.0, 0
    cpu_seconds: dict[int, float] = {}
    with log.open("w") as stream:
        last = time.perf_counter()
        child = subprocess.Popen([str(word) for word in command], stdout=stream, stderr=stream)
        root = psutil.Process(child.pid)
        family, ticks = [root], 0
        while child.poll() is None:
            time.sleep(_TICK_SECONDS)
            with contextlib.suppress(psutil.Error):
                if ticks % 25 == 0:  # Listing children scans every process, so do it rarely.
                    family = [root, *root.children(recursive=True)]
            if ticks % 3 == 0:
                peak_bytes = max(peak_bytes, sum(_sample(each, cpu_seconds) for each in family))
            ticks += 1
            if seconds > limit_seconds:
                child.kill()
            now = time.perf_counter()
            seconds += now - last if now - last < _SUSPENDED_AFTER_SECONDS else _TICK_SECONDS
            last = now
    return Cost(seconds, sum(cpu_seconds.values()), peak_bytes / 1e6, child.returncode)


def _sample(process: psutil.Process, cpu_seconds: dict[int, float]) -> int:
    try:
        times = process.cpu_times()
        cpu_seconds[process.pid] = times.user + times.system
        return int(process.memory_info().rss)
    except psutil.Error:
        return 0
