"""A plane is seen through a homography, which poses can fit whatever the lens does.

Each photo of it leaves two equations for the lens, and the plane's own shape takes four (Triggs,
"Autocalibration from Planar Scenes", 1998). So a zoom or a wrong tag can bend a model and leave no misfit.
"""

import numpy as np

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import length, spaced_indices

_FLAT = 0.02  # Relief, as a share of the depth.
_OPEN_FOCAL = 0.027
_SPARE_EQUATIONS = 4


def flat_scene(model: Model, uncertainty: Uncertainty) -> Finding | None:
    photo_set = model.photo_set
    if any(photo.known_pose for photo in photo_set.photos):
        return None
    cameras = [photo_set.cameras[lens] for lens in np.unique(photo_set.lens_index)]
    untagged = np.array([not each.choice.prior_focal_px for each in photo_set.cameras])[
        photo_set.camera_index
    ]
    open_focal = np.mean(untagged & (uncertainty.focal > _OPEN_FOCAL)) >= 0.5
    terms = max(len(each.free_terms) for each in cameras)
    unchecked = terms and 2 * len(photo_set) - 4 - terms < _SPARE_EQUATIONS
    if not (open_focal or unchecked) or _relief(model) > _FLAT:
        return None
    message = (
        "The scene is flat, and the photos do not settle the lens. A wrong one, or a zoom, would not show."
    )
    remedy = "Add tilted views, use the files as the camera wrote them, or give --intrinsics or --focal."
    return Finding("doubtful", Reason("flat_scene", message, remedy))


def _relief(model: Model) -> float:
    seen = model.observations.take(spaced_indices(len(model.observations), 5000))
    points = model.points[seen.track]
    reach = length(points - np.median(points, axis=0))
    near = points[reach <= np.quantile(reach, 0.9)]
    thickness = np.sqrt(max(np.linalg.eigvalsh(np.cov(near.T))[0], 0))
    return float(thickness / np.median(length(points - model.poses.centres[seen.image])))
