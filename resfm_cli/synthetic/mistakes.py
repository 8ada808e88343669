"""The ways in which a matcher adds wrong observations to tracks."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from resfm_cli.scene.model import Model
from resfm_cli.synthetic.geometry import log_uniform
from resfm_cli.util.arrays import Floats, Ints, length, ranges, starts_of, unit


class Proposals(NamedTuple):
    """Observations that may be out of frame, or in a photo that their track already has."""

    track: Ints
    image: Ints
    xy: Floats


class Mistakes:
    """Each public method proposes about `count` wrong observations of one kind."""

    def __init__(self, model: Model, rng: Generator) -> None:
        self.model, self.tracks, self.rng = model, model.observations, rng
        photo_set = model.photo_set
        self.size = np.array([(camera.width, camera.height) for camera in photo_set.cameras])[
            photo_set.camera_index
        ]
        self.by_photo = np.argsort(self.tracks.image, kind="stable")
        self.photo_counts = np.bincount(self.tracks.image, minlength=len(photo_set))
        self.photo_starts, self.track_starts = starts_of(self.photo_counts), starts_of(self.tracks.lengths)

    def wrong_links(self, count: int) -> Proposals:
        """A keypoint on the epipolar line of a neighbouring view, which two-view checks let through."""
        rows = self._rows(count)
        return self._seen(rows, self._neighbours(rows), self._along_rays(rows))

    def merged_tracks(self, count: int) -> Proposals:
        """Several views of another point, joined to a longer track by one wrong link."""
        rows = self._rows(count // 2)
        rows = rows[self.tracks.lengths[self.tracks.track[rows]] >= 3]
        views = self.rng.integers(2, np.minimum(self.tracks.lengths[self.tracks.track[rows]], 7))
        impostors = np.repeat(self._along_rays(rows), views, axis=0)
        rows = np.repeat(rows, views)
        return self._seen(rows, self._neighbours(rows), impostors)

    def repeated_structure(self, count: int) -> Proposals:
        """A patch of points taken for a shifted copy of itself, in a run of photos."""
        tracks, poses, rng = self.tracks, self.model.poses, self.rng
        seeds = self._rows(1 + int(count * 4 * len(poses) / len(tracks)))
        photo = tracks.image[seeds]
        patch = np.repeat(np.arange(len(seeds)), self.photo_counts[photo])
        rows = self.by_photo[ranges(self.photo_starts[photo], self.photo_counts[photo])]
        radius = rng.uniform(0.08, 0.25, len(seeds)) * self.size[photo].max(axis=1)
        inside = length(tracks.xy[rows] - tracks.xy[seeds[patch]]) < radius[patch]
        patch, rows = patch[inside], rows[inside]
        run = self._neighbours(np.repeat(seeds, 3)).reshape(-1, 3)
        # A shift along the baseline keeps every link on its epipolar line, so that is the kind that survives.
        depth = length(self.model.points[tracks.track[seeds]] - poses.centres[photo])
        period = depth * radius / self.model.photo_set.focal_px[photo] * rng.uniform(0.2, 1.5, len(seeds))
        shift = unit(poses.centres[run[:, 0]] - poses.centres[photo])
        shift *= (period * rng.choice([-1, 1], len(seeds)))[:, None]
        member, step = np.nonzero(np.arange(3) < rng.integers(1, 4, len(seeds))[patch, None])
        patch, rows = patch[member], rows[member]
        return self._seen(rows, run[patch, step], self.model.points[tracks.track[rows]] + shift[patch])

    def near_misses(self, count: int) -> Proposals:
        """A keypoint 5 to 30 px from the right one."""
        rows = self._rows(count)
        right = self._seen(rows, self._neighbours(rows), self.model.points[self.tracks.track[rows]])
        miss = unit(self.rng.normal(size=(count, 2))) * log_uniform(self.rng, 5, 30, count)[:, None]
        return right._replace(xy=right.xy + miss)

    def strays(self, count: int) -> Proposals:
        """A keypoint anywhere in a neighbouring photo."""
        rows = self._rows(count)
        image = self._neighbours(rows)
        return Proposals(self.tracks.track[rows], image, self.rng.random((count, 2)) * self.size[image])

    def _rows(self, count: int) -> Ints:
        return self.rng.integers(0, len(self.tracks), count)

    def _neighbours(self, rows: Ints) -> Ints:
        """For each row, a photo that shares tracks with its photo, or with one that does."""
        near = self._hop(self.tracks.image[rows])
        return np.where(self.rng.random(len(rows)) < 0.5, near, self._hop(near))

    def _hop(self, image: Ints) -> Ints:
        rows = self.by_photo[self.photo_starts[image] + self.rng.integers(self.photo_counts[image])]
        track = self.tracks.track[rows]
        start, views = self.track_starts[track], self.tracks.lengths[track]
        return self.tracks.image[start + (rows - start + self.rng.integers(1, np.maximum(views, 2))) % views]

    def _along_rays(self, rows: Ints) -> Floats:
        """Points that these rows' photos cannot tell from the true ones."""
        centres = self.model.poses.centres[self.tracks.image[rows]]
        stretch = np.exp(log_uniform(self.rng, 0.04, 1.2, len(rows)) * self.rng.choice([-1, 1], len(rows)))
        return centres + (self.model.points[self.tracks.track[rows]] - centres) * stretch[:, None]

    def _seen(self, rows: Ints, image: Ints, points: Floats) -> Proposals:
        xy = self.model.photo_set.project(image, self.model.poses.to_camera(image, points))
        return Proposals(self.tracks.track[rows], image, xy + self.rng.normal(0, 0.5, xy.shape))
