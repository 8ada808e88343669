"""What --poses adds to a run: reading them, keeping their frame, and sparing a model that is its input."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from resfm_cli.formats.poses_file import read_poses
from resfm_cli.frontend.posed_photos import GivenPoses
from resfm_cli.output.report import FrameReport
from resfm_cli.output.report_file import REPORT_FILE, read_report
from resfm_cli.pipeline.run_folder import EARLIER_REPORT, RunFolder
from resfm_cli.scene.model import Model
from resfm_cli.util.errors import InputError


class PoseFlags(NamedTuple):
    path: Path | None = None
    refine: bool = False

    def check(self, rivals: dict[str, object]) -> None:
        """`rivals` are the values of other flags that would move the poses, by name."""
        if self.refine and self.path is None:
            raise InputError("--refine-poses needs poses to refine. Name them with --poses, or leave it out.")
        for flag, value in rivals.items():
            if self.path is not None and value is not None:
                raise InputError(
                    f"--poses settles the poses and their frame, so {flag} cannot apply. Give only one."
                )


@dataclass(frozen=True)
class PoseInput:
    """Without --poses, every method leaves things as they are."""

    folder: RunFolder
    given: GivenPoses | None = None
    earlier_frame: FrameReport | None = None  # Where the poses are those of a run.

    @staticmethod
    def read(flags: PoseFlags, folder: RunFolder) -> "PoseInput":
        """Only once the folder is open: that completes a replacement of its models which a kill cut short."""
        if flags.path is None:
            return PoseInput(folder)
        file = read_poses(flags.path)
        return PoseInput(folder, GivenPoses(file, flags.refine), _frame_in_report(file.path))

    def with_earlier_frame(self, frames: list[FrameReport]) -> list[FrameReport]:
        """What the run that made the poses knew of their place on earth, and of their unit, still holds."""
        if frames and self.earlier_frame and frames[0].scale_source == "poses":
            return [replace(self.earlier_frame, source="poses"), *frames[1:]]
        return frames

    def spare_own_model(self, models: list[Model]) -> None:
        """Before OUT's models are replaced by ones that move or drop a given pose, or drop their rig."""
        if self.given and self._is_own and models:
            photos, file = models[0].photo_set.photos, self.given.file
            kept = sum(1 + len(photo.copies) for photo in photos if photo.known_pose)
            if self.given.refine or kept < len(file.names) or file.has_rig or file.path.resolve().name != "0":
                self.folder.back_up_replaced_models()

    def rig_notes(self) -> list[str]:
        if not (self.given and self.given.file.has_rig):
            return []
        return ["The model of --poses has a rig. In the new one, each photo is posed on its own."]

    def spare_own_report(self, verdict: str) -> list[str]:
        """A failed run leaves OUT's model, whose report says where on earth its frame is. Returns notes."""
        return self.folder.keep_earlier_report() if self._is_own and verdict == "failed" else []

    @property
    def _is_own(self) -> bool:
        sparse = (self.folder.out / "sparse").resolve()
        return self.given is not None and self.given.file.path.resolve().parent == sparse


def _frame_in_report(model: Path) -> FrameReport | None:
    run = model.resolve().parent.parent
    for name in (REPORT_FILE, EARLIER_REPORT):
        with suppress(InputError):
            for each in read_report(run, name).models:
                if (run / each.path).resolve() == model.resolve():
                    return each.frame
    return None
