"""Lags pooled on a grid that thins logarithmically.

The double sum of a sequence h is G(τ) = Σₙ (τ − n) hₙ over n < τ. If h is a velocity correlation
with its lag 0 halved, G is the mean square displacement over 2Δ². The rows are the second divided
differences of G, averaged over bins. So they are h itself at first, and later its means under
smooth windows, which let in none of the fast noise that would leak through a box.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpccg.core.arrays import Array, Complex

BIN_WIDTH = 0.05  # as a share of the lag
#: ντ up to which the bins resolve an oscillation: the first zero of their window.
RESOLVED_PHASE = 2 * np.pi / BIN_WIDTH


@dataclass(frozen=True)
class LagBins:
    """The rows of `count` lags from 0 on, and then of the `long` lags, where only G is known."""

    count: int
    long: tuple[int, ...] = ()

    @cached_property
    def _edges(self) -> Array:
        edges = [1]
        while edges[-1] <= self.count:
            width = max(int(BIN_WIDTH * edges[-1]), 1)
            is_last = edges[-1] + 2 * width > self.count + 1
            edges.append(self.count + 1 if is_last else edges[-1] + width)
        return np.array(edges)

    @cached_property
    def widths(self) -> Array:
        """The number of values of G that each row adds."""
        return np.append(np.diff(self._edges), np.ones(len(self.long)))

    @cached_property
    def lags(self) -> Array:
        """The mean τ of those values."""
        return np.append(self._edges[:-1], self.long) + (self.widths - 1) / 2

    @cached_property
    def differences(self) -> Array:
        """The matrix from G at `lags` to the rows. G(−1) and G(0) are 0."""
        knots = np.append([-1, 0], self.lags)
        slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
        return np.asarray(2 * np.diff(slopes, axis=0) / (knots[2:] - knots[:-2])[:, None])[:, 2:]

    def rows(self, sequence: Array, long_sums: Array | None = None) -> Array:
        """Return the rows of h and of G at the long lags, which both run along the first axis."""
        sums = sequence.cumsum(axis=0).cumsum(axis=0)
        long_sums = sums[:0] if long_sums is None else long_sums
        means = (np.add.reduceat(sums, self._edges[:-1] - 1).T / np.diff(self._edges)).T
        return np.tensordot(self.differences, np.concatenate([means, long_sums]), 1)

    def geometric(self, exponents: Complex, coherence: Array | float = 1.0) -> Complex:
        """Return the rows of hₙ = zⁿ with z = exp(λ), shape (row, exponent).

        G(τ) = z (z^τ − 1)/(z − 1)² − τ/(z − 1). The term z^τ is scaled by `coherence`.
        """
        fall, widths = np.expm1(exponents), self.widths[:, None]
        box = np.expm1(widths * exponents) / (widths * fall)
        change = np.expm1((self.lags[:, None] - (widths - 1) / 2) * exponents) * box + (box - 1)
        change = change * coherence + (coherence - 1)
        return self.differences @ ((1 + fall) * change / fall**2 - self.lags[:, None] / fall)

    def independent(self, variances: Array) -> Array:
        """Return the rows' covariance if each hₙ has noise of its own, of these variances. G at the
        long lags is measured apart from h, and does not share in it."""
        # The sum over bins is taken at every lag of a short sequence, and else at a sample of them.
        lags = np.unique(np.rint(np.geomspace(1, self.count, 40 * len(self.lags))) - 1)
        ahead = (self.lags + (self.widths - 1) / 2)[:, None] - lags
        behind = ahead - self.widths[:, None]
        ramps = [x.clip(min=0) * (x + 1) / (2 * self.widths[:, None]) for x in (ahead, behind)]
        dense = len(self._edges) - 1
        windows = self.differences[:, :dense] @ (ramps[0] - ramps[1])[:dense]
        return np.asarray(windows * (np.gradient(lags) * variances[lags.astype(int)]) @ windows.T)
