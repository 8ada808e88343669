"""Points on a site's surfaces, and the photos in which a matcher would find each."""

import numpy as np
from numpy.random import Generator

from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.geometry import Relief, log_uniform
from resfm_cli.synthetic.layouts import Site
from resfm_cli.util.arrays import Floats, Ints, dot, length, unit

# A track stays among this many photos round its first, which keeps the cost linear in the cameras.
NEIGHBOURS = 40
MAX_SCALE_RATIO = 4.0
BORDER_PX = 4.0  # Noise must not push a keypoint out of its photo.


class Observer:
    """Starts tracks in one photo at a time and follows them into the photos that resemble it."""

    def __init__(self, site: Site, photo_set: PhotoSet, poses: Poses, rng: Generator) -> None:
        self.site, self.poses, self.rng = site, poses, rng
        self.focal = photo_set.focal_px
        self.size = np.array([(camera.width, camera.height) for camera in photo_set.cameras])[
            photo_set.camera_index
        ]
        self.relief = Relief(rng, float(np.median(site.reach * site.half_width)) * rng.uniform(0.5, 2))
        self.relief_depth = log_uniform(rng, 0.01, 0.12)
        self.roughness = log_uniform(rng, 0.003, 0.04)
        self.clutter_share = rng.uniform(0, 0.15)
        self.distant_share = rng.uniform(0, 0.04) * (rng.random() < 0.6)
        self.clustered_share = rng.uniform(0.1, 0.8)
        self.min_cosine = np.cos(np.radians(rng.uniform(45, 70)))
        self.extra_views = rng.uniform(1.0, 3.0) * np.clip(len(poses) / 30, 1, 4) ** 0.3
        self.fickleness = rng.uniform(0.15, 0.5)  # How often a track skips the most similar photo.

    def observe(self, budgets: Ints) -> tuple[Tracks, Floats]:
        """Exact tracks and their points. The tracks that a photo starts hold about its budget of rows."""
        images, lengths, pixels, points = [], [], [], []
        for source in np.flatnonzero(budgets).tolist():
            photos, budget = self._neighbours(source), budgets[source]
            for attempt in range(4):
                candidates, normals = self._points(source, int(budget * (0.6 + attempt)) + 8)
                seen, xy = self._follow(photos, candidates, normals, source)
                views = seen.sum(axis=1)
                views[views < 2] = 0
                kept = np.flatnonzero((views > 0) & (np.cumsum(views) - views / 2 <= budget))
                row, column = np.nonzero(seen[kept])
                images.append(photos[column])
                pixels.append(xy[column, :, kept[row]])
                lengths.append(views[kept])
                points.append(candidates[kept])
                budget -= len(row)
                if budget < 0.05 * budgets[source] + 3:
                    break
        counts = np.concatenate(lengths)
        track = np.repeat(np.arange(len(counts)), counts)
        return Tracks(np.concatenate(images), track, np.concatenate(pixels)), np.concatenate(points)

    def _neighbours(self, source: int) -> Ints:
        """In order, the photos most like this one in subject, direction and scale, with itself."""
        if len(self.poses) <= NEIGHBOURS:
            return np.arange(len(self.poses))
        forward, reach = self.poses.rotation[:, 2], self.site.reach
        subjects, footprint = self.poses.centres + forward * reach[:, None], reach * self.site.half_width
        unlikeness = length(subjects - subjects[source]) / footprint[source]
        unlikeness += 2 * length(forward - forward[source]) + np.abs(np.log(footprint / footprint[source]))
        # In a dense capture the most similar photos have no baseline, so some others are let in.
        unlikeness *= self.rng.uniform(0.1, 1, len(reach)) ** 0.7
        return np.sort(np.argpartition(unlikeness, NEIGHBOURS)[:NEIGHBOURS])

    def _points(self, source: int, count: int) -> tuple[Floats, Floats]:
        """Up to `count` points behind keypoints of this photo, with their normals."""
        rng, reach, centre = self.rng, self.site.reach[source], self.poses.centres[source]
        spots = rng.random((count, 2))
        patches = spots[rng.integers(0, 8, count)] + rng.normal(0, 0.07, (count, 2))
        spots = np.where(rng.random((count, 1)) < self.clustered_share, patches % 1, spots)
        on_plane = (spots - 0.5) * self.size[source] / self.focal[source]
        rays = unit(on_plane @ self.poses.rotation[source, :2] + self.poses.rotation[source, 2])
        distance, normals = self.site.cast(np.full(count, source), rays)
        kind = rng.random(count)
        missed = distance > 6 * reach
        distant = kind < self.distant_share * np.where(missed, 3, 0.3)
        distance = np.where(missed, reach, distance)
        bumps = self.relief_depth * self.relief(centre + distance[:, None] * rays)
        bumps += self.roughness * rng.normal(size=count)
        bumps -= (kind > 1 - self.clutter_share) * rng.uniform(0, 0.6, count)
        distance = distance * np.exp(bumps * min(2 * self.site.half_width[source], 1))
        distance = np.where(distant, reach * log_uniform(rng, 4, 200, count), distance)
        # What is matched tends to face the camera more than the wall that it stands out from.
        normals = np.where(missed[:, None], 0, normals) - 0.5 * rays + rng.normal(0, 0.15, (count, 3))
        kept = distant | ~missed
        return (centre + distance[:, None] * rays)[kept], unit(normals[kept])

    def _follow(self, photos: Ints, points: Floats, normals: Floats, source: int) -> tuple[Floats, Floats]:
        """Which photos each point is found in (points, photos), and where (photos, 2, points)."""
        own = int(np.searchsorted(photos, source))
        centres, focal = self.poses.centres[photos], self.focal[photos, None]
        local = self.poses.rotation[photos] @ points.T + self.poses.translation[photos, :, None]
        depth = np.maximum(local[:, 2], 1e-9)
        offset, half = local[:, :2] * (focal / depth)[:, None], self.size[photos, :, None] / 2
        distance = np.sqrt(np.einsum("kin,kin->kn", local, local))
        back = (centres[own] - points) / distance[own, :, None]
        cosine = (centres @ back.T - dot(points, back)) / distance
        facing = (centres @ normals.T - dot(points, normals)) / distance
        zoom = np.log(focal / depth)
        zoom = np.abs(zoom - zoom[own])
        visible = (np.abs(offset) < half - BORDER_PX).all(axis=1) & (facing > 0.15)
        visible &= (cosine > self.min_cosine) & (zoom < np.log(MAX_SCALE_RATIO))
        # SIFT finds a point again most readily from a like direction and at a like scale.
        change = np.sqrt(np.maximum(2 - 2 * cosine, 0)) + 0.25 * zoom + 0.05
        change *= np.exp(self.fickleness * 3.5 * self.rng.random(change.shape))
        change[own] = 0
        change[~(visible & visible[own])] = np.inf
        extra = (self.rng.pareto(3.0, len(points)) * 2 * self.extra_views + 0.4).astype(np.int64)
        limit = np.sort(change.T)[np.arange(len(points)), np.minimum(1 + extra, len(photos) - 1)]
        return ((change <= limit) & np.isfinite(change)).T, offset + half
