"""Where a model's frame and scale came from, in the words that the summary, the page and exports share."""

import math
from dataclasses import replace

from resfm_cli.output.report import ControlReport, FrameReport

_SCALES = {
    "none": "arbitrary",
    "gps": "metres, from GPS",
    "control": "metres, from the control points",
    "markers": "metres, from markers",
    "rig": "metres, from the rig's given baseline",
    "poses": "that of the given poses",
}


def frame_brief(frame: FrameReport) -> str:
    if frame.source == "control":
        return "in the control points' frame"
    return "at an arbitrary scale" if frame.scale_source == "none" else f"scale from {frame.scale_source}"


def frame_facts(frame: FrameReport) -> list[tuple[str, str]]:
    """Rows of a label and a text. A row that goes on from the one before has no label."""
    first, *others = _frame_lines(frame)
    rows = [("frame", first), *(("", line) for line in others), ("scale", _scale_line(frame))]
    if frame.control:
        rows.append(("control", "in that run, " * (frame.source == "poses") + _control_line(frame.control)))
    return rows


def _frame_lines(frame: FrameReport) -> list[str]:
    if frame.source == "poses":
        earlier = _frame_lines(replace(frame, source="gps")) if frame.control or frame.origin else []
        return ["that of the given poses" + ", set by an earlier run" * bool(earlier), *earlier]
    if frame.control:
        return [f"from the control points: {_control_axes(frame.control)}"]
    if frame.source == "cameras":
        unused = f"; the {frame.gps_photos} GPS fixes were too close or too noisy to use"
        return ["centred, and upright by the cameras" + unused * bool(frame.gps_photos)]
    lines = [
        f"metres, east-north-up; a median {frame.gps_residual_m:.1f} m from {frame.gps_photos} GPS fixes"
    ]
    if frame.origin:
        north, east, height = frame.origin
        lines.append(
            f"the origin is at {north:.6f}°, {east:.6f}°" + f", {height:.1f} m" * math.isfinite(height)
        )
    if frame.gps_bend_m is not None:
        lines.append(f"a smooth bend of {frame.gps_bend_m:.1f} m remains")
    if frame.altitude_step_m:
        lines.append(f"a step of {frame.altitude_step_m:.1f} m in altitude between flights was taken out")
    return lines


def _control_axes(control: ControlReport) -> str:
    origin = ", ".join(f"{each:.12g}" for each in control.origin)
    if control.axes == "enu":
        return f"east-north-up from ({origin}) in {control.crs}"
    if not any(control.origin):
        return "their own coordinates"
    return f"{control.crs}, less the origin ({origin})" + ", turned into metres" * (
        set(control.unit_m) != {1}
    )


def _scale_line(frame: FrameReport) -> str:
    if frame.scale_source != "markers":
        return _SCALES[frame.scale_source]
    used = [marker.name for marker in frame.markers if marker.used]
    which = f"the marker {used[0]}" if len(used) == 1 else f"{len(used)} markers"
    return f"metres, from {which}, ± {frame.scale_uncertainty:.2%}"


def _control_line(control: ControlReport) -> str:
    used = sum(point.status == "used" for point in control.points)
    check = (
        "too few to check one against the others"
        if control.left_out_m is None
        else f"{control.left_out_m:.3g} m when left out of the fit"
    )
    return f"{used} of {len(control.points)} points; RMS residual {control.residual_m:.3g} m, {check}"
