"""Exactly known models, seen through any lens and along any path."""

from dataclasses import replace

import numpy as np
import pymap3d

from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import length, rank_within, unit
from tests.support.output_scenes import looking

SIZE, FOCAL_PX = (1200, 900), 1000.0


def lens(
    model="SIMPLE_RADIAL", *distortion, focal=FOCAL_PX, aspect=1.0, shift=(0, 0), size=SIZE, source="pairs"
):
    plain = Camera.centred(model, *size, focal, source)
    focals = (focal, focal * aspect)[: len(plain.params) - len(plain.distortion) - 2]
    centre = (size[0] / 2 + shift[0], size[1] / 2 + shift[1])
    return replace(plain, params=(*focals, *centre, *distortion, *plain.distortion[len(distortion) :]))


def wander(count=10, seed=0):
    """Turning about every axis, which determines every term of a lens."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-1, 1, (count, 3)) * (3, 1, 2)
    poses = looking(centres, rng.normal((0, 7, 0), 1.0, (count, 3)) - centres)
    roll = from_rotation_vector(np.outer(rng.normal(0, 0.3, count), (0, 0, 1)))
    return Poses.from_centres(roll @ poses.rotation, centres)


def survey(side=5, step=15.0, height=60.0):
    """Straight down, over the ground at z = 0."""
    row, column = np.divmod(np.arange(side * side), side)
    centres = np.column_stack([column * step, row * step, np.full(side * side, height)])
    return looking(centres, (0, 0, -1), (0, 1, 0))


def photos_with(cameras, index, names=None):
    names = names or [f"{image:03}.jpg" for image in range(len(index))]
    return PhotoSet(tuple(Photo(*each) for each in zip(names, map(int, index), strict=True)), tuple(cameras))


def observe(cameras, poses=None, *, per_photo=40, depths=(4, 10), views=5, noise=0.3, seed=0):
    """`cameras` is one camera or a photo set. Each photo brings `per_photo` points, all over its picture."""
    poses = poses or wander(10 if isinstance(cameras, Camera) else len(cameras))
    count, rng = len(poses), np.random.default_rng(seed)
    photo_set = photos_with([cameras], [0] * count) if isinstance(cameras, Camera) else cameras
    sizes = np.array([(each.width, each.height) for each in photo_set.cameras])[photo_set.camera_index]
    owner = np.arange(count).repeat(per_photo)
    rays = photo_set.rays(owner, rng.uniform(0.02, 0.98, (len(owner), 2)) * sizes[owner])
    offsets = rays / np.maximum(rays[:, 2:], 0.5) * rng.uniform(*depths, (len(owner), 1))
    points = poses.centres[owner] + poses.to_world(owner, offsets)
    track, image = np.divmod(np.arange(len(points) * count), count)
    local = poses.to_camera(image, points[track])
    xy = photo_set.project(image, local)
    rows = np.flatnonzero(np.all((xy > 0) & (xy < sizes[image]), axis=1))
    rows = rows[length(photo_set.rays(image[rows], xy[rows]) - unit(local[rows])) < 1e-5]  # Lenses fold back.
    rows = rows[rank_within(track[rows], rng.random(len(rows))) < views]
    seen = Tracks(image[rows], track[rows], xy[rows] + rng.normal(0, noise, (len(rows), 2)))
    return keeping(Model(photo_set, poses, points, seen), np.ones(len(seen), bool))


def keeping(model, rows):
    seen = model.observations
    seen, kept = seen.take(seen.in_long_tracks(rows, 2)).renumbered()
    return replace(model, points=model.points[kept], observations=seen)


def believing(model, *cameras):
    return replace(model, photo_set=model.photo_set.with_cameras(cameras))


def shifted(model, offsets_px):
    return replace(model, observations=replace(model.observations, xy=model.observations.xy + offsets_px))


def tagged(model, enu):
    fixes = np.column_stack(pymap3d.enu2geodetic(*enu.T, 55.7, 13.2, 20.0)).tolist()
    photos = (
        replace(photo, gps=tuple(fix)) for photo, fix in zip(model.photo_set.photos, fixes, strict=True)
    )
    return replace(model, photo_set=PhotoSet(tuple(photos), model.photo_set.cameras))


def hinged(across=0):
    """Photos 7 to 9 share points with photo 6, and only `across` of them with the photos before it."""
    model = observe(lens(), per_photo=400, views=10)
    seen = model.observations
    before, beyond = (np.bincount(seen.track, side) > 0 for side in (seen.image < 6, seen.image > 6))
    whole = np.isin(seen.track, np.flatnonzero(before & beyond)[:across])
    return keeping(model, whole | np.where(seen.track % 3 == 0, seen.image >= 6, seen.image <= 6))
