"""The derivatives of a correlation that has next to no noise, from an interpolating spline."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from hpccg.core.arrays import Array

DEGREE = 7  # C″ is then of sixth order in the interval


class Spline(NamedTuple):
    """How the spline is drawn."""

    #: No white noise acts on V.
    is_smooth: bool
    #: The spline runs on through t = 0, by C(−t) = C(t)ᵀ.
    is_mirrored: bool
    degree: int = DEGREE

    def curves(self, time: Array, correlation: Array) -> tuple[Array, Array, Array]:
        """Return C, C′ and C″, each of shape (time, alpha, beta)."""
        before = slice(None, 0, -1) if self.is_mirrored else slice(0)
        values = np.concatenate([correlation[before].swapaxes(1, 2), correlation])
        spline = make_interp_spline(np.append(-time[before], time), values, self.degree)
        return correlation, spline(time, 1), spline(time, 2)
