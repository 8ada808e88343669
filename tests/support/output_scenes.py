"""Small models with known geometry, for the tests of reports and exports."""

import numpy as np

from resfm_cli.geometry.poses import Poses
from resfm_cli.output.report import CameraReport, FrameReport, ModelReport, NetworkReport, PhotoReport, Report
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import unit

PINHOLE = Camera.centred("PINHOLE", 160, 120, 140, "exif")


def looking(centres, forward, top=(0, 0, 1.0)):
    forward = unit(np.broadcast_to(forward, centres.shape).astype(float))
    right = unit(np.cross(forward, top))
    return Poses.from_centres(np.stack([right, np.cross(forward, right), forward], axis=1), centres)


def ring(count, radius=4.0, height=1.5, sweep_deg=360):
    angle = np.radians(sweep_deg) * np.arange(count) / count
    centres = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.full(count, height)])
    return looking(centres, -centres)


def model_of(poses, points, camera=PINHOLE, photos=None):
    """Each point is observed, exactly, in every photo that it falls in."""
    photos = photos or [Photo(f"{index:03}.png", 0) for index in range(len(poses))]
    photo_set = PhotoSet(tuple(photos), (camera,))
    track, image = np.divmod(np.arange(len(points) * len(poses)), len(poses))
    xy = photo_set.project(image, poses.to_camera(image, points[track]))
    inside = np.all((xy > 0) & (xy < (camera.width, camera.height)), axis=1)
    colors = np.tile(np.uint8([20, 240, 40]), (len(points), 1))
    return Model(photo_set, poses, points, Tracks(image, track, xy).take(inside), colors)


def report_of(model, images=None, unplaced=()):
    photo_set, seen = model.photo_set, np.bincount(model.observations.image, minlength=len(model.photo_set))
    errors = np.bincount(model.observations.image, model.errors_px, len(photo_set)) / np.maximum(seen, 1)
    photos = [PhotoReport(name, 0, seen[index], errors[index]) for index, name in enumerate(photo_set.names)]
    cameras = [
        CameraReport(c.model, c.width, c.height, c.focal_px, "exif", len(photo_set))
        for c in photo_set.cameras
    ]
    sizes = len(photo_set), len(model.points), len(model.observations)
    summary = ModelReport("sparse/0", *sizes, errors.mean(), "good", [], cameras, FrameReport("cameras"))
    return Report(
        verdict="good",
        reasons=[],
        input="photos",
        images=images and str(images),
        preset="default",
        seed=0,
        photo_count=len(photo_set) + len(unplaced),
        registered=len(photo_set),
        models=[summary],
        photos=[*photos, *unplaced],
        seconds={"features": 2.1, "matching": 3.4, "network": 1.2, "adjustment": 0.9},
        network=NetworkReport("cpu", len(model.observations), 7, [0.5, 0.1, 0.02, 0.01]),
    )
