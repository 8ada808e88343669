"""Real scenes as people bring and run them: untidy folders, video, huge photos, kills and reruns."""

import argparse
import json
import random
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness.process import measure
from benchmarks.harness.scenes import BENCH, RUNS
from benchmarks.harness.scoring import Score, print_table
from benchmarks.system import robustness_inputs as inputs
from benchmarks.system.compare import run_resfm
from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.geometry.poses import Poses

Rows = Iterator[tuple[object, ...]]

WORK = RUNS / "robustness"
FOUNTAIN, HERZ_JESUS = BENCH / "fountain-p11", BENCH / "herz-jesus-p8"
KILLS, LARGE_PHOTOS, LARGE_PIXELS = 20, 100, 48_000_000


def mixed() -> Rows:
    """With the calibration no photo is rotated, since its principal point is off centre."""
    for label, flags in (("calibrated", ["--intrinsics", FOUNTAIN / "cameras.txt"]), ("uncalibrated", [])):
        folder, out = _emptied(WORK / "mixed-photos"), WORK / f"mixed-{label}"
        origins = inputs.write_untidy_folder(FOUNTAIN / "images", folder, rotate=not flags)
        run_resfm(FOUNTAIN / "images", WORK / "clean", *flags)
        yield f"clean folder, {label}", _outcome(WORK / "clean", FOUNTAIN)
        run_resfm(folder, out, *flags)
        yield f"mixed folder with a duplicate, {label}", _outcome(out, FOUNTAIN, origins)


def kills() -> Rows:
    """A run that ends before its kill is compared, and the next starts from nothing."""
    seconds = run_resfm(HERZ_JESUS / "images", WORK / "unbroken").seconds
    expected, out, rng = _model_bytes(WORK / "unbroken"), _emptied(WORK / "killed"), random.Random(0)
    killed, same = 0, []
    while True:
        process = _start(HERZ_JESUS, out)
        try:
            code = process.wait(rng.uniform(0, seconds) if killed < KILLS else None)
        except psutil.TimeoutExpired:
            process.kill()
            process.wait()
            killed += 1
            continue
        same.append(code == 0 and _model_bytes(out) == expected)
        if killed == KILLS:
            break
        _emptied(out)
    yield f"{KILLS} kills", f"{sum(same)} of {len(same)} finished runs equal the unbroken one, byte for byte"


def rerun() -> Rows:
    out = WORK / "rerun"
    first = run_resfm(FOUNTAIN / "images", out).seconds
    again = measure(_command(FOUNTAIN, out), out.with_suffix(".log")).seconds
    yield "rerun of a finished job", f"{again:.1f} s after {first:.1f} s ({again / first:.0%})"
    delays = []
    for share in (0.1, 0.3, 0.5, 0.7, 0.85):
        process = _start(FOUNTAIN, _emptied(out))
        time.sleep(share * first)
        if process.poll() is None:
            family, pressed = [process, *process.children(recursive=True)], time.perf_counter()
            process.send_signal(signal.SIGINT)
            while any(map(_lives, family)):
                time.sleep(0.01)
            delays.append(time.perf_counter() - pressed)
        process.wait()
    yield f"Ctrl-C at {len(delays)} moments", f"every process gone within {max(delays):.2f} s"


def large() -> Rows:
    scene, folder, out = BENCH / "south-building", WORK / "large-photos", WORK / "large"
    inputs.write_enlarged(scene / "images", _emptied(folder), LARGE_PHOTOS, LARGE_PIXELS)
    cost = run_resfm(folder, out)
    shutil.rmtree(folder)
    yield (
        f"{LARGE_PHOTOS} photos of {LARGE_PIXELS // 10**6} megapixels",
        f"{cost.peak_mb:.0f} MB at the peak; {_outcome(out, scene)}",
    )


def video() -> Rows:
    clip, out = _emptied(WORK / "clip") / "fox.mp4", WORK / "video"
    origins = inputs.write_video(BENCH / "fox" / "images", clip)
    run_resfm(clip, out)
    yield f"fox as a video of {len(origins)} frames", _outcome(out, BENCH / "fox", origins)


def two() -> Rows:
    folder, out = _emptied(WORK / "two-photos"), WORK / "two"
    origins: dict[Path, inputs.Origins] = {FOUNTAIN: {}, HERZ_JESUS: {}}
    for scene in origins:
        for photo in inputs.photos_in(scene / "images"):
            name = f"{photo.stem}-{scene.name}{photo.suffix}"  # In name order, the scenes alternate.
            shutil.copyfile(photo, folder / name)
            origins[scene][name] = inputs.Origin(photo.name)
    run_resfm(folder, out)
    for number, scene in enumerate(origins):
        yield f"two scenes: model {number}, {scene.name}", _outcome(out, scene, origins[scene], number)


def _outcome(out: Path, scene: Path, origins: inputs.Origins | None = None, number: int = 0) -> str:
    """`origins` leads from the names in the model to those in the scene's reference."""
    report = json.loads((out / "report.json").read_text()) if (out / "report.json").exists() else {}
    if number >= len(report.get("models", [])):
        return f"no model: see {out.with_suffix('.log')}"
    model, entry = read_model(out / "sparse" / str(number)), report["models"][number]
    if origins:
        found = [origins.get(name, inputs.Origin(name)) for name in model.photo_set.names]
        photos = (
            replace(photo, name=each.name) for photo, each in zip(model.photo_set.photos, found, strict=True)
        )
        rotation = np.array([each.original_from_saved for each in found]) @ model.poses.rotation
        model = replace(
            model,
            photo_set=replace(model.photo_set, photos=tuple(photos)),
            poses=Poses.from_centres(rotation, model.poses.centres),
        )
    result = evaluate_poses(model, read_model(scene / "gt"))
    error = Score(rotation_deg=result.rotation_mean_deg, position=result.position_mean).error_text(
        metric=(scene / "cameras.txt").exists()
    )
    return f"{entry['photos']} of {report['photo_count']} photos, {entry['verdict']}, {error}"


def _command(scene: Path, out: Path) -> list[str]:
    return [sys.executable, "-m", "resfm_cli", "reconstruct", str(scene / "images"), str(out)]


def _start(scene: Path, out: Path) -> psutil.Popen:
    # A background job inherits an ignored Ctrl-C, and a handled one is reset for the child.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return psutil.Popen(_command(scene, out), stderr=subprocess.DEVNULL)


def _lives(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _model_bytes(out: Path) -> dict[Path, bytes]:
    return {path.relative_to(out): path.read_bytes() for path in (out / "sparse").rglob("*.*")}


def main() -> None:
    parts = {part.__name__: part for part in (mixed, kills, rerun, large, video, two)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(parts)}")
    print_table("Robustness", ("case", "result"), (row for name in chosen for row in parts[name]()))


if __name__ == "__main__":
    main()
