"""The adjuster's projection, which is a formula for one row, applied to arrays."""

from typing import NamedTuple

import numpy as np

from resfm_cli.estimators.bundle.projection import TERMS, Projection, lens_table
from resfm_cli.jit.rows import for_each_row


class Projected(NamedTuple):
    xy: np.ndarray
    by_point: np.ndarray
    by_term: np.ndarray


def _formula(any_fisheye, *row):
    projection = Projection(any_fisheye, *row)
    return [projection.xy, projection.by_point(), [projection.by_term(name) for name in TERMS]]


def projected(terms, fisheye, camera, points, views=None):
    tables = [lens_table(terms, fisheye)[camera], points, *([views.view_from_cam] if views else [])]
    xy, *slopes = for_each_row(_formula, tables, [(2,), (2, 3), (len(TERMS), 2)], (bool(fisheye.any()),))
    return Projected(xy + (views.shift_px if views else 0), *slopes)
