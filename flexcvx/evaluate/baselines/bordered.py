"""The equations A diag(weights) A' y = b, where A without its few long rows makes a thin band."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from flexcvx.checks import Floats

_LONG = 16  # entries, from which a row goes to the border
_WIDEST_BAND, _WIDEST_BORDER = 40, 300
_RIDGE = 1e-14, 1e-12  # relative and absolute, for rows that depend on each other


class Bordered:
    """A Cholesky factor of the band, and one of what the band leaves of the border."""

    def __init__(self, matrix: sp.csc_array) -> None:
        self.matrix, self.transposed = sp.csr_array(matrix), sp.csr_array(matrix.T)
        is_long = np.diff(self.matrix.indptr) >= _LONG
        chains, border = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        counts = np.diff(self.transposed.indptr)
        self.is_thin = bool(
            chains.size and 0 < len(border) <= _WIDEST_BORDER and counts.max() <= _WIDEST_BAND
        )
        if not self.is_thin:
            return
        pattern = abs(self.matrix[chains])
        chains = chains[reverse_cuthill_mckee(sp.csr_matrix(pattern @ pattern.T), True)]
        self._order, self._split = np.r_[chains, border], len(chains)

        # Each pair of entries in a column adds to one cell of the lower triangle.
        row, starts = np.argsort(self._order)[self.transposed.indices], self.transposed.indptr
        column = np.repeat(np.arange(len(counts)), counts)
        first = np.repeat(np.arange(len(row)), counts[column])
        second = starts[column[first]] + np.arange(len(first)) - np.searchsorted(first, first)
        first, second = (entry[row[first] >= row[second]] for entry in (first, second))
        low, high, in_band = row[first], row[second], row[first] < self._split
        self._band = int((low - high)[in_band].max(initial=0)) + 1
        self.is_thin = self._band <= _WIDEST_BAND
        # The band, then the border's cells beside it, then those in the corner.
        split, width = self._split, len(border)
        self._ends = np.cumsum([split * self._band, split * width, width**2])
        beside = self._ends[0] + (low - split) * split + high
        corner = self._ends[1] + (low - split) * width + high - split
        outside = np.where(high < split, beside, corner)
        self._cell = np.where(in_band, high * self._band + low - high, outside)
        self._column = column[first]
        self._product = self.transposed.data[first] * self.transposed.data[second]

    def factorise(self, weights: Floats) -> bool:
        """Say whether it worked."""
        cells = np.bincount(self._cell, self._product * weights[self._column], self._ends[-1])
        band, beside, corner = np.split(cells, self._ends[:-1])
        band, beside = band.reshape(self._split, -1).T, beside.reshape(-1, self._split).T
        corner = corner.reshape(beside.shape[1], -1)
        for diagonal in (band[0], corner.reshape(-1)[:: len(corner) + 1]):
            diagonal += _RIDGE[0] * diagonal + _RIDGE[1]
        self._chains, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return False
        self._beside, _ = lapack.dtbtrs(self._chains, beside, uplo="L", overwrite_b=1)
        self._corner, failed = lapack.dpotrf(corner - self._beside.T @ self._beside, lower=1)
        return not failed

    def solve(self, right: Floats) -> Floats:
        right, found = right[self._order], np.empty(len(right))
        half, _ = lapack.dtbtrs(self._chains, right[: self._split], uplo="L")
        border, _ = lapack.dpotrs(self._corner, right[self._split :] - half @ self._beside, lower=1)
        chains, _ = lapack.dtbtrs(self._chains, half - self._beside @ border, uplo="L", trans="T")
        found[self._order] = np.concatenate([chains, border])
        return found
