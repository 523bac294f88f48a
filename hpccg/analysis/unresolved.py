"""What a recording cannot tell about a kernel that comes from a fit."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from hpccg.core.arrays import Array
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.gle.memory import split
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, Estimates

if TYPE_CHECKING:
    from hpccg.analysis.stages import Analysis

# In standard errors.
CLEAR_IMPRINT = 3.0
# A fit overlooks a mode of two standard errors. With half a one in the error, it lies within four.
UNSEEN = 0.5
# In units of the interval. Under white noise so little of such modes shows in C that the first lags
# of the kernel are all but unknown.
FAST_POLES = (-0.4 + 1j, -0.7, -0.15 + 0.4j)
# In units of the slowest fitted rate.
SLOW_POLES = (-0.4, -0.5 + 2j, -2.5)


def unresolved(analysis: "Analysis", values: Estimates, errors: Estimates) -> Estimates:
    """Return errors that are widened by the memory that a recording would not show."""
    data, hidden = analysis.data, _unseen_modes(analysis)
    for variable, projector in values:
        if variable is var.KERNEL:
            own = hidden.setdefault((variable, projector), 0 * values[variable, projector])
            friction = np.diag(values[var.FREQUENCY, projector])
            own[0] += np.diag(_within_one_row(friction, data.interval, values, errors))
    return {key: np.hypot(errors[key], size) for key, size in hidden.items() if key in errors}


def _unseen_modes(analysis: "Analysis") -> Estimates:
    """Return the most that one more mode in the fit of C, too weak to be found, would change."""
    data, fit = analysis.data, analysis.fits.exponentials.get(MORI)
    if fit is None or (var.KERNEL, MORI) not in analysis.estimates:
        return {}
    poles = [pole * -fit.curve.poles.real.max() for pole in SLOW_POLES]
    poles += [] if data.measurements.smooth else [pole / data.interval for pole in FAST_POLES]
    lags = slice(data.measurements.first_fitted, None)
    found: Estimates = {}
    mean = analysis.estimates[var.CORRELATION, MEASURED][lags]

    def terms(curve: ExponentialSum) -> Estimates:
        kernel = split(curve.state_space().balanced())[0].kernel.curve(data.time)
        return {(var.KERNEL, MORI): kernel} | analysis.transport(curve)

    reference = terms(fit.curve)
    for pole, phase in product(poles, (1, 1j)):
        if abs(pole) * data.interval > np.pi / 2 or not (pole.imag or phase.real):
            continue
        curve = fit.with_mode(pole, UNSEEN * phase, data.time[lags], mean)
        if curve.kernel_growth() * data.time[-1] < 0.5:
            for key, value in terms(curve).items():
                found[key] = np.fmax(found.get(key, 0.0), np.abs(value - reference[key]))
    return found


def _within_one_row(
    friction: Array, interval: float, values: Estimates, errors: Estimates
) -> Array:
    """Return the K(0) of each component that would explain why C(0) departs from the later lags.

    That may be an integrator's imprint or noise, or else memory that is over within one row. If
    all of Ω were such memory, of time τ, C(0) would be lower by the share |Ω| τ, and K(0) = |Ω|/τ.
    """
    if (key := (var.IMPRINT, MEASURED)) not in values:
        return 0 * friction
    imprint = values[key]
    lowered = np.where(imprint < 0, -imprint, np.inf)
    kernel = np.fmax(np.abs(imprint) * (np.pi / interval) ** 2, friction**2 / lowered)
    return np.where(np.abs(imprint) > CLEAR_IMPRINT * errors[key], kernel, 0.0)
