"""Diagnostics of a landscape and of the GLE in it, and what the analysis has to tell its user."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.checks.estimates import NOISE_ALLOWANCE, AnalysedPoint, largest
from hpccg.analysis.checks.models import MISFIT, completeness
from hpccg.analysis.checks.sampling import independent_blocks, stationarity
from hpccg.core.diagnostic import Diagnostic
from hpccg.fitting.landscape.search import RESOLVED_RATE
from hpccg.results import landscape as names
from hpccg.results.variables import CLOSURE, MEASURED, MORI, OBLIQUE, Source, Variable

if TYPE_CHECKING:
    from hpccg.analysis.landscape.stages import LandscapeAnalysis

# With fewer passages, the depths of the wells and their errors are not to be trusted.
PASSAGES = 30
# In units of k_B T: the error of the potential, up to this height or to the barrier.
POTENTIAL_ERROR, HEIGHT = 0.3, 3.0
# The relative error of the friction. The oblique one also holds all memory that could be hidden.
FRICTION_ERROR = {MORI: 0.15, OBLIQUE: 0.3}
# The share of the friction that may lie in the later half of the lags.
LATE_FRICTION = 0.1
# The share of the rows that may lie beyond the grid.
OUTSIDE = 1e-4
# Shares by which the mass may vary, and the friction differ between wells. A rate goes at most as
# the root of the first, and as the second.
MASS_SPREAD, FRICTION_SPREAD = 0.15, 0.25
# What a GLE may miss: a share of the passage time, and a difference of two curves that start at 1.
PASSAGE_MISS, CURVE_MISS = 0.2, 0.08
# The share by which a given mass or force may differ from what kT makes of the motion.
UNITS = 0.05
# A check cannot tell if noise would hide this share.
HIDDEN = 0.75
# In standard errors, for a single number.
CLEAR = 3.0


def landscape_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the stages which succeeded allow."""
    analysis: LandscapeAnalysis = point.analysis
    yield from independent_blocks(point)
    yield from stationarity(point)
    yield from _histogram(point, analysis)
    if analysis.best in analysis.frictions:
        yield from _friction(point, analysis)
        if analysis.has_mass and analysis.best is MORI:
            yield _constant_mass(point, analysis)
        yield from _units(point, analysis)
    if (names.PASSAGE_TIME, analysis.best) in point.values:
        yield from (
            check.about(analysis.best) for check in kinetics_checks(point, analysis, analysis.best)
        )
    yield completeness(point)


def _histogram(point: AnalysedPoint, analysis: "LandscapeAnalysis") -> Iterator[Diagnostic]:
    data, wording = analysis.data, point.wording
    count = np.round(data.passage_counts[data.kinetics.goal])
    if len(data.layout.starts) == 1:  # No barrier is to be crossed, and the goal lies in a tail.
        count = np.round(data.passage_counts[data.profile >= 1].max(initial=count))
    advice = (
        f"the coordinate makes only {count:.0f} passages, so the potential, its errors and the "
        "passage times are doubtful; check that it is confined or periodic, and "
        + wording.more_data("correlation", 2 * PASSAGES / max(count, 1))
    )
    yield Diagnostic.at_least("passages", count, PASSAGES, advice)
    if not wording.recorded:
        share = float(data.means["landscape"]["outside"])
        advice = (
            f"{share:.2%} of the samples lie beyond the range that the survey found; check that "
            "the coordinate is confined, or give analysis.period"
        )
        yield Diagnostic.at_most("range", share, OUTSIDE, advice)
    if (key := (names.on_grid(names.POTENTIAL, data.dimension), MEASURED)) in point.values:
        height = -np.log(data.density[data.kept].clip(min=1e-300))
        error = largest(point.errors[key][height < HEIGHT])
        error /= max(largest(point.values[key][height < HEIGHT]) / HEIGHT, 1)
        section = "correlation" if analysis.best is MORI else "driven"
        remedy = wording.more_data(section, 1.5 * (error / POTENTIAL_ERROR) ** 2)
        advice = f"the potential is uncertain by {error:.2g} kT; {remedy}"
        yield Diagnostic.at_most("potential precision", error, POTENTIAL_ERROR, advice)


def _friction(point: AnalysedPoint, analysis: "LandscapeAnalysis") -> Iterator[Diagnostic]:
    best, wording = analysis.best, point.wording
    fit, section = analysis.fits.frictions[best], "correlation" if best is MORI else "driven"
    total, error = (
        np.diag(one[names.TOTAL_FRICTION, best]) for one in (point.values, point.errors)
    )
    share = float(np.max(error / total))
    remedy = wording.more_data(section, 1.5 * (share / FRICTION_ERROR[best]) ** 2)
    doubt = (
        f"is uncertain by {share:.0%}" if np.isfinite(share) else "changes too much for an error"
    )
    advice = f"the total friction {doubt}; {remedy}"
    yield Diagnostic.at_most("friction precision", share, FRICTION_ERROR[best], advice)

    running = point.values[names.RUNNING_FRICTION, best]
    late = float(np.max(np.abs(1 - np.diag(running[len(running) // 2]) / total)))
    advice = (
        f"{late:.0%} of the friction comes after half of the lags, so its total is extrapolated; "
        + wording.longer_lag(3)
    )
    yield Diagnostic.at_most("kernel decay", late, LATE_FRICTION, advice)

    rate = fit.fastest_rate(analysis.problem.equation.stiffness)
    advice = (
        f"the motion has a rate of {rate:.2g} a row, so the kernel at short times is the fit's "
        "guess; the potential and the passage times hold, and running_friction from a few rows on; "
        f"for more, {wording.finer(min(2 * rate, 20))}"
    )
    yield Diagnostic.at_most("time resolution", rate, RESOLVED_RATE, advice)

    assumed = "equilibrium, a smooth potential" if best is MORI else "a linear response"
    advice = (
        f"no kernel solves the equation of motion to better than {fit.misfit:.1f} standard "
        f"errors, so the kernel's errors are too small; the equation assumes {assumed} and one "
        "friction at every place, and this check cannot tell which fails"
    )
    yield Diagnostic.at_most("kernel fit", fit.misfit, MISFIT, advice).about(best)


def _constant_mass(point: AnalysedPoint, analysis: "LandscapeAnalysis") -> Diagnostic:
    key = names.LOCAL_SPEED, MEASURED
    speed, error = point.values[key], np.nan_to_num(point.errors[key])
    spread = float(np.max(speed.max(axis=1) / speed.min(axis=1)) - 1)
    sure = (speed - CLEAR * error).max(axis=1) / (speed + CLEAR * error).min(axis=1) - 1
    limit = MASS_SPREAD
    if not analysis.data.known.has_velocity:  # A step also holds the force at its start.
        mass = analysis.fits.frictions[MORI].unbiased.friction.mass
        limit += largest(np.linalg.solve(mass, analysis.problem.equation.stiffness))
    advice = (
        f"<V²> varies by {spread:.0%} along the coordinate, so its mass does, which this GLE "
        "lacks; use a coordinate that is stretched until <V²> is even, or, if the system is "
        "active, record a drive"
    )
    noise = spread - max(float(sure.max()), 0.0)
    return point.bounded("constant mass", spread, limit, noise, limit + HIDDEN, advice)


def _units(point: AnalysedPoint, analysis: "LandscapeAnalysis") -> Iterator[Diagnostic]:
    known, size = analysis.data.known, analysis.data.dimension
    if known.mass and analysis.has_mass and (known.kT or analysis.best is OBLIQUE):
        key = names.EFFECTIVE_MASS, MEASURED
        ratio, error = (np.trace(x[key]) / size / known.mass for x in (point.values, point.errors))
        origin = "equipartition" if analysis.best is MORI else "the response"
        advice = (
            f"{origin} gives {ratio:.3g} times the stated mass, and is used; check the units of "
            + ("--kT and --mass" if analysis.best is MORI else "the drive and of the mass")
        )
        yield Diagnostic.at_most("stated mass", abs(ratio - 1), UNITS + CLEAR * error, advice)
    if (key := (names.FORCE_RATIO, MEASURED)) in point.values:
        ratio, error = float(point.values[key]), float(point.errors[key])
        advice = (
            f"the recorded force is on average {ratio:.3g} times the histogram's; check --kT or "
            "--mass, and that it is the total force; else the system is out of equilibrium"
        )
        yield Diagnostic.at_most("recorded force", abs(ratio - 1), UNITS + CLEAR * error, advice)


def kinetics_checks(
    point: AnalysedPoint, analysis: "LandscapeAnalysis", source: Source
) -> Iterator[Diagnostic]:
    """Compare the simulation of the best GLE, or of the closure, with the data."""
    model, prefix = ("closure", "closure ") if source is CLOSURE else ("GLE", "")
    closure = "learn the closure with --closure"
    if source is CLOSURE:
        closure = point.wording.more_data("correlation", 4)
    elif not point.wording.recorded:
        closure = "record it, and use hpccg reconstruct with --landscape and --closure"
    remedy = f"for a richer model, add a second coordinate, or {closure}"

    def gap(variable: Variable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        keys = (variable, MEASURED), (variable, source)
        measured, own = (point.values[key] for key in keys)
        return measured, own, np.hypot(*(point.errors[key] for key in keys))

    measured, own, error = gap(names.PASSAGE_TIME)
    if np.isfinite(measured):
        miss, noise = float(abs(own / measured - 1)), CLEAR * float(error / measured)
        advice = f"the {model}'s passage time is {own / measured:.2f} times the data's; {remedy}"
        check = point.bounded(
            prefix + "passage time",
            np.nan_to_num(miss),
            PASSAGE_MISS,
            np.nan_to_num(noise),
            HIDDEN,
            advice,
        )
        few = "the simulation made too few passages" + point.wording.setting(
            "simulation_length", 5000
        )
        yield check if np.isfinite(own) else check.undecided(few)
    for title, variable in (
        ("passage distribution", names.SURVIVAL),
        ("position correlation", names.POSITION_CORRELATION),
    ):
        measured, own, error = gap(variable)
        if np.isfinite(own - measured).any():
            miss, noise = largest(own - measured), CLEAR * largest(error)
            advice = f"the {model} misses the {title} by {miss:.2f}; {remedy}"
            yield point.bounded(prefix + title, miss, CURVE_MISS, noise, HIDDEN / 2, advice)
    measured, own, error = gap(names.WELL_MOTION)
    if len(measured) > 1 and source is not CLOSURE:
        spread, noise = _friction_spread(
            analysis, np.log(measured[:, 1:] / own[:, 1:]), error[:, 1:] / own[:, 1:]
        )
        advice = (
            f"the friction differs between the wells, by a factor of about {1 + spread:.2g}, and "
            f"the kernel is their average; {closure}, which takes the position as an input"
        )
        yield point.bounded(
            "friction across wells", spread, FRICTION_SPREAD, noise, 2 * HIDDEN, advice
        )


def _friction_spread(
    analysis: "LandscapeAnalysis", gap: np.ndarray, error: np.ndarray
) -> tuple[float, float]:
    """Return by what share the friction differs between the wells, and the noise in that.

    `gap` is the logarithm of the data's displacement over the GLE's, by well and lag. A harmonic
    well tells what change of the friction that stands for.
    """
    own = analysis.fits.frictions[analysis.best].unbiased.friction
    lags, stiffness = analysis.data.lags[1:], analysis.problem.equation.stiffness
    less, more = (
        own.scaled(1, factor)
        .in_trap(stiffness)
        .antiderivative()
        .curve(np.arange(lags[-1] + 1.0))[lags, 0, 0]
        for factor in np.exp([-0.1, 0.1])
    )
    slope = np.log(more / less) / 0.2
    # Later lags hold the passages between the wells too.
    telling = (slope < 0.6 * slope.min()) & (lags <= 2 * lags[np.argmin(slope)] + 2)
    spread = np.ptp(gap[:, telling], axis=0) / -slope[telling]
    noise = NOISE_ALLOWANCE * np.hypot(*np.sort(error[:, telling], axis=0)[-2:]) / -slope[telling]
    worst = np.argmax(np.nan_to_num(spread - noise, nan=-np.inf))
    return float(np.expm1(spread[worst])), float((1 + FRICTION_SPREAD) * np.expm1(noise[worst]))


def findings(point: AnalysedPoint) -> Iterator[str]:
    """Yield what the analysis decided and assumed, in sentences."""
    analysis: LandscapeAnalysis = point.analysis
    known = analysis.data.known
    if analysis.best not in analysis.frictions:
        return
    if known.has_mass is None:
        taken, other = ("inertial", "overdamped")[:: 1 if analysis.has_mass else -1]
        yield f"the motion is taken as {taken}, which fits it best; overrule that with --{other}"
    if analysis.best is OBLIQUE:
        yield "the mean force and the friction come from the response, and assume no equilibrium"
        if not known.is_undriven:
            yield "the histogram and the Mori GLE describe the motion with the drive"
        yield "memory that is far slower than the motion in a well passes for the mean force"
        if not known.kT:
            yield f"without --kT the potential is in units of {analysis.energy:.4g}"
    elif not analysis.has_mass and not known.kT:
        yield "without --kT forces and friction are in units of kT"
    elif analysis.has_mass and not known.kT:
        yield f"without --kT the thermal energy is m <V²> = {analysis.energy:.4g}"
    elif analysis.has_mass:
        masses = ", ".join(f"{m:.4g}" for m in np.diag(analysis.frictions[MORI].mass))
        yield f"the effective mass, kT / <V²>, is {masses}"
    fit = analysis.fits.frictions[analysis.best]
    if analysis.best is MORI and len(fit.coefficients) > 1:
        yield "the first lag holds an error of the positions or faster motion, as the fit allows"
