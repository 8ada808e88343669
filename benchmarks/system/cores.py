"""What a second core gains, how much of a run is serial, and how long it holds Python's lock."""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS, UNCALIBRATED
from benchmarks.harness.scoring import geometric_mean, print_table
from benchmarks.system.compare import run_resfm

_SAMPLES_A_SECOND = 100
_OUT = RUNS / "cores" / "out"


def lock_share(images: Path) -> float:
    """Of a run on one thread, in which nothing waits for the lock. py-spy samples who holds it."""
    shutil.rmtree(_OUT, ignore_errors=True)
    samples = _OUT.with_name("samples.txt")
    spy = [Path(sys.executable).with_name("py-spy"), "record", "--nonblocking", "--gil", "--format", "raw"]
    command = [sys.executable, "-m", "resfm_cli", "reconstruct", images, _OUT, "--threads", 1]
    words = [*spy, "--rate", _SAMPLES_A_SECOND, "--output", samples, "--", *command]
    start = time.perf_counter()
    subprocess.run([str(word) for word in words], capture_output=True, check=False)
    held = sum(int(line.rpartition(" ")[2]) for line in samples.read_text().splitlines())
    return held / _SAMPLES_A_SECOND / (time.perf_counter() - start)


def rows(names: list[str], with_lock: list[str], repeats: int) -> Iterator[tuple[str, ...]]:
    gains = []
    for name in names:
        images = BENCH / name / "images"
        runs = [[run_resfm(images, _OUT, "--threads", threads) for threads in (1, 2)] for _ in range(repeats)]
        one, two = (min(side, key=lambda each: each.seconds) for side in zip(*runs, strict=True))
        gains.append(one.seconds / two.seconds)
        # The share of the work during which the second core was idle.
        serial = min(max(2 * two.seconds / two.cpu_seconds - 1, 0), 1)
        lock = f"{lock_share(images):.0%}" if name in with_lock else ""
        amdahl = 1 / (serial + (1 - serial) / 16)
        yield (
            name,
            f"{one.seconds:.1f}",
            f"{two.seconds:.1f}",
            f"{gains[-1]:.2f}",
            f"{serial:.0%}",
            f"{amdahl:.1f}",
            lock,
        )
    yield "geometric mean", "", "", f"{geometric_mean(gains):.2f}", "", "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, *UNCALIBRATED])
    parser.add_argument("--lock", nargs="*", default=["fox", "south-building"], help="the scenes to sample")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each, of which the fastest counts")
    given = parser.parse_args()
    header = "scene", "1 thread", "2 threads", "gain", "serial", "predicted for 16", "holds the lock"
    print_table("Cores", header, rows(given.scenes, given.lock, given.repeats))


if __name__ == "__main__":
    main()
