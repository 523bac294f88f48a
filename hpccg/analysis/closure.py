"""The closure as a source of estimates, with errors that include its training, and its checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, stdtrit

from hpccg.analysis.checks.estimates import NOISE_ALLOWANCE, AnalysedPoint, largest
from hpccg.analysis.checks.models import HIDDEN_MISS
from hpccg.analysis.observed import Observations
from hpccg.analysis.predicted import derive
from hpccg.analysis.resampling import Means, jackknife
from hpccg.analysis.spectra import (
    measured_mobility,
    spectra_of_correlation,
    spectra_of_steps,
    transformed_steps,
)
from hpccg.closure.examples import MEMBERS, Lessons
from hpccg.closure.law import Law
from hpccg.closure.training import learn
from hpccg.closure.trials import BLOCKS, Trial, weak_trials
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.measure.blocks import Blocks
from hpccg.measure.experiments import Trap
from hpccg.measure.measurements import Measurements, Overdamped, by_section
from hpccg.results import variables as var
from hpccg.results.variables import CLOSURE, MEASURED, Estimates

#: The share of a curve's size by which the closure may miss it.
MISS = 0.03

# The scatter of so few members is itself uncertain. Student's t widens it so that two errors hold
# the truth as often as they should.
_FEW = float(stdtrit(MEMBERS, ndtr(2)) / 2)


class Outcome(NamedTuple):
    """What a closure predicts, and why it gives no more."""

    values: Estimates
    errors: Estimates
    refusals: list[str]


@dataclass(frozen=True)
class TestedClosure:
    """A closure, and the outcome of each of its trials."""

    law: Law
    outcomes: Sequence[tuple[Trial, xr.Dataset]]

    @classmethod
    def learned(cls, lessons: Lessons, data: Measurements, seed: int) -> "TestedClosure":
        """Learn a closure here and now, and put it to the trials that a recording allows."""
        laws = learn(lessons, seed)
        time = data.correlation["time"].values
        trials = weak_trials(float(time[1]), len(time), 0.0, data.trap)
        if data.trap:
            trials.append(Trial(Trap(1, len(time), data.trap), float(time[1])))
        streams = np.random.SeedSequence(seed).spawn(len(trials))
        outcomes = [(one, one.run(laws, seed)) for one, seed in zip(trials, streams, strict=True)]
        return cls(laws[0], outcomes)

    def estimates(self, data: Observations) -> Outcome:
        """Return all that the trials give, with errors."""
        refusals = [
            f"{trial.title}, {blocks.attrs['refusal']}"
            for trial, blocks in self.outcomes
            if "refusal" in blocks.attrs
        ]
        if (whole := self._observed(0, data)) is None:
            return Outcome({}, {}, refusals)
        values = _estimate(whole, whole.means)
        errors = jackknife(whole.groups, lambda means: _estimate(whole, means), values)
        members = (self._observed(1 + member, data) for member in range(MEMBERS))
        others = [_estimate(one, one.means) for one in members if one is not None]
        return Outcome(values, with_members(values, errors, others), refusals)

    def _observed(self, index: int, data: Observations) -> Observations | None:
        """Return the trials of one law, as if they had been made on the system."""
        made = [
            (trial.experiment, trial.strength, blocks.isel(block=own).drop_vars("law"))
            for trial, blocks in self.outcomes
            if "law" in blocks and (own := blocks["law"].values == index).any()
        ]
        sections, known = by_section(made), data.measurements
        if sections["correlation"] is None:
            return None
        measurements = Measurements(
            mass=known.mass,
            symmetry=known.symmetry,
            trap=known.trap,
            overdamped=known.overdamped and Overdamped(),
            **sections,
        )
        at_lags = replace(measurements, correlation=_resampled(measurements.correlation, data.time))
        observed = Observations(at_lags, BLOCKS)
        observed.stiffnesses, observed.strengths = data.stiffnesses, data.strengths
        observed.pull, observed.angular_frequency = data.pull, data.angular_frequency
        return observed

    def checks(self, point: AnalysedPoint, refusals: Sequence[str]) -> list[Diagnostic]:
        """Return whether the trials stayed within the training, and whether C and χ hold."""
        within = range_check(refusals)
        weak = list(_weak_forces(point))
        if point.wording.recorded and self.law.width and point.data.response_sections:
            weak = [check if check.passed else _either_is_off(check) for check in weak]
        return [check.about(CLOSURE) for check in (within, *weak)]


def with_members(values: Estimates, errors: Estimates, members: Sequence[Estimates]) -> Estimates:
    """Return the errors of a closure's simulation, widened to hold those of its training.

    A member has learned from, and is simulated for, 1/MEMBERS as long. So its squared distance from
    the whole closure is MEMBERS − 1 times that closure's own variance, or more.
    """
    found = {}
    for key, value in values.items():
        squares = np.array([(one.get(key, np.nan * value) - value) ** 2 for one in members])
        known = np.isfinite(squares).sum(axis=0)
        scatter = np.nansum(squares, axis=0) / np.where(known > 1, known, np.nan)
        found[key] = np.maximum(errors[key], _FEW * np.sqrt(scatter / (MEMBERS - 1)))
    return found


def range_check(refusals: Sequence[str]) -> Diagnostic:
    """Return the check that fails if a closure left its training in any trial."""
    lost = "its prediction is" if len(refusals) == 1 else f"{len(refusals)} predictions are"
    advice = f"{lost} left out: {refusals[-1]}" if refusals else ""
    return Diagnostic.at_most("closure range", len(refusals), 0, advice)


def _either_is_off(check: Diagnostic) -> Diagnostic:
    """Blame nobody: a recording's own curves take the response to its drive as linear."""
    reason = (
        f"the closure and the measured curve differ by {check.value:.1%}, but that curve assumes a "
        "linear response to the drive, which the closure denies; compare with an undriven recording"
    )
    return replace(check, passed=True).undecided(reason)


def _resampled(blocks: Blocks, time: Array) -> Blocks:
    """Return C at other lags. The closure's force is only a mean over a step, and is left out."""
    blocks = blocks.drop_vars([var.FORCE_FORCE.name, var.FORCE_VELOCITY.name], errors="ignore")
    curve = blocks[var.CORRELATION.name]
    values = CubicSpline(curve["time"].values / time[1], curve.values, axis=1)(time / time[1])
    return (
        blocks.drop_dims("time").assign({curve.name: (curve.dims, values)}).assign_coords(time=time)
    )


def _estimate(trials: Observations, means: Means) -> Estimates:
    found = trials.estimate(means)
    correlation, given = found[var.CORRELATION, MEASURED], trials.measurements
    if given.overdamped:
        found = spectra_of_steps(trials, correlation) | found
        if not trials.spring:
            found[var.DIFFUSIVITY, MEASURED] = transformed_steps(trials, correlation)[0].real
    else:
        found |= spectra_of_correlation(trials, correlation)
        if "driven" in means:
            found[var.RESPONSE, MEASURED] = trials.response(means)
    found |= measured_mobility(trials, means, found, None, given.trap)
    if (mobility := found.get((var.MOBILITY_REAL, MEASURED))) is not None:
        pulled = found.get((var.MOBILITY, MEASURED), np.nan)
        found[var.MOBILITY, MEASURED] = np.where(np.isnan(pulled), mobility[0], pulled)
    found |= derive(found, trials)
    return {(v, CLOSURE): value for (v, _), value in found.items() if v.axis == "source"}


def _weak_forces(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Compare the closure with the unforced motion and with the response, which it has not seen."""
    curves = {"correlation": var.CORRELATION, "response": var.RESPONSE}
    if point.data.measurements.overdamped:
        curves = {"correlation": var.SPECTRUM, "response": var.MOBILITY_REAL}
    for title, curve in curves.items():
        if not {(curve, MEASURED), (curve, CLOSURE)} <= point.values.keys():
            continue
        (measured, error), (own, own_error) = (point.scaled(curve, s) for s in (MEASURED, CLOSURE))
        size = largest(measured)
        noise = NOISE_ALLOWANCE * np.hypot(error, np.nan_to_num(own_error))
        excess = np.nan_to_num(np.abs(own - measured) - noise, nan=-np.inf)
        worst = np.unravel_index(excess.argmax(), excess.shape)
        miss, allowed = float(abs(own - measured)[worst]) / size, float(noise[worst]) / size
        advice = (
            f"the closure misses the {title} by {miss:.1%} of its size; "
            f"{point.wording.more_data('closure', 4)}, or {point.wording.longer_lag(2)}"
        )
        yield point.bounded(
            f"closure {title}", miss, MISS, allowed, HIDDEN_MISS, advice, section="closure"
        )
