"""The frequency domain and the mean square displacement, as measured and as each GLE gives them."""

import numpy as np
from scipy.interpolate import CubicSpline

from hpccg.analysis.fits import Fit, response_view
from hpccg.analysis.observed import Observations
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.core.statespace import adjoint
from hpccg.fitting.likelihood.candidates import Candidate
from hpccg.fitting.likelihood.views import Response
from hpccg.gle import predictions
from hpccg.gle.embedding import Embedding, Stiffness
from hpccg.memory.fourier import transform
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, OBLIQUE, Estimates, Source

RADIANS = 40.0  # of a fit's residual that enter its transform; more would add nothing but noise


def predicted_spectra(
    gle: Embedding, projector: Source, data: Observations, trap: Stiffness
) -> Estimates:
    """Return the complex mobility of the free particle, the effective temperature, and in the
    data's own trap the velocity spectrum and the mean square displacement."""
    frequency = data.angular_frequency
    half = predictions.transformed_correlation(gle, frequency, trap)
    found = spectral_estimates(projector, half, predictions.complex_mobility(gle, frequency))
    found[var.MSD, projector] = predictions.mean_square_displacement(gle, data.time, trap)
    if projector is OBLIQUE:  # Mori's would only return the energy that it was given.
        found[var.TEMPERATURE, MEASURED] = predictions.temperature(gle, frequency)
    return found


def spectra_of_correlation(data: Observations, correlation: Array) -> Estimates:
    """Return the spectrum and the mean square displacement of a C that has no white part."""
    half = _resolved(data, transform(correlation, data.interval, data.angular_frequency))
    trace = CubicSpline(data.time / data.interval, np.einsum("taa->t", correlation))
    square = 2 * data.interval**2 * trace.antiderivative(2)(np.arange(len(data.time)))
    return {(var.MSD, MEASURED): square} | spectral_estimates(MEASURED, half=half)


def spectra_of_steps(data: Observations, steps: Array, fit: Candidate | None = None) -> Estimates:
    """Return the same of overdamped `steps`. Beside a `fit`, these are what it leaves of the steps'
    correlation, and the fit itself counts as it would be without the camera."""
    time, half, trace = data.time, transformed_steps(data, steps), np.einsum("taa->t", steps)
    square = data.interval**2 * np.append(0, np.cumsum(trace.cumsum() - trace[0] / 2)[:-1])
    if fit is not None:
        poles, sizes = fit.curve.poles, np.einsum("paa->p", fit.curve.residues)
        half += fit.instant + fit.curve.transform(data.angular_frequency)
        square += (np.expm1(np.outer(time, poles)) @ (sizes / poles**2)).real
        square += np.trace(fit.integral) * time
    return {(var.MSD, MEASURED): 2 * square} | spectral_estimates(MEASURED, half=half)


def transformed_steps(data: Observations, steps: Array) -> Array:
    """Return the one-sided transform of the steps' correlation, which has half of lag 0."""
    halved = np.concatenate([steps[:1] / 2, steps[1:]])
    return data.interval * _windowed_transform(data, halved, data.time)


def measured_mobility(
    data: Observations, means: Means, estimates: Estimates, fit: Fit | None, trap: Stiffness
) -> Estimates:
    """Return μ(ν) of the free particle, from a response that was measured in this trap."""
    frequency = data.angular_frequency
    if data.sines is not None:
        real, imaginary = (means["driven"][v.name] for v in (var.MOBILITY_REAL, var.MOBILITY_IMAG))
        mobility = np.full((len(frequency), *real.shape[1:]), np.nan * 1j)
        rows = np.searchsorted(frequency, data.sines)
        mobility[rows] = data.symmetry.averaged(real) + 1j * data.symmetry.averaged(imaginary)
    elif (var.RESPONSE, MEASURED) in estimates:
        response = _from_the_kick(estimates[var.RESPONSE, MEASURED])
        mobility = transform(response, data.interval, frequency) / data.measurements.mass
    elif "displacement_response" in means.get("driven", ()):
        time = data.blocks["driven"]["time"].values
        moved = data.symmetry.averaged(means["driven"]["displacement_response"])
        exact: Array = np.zeros(())
        if isinstance(fit, Candidate) and isinstance(view := response_view(data), Response):
            seen = fit.curve.scaled(view.gain(fit.curve.poles) / fit.curve.poles)
            moved = moved - fit.integral - seen.curves(time)[0]
            exact = fit.instant + fit.curve.transform(frequency)
        middles = np.append(0, (time[1:] + time[:-1]) / 2)
        mobility = exact + _windowed_transform(data, np.diff(moved, axis=0, prepend=0), middles)
    else:
        return {}
    return spectral_estimates(MEASURED, mobility=released(mobility, frequency, trap))


def _windowed_transform(data: Observations, sequence: Array, time: Array) -> Array:
    frequency = data.angular_frequency[:, None]
    reach = RADIANS / np.maximum(frequency, RADIANS / time[-1])
    window = np.sin(np.pi / 2 * np.clip(2 - 2 * time / reach, 0, 1)) ** 2
    return _resolved(data, np.tensordot(window * np.exp(-1j * frequency * time), sequence, 1))


def _resolved(data: Observations, spectrum: Array) -> Array:
    """The frequencies of a response may reach further than the rows resolve."""
    spectrum[data.angular_frequency * data.interval > 1.001] = np.nan
    return spectrum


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
