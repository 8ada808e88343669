"""The calibrated scenes' tracks files, with 30 % of the observations moved to other keypoints."""

import argparse
from contextlib import suppress
from dataclasses import replace

import numpy as np

import resfm_cli
from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS
from benchmarks.harness.scoring import Score, print_table, score
from benchmarks.harness.stages import reference_poses, tracks_of_scene
from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.synthetic.outliers import replace_observations

_SHARE = 0.3


def row(name: str) -> tuple[object, ...]:
    scene, folder = tracks_of_scene(BENCH / name), RUNS / "contamination"
    poses = reference_poses(BENCH / name / "gt", scene.photo_set)
    moved, _ = replace_observations(scene.tracks, scene.photo_set, poses, _SHARE, np.random.default_rng(0))
    folder.mkdir(parents=True, exist_ok=True)
    results = []
    for kind, tracks in (("clean", scene.tracks), ("moved", moved)):
        path, result, verdict = folder / f"{name}-{kind}.npz", Score(), "failed"
        write_tracks(replace(scene, tracks=tracks, folder=None), path)
        with suppress(resfm_cli.ReconstructionError):
            verdict = resfm_cli.reconstruct(path, path.with_suffix("")).verdict
            result = score(path.with_suffix(""), BENCH / name)
        results.append(result)
    clean, dirty = (each.rotation_deg for each in results)
    placed = f"{result.photos} of {len(scene.photo_set)}"
    return name, f"{clean:.3f}°", f"{dirty:.3f}°", f"{dirty / clean:.2f} ×", placed, verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=CALIBRATED)
    header = ("scene", "clean", "30 % replaced", "ratio", "photos", "verdict")
    print_table("Mean rotation error", header, map(row, parser.parse_args().scenes))


if __name__ == "__main__":
    main()
