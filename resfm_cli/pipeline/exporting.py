"""Find a run's model and photos, and export them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.output.exports.destination import refuse_inside
from resfm_cli.output.exports.export import ExportResult, export_model
from resfm_cli.output.frame_facts import frame_facts
from resfm_cli.output.report import Report
from resfm_cli.output.report_file import read_report
from resfm_cli.pipeline.run_folder import EARLIER_REPORT
from resfm_cli.util.progress import Progress


def export_run(
    out: Path,
    dest: Path,
    format: Any,
    *,
    images: Path | None,
    masks: Path | None,
    threads: int,
    progress: Progress,
) -> ExportResult:
    model, frame = read_model(out), None
    # A further model, OUT/sparse/1, has its report two folders up.
    for folder in (out, out.absolute().parent.parent):
        if (folder / "report.json").is_file():
            report = read_report(folder)
            if report.verdict == "failed":
                progress.note(f"The last run in {folder} failed, so this is the model of an earlier one.")
                if (folder / EARLIER_REPORT).is_file():
                    report = read_report(folder, EARLIER_REPORT)
            _refuse_among_clips(dest if format == "ply" else dest / "images", report)
            images = images or (Path(report.images) if report.images else None)
            masks = masks or (Path(report.masks) if report.masks else None)
            path = "sparse/0" if folder == out else f"sparse/{out.absolute().name}"
            same = (each for each in report.models if (each.path, each.points) == (path, len(model.points)))
            frame = next((each.frame for each in same), None)
            if frame is None and any(each.path == path and each.frame.control for each in report.models):
                progress.note(
                    f"The report in {folder} is of another model, as after a run that was killed, so its "
                    "origin is not exported. Run `resfm reconstruct` again."
                )
            break
    if (images is None or not images.is_dir()) and (out / "images").is_dir():
        images = out / "images"
    result = export_model(model, images, masks, dest, format, threads=threads, progress=progress, frame=frame)
    if frame and frame.scale_source not in ("none", "gps"):
        facts = dict(frame_facts(frame))
        result = replace(result, notes=[*result.notes, f"Frame: {facts['frame']}. Scale: {facts['scale']}."])
    return result


def _refuse_among_clips(place: Path, report: Report) -> None:
    """The photos of a folder of clips are frames and copies elsewhere, so it needs a guard of its own."""
    given, images = Path(report.input), Path(report.images or report.input)
    if given.is_dir() and images.is_dir() and not images.resolve().is_relative_to(given.resolve()):
        refuse_inside(place, [given])
