"""frame.json: what takes an export's small coordinates back to the survey's."""

import json

from resfm_cli.output.report import FrameReport

FRAME_FILE = "frame.json"
_VERSION = 1


def frame_files(frame: FrameReport | None) -> dict[str, bytes]:
    """Only control points give one. An export is often shared, so it never tells a GPS origin."""
    if not (frame and frame.control):
        return {}
    content = {key: getattr(frame.control, key) for key in ("crs", "axes", "origin", "unit_m")}
    return {FRAME_FILE: json.dumps({"format_version": _VERSION, **content}, indent=2).encode() + b"\n"}
