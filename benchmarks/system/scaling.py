"""Large scenes: the choice of pairs, generated tracks against COLMAP's global mapper, and rendered photos."""

import argparse
import json
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.process import Cost, measure
from benchmarks.harness.scenes import BENCH, RUNS
from benchmarks.harness.scoring import print_table, score
from benchmarks.harness.stages import DEFAULT, matched_tracks
from benchmarks.peers.colmap import step_command
from benchmarks.system.compare import run_resfm
from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.synthetic.rendering import render_scene
from resfm_cli.synthetic.scenes import generate_scene
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.native import pycolmap
from resfm_cli.util.parallel import in_threads

_FOLDER = RUNS / "scaling"
_HEADER = ("input", "run", "pairs", "photos", "error", "seconds", "peak MB")


def cells(model: Path, scene: Path, cost: Cost) -> tuple[object, ...]:
    result = score(model, scene)
    return result.photos, result.error_text(False), f"{cost.seconds:.0f}", f"{cost.peak_mb:.0f}"


def resfm_cells(source: Path, out: Path, scene: Path, *flags: object) -> tuple[object, ...]:
    cost = run_resfm(source, out, *flags)
    report = json.loads((out / "report.json").read_text())
    stages = ", ".join(
        f"{stage} {seconds:.0f}" for stage, seconds in report["seconds"].items() if seconds > 0.5
    )
    return f"{report['pairs_tried'] or report['pairs_verified']:,}", *cells(out, scene, cost), stages


def pairs(choices: list[str]) -> Iterator[tuple[object, ...]]:
    for name in ("south-building", "seneca"):
        for choice in choices:
            scene, out = BENCH / name, _FOLDER / f"{name}-{choice}"
            yield name, choice, *resfm_cells(scene / "images", out, scene, "--pairs", choice)


def tracks(sizes: list[int], layout: str, peer_seconds: float) -> Iterator[tuple[object, ...]]:
    for size in sizes:
        folder, label = _FOLDER / f"{layout}-{size}", f"{size:,} cameras"
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "gt").mkdir(parents=True)
        scene, truth = generate_scene(layout, size, observations_per_camera=1000, outlier_share=0.2)
        write_model(truth, folder / "gt")
        write_tracks(TrackedScene(scene.photo_set, scene.tracks), folder / "tracks.npz")
        yield label, "resfm", *resfm_cells(folder / "tracks.npz", folder / "out", folder)
        if peer_seconds:
            (folder / "colmap").mkdir()
            count = write_database(scene, folder / "colmap" / "database.db")
            command = step_command("global", folder, folder / "colmap", folder / "gt")
            cost = measure(command, folder / "colmap.log", peer_seconds)
            ending = "stopped unfinished" if cost.seconds > peer_seconds else ""
            yield (
                "",
                "COLMAP global",
                f"{count:,}",
                *cells(folder / "colmap" / "global", folder, cost),
                ending,
            )


def write_database(scene: TrackedScene, path: Path) -> int:
    """The pairs that resfm takes from these tracks, already verified, which COLMAP is not charged for."""
    photo_set, matches = scene.photo_set, matched_tracks(scene).matches
    graph = build_view_graph(
        photo_set, matches, DEFAULT.view_graph, parallel_map=partial(in_threads, threads=2)
    )
    with pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
        for each in photo_set.cameras:
            camera = pycolmap.Camera(
                model=each.model, width=each.width, height=each.height, params=each.params
            )
            camera.has_prior_focal_length = True
            database.write_camera(camera)
        for photo, xy in zip(photo_set.photos, matches.keypoints, strict=True):
            image = database.write_image(pycolmap.Image(name=photo.name, camera_id=photo.camera + 1))
            database.write_keypoints(image, xy.astype(np.float32))
        for pair, rotation, baseline in zip(
            graph.matches.pairs, graph.relative_rotation, graph.baseline, strict=True
        ):
            geometry = pycolmap.TwoViewGeometry()
            geometry.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
            geometry.E = cross_matrix(-rotation @ baseline) @ rotation
            geometry.inlier_matches = pair.keypoints.astype(np.uint32)
            database.write_matches(pair.first + 1, pair.second + 1, geometry.inlier_matches)
            database.write_two_view_geometry(pair.first + 1, pair.second + 1, geometry)
    return len(graph.matches.pairs)


def photos(count: int) -> Iterator[tuple[object, ...]]:
    folder = _FOLDER / f"survey-{count}"
    if not (folder / "gt").exists():
        render_scene(folder, photos=count, path="survey")
    yield f"{count:,} rendered photos", "resfm", *resfm_cells(folder / "images", folder / "out", folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["pairs", "tracks", "photos"])
    parser.add_argument("--choices", nargs="+", default=["retrieval", "exhaustive"], help="of pairs")
    parser.add_argument("--cameras", nargs="+", type=int, default=[200, 2000], help="of generated tracks")
    parser.add_argument("--layout", default="drone", help="of generated tracks")
    parser.add_argument("--peer-seconds", type=float, default=3600, help="stop COLMAP then; 0 leaves it out")
    parser.add_argument("--photos", type=int, default=1000, help="to render")
    given = parser.parse_args()
    parts = {
        "pairs": pairs(given.choices),
        "tracks": tracks(given.cameras, given.layout, given.peer_seconds),
        "photos": photos(given.photos),
    }
    print_table("Scaling", (*_HEADER, "seconds by stage"), parts[given.part])


if __name__ == "__main__":
    main()
