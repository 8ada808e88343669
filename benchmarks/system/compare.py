"""resfm against COLMAP's two pipelines: accuracy, time and peak memory of whole processes, cold cache."""

import argparse
import compileall
import json
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import resfm_cli
from benchmarks.harness.process import Cost, measure
from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS, UNCALIBRATED
from benchmarks.harness.scoring import Score, geometric_mean, print_table, score
from benchmarks.peers.colmap import MAPPERS, run_colmap
from resfm_cli.util.errors import InputError

_HEADER = ("scene", "tool", "photos", "error", "points", "seconds", "peak MB", "speed-up")


def run_resfm(source: Path, out: Path, *flags: object) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    return measure(
        [sys.executable, "-m", "resfm_cli", "reconstruct", source, out, *flags], out.with_suffix(".log")
    )


@dataclass
class Comparison:
    """One table. With `mapper_only`, every tool starts from COLMAP's verified matches."""

    calibrated: bool
    mapper_only: bool
    peers: str
    speed_ups: dict[str, float] = field(default_factory=dict)
    stages: dict[str, dict[str, float]] = field(default_factory=dict)
    cores_busy: dict[str, float] = field(default_factory=dict)

    def rows(self, name: str) -> Iterator[tuple[object, ...]]:
        scene = BENCH / name
        calibration = scene / "cameras.txt" if self.calibrated and name in CALIBRATED else None
        kind = "calibrated" if calibration else "uncalibrated"
        theirs, ours = (
            RUNS / "colmap" / kind / name,
            RUNS / "resfm" / kind / (name + "-mapper" * self.mapper_only),
        )
        costs = self._peer_costs(scene, theirs, calibration)
        flags: list[object] = ["--intrinsics", calibration] if calibration else []
        if not self.mapper_only:
            cost = run_resfm(scene / "images", ours, *flags)
        elif costs:
            cost = run_resfm(theirs / "database.db", ours, "--images", scene / "images", *flags)
        else:
            return
        report = json.loads((ours / "report.json").read_text())
        starting = cost.seconds - sum(report["seconds"].values())
        self.stages[name] = {"imports": starting} | report["seconds"]
        self.cores_busy[name] = cost.cpu_seconds / cost.seconds
        scores = {mapper: _peer_score(theirs / mapper, scene) for mapper in MAPPERS if mapper in costs}
        seconds = {mapper: self._peer_seconds(costs, mapper) for mapper in scores}
        rivals = _correct(scores) if self.mapper_only else scores
        if rivals:
            self.speed_ups[name] = min(seconds[mapper] for mapper in rivals) / cost.seconds

        def cells(result: Score, time: float, peak_mb: float) -> tuple[object, ...]:
            return (
                result.photos,
                result.error_text(name in CALIBRATED),
                f"{result.points:,}",
                f"{time:.1f}",
                f"{peak_mb:.0f}",
            )

        speed_up = f"{self.speed_ups[name]:.1f} ×" if rivals else ""
        yield (
            name,
            f"**resfm** ({report['verdict']})",
            *cells(score(ours, scene), cost.seconds, cost.peak_mb),
            speed_up,
        )
        for mapper, result in scores.items():
            peak_mb = max(costs[mapper]["peak_mb"], 0 if self.mapper_only else costs["match"]["peak_mb"])
            yield "", mapper, *cells(result, seconds[mapper], peak_mb), ""

    def _peer_costs(self, scene: Path, folder: Path, calibration: Path | None) -> dict[str, Any]:
        if self.peers == "kept":
            return json.loads((folder / "cost.json").read_text()) if (folder / "cost.json").exists() else {}
        return run_colmap(scene / "images", folder, calibration, reuse=self.peers == "missing")

    def _peer_seconds(self, costs: dict[str, Any], mapper: str) -> float:
        if self.mapper_only:
            return costs[mapper]["seconds"]
        return costs["match"]["seconds"] + costs[mapper]["work_seconds"]


def _peer_score(folder: Path, scene: Path) -> Score:
    try:
        return score(folder, scene)
    except InputError as error:  # COLMAP can end on a negative focal length.
        print(error, file=sys.stderr)
        return Score()


def _correct(scores: dict[str, Score]) -> list[str]:
    """The mappers that placed nearly as many photos as the other, and are not far worse."""
    most = max((each.photos for each in scores.values()), default=0)
    full = {mapper: each for mapper, each in scores.items() if each.photos >= 0.95 * most > 0}
    return [
        mapper
        for mapper, each in full.items()
        if each.position <= 5 * min(other.position for other in full.values())
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scenes",
        nargs="*",
        default=[*CALIBRATED, *UNCALIBRATED],
        help="default: all; COLMAP takes over an hour on them",
    )
    parser.add_argument(
        "--no-intrinsics",
        action="store_true",
        help="withhold the calibrated scenes' calibration from all tools",
    )
    parser.add_argument(
        "--mapper-only", action="store_true", help="start every tool from COLMAP's verified matches"
    )
    parser.add_argument(
        "--peers",
        choices=["run", "missing", "kept"],
        default="run",
        help="run COLMAP now, only where runs/ has no result of it, or not at all",
    )
    arguments = parser.parse_args()
    compileall.compile_dir(Path(resfm_cli.__file__).parent, quiet=1)  # As installing does for the peer.
    comparison = Comparison(not arguments.no_intrinsics, arguments.mapper_only, arguments.peers)
    print_table(
        "Accuracy, time and memory",
        _HEADER,
        (row for name in arguments.scenes for row in comparison.rows(name)),
    )
    if ratios := list(comparison.speed_ups.values()):
        print(
            f"\nSpeed-up over {len(ratios)} scenes: geometric mean {geometric_mean(ratios):.1f} ×, "
            f"worst {min(ratios):.1f} ×."
        )
    names = list(dict.fromkeys(stage for seconds in comparison.stages.values() for stage in seconds))
    rows = (
        [scene, *(f"{seconds.get(stage, 0):.2f}" for stage in names), f"{comparison.cores_busy[scene]:.1f}"]
        for scene, seconds in comparison.stages.items()
    )
    print_table("resfm's seconds per stage", ["scene", *names, "cores busy"], rows)


if __name__ == "__main__":
    main()
