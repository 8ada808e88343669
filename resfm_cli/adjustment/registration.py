"""Poses for some of a photo set's photos, and the points that they make of its tracks."""

from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.estimators.rigs import fit_rigs
from resfm_cli.estimators.triangulation import Triangulation, triangulate
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import Bools, Floats


@dataclass(frozen=True)
class Registration:
    photo_set: PhotoSet
    poses: Poses  # For every photo; meaningful where `placed`.
    placed: Bools

    @classmethod
    def of(cls, model: Model) -> "Registration":
        return cls(model.photo_set, model.poses, np.ones(len(model.poses), bool))

    def with_pose(self, image: int, rotation: Floats, translation: Floats) -> "Registration":
        is_new = np.arange(len(self.placed)) == image
        poses = Poses(rotation[None], translation[None]).where(is_new, self.poses)
        return replace(self, poses=poses, placed=self.placed | is_new)

    def triangulated(self, tracks: Tracks, max_error_px: float) -> tuple[Tracks, Triangulation]:
        """The tracks as the placed photos see them, and their points."""
        seen = tracks.take(tracks.in_long_tracks(self.placed[tracks.image], 2)).renumbered()[0]
        return seen, triangulate(self.photo_set, self.poses, seen, max_error_px)

    def with_points(self, tracks: Tracks, points: Floats, rows: Bools) -> Model:
        """A model of these observations that still lists every photo."""
        observations, kept = tracks.take(tracks.in_long_tracks(rows, 2)).renumbered()
        return Model(self.photo_set, self.poses, points[kept], observations)

    def adjusted(self, tracks: Tracks, points: Floats, rows: Bools, solve: BundleOptions) -> "Registration":
        model = adjust_bundle(self.with_points(tracks, points, rows & self.placed[tracks.image]), solve).model
        return replace(self, photo_set=model.photo_set, poses=model.poses)

    def with_whole_frames(self, tracks: Tracks) -> "Registration":
        """A rig places every photo of an instant at which one of its photos is placed."""
        if not self.photo_set.has_rig:
            return self
        weight = np.bincount(tracks.image, minlength=len(self.placed)) * self.placed
        rigs = fit_rigs(self.photo_set, self.poses, weight)
        return Registration(
            self.photo_set, rigs.cam_from_world.where(rigs.posed, self.poses), self.placed | rigs.posed
        )

    def model(self, tracks: Tracks, points: Floats, rows: Bools) -> Model:
        """The finished model, which lists the placed photos alone."""
        images = np.flatnonzero(self.placed)
        whole = self.with_points(tracks, points, rows & self.placed[tracks.image])
        observations = whole.observations.among(images, len(self.photo_set))[0]
        return Model(self.photo_set.subset(images), self.poses.take(images), whole.points, observations)
