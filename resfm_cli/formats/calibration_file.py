"""Known calibration, in any of the forms that docs/formats.md lists. They are told apart by content."""

from pathlib import Path

from resfm_cli.formats.calibration_table import cameras_of_table
from resfm_cli.formats.calibration_tools import cameras_of_document, is_document
from resfm_cli.formats.camera_checks import supported
from resfm_cli.formats.colmap import model_binary
from resfm_cli.formats.colmap.model_records import by_id
from resfm_cli.formats.file_storage import parse_document
from resfm_cli.scene.camera import Camera
from resfm_cli.util.limits import MAX_CALIBRATION_BYTES
from resfm_cli.util.reading import read_bytes, reading, require
from resfm_cli.util.text import decode_text

_REMEDY = "Give a calibration by COLMAP, OpenCV, ROS or Kalibr, or a 3×3 matrix as text, in pixels"
_MIN_FOCAL_PX = 20.0  # Anything shorter is in millimetres, or divided by the photo's size.
_MAX_FOCAL_RATIO = 2.5  # Anamorphic lenses reach 2.


def read_calibration(path: Path) -> list[Camera]:
    """The cameras in the order of their ids or names. Width and height are 0 where the file has none."""
    data = read_bytes(path, "calibration file", MAX_CALIBRATION_BYTES)
    with reading(path, "calibration file", _REMEDY):
        cameras = _parse(data)
        require(cameras, "it holds no camera")
        for camera in cameras:
            _check_plausible(supported(camera))
    return cameras


def _parse(data: bytes) -> list[Camera]:
    # cameras.bin starts with a 64-bit count. No text has four zero bytes in a row.
    if data[4:8] == bytes(4):
        return [camera for _, camera in sorted(by_id(model_binary.cameras(data), "cameras").items())]
    text = decode_text(data)
    return cameras_of_document(parse_document(text)) if is_document(text) else cameras_of_table(text)


def _check_plausible(camera: Camera) -> None:
    (fx, fy), (cx, cy) = camera.focal_xy, camera.principal_point
    require(min(fx, fy) >= _MIN_FOCAL_PX, f"a focal length of {min(fx, fy):g} is too short to be in pixels")
    require(
        max(fx, fy) <= _MAX_FOCAL_RATIO * min(fx, fy), f"the focal lengths {fx:g} and {fy:g} are far apart"
    )
    require(
        1 < cx <= (camera.width or cx) and 1 < cy <= (camera.height or cy),
        f"the principal point ({cx:g}, {cy:g}) is not inside the photo",
    )
