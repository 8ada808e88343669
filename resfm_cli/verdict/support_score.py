"""The evidence for a model that one bent to fit a wrong lens cannot fake."""

import numpy as np

from resfm_cli.scene.model import Model

_CLOSE_PX = 0.7


def three_view_support(model: Model) -> float:
    """The equations that points of three views or more satisfy closely, beyond those that fix the point.

    Any lens fits two views nearly as well as the right one, so they do not count.
    """
    tracks = model.observations
    views = tracks.lengths[tracks.track]
    closeness = 1 / (1 + (model.errors_px / (_CLOSE_PX * model.photo_set.pixel_scale[tracks.image])) ** 2)
    return float(np.sum(closeness * np.where(views >= 3, 2 - 3 / views, 0)))
