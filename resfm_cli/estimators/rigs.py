"""The poses of a rig's photos as one pose for each frame and one offset for each camera.

    cam_from_world = cam_from_rig · rig_from_world

A photo outside any rig is a frame of its own, with no offset.
"""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.geometry.poses import (
    Poses,
    cross_matrix,
    from_quaternion,
    from_rotation_vector,
    median_pose,
    transposed,
)
from resfm_cli.scene.photo import PhotoSet, RigSlot
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices


@dataclass(frozen=True)
class RigPoses:
    frame: Ints  # For each photo, as are the next two.
    sensor: Ints
    posed: Bools  # Both its frame's pose and its camera's offset are known.
    rig_from_world: Poses  # For each frame.
    cam_from_rig: Poses  # For each sensor.
    free: Bools  # For each sensor: its offset is estimated, not given or the reference.
    group: Ints  # For each sensor. The offsets of one group go back to one reference.

    @property
    def cam_from_world(self) -> Poses:
        return self.cam_from_rig.take(self.sensor).after(self.rig_from_world.take(self.frame))

    def jacobian(self) -> Floats:
        """(photos, 6, 12): a photo's rotation and centre, by those of its frame and of its sensor."""
        offset = self.cam_from_rig.take(self.sensor)
        world_from_rig = transposed(self.rig_from_world.rotation[self.frame])
        result = np.zeros((len(self.frame), 6, 12))
        result[:, :3, :3] = offset.rotation
        result[:, 3:, :3] = world_from_rig @ cross_matrix(offset.centres)
        result[:, 3:, 3:6] = result[:, :3, 6:9] = np.eye(3)
        result[:, 3:, 9:] = world_from_rig
        return result

    def moved(self, change: Floats) -> "RigPoses":
        """`change` is (photos, 12), and the same wherever two posed photos share a frame or a sensor."""

        def step(poses: Poses, index: Ints, of_photo: Floats) -> Poses:
            own = np.zeros((len(poses), 6))
            own[index[self.posed]] = of_photo[self.posed]
            rotation = from_rotation_vector(own[:, :3]) @ poses.rotation
            return Poses.from_centres(rotation, poses.centres + own[:, 3:])

        return replace(
            self,
            rig_from_world=step(self.rig_from_world, self.frame, change[:, :6]),
            cam_from_rig=step(self.cam_from_rig, self.sensor, change[:, 6:]),
        )


def fit_rigs(photo_set: PhotoSet, poses: Poses, weight: Floats) -> RigPoses:
    """The rigs that these poses suggest. A photo of no weight has no say.

    Offsets are medians over the frames, and a frame follows its weightiest photo. A camera that never
    shares a frame with the others becomes a rig of its own. Given offsets are in the poses' units.
    """
    frame, sensor = photo_set.frame_index, photo_set.sensor_index
    slots = {index: photo.rig_slot for index, photo in zip(sensor.tolist(), photo_set.photos, strict=True)}
    frames, offsets = Poses.identity(int(frame.max()) + 1), Poses.identity(len(slots))
    group, frame_group, free = np.full(len(slots), -1), np.full(len(frames), -1), np.zeros(len(slots), bool)
    for index, slot in slots.items():
        group[index] = 0 if slot is None or slot.cam_from_rig else -1
        if slot and slot.cam_from_rig:
            offsets.rotation[index] = from_quaternion(np.array(slot.cam_from_rig[:4]))
            offsets.translation[index] = slot.cam_from_rig[4:]
    trusted = weight > 0
    while True:
        voters = np.flatnonzero(trusted & (group[sensor] >= 0) & (frame_group[frame] < 0))
        voters = voters[np.argsort(-weight[voters], kind="stable")]
        voters = voters[np.unique(frame[voters], return_index=True)[1]]
        found = offsets.take(sensor[voters]).inverse().after(poses.take(voters))
        frames.rotation[frame[voters]], frames.translation[frame[voters]] = found.rotation, found.translation
        frame_group[frame[voters]] = group[sensor[voters]]
        waiting = trusted & (group[sensor] < 0)
        if not waiting.any():
            posed = (group[sensor] >= 0) & (group[sensor] == frame_group[frame])
            return RigPoses(frame, sensor, posed, frames, offsets, free, group)
        linked = np.flatnonzero(waiting & (frame_group[frame] >= 0))
        for index, members in group_indices(sensor[linked]):
            own = linked[members]
            each = poses.take(own).after(frames.take(frame[own]).inverse())
            offsets.rotation[index], offsets.translation[index] = median_pose(each)
            group[index], free[index] = frame_group[frame[own[0]]], True
        if not len(linked):
            group[sensor[waiting].min()] = max(group.max(), 0) + 1


def given_centres(photo_set: PhotoSet) -> Floats:
    """Each photo's place in its rig, in metres; NaN where it was not given."""
    unknown = (1.0, 0.0, 0.0, 0.0, np.nan, np.nan, np.nan)
    rows = np.array([(p.rig_slot and p.rig_slot.cam_from_rig) or unknown for p in photo_set.photos])
    return Poses(from_quaternion(rows[:, :4]), rows[:, 4:]).centres


def with_offsets_scaled(photo_set: PhotoSet, units_per_metre: float | None) -> PhotoSet:
    """None forgets the given offsets."""

    def scaled(slot: RigSlot | None) -> RigSlot | None:
        if slot is None or (pose := slot.cam_from_rig) is None:
            return slot
        if units_per_metre is None:
            return replace(slot, cam_from_rig=None)
        return replace(slot, cam_from_rig=(*pose[:4], *(units_per_metre * each for each in pose[4:])))

    return photo_set.with_rig_slots([scaled(photo.rig_slot) for photo in photo_set.photos])
