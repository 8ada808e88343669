"""Put a model into the frame of its control points, and report on each of them."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from resfm_cli.adjustment.ground_control import ControlFit, ControlFitter
from resfm_cli.context.runtime import Run
from resfm_cli.estimators.control_marks import agreeing_marks, with_second_marks
from resfm_cli.estimators.control_similarity import distances, rms, spans_a_plane
from resfm_cli.estimators.georeference import gps_fixes
from resfm_cli.formats.control_file import GroundControl
from resfm_cli.formats.coordinate_systems import LOCAL, SurveyFrame
from resfm_cli.output.report import ControlPointReport, ControlReport, FrameReport, MarkReport
from resfm_cli.output.thumbnails import as_shown
from resfm_cli.output.vertical import find_vertical
from resfm_cli.pipeline.world.references import all_names, photo_of
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.reasons import Finding
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Floats, Ints
from resfm_cli.verdict import references

_FAR_FROM_GPS_M = 500.0
_MARKS_NAMED = 10
_UNDOING = {6: 8, 8: 6}  # Every other EXIF orientation undoes itself.


class Controlled(NamedTuple):
    model: Model
    frame: FrameReport | None  # None if the points could not be used.
    findings: list[Finding | None]


def control_frame(model: Model, control: GroundControl, every_photo: PhotoSet, run: Run) -> Controlled:
    positions = control.positions
    marks, source_rows = _marks_in(model.photo_set, control, every_photo)
    marks = _as_meant(model, marks, len(positions), run)
    fitter = ControlFitter(model, marks, positions, run.seed, run.parallel_map)
    if not spans_a_plane(positions[fitter.located]) and (marks.lengths == 1).any():
        run.progress.note("Control points with one mark were taken to lie on the surface around it.")
        marks, real = with_second_marks(model, marks)
        source_rows = np.where(real, source_rows[np.cumsum(real) - 1], -1)
        fitter = ControlFitter(model, marks, positions, run.seed, run.parallel_map)
    up = None if control.frame.crs == LOCAL else find_vertical(model).up
    if finding := references.unusable_control(fitter.found[fitter.located], positions[fitter.located], up):
        return Controlled(model, None, [finding])

    fit = fitter.fit(run.options.adjustment)
    report = _control_report(control, fit, marks, source_rows)
    outliers = [index for index, point in enumerate(report.points) if point.status == "outlier"]
    used = np.flatnonzero(fit.used)
    findings = [
        references.control_outliers(
            [control.names[i] for i in outliers], distances(fit.found, positions)[outliers]
        ),
        references.control_misfit(fit.noise_m, positions[used])
        or references.unchecked_bend(
            [control.names[i] for i in used], fit.unbent[used], fit.left_out[used], positions[used]
        ),
    ]
    frame = _with_gps(
        FrameReport("control", control.frame.geodetic, control=report), fit.model, control.frame
    )
    for note in _notes(frame, report):
        run.progress.note(note)
    return Controlled(fit.model, frame, findings)


def _marks_in(photo_set: PhotoSet, control: GroundControl, every_photo: PhotoSet) -> tuple[Tracks, Ints]:
    """The marks in a model's photos, and the place of each among the file's."""
    names, owners = all_names(every_photo)
    number = {name: image for image, name in enumerate(photo_set.names)}
    images = np.array([*(number.get(every_photo.names[owner], -1) for owner in owners), -1])
    image, point = images[photo_of(control.marks, names)], np.array([mark.point for mark in control.marks])
    rows = np.flatnonzero(image >= 0)
    rows = rows[np.unique(point[rows] * len(photo_set) + image[rows], return_index=True)[1]]
    return Tracks(image, point, np.array([mark.xy for mark in control.marks])).take(rows), rows


def _as_meant(model: Model, marks: Tracks, count: int, run: Run) -> Tracks:
    """Marks belong in the stored pixels, but viewers show a photo turned by its EXIF orientation."""
    xy = marks.xy.copy()
    for row, image in enumerate(marks.image):
        orientation, camera = model.photo_set.photos[image].orientation, model.photo_set.camera_of(image)
        size = np.array([camera.width, camera.height])
        if orientation != 1:
            shares = xy[row : row + 1] / (size[::-1] if orientation >= 5 else size)
            xy[row] = as_shown(shares, _UNDOING.get(orientation, orientation))[0] * size
    turned = replace(marks, xy=xy)
    if agreeing_marks(model, turned, count)[0].sum() <= agreeing_marks(model, marks, count)[0].sum():
        return marks
    run.progress.note(
        "The marks agree only in the photos as turned by their EXIF orientation, and were read so."
    )
    return turned


def _control_report(
    control: GroundControl, fit: ControlFit, marks: Tracks, source_rows: Ints
) -> ControlReport:
    points = []
    for point, (name, position) in enumerate(zip(control.names, control.positions, strict=True)):
        rows = np.flatnonzero((marks.track == point) & (source_rows >= 0))
        status: Literal["used", "outlier", "unlocated"] = (
            "used" if fit.used[point] else "outlier" if np.isfinite(fit.found[point, 0]) else "unlocated"
        )
        misplaced = [
            MarkReport(
                fit.model.photo_set.names[marks.image[row]],
                control.marks[source_rows[row]].line,
                float(error) if np.isfinite(error := fit.mark_errors_px[row]) else None,
            )
            for row in rows[fit.misplaced[rows]]
        ]
        residual, left_out = (_offset(each[point] - position) for each in (fit.found, fit.left_out))
        points.append(
            ControlPointReport(
                name, status, len(rows), tuple(position.tolist()), residual, left_out, misplaced
            )
        )
    checked, survey = fit.used & np.isfinite(fit.left_out[:, 0]), control.frame
    return ControlReport(
        crs=survey.crs,
        axes=survey.axes,
        origin=survey.origin,
        unit_m=survey.unit_m,
        residual_m=rms(distances(fit.found, control.positions)[fit.used]),
        left_out_m=rms(distances(fit.left_out, control.positions)[checked]) if checked.any() else None,
        points=points,
    )


def _with_gps(frame: FrameReport, model: Model, survey: SurveyFrame) -> FrameReport:
    fixes = gps_fixes(model)
    if fixes is None or survey.geodetic is None:
        return replace(frame, gps_photos=len(fixes.images) if fixes else 0)
    import pymap3d

    enu = np.column_stack(pymap3d.ecef2enu(*pymap3d.enu2ecef(*fixes.enu.T, *fixes.anchor), *survey.geodetic))
    enu[~fixes.has_altitude, 2] = np.nan
    centres = model.poses.centres[fixes.images]
    centres = np.column_stack([centres[:, :2] @ np.transpose(survey.enu_from_xy), centres[:, 2]])
    return replace(frame, gps_photos=len(enu), gps_residual_m=float(np.median(distances(centres, enu))))


def _notes(frame: FrameReport, report: ControlReport) -> list[str]:
    notes = [
        f"The mark of {point.name} in {mark.photo} (line {mark.line}) looks misplaced"
        + ("" if mark.error_px is None else f" by {mark.error_px:.0f} px")
        + ", and was left out."
        for point in report.points
        for mark in point.misplaced_marks
    ]
    if len(notes) > _MARKS_NAMED:
        notes[_MARKS_NAMED:] = [
            f"{len(notes) - _MARKS_NAMED} more marks look misplaced; the report lists them."
        ]
    if lost := [point.name for point in report.points if point.status == "unlocated"]:
        notes.append(
            f"{len(lost)} control point(s), such as {lost[0]}, have no two marks that agree, so are unused."
        )
    if (frame.gps_residual_m or 0) > _FAR_FROM_GPS_M:
        notes.append(
            f"The control points put the cameras {frame.gps_residual_m:,.0f} m from their GPS fixes. "
            "Check the coordinate system, and that easting or longitude comes first."
        )
    return notes


def _offset(values: Floats) -> tuple[float, float, float] | None:
    return tuple(values.tolist()) if np.isfinite(values[0]) else None
