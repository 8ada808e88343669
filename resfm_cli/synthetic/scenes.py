"""Generated tracks with known poses, varied enough that what is learnt on them holds for real ones."""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.random import Generator

from resfm_cli.geometry.poses import Poses, Similarity, from_quaternion, from_rotation_vector
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.synthetic import layouts
from resfm_cli.synthetic.geometry import log_uniform
from resfm_cli.synthetic.layouts import Site
from resfm_cli.synthetic.outliers import OUTLIER_PX, check_share, inject_outliers
from resfm_cli.synthetic.visibility import Observer
from resfm_cli.util.arrays import Bools, Floats, Ints, dot, length, starts_of, unit
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_OBSERVATIONS, MAX_PHOTOS

Layout = Literal["ring", "facade", "street", "drone", "crowd"]
LAYOUTS: tuple[Layout, ...] = get_args(Layout)

PHOTO_SIZES = ((640, 480), (1024, 768), (1200, 800), (1280, 720), (1600, 900), (1600, 1064), (1600, 1200))
MIN_OBSERVATIONS_PER_CAMERA = 20
MIN_PARALLAX_DEG = 1.5
ATTEMPTS = 100
TOP_UPS = 8


class GeneratedScene(NamedTuple):
    scene: TrackedScene  # Labelled, with calibrated cameras.
    truth: Model  # Its points are numbered as the scene's tracks, and its observations are the inliers.


def generate_scene(
    layout: Layout,
    cameras: int,
    *,
    observations_per_camera: int = 300,
    noise_px: float = 0.5,
    outlier_share: float = 0.0,
    seed: int = 0,
) -> GeneratedScene:
    """One connected scene in a random world frame. `observations_per_camera` is a mean, with outliers.

    Under about six cameras, a high `outlier_share` has to overwrite inliers, and may leave too few.
    """
    if layout not in LAYOUTS:
        raise InputError(f"There is no layout {layout!r}. Choose from {', '.join(LAYOUTS)}.")
    if not 3 <= cameras <= MAX_PHOTOS:
        raise InputError(f"Cannot generate {cameras} cameras. Ask for 3 to {MAX_PHOTOS}.")
    if not MIN_OBSERVATIONS_PER_CAMERA <= observations_per_camera <= MAX_OBSERVATIONS // cameras:
        raise InputError(
            f"Cannot generate {observations_per_camera} observations per camera. "
            f"Ask for {MIN_OBSERVATIONS_PER_CAMERA} to {MAX_OBSERVATIONS // cameras}."
        )
    check_share(outlier_share)
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    inliers = max(observations_per_camera * (1 - outlier_share), MIN_OBSERVATIONS_PER_CAMERA)
    exact = _solvable_model(layout, cameras, inliers, rng)
    photo_set, tracks = exact.photo_set, exact.observations
    tracks = Tracks(tracks.image, tracks.track, tracks.xy + _noise(tracks, noise_px, rng))
    tracks, outlier = inject_outliers(tracks, photo_set, exact.poses, exact.points, outlier_share, rng)
    scale = float(log_uniform(rng, 0.3, 30))
    frame = Similarity(scale, from_quaternion(rng.normal(size=4)), rng.normal(0, 3 * scale, 3))
    truth = Model(photo_set, exact.poses, exact.points, tracks.take(~outlier)).transformed(frame)
    return GeneratedScene(TrackedScene(photo_set, tracks, None, outlier, np.ones(len(tracks), bool)), truth)


def _solvable_model(layout: Layout, cameras: int, per_camera: float, rng: Generator) -> Model:
    for _ in range(ATTEMPTS):
        site: Site = getattr(layouts, layout)(rng, cameras)
        photo_set, poses = _equip(site, rng)
        unevenness = rng.uniform(0.6, 1.1) if site.own_cameras else rng.uniform(0.05, 0.4)
        weights = np.exp(unevenness * np.clip(rng.normal(size=cameras), -2, 2))
        floor = min(per_camera, max(0.2 * per_camera, 80))
        budgets = np.rint(floor + (per_camera - floor) * weights / weights.mean()).astype(np.int64)
        observer = Observer(site, photo_set, poses, rng)
        tracks, points = observer.observe(budgets)
        # Among thousands of cameras a few are always weak. They get more tracks, which beats a new site.
        for _ in range(TOP_UPS):
            model = Model(photo_set, poses, points, tracks)
            weak = _weak_cameras(model, min(per_camera / 15, 15))
            if not weak.any():
                return model
            if weak.mean() > 0.3:
                break
            more, more_points = observer.observe(weak * round(per_camera))
            track = np.append(tracks.track, more.track + len(points))
            tracks = Tracks(np.append(tracks.image, more.image), track, np.vstack([tracks.xy, more.xy]))
            points = np.vstack([points, more_points])
    raise InputError(
        f"No {layout} of {cameras} cameras holds together. Ask for more observations per camera."
    )


def _equip(site: Site, rng: Generator) -> tuple[PhotoSet, Poses]:
    """Give the site's photographers cameras, and unsteady hands."""
    count = len(site.centres)
    cameras = []
    for half_width in site.half_width if site.own_cameras else site.half_width[:1]:
        size = PHOTO_SIZES[rng.integers(len(PHOTO_SIZES))]
        width, height = size[::-1] if rng.random() < 0.2 else size
        cameras.append(Camera.centred("PINHOLE", width, height, size[0] / 2 / half_width, "intrinsics"))
    photos = tuple(Photo(f"{index:05d}.jpg", index if site.own_cameras else 0) for index in range(count))
    shake = rng.normal(size=(count, 3)) * log_uniform(rng, 0.003, 0.06)
    shake[:, :2] *= np.minimum(site.half_width, 0.6)[:, None]
    if rng.random() < 0.15:  # Some photos are stored on their side.
        shake[:, 2] += (rng.random(count) < 0.2) * rng.choice([-np.pi / 2, np.pi / 2], count)
    poses = Poses.from_centres(from_rotation_vector(shake) @ site.rotation, site.centres)
    return PhotoSet(photos, tuple(cameras)), poses


def _weak_cameras(model: Model, min_shared: float) -> Bools:
    """Those that tracks with parallax and a third view do not tie firmly to the largest component."""
    tracks, count = model.observations, len(model.poses)
    rays = unit(model.points[tracks.track] - model.poses.centres[tracks.image])
    from_first = dot(rays, rays[starts_of(tracks.lengths)[tracks.track]])
    wide = np.bincount(tracks.track, from_first < np.cos(np.radians(MIN_PARALLAX_DEG))) > 0
    firm = tracks.take((wide & (tracks.lengths >= 3))[tracks.track])
    first, second = firm.row_pairs(3)
    pairs, shared = np.unique(firm.image[first] * count + firm.image[second], return_counts=True)
    component = _components(*np.divmod(pairs[shared >= min_shared], count), count)
    few = np.bincount(firm.image, minlength=count) < 2 * min_shared
    return few | (component != np.bincount(component).argmax())


def _components(first: Ints, second: Ints, count: int) -> Ints:
    """Connected components, found here to spare every caller the import of scipy."""
    label = np.arange(count)
    while (label[first] != label[second]).any():
        np.minimum.at(label, first, label[second])
        np.minimum.at(label, second, label[first])
        label = label[label]
    return label


def _noise(tracks: Tracks, noise_px: float, rng: Generator) -> Floats:
    """Heavy-tailed, as coarse keypoints are placed worse in every view. It never makes an outlier."""
    coarseness = rng.normal(0, 0.4, tracks.track_count)[tracks.track] + rng.normal(0, 0.3, len(tracks))
    noise = rng.normal(size=(len(tracks), 2)) * noise_px * np.exp(coarseness - 0.25)[:, None]
    most = 0.98 * OUTLIER_PX
    return unit(noise) * most * np.tanh(length(noise) / most)[:, None]
