"""pytheia's global mapper as a further peer, from the verified matches that `benchmarks.system.compare` left.

Needs `pip install pytheia`. It has no front end, and takes matches one Python object at a time, so the
seconds of its estimator are given apart from those of loading and two-view geometry.
"""

import argparse
import json
import sys
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.harness.process import measure
from benchmarks.harness.scenes import BENCH, CALIBRATED, RUNS, UNCALIBRATED
from benchmarks.harness.scoring import Score, print_table, score_model
from resfm_cli.calibration.focal_lengths import estimate_focal_lengths
from resfm_cli.context.options import thread_count
from resfm_cli.formats.colmap.database import read_database
from resfm_cli.frontend.stored_photos import with_photo_tags
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import Tracks


def database_of(name: str) -> Path:
    return RUNS / "colmap" / ("calibrated" if name in CALIBRATED else "uncalibrated") / name / "database.db"


def solve(name: str) -> tuple[Score, float]:
    """Unknown focal lengths start where resfm's do."""
    from pytheia import matching, sfm

    photo_set, matches = read_database(database_of(name))
    photo_set = estimate_focal_lengths(with_photo_tags(photo_set, BENCH / name / "images"), matches)
    reconstruction, graph, tracks, priors = sfm.Reconstruction(), sfm.ViewGraph(), sfm.TrackBuilder(2, 50), []
    for image, photo in enumerate(photo_set.photos):
        camera, prior = photo_set.camera_of(image), sfm.CameraIntrinsicsPrior()
        prior.image_width, prior.image_height = camera.width, camera.height
        prior.focal_length.value, prior.principal_point.value = [camera.params[0]], camera.principal_point
        prior.aspect_ratio.value = [camera.params[1] / camera.params[0] if camera.model == "PINHOLE" else 1.0]
        prior.camera_intrinsics_model_type = "PINHOLE"
        view = reconstruction.AddView(photo.name, photo.camera, image)
        reconstruction.MutableView(view).SetCameraIntrinsicsPrior(prior)
        priors.append(prior)
    sfm.SetCameraIntrinsicsFromPriors(reconstruction)
    for pair in matches.pairs:
        links = [
            matching.FeatureCorrespondence(sfm.Feature(here), sfm.Feature(there))
            for here, there in zip(*(xy.astype(float) for xy in matches.pixels(pair)), strict=True)
        ]
        arguments = priors[pair.first], priors[pair.second], links
        found, geometry, inliers = sfm.EstimateTwoViewInfo(sfm.EstimateTwoViewInfoOptions(), *arguments)
        if found:
            graph.AddEdge(pair.first, pair.second, geometry)
            for link in map(links.__getitem__, inliers):
                tracks.AddFeatureCorrespondence(pair.first, link.feature1, pair.second, link.feature2)
    tracks.BuildTracks(reconstruction)

    options = sfm.ReconstructionEstimatorOptions()
    options.num_threads = thread_count(None)
    if name in CALIBRATED:
        options.intrinsics_to_optimize = sfm.OptimizeIntrinsicsType.NONE
    start = time.perf_counter()
    placed = np.array(
        sorted(sfm.GlobalReconstructionEstimator(options).Estimate(graph, reconstruction).estimated_views)
    )
    seconds = time.perf_counter() - start
    cameras = [reconstruction.View(image).Camera() for image in placed]
    poses = Poses.from_centres(
        np.array([camera.GetOrientationAsRotationMatrix() for camera in cameras]),
        np.array([camera.GetPosition() for camera in cameras]),
    )
    nothing = Tracks(placed[:0], placed[:0], np.zeros((0, 2)))
    return score_model(
        Model(photo_set.subset(placed), poses, np.zeros((0, 3)), nothing), BENCH / name
    ), seconds


def row(name: str) -> tuple[object, ...]:
    log = RUNS / "theia" / f"{name}.log"
    cost = measure(
        [sys.executable, "-m", "benchmarks.peers.theia", name, "--into", log.with_suffix(".json")], log
    )
    if cost.exit_code:
        return name, 0, f"stopped with exit code {cost.exit_code}", "", ""
    fields, seconds = json.loads(log.with_suffix(".json").read_text())
    result = Score(**fields)
    return name, result.photos, result.error_text(name in CALIBRATED), f"{seconds:.1f}", f"{cost.seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, *UNCALIBRATED])
    parser.add_argument(
        "--into", type=Path, help=argparse.SUPPRESS
    )  # One scene, in a process that may abort.
    arguments = parser.parse_args()
    if arguments.into:
        result, seconds = solve(arguments.scenes[0])
        arguments.into.write_text(json.dumps([asdict(result), seconds]))
    else:
        header = ("scene", "photos", "error", "estimator's seconds", "whole process")
        print_table("pytheia", header, (row(name) for name in arguments.scenes if database_of(name).exists()))


if __name__ == "__main__":
    main()
