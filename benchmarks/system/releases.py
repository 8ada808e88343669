"""This checkout against another, such as the last release: error and time, side by side."""

import argparse
import compileall
import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.process import measure
from benchmarks.harness.scenes import BENCH, CALIBRATED, ROOT, RUNS, UNCALIBRATED
from benchmarks.harness.scoring import geometric_mean, print_table, score

_RUN = "import sys; sys.path[0] = sys.argv.pop(1); from resfm_cli.cli.main import main; main()"


def run(checkout: Path, name: str, flags: list[object]) -> tuple[str, float, float]:
    """The result in words, the seconds and the peak megabytes, with an empty cache."""
    out = RUNS / "releases" / name
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-c", _RUN, checkout, "reconstruct", BENCH / name / "images", out, *flags]
    cost = measure(command, out.with_suffix(".log"))
    verdict, result = json.loads((out / "report.json").read_text())["verdict"], score(out, BENCH / name)
    return f"{result.photos}, {verdict}, {result.error_text(name in CALIBRATED)}", cost.seconds, cost.peak_mb


def rows(other: Path, calibrated: bool, repeats: int) -> Iterator[tuple[str, ...]]:
    ratios = []
    for name in CALIBRATED if calibrated else (*CALIBRATED, *UNCALIBRATED):
        flags: list[object] = ["--intrinsics", BENCH / name / "cameras.txt"] if calibrated else []
        runs = [[run(each, name, flags) for each in (other, ROOT)] for _ in range(repeats)]
        (before, old_seconds, _), (after, seconds, peak_mb) = (
            min(side, key=lambda each: each[1]) for side in zip(*runs, strict=True)
        )
        ratios.append(seconds / old_seconds)
        yield (
            name,
            after,
            f"{seconds:.1f}",
            f"{peak_mb:.0f}",
            before,
            f"{old_seconds:.1f}",
            f"{ratios[-1]:.2f}",
        )
    yield "geometric mean", *[""] * 5, f"{geometric_mean(ratios):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--intrinsics", action="store_true", help="give the true calibration")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each, of which the fastest counts")
    given = parser.parse_args()
    for checkout in (given.other, ROOT):
        compileall.compile_dir(checkout / "resfm_cli", quiet=1)  # As installing does.
    header = (
        "scene",
        "photos, verdict, error",
        "seconds",
        "peak MB",
        "the other's",
        "its seconds",
        "time ratio",
    )
    print_table(
        "Against another checkout", header, rows(given.other.resolve(), given.intrinsics, given.repeats)
    )


if __name__ == "__main__":
    main()
