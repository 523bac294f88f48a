"""The Fourier transform of a sampled curve that starts at t = 0, and where it can be trusted."""

import numpy as np

from hpccg.core.arrays import Array

_PER_DECADE = 12
# This share of the lags fades out. A sharp end would leak into the weak high frequencies.
_FADING = 0.25
#: From the first five lags to the slope at the first, in units of the interval.
ONE_SIDED_SLOPE = np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4])


def angular_frequencies(time: Array) -> Array:
    """Return 0, and then from 1/max_lag to 1/interval on a lattice that all results share."""
    low, high = -_PER_DECADE * np.log10([time[-1], time[1]])
    steps = np.arange(np.ceil(low - 1e-9), np.floor(high + 1e-9) + 1)
    return np.append(0.0, 10.0 ** (steps / _PER_DECADE))


def transform(curve: Array, interval: float, frequency: Array) -> Array:
    """Return ∫₀^∞ X(t) exp(−iνt) dt, shape (frequency, alpha, beta), for ν up to 1/interval.

    The trapezoid rule adds the transform at ν ± 2π/interval and so on. There it is
    X(0)/(iν) + X'(0)/(iν)², and these sums are taken off, which leaves an error of third order.
    """
    lag = np.arange(len(curve))
    weights = np.sin(np.pi / 2 * np.minimum((lag[-1] - lag) / (_FADING * lag[-1]), 1)) ** 2
    weights[0] = 0.5
    angle = frequency * interval
    weighted = weights[:, None, None] * curve
    of_value = 1j * (angle / 12 + angle**3 / 720 + angle**5 / 30240)
    of_slope = -(1 / 12 + angle**2 / 240 + angle**4 / 6048)
    slope = np.tensordot(ONE_SIDED_SLOPE, curve[:5], 1)
    aliases = np.multiply.outer(of_value, curve[0]) + np.multiply.outer(of_slope, slope)
    return np.asarray(interval * (_summed(weighted, angle) - aliases))


def _summed(curve: Array, angle: Array) -> Array:
    """Return Σₙ curve[n] exp(−i angle n). Cut into √N stretches, it needs only 2√N exponentials."""
    width = int(np.sqrt(len(curve))) + 1
    stretches = np.zeros((width * width, curve[0].size), curve.dtype)
    stretches[: len(curve)] = curve.reshape(len(curve), -1)
    within, between = (np.exp(-1j * step * np.outer(angle, range(width))) for step in (1, width))
    parts = within @ stretches.reshape(width, width, -1)
    return np.asarray(np.einsum("fs,sfk->fk", between, parts).reshape(-1, *curve.shape[1:]))
