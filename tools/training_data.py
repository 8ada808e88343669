"""From the training scenes to labelled tracks files in runs/training-data, for both networks.

Each scene gets tracks by each preset's chaining, COLMAP-derived labels, and copies with injected outliers.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import resfm_cli
from benchmarks.harness.scenes import RUNS, TRAIN, calibration_of, training_scenes
from benchmarks.harness.stages import tracks_of_scene
from benchmarks.peers.colmap import run_colmap
from resfm_cli.context.options import PRESETS
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.synthetic.outliers import inject_outliers, replace_observations
from resfm_cli.tracking.labels import label_observations

DATA = RUNS / "training-data"
VALIDATION = {"sacre-coeur", "kitchen", "courtyard", "palm-desert", "vercingetorix"}
# COLMAP folds the duplicates of these onto each other, or has too little parallax to fix a lens.
MISLEADING = {"oats", "street", "tum-desk"}
_MIN_PLACED_SHARE, _MIN_PHOTOS, _MAX_OUTLIER_SHARE = 0.5, 7, 0.45


def photo_scene(scene: Path) -> None:
    folder, calibration = RUNS / "colmap" / "train" / scene.name, calibration_of(scene)
    run_colmap(scene / "images", folder, calibration, ["incremental"])
    # True poses are better than COLMAP's, where a scene has them.
    reference = scene / "gt" if (scene / "gt").exists() else folder / "incremental"
    model = read_model(reference) if reference.exists() else None
    if not model or len(model.photo_set) < max(
        _MIN_PHOTOS, _MIN_PLACED_SHARE * len([*(scene / "images").iterdir()])
    ):
        print(f"{scene.name}: dropped, COLMAP places {len(model.photo_set) if model else 0} photos")
        return
    for preset, options in PRESETS.items():
        tracked = tracks_of_scene(scene, options)
        outlier, labelled = label_observations(tracked, model)
        share = outlier.sum() / labelled.sum()
        print(
            f"{scene.name}, {preset}: {len(tracked.tracks):,} observations, {share:.1%} outliers", flush=True
        )
        if share < _MAX_OUTLIER_SHARE:
            if preset == "paper":  # The paper's network is given calibrated cameras.
                tracked = replace(tracked, photo_set=_with_cameras_of(tracked, model))
            _write(replace(tracked, outlier=outlier, labelled=labelled), preset, scene.name, "real")
    if len(model.points):
        _write_contaminated(model, scene.name)


def track_set(path: Path) -> None:
    """These tracks are clean, so any good model of them serves to place outliers."""
    out = RUNS / "track-sets" / path.stem
    if not (out / "sparse").exists():
        resfm_cli.reconstruct(path, out)
    _write_contaminated(read_model(out), path.stem)


def _with_cameras_of(tracked: TrackedScene, model: Model) -> PhotoSet:
    known = dict(
        zip(model.photo_set.names, map(model.photo_set.camera_of, range(len(model.photo_set))), strict=True)
    )
    cameras = [
        known.get(name, tracked.photo_set.camera_of(image))
        for image, name in enumerate(tracked.photo_set.names)
    ]
    photos = [replace(photo, camera=image) for image, photo in enumerate(tracked.photo_set.photos)]
    return PhotoSet(tuple(photos), tuple(replace(camera, lens="") for camera in cameras))


def _write_contaminated(model: Model, name: str) -> None:
    rng = np.random.default_rng(list(name.encode()))
    rows = choose_observations(model.observations, len(model.photo_set), 700, rng, max_views=30)
    clean, kept = model.observations.take(rows).renumbered()
    injected = inject_outliers(
        clean, model.photo_set, model.poses, model.points[kept], rng.uniform(0.1, 0.5), rng
    )
    replaced = replace_observations(clean, model.photo_set, model.poses, rng.uniform(0.1, 0.4), rng)
    for kind, (tracks, outlier) in (("injected", injected), ("replaced", replaced)):
        # A lone right observation cannot be told from its wrong companions.
        outlier = ~tracks.in_long_tracks(~outlier, 2)
        scene = TrackedScene(model.photo_set, tracks, None, outlier, np.ones(len(tracks), bool))
        for preset in PRESETS:
            _write(scene, preset, name, kind)


def _write(scene: TrackedScene, preset: str, name: str, kind: str) -> None:
    folder = DATA / preset / ("validation" if name in VALIDATION else "training")
    folder.mkdir(parents=True, exist_ok=True)
    write_tracks(scene, folder / f"{name}-{kind}.npz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["photos", "tracks"])
    only = parser.parse_args().only
    for scene in training_scenes() if only != "tracks" else []:
        if scene.name not in MISLEADING:
            photo_scene(scene)
    for path in sorted((TRAIN / "tracks").glob("*.npz")) if only != "photos" else []:
        track_set(path)


if __name__ == "__main__":
    main()
