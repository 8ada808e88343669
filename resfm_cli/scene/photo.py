"""The photos of a scene and the cameras that took them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from resfm_cli.geometry.radial_lenses import radial_rays
from resfm_cli.jit.rows import Picked
from resfm_cli.scene.camera import Camera
from resfm_cli.util.arrays import Floats, Ints, group_indices

# Thresholds in pixels are meant for photos up to this size, and grow with larger ones.
REFERENCE_LONG_SIDE = 1600


@dataclass(frozen=True)
class KnownPose:
    """A pose in the model's frame. Adjustment holds it, or with standard deviations takes it for a prior."""

    rotation: tuple[float, ...]  # cam_from_world, row by row.
    centre: tuple[float, ...]
    sigma_deg: float = 0.0
    sigma_distance: float = 0.0

    @property
    def held(self) -> bool:
        return not (self.sigma_deg and self.sigma_distance)


@dataclass(frozen=True)
class RigSlot:
    """A photo's place in a rig. The photos of one frame were taken at one instant, and move as one."""

    rig: int
    sensor: int  # Which of the rig's cameras. 0 is the reference.
    frame: int  # Counted through all rigs.
    cam_from_rig: tuple[float, ...] | None = None  # If given: qw, qx, qy, qz and a translation in metres.


@dataclass(frozen=True)
class ToneCurve:
    """How values of more than 8 bits become 8. No file holds this: it is measured on the photos."""

    white: float  # The value that becomes white, after the gain.
    gain: float | None = None  # Only for linear light.


@dataclass(frozen=True)
class Photo:
    name: str  # Relative to the photo folder, with forward slashes.
    camera: int  # Index into the photo set's cameras.
    orientation: int = 1  # EXIF's tag. Pixels are never turned by it.
    gps: tuple[float, float, float] | None = None  # Degrees north, degrees east, metres (NaN if unknown).
    copies: tuple[str, ...] = ()  # Other names of the same picture.
    known_pose: KnownPose | None = None
    rig_slot: RigSlot | None = None
    tone: ToneCurve | None = None


@dataclass(frozen=True)
class Skipped:
    """A file that was not used. `reason` says why, and `remedy` what to do about it."""

    name: str
    reason: str
    remedy: str


@dataclass(frozen=True)
class PhotoSet:
    photos: tuple[Photo, ...]
    cameras: tuple[Camera, ...]

    def __len__(self) -> int:
        return len(self.photos)

    @cached_property
    def names(self) -> list[str]:
        return [photo.name for photo in self.photos]

    @property
    def name_count(self) -> int:
        """The photos and their copies."""
        return sum(1 + len(photo.copies) for photo in self.photos)

    @cached_property
    def camera_index(self) -> Ints:
        return np.array([photo.camera for photo in self.photos], np.int64)

    @cached_property
    def lens_index(self) -> Ints:
        """For each photo, the first camera that shares its focal length and distortion."""
        first: dict[str | int, int] = {}
        owners = [first.setdefault(camera.lens or index, index) for index, camera in enumerate(self.cameras)]
        return np.array(owners, np.int64)[self.camera_index]

    @cached_property
    def has_rig(self) -> bool:
        return any(photo.rig_slot for photo in self.photos)

    @cached_property
    def frame_index(self) -> Ints:
        """For each photo, its frame, without gaps. A photo outside any rig has one to itself."""
        frames = [(1, p.rig_slot.frame) if p.rig_slot else (0, i) for i, p in enumerate(self.photos)]
        return _ranks(frames)

    @cached_property
    def sensor_index(self) -> Ints:
        """For each photo, its rig's camera, counted through all rigs. The photos outside them have one."""
        return _ranks([(s.rig, s.sensor) if (s := photo.rig_slot) else (-1, 0) for photo in self.photos])

    @cached_property
    def rig_edges(self) -> Ints:
        """Pairs of photos that link each frame's."""
        order = np.argsort(self.frame_index, kind="stable")
        return np.column_stack([order[:-1], order[1:]])[np.diff(self.frame_index[order]) == 0]

    @cached_property
    def focal_px(self) -> Floats:
        return np.array([camera.focal_px for camera in self.cameras])[self.camera_index]

    @cached_property
    def pixel_scale(self) -> Floats:
        """For each photo, what a threshold in pixels is multiplied by."""
        long_sides = np.array([camera.long_side for camera in self.cameras])
        return np.maximum(long_sides / REFERENCE_LONG_SIDE, 1.0)[self.camera_index]

    @cached_property
    def radial_lenses(self) -> Floats | None:
        """Each photo's `radial_lens`, if all have one."""
        lenses = [camera.radial_lens for camera in self.cameras]
        return None if None in lenses else np.array(lenses).reshape(-1, 6)[self.camera_index]

    def camera_of(self, image: int) -> Camera:
        return self.cameras[self.photos[image].camera]

    def with_cameras(self, cameras: Sequence[Camera]) -> "PhotoSet":
        return PhotoSet(self.photos, tuple(cameras))

    def with_rig_slots(self, slots: Sequence[RigSlot | None]) -> "PhotoSet":
        photos = (replace(photo, rig_slot=slot) for photo, slot in zip(self.photos, slots, strict=True))
        return PhotoSet(tuple(photos), self.cameras)

    def subset(self, images: Ints) -> "PhotoSet":
        """These photos in this order, with only the cameras that they use."""
        used, renumbered = np.unique(self.camera_index[images], return_inverse=True)
        photos = (replace(self.photos[i], camera=int(c)) for i, c in zip(images, renumbered, strict=True))
        return PhotoSet(tuple(photos), tuple(self.cameras[index] for index in used))

    def normalise(self, image: Ints, xy: Floats) -> Floats:
        return self._by_camera(lambda camera, rows: camera.normalise(rows), image, xy, 2)

    def rays(self, image: Ints, xy: Floats) -> Floats:
        if self.radial_lenses is None:
            return self._by_camera(Camera.rays, image, xy, 3)
        rays = radial_rays(Picked(self.radial_lenses, image), xy)
        if (failed := np.isnan(rays[:, 2])).any():
            rays[failed] = self._by_camera(Camera.rays, image[failed], xy[failed], 3)
        return rays

    def project(self, image: Ints, points: Floats) -> Floats:
        return self._by_camera(lambda camera, rows: camera.project(rows), image, points, 2)

    def _by_camera(
        self, method: Callable[[Camera, Floats], Floats], image: Ints, rows: Floats, width: int
    ) -> Floats:
        """A camera's method, for rows that belong to any of the photos."""
        result = np.empty((len(rows), width))
        for index, members in group_indices(self.camera_index[image]):
            result[members] = method(self.cameras[index], rows.take(members, 0))
        return result


def _ranks(keys: Sequence[tuple[int, int]]) -> Ints:
    rank = {key: number for number, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys], np.int64)
