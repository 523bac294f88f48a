"""Estimates with their errors, in the form that the diagnostics compare."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.analysis.checks.advice import AdviceWording
from hpccg.analysis.observed import Observations
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.results import variables as var
from hpccg.results.variables import Estimates, Source, Variable

# Noise alone seldom lifts a curve further than this many of its largest standard error.
NOISE_ALLOWANCE = 4.0
UNDECAYED = 0.05  # C(max_lag)/C(0)


@dataclass(frozen=True)
class AnalysedPoint:
    """The analysis of one point, with every estimate and its error."""

    #: The `Stages` of motion with inertia, or without.
    analysis: Any
    values: Estimates
    errors: Estimates
    wording: AdviceWording
    #: The part of `errors` that falls as one over the root of the samples.
    sampling_errors: Estimates

    @property
    def data(self) -> Observations:
        """The measurements."""
        data: Observations = self.analysis.data
        return data

    def scaled(self, variable: Variable, source: Source) -> tuple[Array, Array]:
        """Return a tensor and its error, with each component of V in units of its spread."""
        scale = variable.scale(self.data.spread)
        return self.values[variable, source] / scale, self.errors[variable, source] / scale

    def kernel_size(self, projector: Source) -> float:
        """Return the scale of K. Without memory K is all noise, and Ω² sets the scale."""
        kernel, frequency = (self.scaled(n, projector)[0] for n in (var.KERNEL, var.FREQUENCY))
        return max(largest(kernel), largest(frequency) ** 2)

    def cause_in_the_lags(self) -> str:
        """Return the remedy if C is cut short or the rows are too far apart, or rule out both."""
        correlation = self.scaled(var.CORRELATION, var.MEASURED)[0]
        if largest(correlation[-max(len(correlation) // 10, 1) :]) > UNDECAYED:
            return f"C has not decayed by the last lag, so {self.wording.longer_lag(2)}"
        if largest(correlation[2]) < 0.5:
            return f"C loses half of its size within two rows, so {self.wording.finer(4)}"
        return "the rows are close enough and the lags long enough, so the cause is unknown"

    def bounded(
        self,
        name: str,
        value: float,
        limit: float,
        noise: float,
        most: float,
        advice: str,
        blur: float | None = None,
        section: str = "correlation",
    ) -> Diagnostic:
        """Return a check that allows for `noise` above its limit, but is undecided if the noise
        would hide a value of `most`. `blur` is the typical noise, where that differs."""
        check = Diagnostic.at_most(name, value, limit + noise, advice)
        if (hidden := limit + (noise if blur is None else blur)) <= most:
            return check
        remedy = self.wording.more_data(section, ((hidden - limit) / (most - limit)) ** 2)
        return check.undecided(f"the noise would hide a value of up to {hidden:.2g}; {remedy}")


def largest(values: Array) -> float:
    """Return the largest magnitude, passing over NaN; 0 if there is nothing else."""
    return float(np.abs(values[~np.isnan(values)]).max(initial=0.0))


def standard_distance(difference: Array, error: Array, tolerance: float) -> float:
    """Return the root mean square of a difference in units of its error and a tolerance."""
    ratio = np.ravel(difference / np.hypot(np.nan_to_num(error), tolerance))
    known = ratio[~np.isnan(ratio)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else 0.0
