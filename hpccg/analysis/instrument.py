"""What the fit of C says about the instrument: an error in each row, beside the shutter's blur."""

import numpy as np

from hpccg.analysis.observed import Observations
from hpccg.core.arrays import Array
from hpccg.core.statistics import significant
from hpccg.fitting.likelihood.candidates import Candidate
from hpccg.fitting.likelihood.views import Correlation
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates


def residual_correlation(measured: Array, fit: Candidate, view: Correlation) -> Array:
    """Return the measured C less the fitted one as the instrument shows it."""
    residual = measured - view.seen(fit.instant, fit.curve, fit.artefacts.sum(axis=0))
    if view.instrument.has_error and not view.instrument.differenced:
        # Lag 0 has an error of its own, so its noise is told from the next lag.
        residual[0] = (residual[1] + residual[1].T) / 2
    return np.asarray(residual)


def row_errors(fit: Candidate, view: Correlation) -> Estimates:
    """Return the variance of a camera's error, and the imprint on lag 0 that no camera explains.

    That is a share of C(0), or without inertia of what a fully open shutter would hide.
    """
    instrument, interval = view.instrument, view.interval
    if not instrument.has_error:
        return {}
    size = np.diag(view.seen(fit.instant, fit.curve, 0 * fit.instant)[0])
    size = size / 6 if fit.family.is_white else size

    def variance(exposure: float) -> Array:
        return np.diag(fit.artefacts[0] + view.blur(fit.instant, fit.curve, exposure))

    if not instrument.is_camera:
        return {(var.IMPRINT, MEASURED): variance(0.0) / size}
    # A shutter that is not known may be open for no time, or for all of it.
    exposures = (0.0, interval) if instrument.exposure is None else (instrument.exposure,)
    each, unit = np.array(list(map(variance, exposures))), interval ** (2 * instrument.differenced)
    return {
        (var.POSITION_NOISE, MEASURED): unit * each.min(axis=0).mean(),
        (var.MOST_POSITION_NOISE, MEASURED): unit * each.max(axis=0).mean(),
        (var.IMPRINT, MEASURED): each.max(axis=0) / size,
    }


def unexplained_imprint(data: Observations, values: Estimates) -> Array:
    """Return the imprint, less any that a camera's error may be."""
    imprint = values[var.IMPRINT, MEASURED]
    return imprint.clip(max=0) if data.measurements.instrument.is_camera else imprint


def localization(values: Estimates, errors: Estimates) -> tuple[Estimates, Estimates]:
    """Return the error of a position and its own error. It is 0 unless it stands out."""
    if (noise := (var.POSITION_NOISE, MEASURED)) not in values:
        return {}, {}
    variance, error, key = values[noise], errors[noise], (var.LOCALIZATION_ERROR, MEASURED)
    if variance > significant() * error:
        return {key: np.sqrt(variance)}, {key: error / (2 * np.sqrt(variance))}
    # Two such errors then reach as far as two errors of the variance do.
    return {key: np.zeros(())}, {key: np.sqrt(max(variance, 0) + 2 * error) / 2}


def memory_within_one_row(data: Observations, values: Estimates, errors: Estimates) -> Estimates:
    """Return the errors of the kernels, with the K(0) that would explain an imprint on C(0).

    That may be an integrator's, or noise, or else memory that is over within one row. If all of Ω
    were such memory, of time τ, C(0) would be lower by the share |Ω| τ, and K(0) = |Ω|/τ.
    """
    if (key := (var.IMPRINT, MEASURED)) not in values:
        return {}
    imprint, found = unexplained_imprint(data, values), {}
    is_clear = np.abs(imprint) > significant() * errors[key]
    lowered = np.where(imprint < 0, -imprint, np.inf)
    for projector in (source for variable, source in values if variable is var.KERNEL):
        friction = np.diag(values[var.FREQUENCY, projector])
        kernel = np.fmax(np.abs(imprint) * (np.pi / data.interval) ** 2, friction**2 / lowered)
        error = found[var.KERNEL, projector] = errors[var.KERNEL, projector].copy()
        error[0] = np.hypot(error[0], np.diag(kernel * is_clear))
    return found
