"""Errors for memory that a fit leaves out, and so misses again in every resample."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpccg.core.arrays import Array
from hpccg.results import variables as var
from hpccg.results.variables import Estimates

if TYPE_CHECKING:
    from hpccg.analysis.overdamped.stages import OverdampedAnalysis

_OF_MEMORY = (var.FRICTION_KERNEL, var.STORAGE, var.DISSIPATION)
# Beside what one more mode gives, a smaller error is rounding.
_ROUNDING = 1e-6
# One more mode changes no result by this many times its largest value and error.
_LARGEST_CHANGE = 10


def errors_of_zeros(
    analysis: "OverdampedAnalysis", values: Estimates, errors: Estimates
) -> Estimates:
    """Return the size that these results take once each fit has one more mode."""
    of_memory = [key for key in errors if key[0] in _OF_MEMORY]
    if not any(_may_be_zero(values[key], errors[key]) for key in of_memory):
        return {}
    fits = {name: fit.higher or fit for name, fit in analysis.fits.exponentials.items()}
    other = analysis.repeated(analysis.data.means, replace(analysis.fits, exponentials=fits))
    found = {}
    for key, value in other.estimates.items():
        if key in of_memory:
            size = np.nan_to_num(np.abs(value - values[key]))
            found[key] = np.where(errors[key] < _ROUNDING * size, size, errors[key])
    return found


def _may_be_zero(value: Array, error: Array) -> bool:
    return not np.min(error) > _ROUNDING * _LARGEST_CHANGE * np.max(np.abs(value) + error)


def hidden_by_trap(
    analysis: "OverdampedAnalysis", values: Estimates, errors: Estimates
) -> Estimates:
    """Return errors widened by slow memory, which passes for a part of the trap.

    A mode with the share w of the plateau and the time τ adds k w exp(−t/τ) to Γ.
    """
    data, found = analysis.data, {}
    for projector, stiffness in analysis.stiffness.items() if analysis.fits.is_confined else ():
        if (var.MOBILITY, projector) not in values:
            continue
        fit = analysis.fits.exponentials[projector]
        time, strength = data.interval / fit.slow_rate, fit.hidden_share() * np.diag(stiffness)
        share = np.abs(strength * time * np.diag(values[var.MOBILITY, projector]))
        decay = np.exp(-data.time / time)
        found[var.FRICTION_KERNEL, projector] = np.multiply.outer(decay, np.diag(strength))
        for variable in var.MOBILITY, var.DIFFUSIVITY:
            # More friction cannot take more than the whole mobility.
            size = np.diag(values[variable, projector]) * share / (1 + share)
            found[variable, projector] = np.diag(size)
    return {key: np.hypot(errors[key], size) for key, size in found.items() if key in errors}
