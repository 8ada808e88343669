"""From the training scenes to labelled tracks files in runs/training-data, for both networks.

A scene's labels come from resfm's model of all its photos, if the verdict on that is `good`. Each scene
gives real tracks by three front ends, and that model's tracks with injected outliers. What is already
there is not made again.
"""

import argparse
import json
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

import resfm_cli
from benchmarks.harness.scenes import RUNS, TRAIN, training_scenes
from benchmarks.networks.real_tracks import labelled_cuts
from resfm_cli.cache.store import Cache
from resfm_cli.context.options import PRESETS
from resfm_cli.context.runtime import single_threaded_libraries
from resfm_cli.estimators.observation_budget import choose_observations
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.scene.model import Model
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.synthetic.outliers import inject_outliers, replace_observations
from resfm_cli.util.errors import ReconstructionError

DATA = RUNS / "training-data"
VALIDATION = {"sacre-coeur", "kitchen", "courtyard", "palm-desert", "vercingetorix"}
# Duplicates that fold onto each other, too little parallax to fix a lens, or too little overlap.
MISLEADING = {"oats", "street", "tum-desk", "cake", "colosseum"}
# How many cuts of a scene each preset gets from each front end.
CUTS = {
    "strict": {"default": 2},
    "generous": {"default": 9},
    "loose": {"default": 1, "paper": 16},
}
_MIN_PHOTOS, _MAX_OUTLIER_SHARE = 7, 0.6


def photo_scene(scene: Path) -> None:
    out = RUNS / "references" / scene.name
    if not (model := _reference(scene / "images", out)):
        return
    with closing(Cache(out / "cache")) as cache, single_threaded_libraries():
        for front_end, counts in CUTS.items():
            if any(DATA.glob(f"*/*/{scene.name}-{front_end}-*.npz")):
                continue
            cuts = labelled_cuts(scene / "images", model, front_end, max(counts.values()), cache)
            usable = [cut for cut in cuts if cut.outlier.mean() < _MAX_OUTLIER_SHARE]
            for preset, count in counts.items():
                for number, cut in enumerate(usable[:count]):
                    _write(cut, preset, scene.name, f"{front_end}-{number}")
            shares = " ".join(f"{cut.outlier.mean():.0%}" for cut in usable)
            print(f"{scene.name}, {front_end}: outliers {shares}", flush=True)
    _write_contaminated(model, scene.name)


def track_set(path: Path) -> None:
    """These tracks are clean, so any good model of them serves to place outliers."""
    if model := _reference(path, RUNS / "references" / path.stem):
        _write_contaminated(model, path.stem)


def _reference(source: Path, out: Path) -> Model | None:
    report = out / "report.json"
    if not report.exists():
        with suppress(ReconstructionError):
            resfm_cli.reconstruct(source, out)
    verdict = json.loads(report.read_text())["verdict"] if report.exists() else "failed"
    model = read_model(out) if verdict == "good" else None
    if model and len(model.photo_set) >= _MIN_PHOTOS:
        return model
    print(f"{out.name}: left out, its model is {'too small' if model else verdict}", flush=True)
    return None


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
