"""Give each model its frame and its scale, from the best that is known of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from resfm_cli.context.runtime import Run
from resfm_cli.estimators.marker_scale import Marker, common_side, triangulate_markers
from resfm_cli.frontend.extraction import single_threaded_opencv
from resfm_cli.frontend.sources import Source
from resfm_cli.geometry.poses import Similarity
from resfm_cli.mapper.posed_solution import PosedSolution
from resfm_cli.mapper.solution import Mapping, Solution
from resfm_cli.output.frame import natural_frame
from resfm_cli.output.photo_paths import photo_path
from resfm_cli.output.report import FrameReport, MarkerReport
from resfm_cli.pipeline.world.control_frame import control_frame
from resfm_cli.pipeline.world.references import References
from resfm_cli.scene.markers import Sighting
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding
from resfm_cli.verdict.judgement import Judgement, with_finding
from resfm_cli.verdict.references import no_markers, uncertain_scale

_POINTS_THAT_SHOW_A_BEND = 5
_OTHER_SCALE = 0.05
_OPEN_FOCAL = 0.05


def put_in_frames(
    mapping: Mapping, references: References, source: Source, run: Run
) -> tuple[Mapping, list[FrameReport]]:
    """With a frame for each solution that has not failed."""
    solutions, frames = [], []
    for solution in mapping.solutions:
        if "failed" not in (solution.judgement.verdict, mapping.solutions[0].judgement.verdict):
            solution, frame = _framed(solution, references, source, run)
            frames.append(frame)
        solutions.append(solution)
    return replace(mapping, solutions=solutions), frames


def _framed(
    solution: Solution, references: References, source: Source, run: Run
) -> tuple[Solution, FrameReport]:
    model, judgement = solution.model, solution.judgement
    if isinstance(solution, PosedSolution):
        return solution, FrameReport("poses", scale_source="poses" if solution.scaled else "none")
    frame, findings = None, list[Finding | None]()
    if references.control:
        run.progress.start("control")
        model, frame, findings = control_frame(model, references.control, source.photo_set, run)
        judgement = _with_control(judgement, frame)
    if references.marker_size_m and source.folder:
        sightings = _sightings(model, source.folder, run)
        markers = triangulate_markers(model, sightings)
        if not markers:
            findings.append(no_markers(sum(map(len, sightings))))
        elif frame:
            frame = _checked_by_markers(frame, markers, references.marker_size_m, run)
        else:
            model, frame, finding = _scaled_by_markers(model, markers, references.marker_size_m, run)
            findings.append(finding)
    if frame is None:
        model, frame = natural_frame(model, "rig" if solution.metric else "none")
    elif judgement.uncertainty and (doubt := np.median(judgement.uncertainty.focal)) > _OPEN_FOCAL:
        run.progress.note(
            f"The photos leave the focal length open by {doubt:.0%}. Lengths along the view, such as heights "
            "in a survey, may be off by as much, unless control points at several heights fix them."
        )
    if solution.metric:
        _check_baseline(solution.model, model, frame, run)
    for each in findings:
        judgement = with_finding(judgement, each)
    return replace(solution, model=model, judgement=judgement), frame


def _check_baseline(metric: Model, framed: Model, frame: FrameReport, run: Run) -> None:
    """`metric` has its scale from the rig's given baseline. Say if another measure differs."""
    if frame.scale_source != "rig":
        witness = "the control points" if frame.control else "the markers"
        outcome = "The model has their scale"
    elif frame.source == "gps":
        witness, outcome, framed = "GPS", "The model keeps the given one", natural_frame(metric)[0]
    else:
        return
    ratio = Similarity.fit(metric.poses.centres, framed.poses.centres).scale
    if abs(ratio - 1) > _OTHER_SCALE:
        run.progress.note(
            f"By {witness} the rig's baseline is {ratio:.3g} times as long as given. {outcome}. "
            "Check that cam_from_rig_translation is in metres."
        )


def _with_control(judgement: Judgement, frame: FrameReport | None) -> Judgement:
    """Control points that would show a bend overrule the GPS fixes that claim one, and the fear of one."""
    points = frame.control.points if frame and frame.control else []
    if sum(point.status == "used" for point in points) < _POINTS_THAT_SHOW_A_BEND:
        return judgement
    reasons = [reason for reason in judgement.reasons if reason.code not in ("gps_bend", "flat_scene")]
    return replace(judgement, reasons=reasons, verdict=judgement.verdict if reasons else "good")


def _sightings(model: Model, folder: Path, run: Run) -> list[list[Sighting]]:
    from resfm_cli.photos.markers import markers_in_photo

    def search(image: int) -> list[Sighting]:
        path, camera = photo_path(folder, model.photo_set.names[image]), model.photo_set.camera_of(image)
        return markers_in_photo(path, (camera.width, camera.height)) if path else []

    run.progress.start("markers", len(model.photo_set))
    sightings = []
    with single_threaded_opencv():
        for found in run.parallel_map(search, range(len(model.photo_set))):
            sightings.append(found)
            run.progress.advance()
    return sightings


def _scaled_by_markers(
    model: Model, markers: list[Marker], size_m: float, run: Run
) -> tuple[Model, FrameReport, Finding | None]:
    side, uncertainty, used = common_side(markers)
    scale = size_m / side
    model, frame = natural_frame(model.transformed(Similarity(scale, np.eye(3), np.zeros(3))), "markers")
    reports = [
        MarkerReport(each.name, each.photos, each.width_px, each.side * scale, bool(kept))
        for each, kept in zip(markers, used, strict=True)
    ]
    if others := [each for each in reports if not each.used]:
        run.progress.note(
            f"{len(others)} marker(s) of another size were left out, such as {others[0].name} "
            f"of {others[0].side_m:.3g} m."
        )
    if frame.source == "gps":
        by_gps = Similarity.fit(model.poses.centres, natural_frame(model)[0].poses.centres).scale
        _note_other_size("GPS", by_gps * size_m, size_m, run)
    frame = replace(frame, scale_uncertainty=uncertainty, markers=reports)
    return model, frame, uncertain_scale(uncertainty, int(used.sum()), len(others))


def _checked_by_markers(frame: FrameReport, markers: list[Marker], size_m: float, run: Run) -> FrameReport:
    _note_other_size("the control points", common_side(markers).side, size_m, run)
    reports = [MarkerReport(each.name, each.photos, each.width_px, each.side, False) for each in markers]
    return replace(frame, markers=reports)


def _note_other_size(witness: str, measured_m: float, size_m: float, run: Run) -> None:
    if abs(measured_m / size_m - 1) > _OTHER_SCALE:
        run.progress.note(
            f"By {witness} the markers measure {measured_m:.3g} m, not {size_m:g} m. "
            "--marker-size is the side of the black square, without its white margin."
        )
