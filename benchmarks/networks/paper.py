"""`--preset paper` on the paper's four Strecha scenes, beside the figures that the paper gives.

Each run has one thread, so that its result does not depend on the machine's cores.
"""

import argparse
import json

from benchmarks.harness.scenes import BENCH, RUNS
from benchmarks.harness.scoring import print_table, score
from benchmarks.system.compare import run_resfm

# Photos, mean rotation error in degrees, and mean position error in millimetres.
PUBLISHED = {
    "entry-p10": (10, 0.024, 8),
    "fountain-p11": (11, 0.028, 3),
    "herz-jesus-p8": (8, 0.026, 4),
    "herz-jesus-p25": (24, 0.030, 6),
}


def row(name: str, threshold: float) -> tuple[object, ...]:
    scene, out = BENCH / name, RUNS / "paper" / f"{name}-{round(threshold * 100)}"
    out.parent.mkdir(parents=True, exist_ok=True)
    config = out.with_suffix(".yaml")
    config.write_text(f"network: {{outlier_threshold: {threshold}}}\n")
    flags = "--preset", "paper", "--intrinsics", scene / "cameras.txt", "--config", config, "--threads", 1
    cost, result = run_resfm(scene / "images", out, *flags), score(out, scene)
    verdict = json.loads((out / "report.json").read_text())["verdict"]
    published = "{}, {:.3f}°, {} mm".format(*PUBLISHED[name])
    return (
        name,
        threshold,
        result.photos,
        result.error_text(True),
        verdict,
        published,
        f"{cost.cpu_seconds:.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*PUBLISHED])
    parser.add_argument("--thresholds", nargs="+", type=float, default=[0.6, 0.8])
    arguments = parser.parse_args()
    header = ("scene", "threshold", "photos", "error", "verdict", "the paper", "CPU seconds")
    rows = (row(name, threshold) for threshold in arguments.thresholds for name in arguments.scenes)
    print_table("The paper preset", header, rows)


if __name__ == "__main__":
    main()
