"""Visual odometry on corners: grow a model along a sequence, with as few as four points in a photo.

So few cannot outvote a wrong link, so a pose is also judged by the model's other points: where it projects
them, there should be corners. Those found so make tracks far longer than the flow alone can.
"""

from itertools import combinations

import numpy as np
import poselib

from resfm_cli.adjustment.registration import Registration
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.relative_pose import pose_from_rays
from resfm_cli.geometry.poses import Poses, angle_deg
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats, Ints, length, rank_within, starts_of

# Generous, since the far corner of a box, which fits a rough pose worst, holds it best.
_TOLERANCE = 0.011  # Of the long side.
_KEPT_WITHIN, _LOSS_SCALE = 2.5, 0.1  # In tolerances.
_LEAST_POINTS = 4
_MIN_ANGLE_DEG, _MAX_STEP_DEG = 3.0, 30.0
_TRIPLES = 100
_WELL_KNOWN_VIEWS, _MOST_WITNESSES = 4, 60
_GROWTH = 1.025  # The model is adjusted whenever it has grown by this factor.
_MIN_START_TRACKS, _MAX_START_SPAN = 7, 12


def start_windows(links: Matches) -> list[tuple[int, int]]:
    """Stretches to start from, the best first: many corners last through them, and move unevenly."""
    following, scored = {pair.first: pair.keypoints for pair in links.pairs}, []
    for first, xy in enumerate(links.keypoints):
        begun = now = np.arange(len(xy))
        for last in range(first + 1, first + _MAX_START_SPAN):
            step = following.get(last - 1, np.zeros((0, 2), np.int64))
            _, kept, rows = np.intersect1d(now, step[:, 0], return_indices=True)
            begun, now = begun[kept], step[rows, 1]
            if len(now) < _MIN_START_TRACKS:
                break
            terms, there = np.column_stack([xy[begun], np.ones(len(now))]), links.keypoints[last][now]
            parallax = np.median(length(terms @ np.linalg.lstsq(terms, there, rcond=None)[0] - there))
            scored += [(-(len(now) - 5) * np.sqrt(parallax * (last - first - 1)), first, last)]
    ranked = [(first, last) for score, first, last in sorted(scored) if score]
    chosen: list[tuple[int, int]] = []
    for first, last in ranked:
        if all(first >= end or last <= start for start, end in chosen):
            chosen.append((first, last))
    for first, last in ranked:  # A short sequence has few that lie apart.
        if all(first != start and last != end for start, end in chosen):
            chosen.append((first, last))
    return chosen


class Odometry:
    def __init__(self, photo_set: PhotoSet, links: Matches, seed: int) -> None:
        size, counts = len(photo_set), np.array([len(xy) for xy in links.keypoints])
        self.registration = Registration(photo_set, Poses.identity(size), np.zeros(size, bool))
        self._image, self._xy = np.arange(size).repeat(counts), np.vstack(links.keypoints).astype(np.float64)
        self._track = np.arange(len(self._xy))  # Of each corner.
        self._points = np.full((len(self._xy), 3), np.nan)  # Of each track.
        self._views = np.zeros(len(self._xy), np.int64)
        offset = starts_of(counts)
        self._links = {pair[:2]: pair.keypoints + offset[list(pair[:2])] for pair in links.pairs}
        self._links |= {pair[::-1]: rows[:, ::-1] for pair, rows in self._links.items()}
        self._limit_px = _TOLERANCE * photo_set.cameras[0].long_side
        self._adjusted_at = 0
        self._rng, self._seed = np.random.default_rng(seed), seed

    def run(self, first: int, last: int) -> bool:
        """Start from this stretch, and go both ways for as long as photos can be placed."""
        if not self._start(first, last):
            return False
        while True:
            forward, backward = self._extend(last, last + 1), self._extend(first, first - 1)
            first, last = first - backward, last + forward
            if not (forward or backward):
                break
        for _ in range(3):
            for image in np.flatnonzero(self.registration.placed).tolist():
                self._claim_corners(image)
            self._adjust(iterations=30)
        return True

    def tracks(self) -> Tracks:
        return self._tracks()[0]

    def _tracks(self) -> tuple[Tracks, Ints]:
        """As the placed photos see them, and the number that each has here."""
        rows = np.flatnonzero(self.registration.placed[self._image])
        rows = rows[np.argsort(self._track[rows], kind="stable")]
        tracks = Tracks(self._image[rows], self._track[rows], self._xy[rows])
        return tracks.take(tracks.in_long_tracks(np.ones(len(rows), bool), 2)).renumbered()

    def _start(self, first: int, last: int) -> bool:
        for image in range(first, last):
            before, after = self._links[image, image + 1].T
            self._track[after] = self._track[before]
        ends = [np.flatnonzero(self._image == image) for image in (first, last)]
        _, here, there = np.intersect1d(self._track[ends[0]], self._track[ends[1]], return_indices=True)
        camera = self.registration.photo_set.cameras[0]
        rays = camera.rays(self._xy[ends[0][here]]), camera.rays(self._xy[ends[1][there]])
        pose = pose_from_rays(*rays, self._limit_px / 4 / camera.focal_px, self._seed)
        if pose is None:
            return False
        self.registration = self.registration.with_pose(first, np.eye(3), np.zeros(3)).with_pose(last, *pose)
        self._triangulate(min_views=2, min_angle_deg=1)
        for image in range(first + 1, last):
            rows = np.flatnonzero(self._image == image)
            if not self._register(image, rows, self._track[rows], image - 1):
                return False
        self._adjust(iterations=30)
        return True

    def _extend(self, source: int, image: int) -> bool:
        if (source, image) not in self._links:
            return False
        before, after = self._links[source, image].T
        tracks = self._track[before]
        if not self._register(image, after, tracks, source):
            return False
        astray = (
            length(self._projected(image, self._points[tracks]) - self._xy[after])
            > _KEPT_WITHIN * self._limit_px
        )
        self._track[after[~astray]] = tracks[~astray]
        self._claim_corners(image)
        if self.registration.placed.sum() >= _GROWTH * self._adjusted_at:
            self._adjust(iterations=6)
        else:
            self._triangulate()
        return True

    def _register(self, image: int, corners: Ints, tracks: Ints, neighbour: int) -> bool:
        """P3P on triples of linked corners. The pose that brings most points onto corners wins."""
        from scipy.spatial import cKDTree

        known = np.isfinite(self._points[tracks, 0])
        xy, points = self._xy[corners[known]], self._points[tracks[known]]
        camera = self.registration.photo_set.cameras[0]
        rays = camera.rays(xy)
        triples = (
            np.array([*combinations(range(len(xy)), 3)])
            if len(xy) < 10
            else self._rng.random((_TRIPLES, len(xy))).argsort(axis=1)[:, :3]
        )
        poses = [pose.Rt for triple in triples for pose in poselib.p3p(rays[triple], points[triple])]
        if not poses:
            return False
        matrices = np.array(poses)
        step_deg = angle_deg(matrices[:, :, :3] @ self.registration.poses.rotation[neighbour].T)
        matrices, step_deg = matrices[step_deg < _MAX_STEP_DEG], step_deg[step_deg < _MAX_STEP_DEG]
        if not len(matrices):
            return False
        others = np.setdiff1d(np.flatnonzero(self._views >= _WELL_KNOWN_VIEWS), tracks[known])
        others = self._points[others[np.argsort(-self._views[others], kind="stable")[:_MOST_WITNESSES]]]
        free = self._xy[self._image == image]
        seen = np.vstack([points, others]) @ matrices[:, :, :3].swapaxes(1, 2) + matrices[:, None, :, 3]
        pixels = np.nan_to_num(camera.project(seen.reshape(-1, 3)), nan=1e9).reshape(len(seen), -1, 2)
        errors = length(pixels[:, : len(xy)] - xy) / self._limit_px
        misses = cKDTree(free).query(pixels[:, len(xy) :])[0] / self._limit_px
        merit = (1 - errors**2).clip(0).sum(axis=1) + 0.5 * (1 - misses**2).clip(0).sum(axis=1)
        best = np.argmax(merit - step_deg / _MAX_STEP_DEG)
        if np.count_nonzero(errors[best] < 1) + np.count_nonzero(misses[best] < 1) < _LEAST_POINTS:
            return False
        self.registration = self.registration.with_pose(image, matrices[best, :, :3], matrices[best, :, 3])
        return True

    def _claim_corners(self, image: int) -> None:
        """Give each well-known point the corner that it projects onto, unless a longer track has that."""
        corners = np.flatnonzero(self._image == image)
        tracks = np.setdiff1d(np.flatnonzero(self._views >= _WELL_KNOWN_VIEWS), self._track[corners])
        if not len(tracks):
            return
        pixels = np.nan_to_num(self._projected(image, self._points[tracks]), nan=1e9)
        distance = length(pixels[:, None] - self._xy[corners])
        corner = corners[distance.argmin(axis=1)]
        claims = (distance.min(axis=1) < self._limit_px) & (
            self._views[tracks] > self._views[self._track[corner]]
        )
        tracks, corner = tracks[claims], corner[claims]
        first = rank_within(corner, -self._views[tracks]) == 0
        self._track[corner[first]] = tracks[first]

    def _adjust(self, iterations: int) -> None:
        seen, points, rows = self._triangulate(2, _MIN_ANGLE_DEG / 2, _KEPT_WITHIN)
        options = BundleOptions(
            loss_scale_px=_LOSS_SCALE * self._limit_px,
            iterations=iterations,
            intrinsics="focal" if self.registration.placed.sum() > 5 else "none",
        )
        self.registration = self.registration.adjusted(seen, points, rows, options)
        self._adjusted_at = self.registration.placed.sum()
        self._triangulate()

    def _triangulate(
        self, min_views: int = 3, min_angle_deg: float = _MIN_ANGLE_DEG, within: float = 1
    ) -> tuple[Tracks, Floats, Bools]:
        tracks, numbers = self._tracks()
        limit_px = within * self._limit_px / self.registration.photo_set.pixel_scale[0]
        seen, structure = self.registration.triangulated(tracks, limit_px)
        views = np.bincount(seen.track, structure.inlier, len(numbers)).astype(np.int64)
        sound = (views >= min_views) & (structure.angle_deg > min_angle_deg)
        self._points[:], self._views[:] = np.nan, 0
        self._points[numbers[sound]], self._views[numbers[sound]] = structure.points[sound], views[sound]
        return seen, structure.points, structure.inlier & sound[seen.track]

    def _projected(self, image: int, points: Floats) -> Floats:
        poses = self.registration.poses
        in_camera = points @ poses.rotation[image].T + poses.translation[image]
        return self.registration.photo_set.cameras[0].project(in_camera)
