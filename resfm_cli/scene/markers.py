"""Square fiducial markers, as photos show them."""

from typing import NamedTuple

from resfm_cli.util.arrays import Floats


class Sighting(NamedTuple):
    name: str  # The dictionary and the id.
    corners: Floats  # (4, 2) pixels of the black square, clockwise from the marker's own top left.
