"""Whether the result holds over seeds, and on the training scenes against COLMAP's incremental mapper."""

import argparse
from contextlib import closing, suppress
from pathlib import Path

from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS, UNCALIBRATED, calibration_of, training_scenes
from benchmarks.harness.scoring import print_table, score_model
from benchmarks.harness.stages import DEFAULT, mapper_with, matched_scene
from benchmarks.peers.colmap import run_colmap
from resfm_cli.context.networks import Estimator, open_network
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.mapper.mapping import map_scene
from resfm_cli.util.errors import InputError


def seeds_row(name: str, network: Estimator) -> tuple[str, ...]:
    matched = matched_scene(BENCH / name)
    solutions = [map_scene(matched, mapper_with(network, seed=seed)).solutions[0] for seed in range(5)]
    scores = [score_model(each.model, BENCH / name) for each in solutions]
    scores.sort(key=lambda each: each.rotation_deg if (BENCH / name / "gt").exists() else each.position)
    return (
        name,
        ", ".join(sorted({str(each.photos) for each in scores})),
        ", ".join(sorted({each.judgement.verdict for each in solutions})),
        *(each.error_text(name in CALIBRATED) for each in (scores[0], scores[-1])),
    )


def training_row(scene: Path, network: Estimator) -> tuple[object, ...]:
    folder = RUNS / "colmap" / "train" / scene.name
    run_colmap(scene / "images", folder, calibration_of(scene), ["incremental"])
    theirs = read_model(folder / "incremental") if (folder / "incremental").exists() else None
    matched = matched_scene(scene)
    solutions, apart = map_scene(matched, mapper_with(network)).solutions, ""
    if theirs and solutions:
        with suppress(InputError):  # Too few photos in common.
            apart = f"{evaluate_poses(solutions[0].model, theirs).rotation_median_deg:.2f}°"
    placed = " + ".join(str(len(each.images)) for each in solutions) or 0
    verdict = solutions[0].judgement.verdict if solutions else "failed"
    return scene.name, len(matched.photo_set), len(theirs.photo_set) if theirs else 0, placed, verdict, apart


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["seeds", "train"])
    part = parser.parse_args().part
    with closing(open_network(DEFAULT.network, 0, 1)) as network, single_threaded_libraries():
        if part == "seeds":
            rows = (seeds_row(name, network) for name in (*CALIBRATED, *UNCALIBRATED))
            print_table("Five seeds", ("scene", "photos", "verdicts", "best", "worst"), rows)
        else:
            header = ("scene", "photos", "COLMAP", "resfm", "verdict", "median rotation apart")
            print_table(
                "The training scenes", header, (training_row(each, network) for each in training_scenes())
            )


if __name__ == "__main__":
    main()
