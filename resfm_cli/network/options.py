"""Settings of the networks, of fine-tuning and of training. Importing them does not load torch."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal

from resfm_cli.settings.ranges import Range
from resfm_cli.util.shipped import shipped_file

Device = Literal["auto", "cpu", "cuda", "mps"]


@dataclass(frozen=True)
class Architecture:
    # "guided" reads rays rotated by the averaged rotations; "paper" reads the tracks alone.
    kind: Literal["guided", "paper"] = "guided"
    width: Annotated[int, Range(4, 2048)] = 48
    depth: Annotated[int, Range(1, 16)] = 2
    head_depth: Annotated[int, Range(1, 16)] = 2


PAPER_ARCHITECTURE = Architecture("paper", width=256, depth=3, head_depth=3)


@dataclass(frozen=True)
class NetworkOptions:
    architecture: Architecture = field(default_factory=Architecture)
    weights: Path | None = None  # Else the shipped weights of the architecture's kind.
    random_weights: bool = False  # Start untrained, at any width and depth.
    device: Device = "auto"
    observations_per_photo: Annotated[int, Range(20)] | None = 100  # None reads them all.
    passes: Annotated[int, Range(1, 100)] = 10  # Of the guided network, before it classifies.
    outlier_threshold: Annotated[float, Range(0, 1)] | None = 0.5  # None removes nothing.
    epochs: Annotated[int, Range(0)] = 1000
    learning_rate: Annotated[float, Range(0, 1)] = 1e-3
    try_mirrored: bool = True  # The paper's network starts from both of a scene's mirror images in depth.
    stop_when_converged: bool = True

    @property
    def weights_file(self) -> Path:
        name = "paper" if self.architecture.kind == "paper" else "default"
        return self.weights or shipped_file(f"{name}.safetensors")


@dataclass(frozen=True)
class TrainingOptions:
    output: Path = Path("weights.safetensors")
    run_folder: Path = Path("training")  # Checkpoint, curves and prepared scenes.
    data: tuple[Path, ...] = ()  # Labelled tracks files, or folders of them.
    validation: tuple[Path, ...] = ()  # Whole scenes. Left out of `data` when they are in it too.
    generated_scenes: Annotated[int, Range(0)] = 0  # One in eleven validates.
    architecture: Architecture = field(default_factory=Architecture)
    start_weights: Path | None = None
    freeze_encoder: bool = False
    epochs: Annotated[int, Range(1)] = 100  # Each takes one sample of every scene.
    validate_every: Annotated[int, Range(1)] = 1
    patience: Annotated[int, Range(1)] = 10  # Validations without a gain before training stops.
    scenes_per_step: Annotated[int, Range(1)] = 1
    optimiser: Literal["adam", "muon"] = "adam"
    learning_rate: Annotated[float, Range(0, 1)] = 1e-3
    alpha: Annotated[float, Range(0)] = 10.0  # The weight of the reprojection loss.
    weight_by_score: bool = False  # The paper network's errors count by one minus their outlier score.
    outlier_loss_weight: Annotated[float, Range(0)] = 1.0
    remove_outliers: bool = False  # Train on the labelled inliers alone.
    min_share: Annotated[float, Range(0, 1)] = 0.1  # Of a scene's photos, in one sample.
    max_share: Annotated[float, Range(0, 1)] = 0.2
    min_photos: Annotated[int, Range(3)] = 8
    max_photos: Annotated[int, Range(3)] = 1000
    observations_per_photo: Annotated[int, Range(20)] | None = None
    max_roll_deg: Annotated[float, Range(0, 180)] = 0.0  # A sample's cameras all roll by one angle.
    device: Device = "auto"
    threads: Annotated[int, Range(1)] | None = None
    seed: Annotated[int, Range(0, 2**31)] = 20

    def relative_to(self, folder: Path) -> "TrainingOptions":
        """A config's paths start at the folder that it is in."""
        return replace(
            self,
            output=folder / self.output,
            run_folder=folder / self.run_folder,
            data=tuple(folder / path for path in self.data),
            validation=tuple(folder / path for path in self.validation),
            start_weights=self.start_weights and folder / self.start_weights,
        )
