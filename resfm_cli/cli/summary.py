"""What each command prints when it is done."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from resfm_cli.cli.terminal import say

if TYPE_CHECKING:
    from resfm_cli.api import TracksResult, TrainingResult
    from resfm_cli.estimators.evaluation import Evaluation
    from resfm_cli.output.exports.export import ExportResult
    from resfm_cli.output.report import CameraReport, Report

_EVALUATION_VERSION = 1
_LOW_SHARE = 0.8
_NAMES_SHOWN = 5
_OPEN_FOCAL = 0.05
_UNMET_FLAGS = ("control_unused", "no_markers")
_FOCAL_SOURCES = {
    "intrinsics": "given and held fixed",
    "flag": "refined from --focal",
    "exif": "refined from EXIF",
    "database": "refined from the input's own",
    "pairs": "estimated from the pairs, then refined",
    "guess": "refined from a guess",
}


def print_run(report: "Report", out: Path, quiet: bool) -> None:
    from resfm_cli.output.frame_facts import frame_brief, frame_facts
    from resfm_cli.output.shell import export_command
    from resfm_cli.photos.video.frames import is_video

    low = report.registered < _LOW_SHARE * report.photo_count
    if not quiet or low or report.verdict != "good":
        model = report.models[0]
        say(
            f"{report.verdict.capitalize()}: {report.registered} of {report.photo_count} photos, "
            f"{model.points:,} points, mean error {model.mean_error_px:.2f} px",
            report.verdict,
        )
    if low:
        share = report.registered / report.photo_count
        say(f"WARNING: the largest model holds only {share:.0%} of the photos.", "doubtful")
    for reason in report.reasons:
        if reason.code in _UNMET_FLAGS:
            say(f"WARNING: {reason.message} {reason.remedy}", "doubtful")
        else:
            say(f"  {reason.message} {reason.remedy}")
    if quiet:
        return
    _print_left_out(report)
    for line in _camera_lines(report.models[0].cameras):
        _row("focal", line)
    for line in _lens_lines(report.models[0].cameras):
        _row("lens", line)
    if report.masked_photos:
        _row("masks", f"applied to {report.masked_photos} photos")
    for name, text in frame_facts(report.models[0].frame):
        _row(name, text)
    _row("error", "a mean over observations; COLMAP's model_analyzer takes it over points")
    _print_work(report)
    if report.images and is_video(Path(report.input)):
        _row("images", f"{out / 'images'} (the video's frames)")
    elif report.images and report.images != report.input and Path(report.images).parent == out.absolute():
        _row("images", str(out / Path(report.images).name))
    _row("model", str(out / report.models[0].path))
    for model in report.models[1:]:
        _row("", f"{out / model.path} ({model.photos} photos, {model.verdict}, {frame_brief(model.frame)})")
    _row("report", str(out / "report.html"))
    _row("next", export_command(report, out))


def print_failed_run(report: "Report", out: Path) -> None:
    of_photos = f" of the {report.photo_count} photos" if report.photo_count else ""
    say(f"Failed: no model{of_photos} was written", "failed")
    _print_left_out(report)
    _print_work(report)
    _row("report", str(out / "report.html"))


def _print_work(report: "Report") -> None:
    if report.pair_choice:
        _row("pairs", f"{report.pair_choice}: {report.pairs_verified:,} of {report.pairs_tried:,} verified")
    if report.network:
        _row("device", f"network on {report.network.device}")
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in report.seconds.items())
    _row("seconds", f"{sum(report.seconds.values()):.1f} ({stages})")


def _print_left_out(report: "Report") -> None:
    said = {"skipped", *(reason.code for reason in report.reasons)}
    left_out = [
        (photo.name, photo.reason)
        for photo in report.photos
        if photo.reason and photo.reason.code not in said
    ]
    for reason, count in Counter(reason for _, reason in left_out).most_common():
        names = [name for name, each in left_out if each == reason][:_NAMES_SHOWN]
        more = f" and {count - len(names)} more" if count > len(names) else ""
        _row("left out", f"{', '.join(names)}{more}: {reason.message} {reason.remedy}")


def _camera_lines(cameras: list["CameraReport"]) -> list[str]:
    lenses = [camera for camera in cameras if camera.model != "EQUIRECTANGULAR"]
    lines, cameras = ["none for 360° photos"] * (len(lenses) < len(cameras)), lenses
    for source in dict.fromkeys(camera.focal_source for camera in cameras):
        focals = [camera.focal_px for camera in cameras if camera.focal_source == source]
        size = (
            f"{focals[0]:.0f} px"
            if len(focals) == 1
            else f"{min(focals):.0f} to {max(focals):.0f} px in {len(focals)} cameras"
        )
        doubt = cameras[0].focal_uncertainty or 0
        if len(cameras) == 1 and doubt > _OPEN_FOCAL:
            size += f" ± {doubt:.0%} (this motion hardly determines it)"
        lines.append(f"{size}, {_FOCAL_SOURCES[source]}")
    return lines


def _lens_lines(cameras: list["CameraReport"]) -> list[str]:
    """What was refined, and why more than usual."""
    kinds = Counter((each.model, ", ".join(each.refined)) for each in cameras if each.refined)
    lines = [
        f"{model}, refining {terms}" + (f", in {count} cameras" if count > 1 else "")
        for (model, terms), count in kinds.most_common(_NAMES_SHOWN)
    ]
    choices = dict.fromkeys(choice for camera in cameras for choice in camera.choices)
    return lines + list(choices)[:_NAMES_SHOWN]


def _row(name: str, text: str) -> None:
    say(f"  {name:<9}{text}")


def print_tracks(result: "TracksResult") -> None:
    counts = f"{result.tracks:,} tracks with {result.observations:,} observations in {result.photos} photos"
    say(f"{counts}: {result.path}")
    if result.labelled:
        share = result.outliers / result.labelled
        say(f"{result.outliers:,} of {result.labelled:,} labelled observations are outliers ({share:.1%})")


def print_training(result: "TrainingResult") -> None:
    say(f"{result.epochs} epochs in {result.seconds:.0f} s")
    _row("weights", str(result.weights))
    _row("curves", str(result.curves))


def print_export(result: "ExportResult") -> None:
    for note in result.notes:
        say(note)
    photos = f"{result.photos} photos and " if result.photos else ""
    say(f"Exported {photos}{result.points:,} points to {result.path}")
    if result.next_command:
        _row("next", result.next_command)


def print_evaluation(evaluation: "Evaluation", as_json: bool) -> None:
    if as_json:
        print(json.dumps(asdict(evaluation) | {"format_version": _EVALUATION_VERSION}, indent=2))
        return
    print(f"photos registered   {evaluation.registered} of {evaluation.reference_photos}")
    print(f"{'':<20}{'mean':<12}median")
    print(f"rotation error (°)  {evaluation.rotation_mean_deg:<12.4f}{evaluation.rotation_median_deg:.4f}")
    print(f"position error      {evaluation.position_mean:<12.4g}{evaluation.position_median:.4g}")
    for degrees, area in evaluation.auc.items():
        print(f"pose AUC at {degrees}°      {area:.1%}")
