"""The reduced camera system: a banded symmetric matrix with a dense border, and its Cholesky factor.

    ⎡B  Cᵀ⎤   ⎡L  0⎤ ⎡Lᵀ Y ⎤
    ⎣C  D ⎦ = ⎣Yᵀ M⎦ ⎣0  Mᵀ⎦    with B = L·Lᵀ, Y = L⁻¹·Cᵀ and D − Yᵀ·Y = M·Mᵀ

A small system is all border.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from resfm_cli.estimators.bundle.unknowns import HELD, Unknowns
from resfm_cli.util.arrays import Floats, Ints

_MOST_OPERATIONS = 1e10  # About a third of a second.


def is_worth_factorising(unknowns: Unknowns, pairs: Ints) -> bool:
    """Not when the band is wide, as on a large grid of photos or where all see one thing."""
    own = (unknowns.of_photo != HELD) & (unknowns.of_photo < unknowns.banded)
    low = np.where(own, unknowns.of_photo, unknowns.banded).min(axis=1)
    high = np.where(own, unknowns.of_photo, 0).max(axis=1)
    width = (high[pairs] - low[pairs[:, ::-1]]).max(initial=0)
    return bool(unknowns.banded * float(width) ** 2 <= _MOST_OPERATIONS)


class Pattern:
    """Where the entries of the blocks between these pairs of photos are stored."""

    def __init__(self, unknowns: Unknowns, pairs: Ints) -> None:
        """`pairs` begins with each photo paired with itself, in order."""
        rows, columns = unknowns.of_photo[pairs[:, 0], :, None], unknowns.of_photo[pairs[:, 1], None, :]
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        self._count, self._banded, self._photos = unknowns.count, unknowns.banded, len(unknowns.of_photo)
        in_band = high < self._banded
        self._width = int((high - low)[in_band & (low != HELD)].max(initial=0)) + 1
        self._band_size = self._width * self._banded
        self._size = self._band_size + (self._count - self._banded) * self._count
        in_border = self._band_size + (high - self._banded) * self._count + low
        place = np.where(in_band, low * self._width + high - low, in_border)
        self._place = np.where(low == HELD, self._size, place).ravel()
        border = np.arange(self._count - self._banded)
        self._diagonal = np.append(
            np.arange(self._banded) * self._width, self._band_size + border * (self._count + 1) + self._banded
        )

    def factorised(self, blocks: Floats, diagonal: Floats, damping: float) -> "Factor":
        """The sum of the blocks and the diagonal, damped in Marquardt's way. May raise LinAlgError."""
        if not self._count:
            return Factor(*np.zeros((3, 0, 0)))
        halved = blocks.copy()
        halved[: self._photos] /= 2  # Both triangles of these fall on the lower one.
        stored = np.bincount(self._place, halved.ravel(), self._size + 1)
        total = 2 * stored[self._diagonal] + diagonal
        stored[self._diagonal] = total * (1 + damping) + 1e-15 * np.median(total) + 1e-30
        band = stored[: self._band_size].reshape(-1, self._width).T
        border = stored[self._band_size : self._size].reshape(-1, self._count)
        coupling, corner = border[:, : self._banded].T, border[:, self._banded :]
        if self._banded:
            band = scipy.linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
            coupling = _through_band(band, coupling, "N")
            corner = corner - coupling.T @ coupling
        return Factor(band, coupling, scipy.linalg.cholesky(corner, lower=True, check_finite=False))


@dataclass(frozen=True)
class Factor:
    band: Floats
    coupling: Floats
    corner: Floats

    def solve(self, sides: Floats, _tolerance: float = 0.0) -> Floats:
        """For each column of `sides`, exactly."""
        banded = len(self.coupling)
        top = _through_band(self.band, sides[:banded], "N")
        return self.correlated(
            np.vstack([top, self._through_corner(sides[banded:] - self.coupling.T @ top, "N")])
        )

    def correlated(self, noise: Floats) -> Floats:
        """Turns white noise into noise whose covariance is the matrix's inverse."""
        banded = len(self.coupling)
        bottom = self._through_corner(noise[banded:], "T")
        return np.vstack([_through_band(self.band, noise[:banded] - self.coupling @ bottom, "T"), bottom])

    def _through_corner(self, sides: Floats, transposed: str) -> Floats:
        if not len(sides):
            return sides
        return scipy.linalg.solve_triangular(self.corner, sides, transposed, lower=True, check_finite=False)


def _through_band(band: Floats, sides: Floats, transposed: str) -> Floats:
    return scipy.linalg.lapack.dtbtrs(band, sides, uplo="L", trans=transposed)[0] if sides.size else sides
