"""A COLMAP model's records as its files hold them, binary or text, and the Model that they make."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from resfm_cli.formats.names import check_names
from resfm_cli.geometry.poses import Poses, from_quaternion
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bytes, Floats, Ints
from resfm_cli.util.limits import MAX_PHOTOS
from resfm_cli.util.reading import quoted, require

CAMERA_SENSOR = 0
_MAX_COORDINATE = 1e30  # Far past any real scene, yet safe to square and sum.
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)

Pose = tuple[float, ...]  # qw qx qy qz tx ty tz
Sensor = tuple[int, int]  # Type and id.
Rig = dict[Sensor, Pose]  # sensor_from_rig
T = TypeVar("T")


class ImageRecord(NamedTuple):
    id: int
    pose: Pose
    camera_id: int
    name: str
    xy: Floats  # Only the keypoints that observe a point.
    point_ids: Ints


class PointRecords(NamedTuple):
    ids: Ints
    xyz: Floats
    colors: Bytes


class Fields(Protocol):
    def take(self, layout: str) -> tuple[Any, ...]:
        """The next values, by one of `struct`'s letters each."""


def by_id(records: Iterable[tuple[int, T]], kind: str) -> dict[int, T]:
    result: dict[int, T] = {}
    for number, record in records:
        require(number not in result, f"two {kind} have the id {number}")
        require(len(result) < MAX_PHOTOS, f"it has more than the limit of {MAX_PHOTOS:,} {kind}")
        result[number] = record
    return result


def parse_rig(fields: Fields) -> tuple[int, Rig]:
    rig_id, sensor_count = fields.take("II")
    rig: Rig = {fields.take("iI"): _IDENTITY} if sensor_count else {}
    for _ in range(sensor_count - 1):
        sensor_type, sensor_id, has_pose = fields.take("iIB")
        if has_pose:
            rig[sensor_type, sensor_id] = fields.take("ddddddd")
    return rig_id, rig


def parse_frame(fields: Fields, rigs: dict[int, Rig]) -> Iterator[tuple[int, tuple[Pose, Pose]]]:
    """The id of each image of a frame, with its cam_from_rig and rig_from_world."""
    frame_id, rig_id = fields.take("II")
    rig_from_world = fields.take("ddddddd")
    for _ in range(fields.take("I")[0]):
        sensor_type, sensor_id, image_id = fields.take("iIQ")
        if sensor_type == CAMERA_SENSOR:
            rig = rigs.get(rig_id, {})
            require((sensor_type, sensor_id) in rig, f"frame {frame_id} has a camera that is not in its rig")
            yield image_id, (rig[sensor_type, sensor_id], rig_from_world)


def assemble(
    cameras: dict[int, Camera],
    images: dict[int, ImageRecord],
    points: PointRecords,
    frames: dict[int, tuple[Pose, Pose]],
) -> Model:
    """Cameras, photos and points come in the order of their ids."""
    records = [images[number] for number in sorted(images)]
    camera_index = {number: index for index, number in enumerate(sorted(cameras))}
    check_names(record.name for record in records)
    for record in records:
        require(record.camera_id in cameras, f"the camera of {quoted(record.name)} is missing")
    photos = tuple(Photo(record.name, camera_index[record.camera_id]) for record in records)
    photo_set = PhotoSet(photos, tuple(cameras[number] for number in camera_index))

    # As in COLMAP, a frame's pose overrides the image's own.
    chains = [frames.get(record.id, (_IDENTITY, record.pose)) for record in records]
    cam_from_rig, rig_from_world = (_poses([chain[link] for chain in chains]) for link in (0, 1))
    poses = Poses(
        cam_from_rig.rotation @ rig_from_world.rotation,
        cam_from_rig.to_camera(np.arange(len(records)), rig_from_world.translation),
    )

    order = np.argsort(points.ids)
    ids = points.ids[order]
    require(np.all(ids[1:] != ids[:-1]), "two points have the same id")
    _require_finite(points.xyz, "a point")
    return Model(photo_set, poses, points.xyz[order], _observations(records, ids), points.colors[order])


def _poses(rows: list[Pose]) -> Poses:
    values = np.array(rows, np.float64).reshape(-1, 7)
    _require_finite(values, "a pose")
    require(np.all(np.abs(values[:, :4]).max(axis=1) > 1e-6), "a pose's quaternion is zero")
    return Poses(from_quaternion(values[:, :4]), values[:, 4:])


def _observations(records: list[ImageRecord], point_ids: Ints) -> Tracks:
    image = np.repeat(np.arange(len(records)), [len(record.xy) for record in records])
    xy = np.concatenate([np.empty((0, 2)), *(record.xy for record in records)])
    ids = np.concatenate([np.empty(0, np.int64), *(record.point_ids for record in records)])
    _require_finite(xy, "a keypoint")
    # People empty the points file to keep only the poses, so a missing point is no error.
    rows = np.flatnonzero(np.isin(ids, point_ids))
    track = np.searchsorted(point_ids, ids[rows])
    # COLMAP lets a track pass through a photo twice. The first keypoint stays.
    _, first = np.unique(track * len(records) + image[rows], return_index=True)
    return Tracks(image[rows[first]], track[first], xy[rows[first]])


def _require_finite(values: Floats, what: str) -> None:
    require(np.all(np.abs(values) < _MAX_COORDINATE), f"{what} is not finite")
