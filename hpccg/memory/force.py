"""The fluctuating force η: along a trajectory, and its correlation from that of the velocity."""

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.memory.volterra import convolve


def derivatives(
    value: Array, interval: float, slope: Array | None = None, curvature: Array | None = None
) -> tuple[Array, Array]:
    """Return X' and X'', taking those that were not measured from a cubic spline.

    The spline uses t ≥ 0 only, so a cusp at t = 0 does no harm. One differentiation has an error
    of third order in the interval, and two have one of second order.
    """
    validation.curves([value if slope is None else slope], interval, 3)
    lag = np.arange(len(value))
    if slope is None:
        spline = CubicSpline(lag, value)
        slope = spline(lag, 1) / interval
        if curvature is None:
            curvature = spline(lag, 2) / interval**2
    if curvature is None:
        curvature = CubicSpline(lag, slope)(lag, 1) / interval
    return slope, curvature


def fluctuating_force(
    velocity: Array,
    acceleration: Array | None,
    frequency: Array,
    kernel: Array,
    interval: float,
) -> Array:
    """Return η(t) = dV/dt − Ω V(t) + ∫₀ᵗ K(s) V(t−s) ds along a trajectory, to second order.

    The memory reaches back to the first sample only, so η is stationary from row len(kernel) − 1.

    Parameters
    ----------
    velocity, acceleration
        V and the internal force per unit mass, shape (time, alpha). Without the force, dV/dt
        comes from central differences, which average η over two intervals.
    """
    if len(velocity) < 3:
        raise InputError(f"η(t) needs at least 3 samples, not {len(velocity)}; record for longer")
    if acceleration is None:
        acceleration = np.gradient(velocity, interval, axis=0, edge_order=2)
    kernel = kernel[: len(velocity)]
    weighted = _trapezoid_weighted(kernel, interval)
    friction = _filtered(velocity, weighted)
    # Until the whole kernel is in use, the integral ends at the first sample.
    friction[: len(kernel) - 1] -= interval / 2 * kernel[:-1] @ velocity[0]
    return acceleration - velocity @ frequency.T + friction


def _filtered(series: Array, kernel: Array) -> Array:
    """Return Σₛ kernel[s] series[t−s], by adding up overlapping pieces.

    SciPy's oaconvolve would transform each component once for every element of the kernel, and
    takes half a second to import.
    """
    size = fft.next_fast_len(min(len(series), 8 * len(kernel) + 4096) + len(kernel), real=True)
    spectrum, length = fft.rfft(kernel, size, axis=0), size - len(kernel) + 1
    summed = np.zeros(series.shape)
    for first in range(0, len(series), length):
        piece = fft.rfft(series[first : first + length], size, axis=0)
        rows = summed[first : first + size]
        rows += fft.irfft(np.einsum("fab,fb->fa", spectrum, piece), size, axis=0)[: len(rows)]
    return summed


def noise_correlation(
    frequency: Array,
    kernel: Array,
    value: Array,
    slope: Array | None,
    curvature: Array | None,
    interval: float,
    trap: float = 0.0,
) -> tuple[Array, Array]:
    """Return the coloured and the white part of <η(t) η(0)ᵀ> = C^η(t) + W δ(t).

    This is S_η = χ^⁻¹ S_V χ^⁻†, with the powers of the frequency taken as derivatives in time so
    that the cusps at t = 0 do not ring. With R(t) = <η(t) V(0)ᵀ>,

        R(t)   = C'(t) − Ω C(t) + ∫₀^∞ K(s) C(t−s) ds
        C^η(t) = −R'(t) − R(t) Ωᵀ + ∫₀^∞ R(t+s) K(s)ᵀ ds
        W      = −C'(0⁺) − C'(0⁺)ᵀ

    The error is of second order in the interval. K and C must have decayed by their last lag.

    Parameters
    ----------
    value, slope, curvature
        C, C' = C^FV/m and C'' = −C^F/m² on the kernel's grid. Give None for a derivative that
        was not measured; C^F does not give C'' where white noise acts on V.
    trap
        The stiffness per unit mass of a trap in which C was measured. K does not include it.
    """
    slope, curvature = derivatives(value, interval, slope, curvature)
    white = -(slope[0] + slope[0].T)
    weighted = _trapezoid_weighted(kernel, interval)
    cross = slope - frequency @ value + _friction(weighted, value, value[0], 1)
    cross_slope = curvature - frequency @ slope
    # C' jumps at 0. Inside the integral the mean of both sides counts, at its end the left side.
    cross_slope += _friction(weighted, slope, (slope[0] - slope[0].T) / 2, -1)
    cross_slope[0] += weighted[0] @ white / 2
    if trap:
        # The trap adds trap·x to η, and <x(t) V(0)ᵀ> = −∫ₜ^∞ C.
        cross -= trap * _remaining_integral(value, interval)
        cross_slope += trap * value
    ahead = convolve(cross[::-1], weighted.swapaxes(1, 2))[: len(cross)][::-1]
    coloured = -cross_slope - cross @ frequency.T + ahead
    if trap:
        coloured += trap * _remaining_integral(cross, interval)
    return coloured, white


def _friction(weighted: Array, curve: Array, centre: Array, parity: int) -> Array:
    """Return ∫₀^∞ K(s) X(t−s) ds for t ≥ 0, where X(−t) = parity X(t)ᵀ and X(0) = centre."""
    two_sided = np.concatenate([parity * curve[:0:-1].swapaxes(1, 2), centre[None], curve[1:]])
    return convolve(weighted, two_sided)[len(curve) - 1 : 2 * len(curve) - 1]


def _remaining_integral(curve: Array, interval: float) -> Array:
    return interval * (np.cumsum(curve[::-1], axis=0)[::-1] - (curve + curve[-1]) / 2)


def _trapezoid_weighted(kernel: Array, interval: float) -> Array:
    weighted = interval * kernel
    weighted[[0, -1]] /= 2
    return weighted
