"""What happened in a run, photo by photo: the content of report.json."""

from dataclasses import dataclass, field
from typing import Literal

from resfm_cli.scene.reasons import Reason, Verdict

REPORT_VERSION = 1

ScaleSource = Literal["none", "gps", "control", "markers", "rig", "poses"]
GivenPose = Literal["kept", "refined", "replaced", "contradicted", "unchecked"]


@dataclass(frozen=True)
class PhotoReport:
    name: str
    model: int | None  # The folder under sparse/ that holds it.
    observations: int = 0
    mean_error_px: float | None = None
    reason: Reason | None = None  # Why it is in no model.
    copy_of: str | None = None
    # Standard deviations of its pose within its model. The position's is a share of the cameras' spread.
    rotation_uncertainty_deg: float | None = None
    position_uncertainty: float | None = None
    given_pose: GivenPose | None = None  # What became of its pose from --poses.


@dataclass(frozen=True)
class CameraReport:
    model: str
    width: int
    height: int
    focal_px: float
    focal_source: str
    photos: int
    params: list[float] = field(default_factory=list)  # In COLMAP's order.
    refined: list[str] = field(default_factory=list)  # The terms that were free, such as "focal" and "k1".
    focal_uncertainty: float | None = None  # A standard deviation, as a share.
    choices: list[str] = field(default_factory=list)  # Why it is not the usual lens, or is not shared.


@dataclass(frozen=True)
class MarkReport:
    photo: str
    line: int  # In the control file.
    error_px: float | None


@dataclass(frozen=True)
class ControlPointReport:
    name: str
    status: Literal["used", "outlier", "unlocated"]  # The last has no two marks that agree.
    marks: int  # In this model's photos.
    position: tuple[float, float, float]  # As surveyed, in the model's frame.
    residual_m: tuple[float, float, float] | None = None  # Where its marks meet, less `position`.
    left_out_m: tuple[float, float, float] | None = None  # The same, in a fit without this point.
    misplaced_marks: list[MarkReport] = field(default_factory=list)


@dataclass(frozen=True)
class ControlReport:
    """With the axes "grid", a point p of the model is at `origin` + p / `unit_m` in the control file."""

    crs: str
    axes: Literal["grid", "enu"]
    origin: tuple[float, float, float]  # In the file's coordinates and units.
    unit_m: tuple[float, float, float]
    residual_m: float  # The RMS over the points that were used.
    left_out_m: float | None
    points: list[ControlPointReport]


@dataclass(frozen=True)
class MarkerReport:
    name: str  # The dictionary and the id.
    photos: int
    width_px: float
    side_m: float  # As measured in the finished model.
    used: bool  # For the scale.


@dataclass(frozen=True)
class FrameReport:
    """The world frame of a model. With GPS, x is east, y north and z up, in metres from `origin`."""

    source: Literal["gps", "cameras", "control", "poses"]
    origin: tuple[float, float, float] | None = None  # Degrees north, degrees east, metres.
    gps_photos: int = 0
    gps_residual_m: float | None = None  # The median distance between camera and fix.
    gps_bend_m: float | None = None  # The RMS of the part of those offsets that is a smooth bend.
    altitude_step_m: float = 0.0  # Between flights; the later ones were brought to the first.
    scale_source: ScaleSource = "none"
    scale_uncertainty: float | None = None  # From markers: a standard deviation, as a share.
    control: ControlReport | None = None
    markers: list[MarkerReport] = field(default_factory=list)

    def __post_init__(self) -> None:
        # What sets the frame sets the scale unless something else does. Older reports do not say so.
        if self.scale_source == "none" and self.source in ("gps", "control"):
            object.__setattr__(self, "scale_source", self.source)


@dataclass(frozen=True)
class ModelReport:
    path: str  # Relative to the run's folder.
    photos: int
    points: int
    observations: int
    mean_error_px: float
    verdict: Verdict
    reasons: list[Reason]
    cameras: list[CameraReport]
    frame: FrameReport


@dataclass(frozen=True)
class NetworkReport:
    device: str
    observations: int  # How many it read.
    removed: int  # How many of them it classified as outliers.
    losses: list[float]  # Before fine-tuning, then after each epoch.


@dataclass(frozen=True)
class Report:
    verdict: Verdict
    reasons: list[Reason]
    input: str
    images: str | None  # The absolute path of the photo folder.
    preset: str
    seed: int
    photo_count: int  # Usable photos, with copies.
    registered: int  # How many of them the largest model holds.
    models: list[ModelReport]  # Largest first. Empty when none was written.
    photos: list[PhotoReport]  # Skipped files too, with their reasons.
    seconds: dict[str, float]  # For each stage, in order.
    masks: str | None = None  # The absolute path of the mask folder.
    masked_photos: int = 0
    pair_choice: str | None = None
    pairs_tried: int = 0
    pairs_verified: int = 0
    network: NetworkReport | None = None
    notes: list[str] = field(default_factory=list)
    resfm_version: str = ""
    format_version: int = REPORT_VERSION
