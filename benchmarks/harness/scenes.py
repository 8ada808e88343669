"""Where the real scenes and the benchmarks' working files are."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SCENES = Path(os.environ.get("RESFM_SCENES", ROOT.parent / "shared" / "scenes"))
BENCH, TRAIN = SCENES / "bench", SCENES / "train"
RUNS = ROOT / "runs"

CALIBRATED = ("herz-jesus-p8", "entry-p10", "fountain-p11", "castle-p19", "herz-jesus-p25", "temple-ring")
UNCALIBRATED = ("lund-street", "fox", "reichstag", "south-building", "seneca")


def calibration_of(scene: Path) -> Path | None:
    return scene / "cameras.txt" if (scene / "cameras.txt").exists() else None


def training_scenes() -> list[Path]:
    return sorted(folder.parent for folder in TRAIN.glob("*/images"))
