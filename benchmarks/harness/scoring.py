"""Score a model of a benchmark scene, and print tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.frontend.stored_photos import with_photo_tags
from resfm_cli.output.frame import gps_distances_m
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Bools

_MIN_PHOTOS = 3  # Fewer do not fix the similarity that a comparison needs.


@dataclass(frozen=True)
class Score:
    photos: int = 0
    points: int = 0
    rotation_deg: float = float("nan")
    position: float = float("nan")  # The mean against a reference; else the median metres from GPS.

    def error_text(self, metric: bool) -> str:
        if np.isnan(self.position):
            return "none"
        if np.isnan(self.rotation_deg):
            return f"{self.position:.2f} m from GPS"
        return f"{self.rotation_deg:.3f}°" + (f", {self.position * 1000:.1f} mm" if metric else "")


def score(folder: Path, scene: Path) -> Score:
    if not ((folder / "images.bin").exists() or (folder / "sparse").exists()):
        return Score()
    return score_model(read_model(folder), scene)


def score_model(model: Model, scene: Path) -> Score:
    counts = Score(len(model.photo_set), len(model.points))
    if counts.photos < _MIN_PHOTOS:
        return counts
    if not (scene / "gt").exists():
        tagged = replace(model, photo_set=with_photo_tags(model.photo_set, scene / "images"))
        return replace(counts, position=float(np.median(gps_distances_m(tagged))))
    evaluation = evaluate_poses(model, read_model(scene / "gt"))
    return replace(counts, rotation_deg=evaluation.rotation_mean_deg, position=evaluation.position_mean)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def classification_cells(flagged: Bools, outlier: Bools) -> list[str]:
    """Precision, outlier recall, inlier recall and the outliers' F-score."""
    caught = np.sum(flagged & outlier)
    shares = (
        caught / max(flagged.sum(), 1),
        caught / max(outlier.sum(), 1),
        np.mean(~flagged[~outlier]),
        2 * caught / max(flagged.sum() + outlier.sum(), 1),
    )
    return [f"{share:.2f}" for share in shares]
