"""The frequency domain and the mean square displacement, as measured and as each GLE gives them."""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import CubicSpline

from hpccg.analysis.observed import Observations
from hpccg.core.arrays import Array
from hpccg.core.statespace import adjoint
from hpccg.gle import predictions
from hpccg.gle.embedding import Embedding, Stiffness
from hpccg.memory.fourier import transform
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, OBLIQUE, Estimates, Source


def spectra(
    estimates: Estimates, gles: Mapping[Source, Embedding], data: Observations
) -> Estimates:
    """Return the complex mobility of the free particle, the effective temperature, and in the
    data's own trap the velocity spectrum and the mean square displacement."""
    frequency, trap = data.angular_frequency, data.measurements.trap
    correlation = estimates[var.CORRELATION, MEASURED]
    half = transform(correlation, data.interval, frequency)
    trace = CubicSpline(data.time / data.interval, np.einsum("taa->t", correlation))
    twice = trace.antiderivative(2)
    found: Estimates = {
        (var.MSD, MEASURED): 2 * data.interval**2 * twice(np.arange(len(data.time)))
    }
    found |= spectral_estimates(MEASURED, half=half)
    if (var.RESPONSE, MEASURED) in estimates:
        response = _from_the_kick(estimates[var.RESPONSE, MEASURED])
        mobility = transform(response, data.interval, frequency) / data.measurements.mass
        found |= spectral_estimates(MEASURED, mobility=released(mobility, frequency, trap))
    for projector, gle in gles.items():
        half = predictions.transformed_correlation(gle, frequency, trap)
        found |= spectral_estimates(projector, half, predictions.complex_mobility(gle, frequency))
        found[var.MSD, projector] = predictions.mean_square_displacement(gle, data.time, trap)
    if OBLIQUE in gles:  # Mori's would only return m C(0).
        found[var.TEMPERATURE, MEASURED] = predictions.temperature(gles[OBLIQUE], frequency)
    return found


def spectral_estimates(
    source: Source, half: Array | None = None, mobility: Array | None = None
) -> Estimates:
    """Return the real variables of a one-sided transform of C, and of a complex mobility."""
    found = {} if half is None else {var.SPECTRUM: (half + adjoint(half)).real}
    if mobility is not None:
        found |= {var.MOBILITY_REAL: mobility.real, var.MOBILITY_IMAG: mobility.imag}
    return {(variable, source): value for variable, value in found.items()}


def _from_the_kick(response: Array) -> Array:
    """Return χ as far as it is known, with χ(0) = 1 and the first lags that a drive misses."""
    known = np.flatnonzero(np.isfinite(response[1:]).all(axis=(1, 2))) + 1
    values = np.concatenate([np.eye(response.shape[1])[None], response[known]])
    return np.asarray(CubicSpline([0, *known], values)(np.arange(known[-1] + 1)))


def released(mobility: Array, frequency: Array, trap: Stiffness) -> Array:
    """Return the mobility without the trap, which adds k/(iν) to its inverse and hides ν = 0."""
    if not np.any(trap):
        return mobility
    known = np.isfinite(mobility).all(axis=(1, 2)) & (frequency > 0)
    spring = np.dot(trap, np.eye(mobility.shape[1])) / (1j * frequency[known, None, None])
    free = np.full_like(mobility, np.nan * 1j)
    free[known] = np.linalg.inv(np.linalg.inv(mobility[known]) - spring)
    return free
