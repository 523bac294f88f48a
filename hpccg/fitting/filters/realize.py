"""Starting values from linear algebra alone: Hankel realisation and spectral factorisation."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, adjoint, square_root
from hpccg.fitting.filters.samples import Samples, decay_lags, spread_lags


class Hankel:
    """The matrix X(tᵢ + tⱼ), whose rank is the number of exponentials in X.

    The times tᵢ need not be evenly spaced, so one small matrix sees both fast and slow modes.
    """

    def __init__(self, samples: Samples) -> None:
        curve = samples.values[0]
        self._dimension = curve.shape[1]
        # A longer shift lifts the change of an oversampled curve above its noise.
        shift = int(np.clip(decay_lags(curve, 0.1) // 2, 1, max(1, len(curve) // 8)))
        lags = spread_lags((len(curve) - shift + 1) // 2, max(30, 240 // self._dimension))
        size = len(lags) * self._dimension
        now, self._later = (
            curve[lags[:, None] + lags + offset].swapaxes(1, 2).reshape(size, size)
            for offset in (0, shift)
        )
        self._left, self._values, self._right = np.linalg.svd(now)
        self._shift, self._span = shift * samples.interval, samples.span

    @cached_property
    def rank(self) -> int:
        """The number of exponentials that stand out from rounding."""
        return int((self._values > 1e-10 * self._values[0]).sum())

    def system(self, order: int) -> StateSpace:
        """Return a sum of `order` decaying exponentials close to the curve."""
        if order > self.rank:
            raise np.linalg.LinAlgError("the curve holds fewer exponentials")
        root = np.sqrt(self._values[:order])
        left, right = self._left[:, :order], self._right[:order]
        step = adjoint(left) @ self._later @ adjoint(right) / np.outer(root, root)
        factors, modes = np.linalg.eig(step)
        rates = np.log(np.maximum(np.abs(factors), 1e-2)) + 0j
        # A negative real factor has no real logarithm; it becomes a plain decay.
        turning = np.iscomplexobj(step) | (factors.imag != 0)
        rates = (rates + 1j * np.angle(factors) * turning) / self._shift
        rates = -np.maximum(np.abs(rates.real), 0.3 / self._span) + 1j * rates.imag
        drift = (modes * rates) @ np.linalg.inv(modes)
        return StateSpace(
            drift if np.iscomplexobj(step) else drift.real,
            root[:, None] * right[:, : self._dimension],
            left[: self._dimension] * root,
        )


def spectral_factor(correlation: StateSpace, white: Array) -> StateSpace:
    """Return a filter whose output, with this white noise added, has nearly this correlation.

    The spectrum is lifted by a constant until it is positive.
    """
    levels = np.linalg.eigvalsh(_spectrum(correlation) + white)
    lift = 1.5 * max(0.0, -levels.min()) + 1e-6 * np.abs(levels).max()
    gain = kalman_gain(correlation, white + lift * np.eye(len(white)))
    return correlation._replace(inputs=gain)


def kalman_gain(correlation: StateSpace, white: Array) -> Array:
    """Return the inputs K for which H (s − A)⁻¹ K + √W has the correlation W δ(t) + H exp(At) G.

    K = (G − P H†) W^(−1/2), where the states' covariance P solves A P + P A† + K K† = 0. This
    Riccati equation has a solution if the spectrum is positive.
    """
    drift, inputs, outputs = correlation
    solution = solve_continuous_are(
        adjoint(drift), adjoint(outputs), np.zeros(drift.shape), white, s=inputs
    )
    return np.asarray((inputs + solution @ adjoint(outputs)) @ np.linalg.inv(square_root(white)))


def _spectrum(correlation: StateSpace) -> Array:
    """Return the spectrum at frequencies that resolve every mode."""
    rates, modes = np.linalg.eig(correlation.drift)
    widths = np.tan(np.linspace(-1.55, 1.55, 41))
    frequencies = (rates.imag[:, None] + rates.real[:, None] * widths).ravel()
    resolvent = 1 / (1j * frequencies[:, None, None] - rates)
    half = (correlation.outputs @ modes * resolvent) @ np.linalg.solve(modes, correlation.inputs)
    return np.asarray(half + adjoint(half))
