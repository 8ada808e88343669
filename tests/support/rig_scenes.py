"""Exactly known rigs."""

from dataclasses import replace

import numpy as np

from resfm_cli.geometry.poses import Poses, from_rotation_vector, to_quaternion
from resfm_cli.scene.photo import Photo, PhotoSet, RigSlot


def offsets(yaws_deg, centres):
    turns = from_rotation_vector(np.outer(np.radians(yaws_deg), (0, 1, 0)))
    return Poses.from_centres(turns, np.array(centres, float))


def rigged(cameras, cam_from_rig, rig_from_world, given=False):
    """A photo set with a folder for each camera, and its poses."""
    sensor, frame = np.divmod(np.arange(len(cam_from_rig) * len(rig_from_world)), len(rig_from_world))
    rows = np.hstack([to_quaternion(cam_from_rig.rotation), cam_from_rig.translation]).tolist()
    photos = tuple(
        Photo(f"cam{s}/{f:03}.jpg", s, rig_slot=RigSlot(0, s, f, tuple(rows[s]) if given else None))
        for s, f in zip(sensor.tolist(), frame.tolist(), strict=True)
    )
    return PhotoSet(photos, tuple(cameras)), cam_from_rig.take(sensor).after(rig_from_world.take(frame))


def with_each(photo_set, **fields):
    """`fields` hold a value for each photo."""
    photos = (
        replace(photo, **{name: values[image] for name, values in fields.items()})
        for image, photo in enumerate(photo_set.photos)
    )
    return PhotoSet(tuple(photos), photo_set.cameras)


def second_from_first(poses, frames):
    """At each instant, of a rig's first two cameras."""
    return poses.take(np.arange(frames, 2 * frames)).after(poses.take(np.arange(frames)).inverse())
