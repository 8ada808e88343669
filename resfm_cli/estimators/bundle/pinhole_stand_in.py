"""Rare camera models, for the solvers that know only the usual ones."""

from dataclasses import replace

import numpy as np

from resfm_cli.estimators.bundle.projection import is_covered
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model


def as_pinholes(model: Model) -> Model:
    """A rare camera model stands in as a pinhole, with the observations undistorted."""
    photo_set, tracks = model.photo_set, model.observations
    if all(map(is_covered, photo_set.cameras)):
        return model
    pinholes = photo_set.with_cameras(
        [
            each
            if is_covered(each)
            else Camera.centred(
                "SIMPLE_RADIAL", each.width, each.height, each.focal_px, each.focal_source, each.lens
            )
            for each in photo_set.cameras
        ]
    )
    xy = np.nan_to_num(pinholes.project(tracks.image, photo_set.rays(tracks.image, tracks.xy)))
    return replace(model, photo_set=pinholes, observations=replace(tracks, xy=xy))
