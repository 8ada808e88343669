"""Poses for some of an album's photos, and the points that they make of its tracks."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.adjustment.bundle import Solve, adjust_bundle
from resfm_cli.scene.arrays import Bools, Floats
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Album
from resfm_cli.scene.poses import Poses
from resfm_cli.scene.tracks import Tracks
from resfm_cli.scene.triangulation import Triangulation, triangulate


@dataclass(frozen=True)
class Placement:
    album: Album
    poses: Poses  # For every photo; meaningful where `placed`.
    placed: Bools

    def triangulated(self, tracks: Tracks, max_error_px: float) -> tuple[Tracks, Triangulation]:
        """The tracks as the placed photos see them, and their points."""
        seen = tracks.take(tracks.in_long_tracks(self.placed[tracks.image], 2)).renumbered()[0]
        return seen, triangulate(self.album, self.poses, seen, max_error_px)

    def with_points(self, tracks: Tracks, points: Floats, rows: Bools) -> Model:
        """A model of these observations that still lists every photo."""
        observations, kept = tracks.take(tracks.in_long_tracks(rows, 2)).renumbered()
        return Model(self.album, self.poses, points[kept], observations)

    def adjusted(self, tracks: Tracks, points: Floats, rows: Bools, solve: Solve) -> "Placement":
        model = adjust_bundle(self.with_points(tracks, points, rows & self.placed[tracks.image]), solve)
        return replace(self, album=model.album, poses=model.poses)

    def model(self, tracks: Tracks, points: Floats, rows: Bools) -> Model:
        """The finished model, which lists the placed photos alone."""
        images = np.flatnonzero(self.placed)
        whole = self.with_points(tracks, points, rows & self.placed[tracks.image])
        observations = whole.observations.among(images, len(self.album))[0]
        return Model(self.album.subset(images), self.poses.take(images), whole.points, observations)
