"""Accuracy, and the verdict against the truth, with no tuning: on hard cases, faults or generated cases.

A case keeps its folder under runs/hard/, so seconds are those of a cold cache only the first time.
"""

import argparse
import csv
import json
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import isnan
from pathlib import Path
from statistics import fmean

from benchmarks.cases.bare import render_bare
from benchmarks.cases.generate import generate, is_chosen
from benchmarks.cases.swaying import render_swaying
from benchmarks.harness.case_scoring import Outcome, outcome_of_run
from benchmarks.harness.process import measure
from benchmarks.harness.scenes import BENCH, RUNS, SCENES, TRAIN
from benchmarks.harness.scoring import print_table
from resfm_cli.photos.video.clips import has_video_suffix

HARD, FAULTS = SCENES / "hard", SCENES / "faults"

_LIMIT_SECONDS = 1800
_FEWEST_THINNED = 7
_BEHIND_AUC, _MIN_COLMAP_AUC = 5, 20
_HEADER = ("case", "seed", "verdict", "placed", "rotation", "position", "AUC", "COLMAP", "truth", "seconds")


@dataclass(frozen=True)
class Goal:
    wording: str
    is_met: Callable[[Outcome], bool]


@dataclass(frozen=True)
class Case:
    name: str
    source: Path  # A folder of photos or videos, or a video.
    gt: Path
    out: Path
    colmap_auc: float | None = None
    goal: Goal | None = None
    flags: tuple[str | Path, ...] = ()


@dataclass(frozen=True)
class Result:
    case: Case
    seed: int
    outcome: Outcome
    seconds: float


def _solved(rotation_deg: float, position_percent: float = 1) -> Goal:
    def is_met(outcome: Outcome) -> bool:
        accurate = outcome.position_percent <= position_percent and outcome.rotation_deg <= rotation_deg
        return outcome.good and outcome.placed >= 0.95 * outcome.photos and accurate

    looser = f", {position_percent} %" if position_percent != 1 else ""
    return Goal(f"solved, {rotation_deg}°{looser}", is_met)


_FAULT_GOALS = {
    "off-centre": _solved(0.2),
    "action-camera": _solved(0.15),
    "zoom-video": _solved(0.3),
    "flat-survey": _solved(0.5),
    "two-flights": Goal("level within 1°", lambda outcome: outcome.tilt_deg <= 1),
    "bare-walls": Goal(
        "solved to 1°, or not called good", lambda outcome: not outcome.good or _solved(1).is_met(outcome)
    ),
    "turntable": _solved(0.5, position_percent=2),
    "sphere-walk": _solved(0.2),
    "two-videos": _solved(0.2),
    "two-calibrations": _solved(0.2),
    "ten-bit-png": _solved(0.4),
    "drone-video": Goal(
        "scale within 2 %, level within 2°",
        lambda outcome: outcome.scale_percent <= 2 and outcome.tilt_deg <= 2,
    ),
    "swaying": Goal("good, 0.3°", lambda outcome: outcome.good and outcome.rotation_deg <= 0.3),
}


def hard_cases() -> Iterator[Case]:
    with (HARD / "cases.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    for row in rows:
        name, _, thinning = row["case"].partition(":")
        scene = HARD / name if (HARD / name).exists() else BENCH / name
        folder = RUNS / "hard" / "cases" / row["case"].replace(":", "-every-")
        source = _thinned(scene / "images", thinning, folder / "images") if thinning else scene / "images"
        colmap_auc = max(float(row["incremental_auc"]), float(row["global_auc"]))
        yield Case(row["case"], source, scene / "gt", folder / "out", colmap_auc)


def fault_cases(only: Sequence[str] = ()) -> Iterator[Case]:
    for name, goal in _FAULT_GOALS.items():
        if not is_chosen(name, only):
            continue
        folder = RUNS / "hard" / "faults" / name
        scene = _rendered(folder, render_swaying) if name == "swaying" else FAULTS / name
        source = scene / "images" if (scene / "images").exists() else scene / "clip.mp4"
        flags = ("--intrinsics", scene / "cameras.txt") if (scene / "cameras.txt").exists() else ()
        yield Case(name, source, scene / "gt", folder / "out", goal=goal, flags=flags)


def bare_cases(draw: int, count: int, only: Sequence[str] = ()) -> Iterator[Case]:
    for index in range(count):
        if is_chosen(name := f"bare-{index:02d}", only):
            folder = RUNS / "hard" / f"bare-{draw}" / name
            scene = _rendered(folder, partial(render_bare, draw=draw, index=index))
            yield Case(name, scene / "images", scene / "gt", folder / "out")


def _rendered(folder: Path, render: Callable[[Path], object]) -> Path:
    if not (scene := folder / "scene").exists():
        # Renamed when whole, or an interrupted render would pass for the scene.
        render(draft := folder / "rendering")
        draft.rename(scene)
    return scene


def generated_cases(draw: int, count: int, only: Sequence[str] = ()) -> Iterator[Case]:
    for folder in generate(draw, count, only):
        out = RUNS / "hard" / f"draw-{draw}" / folder.name / "out"
        yield Case(folder.name, folder / "images", folder / "gt", out)


def thinned_cases(only: Sequence[str] = ()) -> Iterator[Case]:
    """Real photos at their own size, against the references that `tools.training_data` makes."""
    for report in sorted((RUNS / "references").glob("*/report.json")):
        scene, images = report.parent.name, TRAIN / report.parent.name / "images"
        if not images.is_dir() or json.loads(report.read_text())["verdict"] != "good":
            continue
        for step, first in ((2, 0), (2, 1), (3, 0), (3, 1), (3, 2)):
            name, folder = f"{scene}:{step}+{first}", RUNS / "hard" / "thinned" / f"{scene}-{step}+{first}"
            if len(list(images.iterdir())) >= _FEWEST_THINNED * step and is_chosen(name, only):
                source = _thinned(images, f"{step}+{first}", folder / "images")
                yield Case(name, source, report.parent, folder / "out")


def _thinned(images: Path, thinning: str, folder: Path) -> Path:
    step, _, first = thinning.partition("+")
    folder.mkdir(parents=True, exist_ok=True)
    for photo in sorted(images.iterdir())[int(first or 0) :: int(step)]:
        if not (folder / photo.name).exists():
            shutil.copyfile(photo, folder / photo.name)
    return folder


def run_case(case: Case, seed: int) -> Result:
    (case.out / "report.json").unlink(missing_ok=True)  # A crash must not be scored as the run before it.
    command = [sys.executable, "-m", "resfm_cli", "reconstruct", case.source, case.out, "--seed", seed]
    cost = measure([*command, *case.flags], case.out.with_name(f"seed-{seed}.log"), _LIMIT_SECONDS)
    # Of a video, only the frames that the run chose count.
    files = {file.relative_to(case.source).as_posix() for file in case.source.rglob("*")}
    names = files if case.source.is_dir() and not any(map(has_video_suffix, files)) else None
    return Result(case, seed, outcome_of_run(case.out, case.gt, names), cost.seconds)


def _number(value: float | None, layout: str) -> str:
    return "" if value is None or isnan(value) else layout.format(value)


def _row(result: Result) -> list[object]:
    case, outcome = result.case, result.outcome
    cells: list[object] = [
        case.name,
        result.seed,
        outcome.verdict + (f" ({', '.join(outcome.reasons)})" if outcome.reasons else ""),
        f"{outcome.placed}/{outcome.photos}",
        _number(outcome.rotation_deg, "{:.2f}°"),
        _number(outcome.position_percent, "{:.1f} %"),
        f"{outcome.auc:.1f}",
        _number(case.colmap_auc, "{:.1f}"),
        "**wrong, called good**" if outcome.wrong and outcome.good else outcome.truth,
        f"{result.seconds:.1f}",
    ]
    if case.goal:
        met = "met" if case.goal.is_met(outcome) else "**missed**"
        cells += [_number(outcome.tilt_deg, "{:.2f}°"), f"{met}: {case.goal.wording}"]
    return cells


def _is_behind(result: Result) -> bool:
    theirs = result.case.colmap_auc or 0
    return result.outcome.auc < theirs - _BEHIND_AUC


def _print_summary(seed: int, results: Sequence[Result]) -> None:
    def print_those(label: str, among: Sequence[Result], counts: Callable[[Result], bool]) -> None:
        if among:
            names = [result.case.name for result in among if counts(result)]
            print(f"- {label}: {len(names)} of {len(among)}" + (f" ({', '.join(names)})" if names else ""))

    tally = Counter((result.outcome.verdict, result.outcome.truth) for result in results)
    truths = ("right", "incomplete", "wrong")
    verdicts = dict.fromkeys(["good", "doubtful", "failed", *(verdict for verdict, _ in tally)])
    rows = ([verdict, *(tally[verdict, truth] for truth in truths)] for verdict in verdicts)
    print_table(f"Verdict against truth, seed {seed}", ["verdict", *truths], rows)
    theirs = [result.case.colmap_auc for result in results if result.case.colmap_auc is not None]
    beside = f" (COLMAP: {fmean(theirs):.1f})" if theirs else ""
    print(f"\n- Mean AUC: {fmean(result.outcome.auc for result in results):.1f}{beside}")
    rivalled = [result for result in results if (result.case.colmap_auc or 0) >= _MIN_COLMAP_AUC]
    print_those(f"More than {_BEHIND_AUC} behind COLMAP", rivalled, _is_behind)
    print_those("Wrong and called good", results, lambda result: result.outcome.wrong and result.outcome.good)
    right = [result for result in results if result.outcome.right]
    print_those("Right and not called good", right, lambda result: not result.outcome.good)
    if met := [result.case.goal.is_met(result.outcome) for result in results if result.case.goal]:
        print(f"- Right results: {sum(met)} of {len(met)}")


def _measure_seed(cases: Sequence[Case], seed: int, jobs: int) -> None:
    results: list[Result] = []

    def rows() -> Iterator[list[object]]:
        with ThreadPoolExecutor(jobs) as pool:
            for result in pool.map(lambda case: run_case(case, seed), cases):
                results.append(result)
                yield _row(result)

    print_table(f"Seed {seed}", _HEADER + (("tilt", "right result") if cases[0].goal else ()), rows())
    _print_summary(seed, results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suite", nargs="?", choices=["cases", "faults", "generated", "bare", "thinned"], default="cases"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of resfm; a table for each")
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="NAME",
        help="names of cases, or patterns such as '*fisheye*'",
    )
    parser.add_argument("--draw", type=int, default=0, help="the seed of the generated cases")
    parser.add_argument("--count", type=int, help="how many cases: 200 generated, or 18 bare")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; more than 1 inflates seconds")
    arguments = parser.parse_args()
    if arguments.suite == "generated":
        cases = list(generated_cases(arguments.draw, arguments.count or 200, arguments.only))
    elif arguments.suite == "thinned":
        cases = list(thinned_cases(arguments.only))
    elif arguments.suite == "bare":
        cases = list(bare_cases(arguments.draw, arguments.count or 18, arguments.only))
    else:
        suite = hard_cases() if arguments.suite == "cases" else fault_cases(arguments.only)
        cases = [case for case in suite if is_chosen(case.name, arguments.only)]
    if not cases:
        parser.error("no case has such a name")
    for seed in arguments.seeds:
        _measure_seed(cases, seed, arguments.jobs)


if __name__ == "__main__":
    main()
