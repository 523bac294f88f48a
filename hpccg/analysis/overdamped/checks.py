"""Diagnostics of overdamped motion, and what the analysis has to tell its user."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.checks.estimates import NOISE_ALLOWANCE, AnalysedPoint
from hpccg.analysis.checks.models import MISFIT
from hpccg.core.diagnostic import Diagnostic
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE

if TYPE_CHECKING:
    from hpccg.analysis.overdamped.stages import OverdampedAnalysis

# The largest relative error of a diffusivity or mobility that is still worth quoting. From a trap
# they are extrapolated to frequencies that it hides, and say nothing of the sampling.
PRECISION = 0.1
# The share of the long-time value, or in a trap of <x²>, that may lie beyond the last lag.
BEYOND = 0.2
# The share by which a GLE may miss the fitted white part, or its temperature the given one. With
# noise that would hide the second share, the check cannot tell.
WHITE_PART, HIDDEN = 0.05, 0.5
# In rates per frame. Beside a camera's error a mode first shows at lag 2, when 2% of this is left.
FASTEST = 2.0
# The frequencies of a response, beyond those that its fit uses up.
SPARE = 1.5
# In standard errors.
CLEAR = 3.0

_NOISE = var.POSITION_NOISE, MEASURED


def overdamped_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the stages which succeeded allow."""
    analysis: OverdampedAnalysis = point.analysis
    for projector, fit in analysis.fits.exponentials.items():
        title, section = ("correlation",) * 2 if projector is MORI else ("response", "driven")
        remedy = point.wording.finer(2)
        if projector is OBLIQUE and analysis.data.sines is not None:
            remedy = "measure at more frequencies, and check --trap and the drive's units"
            yield _frequencies(analysis)
        elif projector is OBLIQUE and point.data.spring:
            remedy = "check the stiffness given as --trap, and the units of the drive"
        advice = f"the fit misses the {title} by {fit.misfit:.1f} standard errors; {remedy}"
        yield Diagnostic.at_most(f"{title} fit", fit.misfit, MISFIT, advice).about(projector)

        if projector is MORI and fit.order:
            rate = float(np.abs(fit.curve.poles).max())
            advice = (
                f"a mode has a rate of {rate:.2g} or more a frame, so friction, stiffness and "
                f"position error cannot be told apart; {point.wording.finer(4)}"
            )
            yield Diagnostic.at_most("time resolution", rate, FASTEST, advice)

        later = fit.curve.scaled(np.exp(fit.curve.poles * fit.design.longest))
        power = -2 if analysis.fits.is_confined else -1
        whole = fit.curve.derivative_at_zero(-2) if power == -2 else fit.constants[0]
        left = np.abs(np.diag(later.derivative_at_zero(power)) / np.diag(whole)).max()
        advice = (
            f"{left:.0%} of the {title}'s long-time limit lies beyond the last lag, and is "
            f"extrapolated; {point.wording.longer_lag(3)}"
        )
        yield Diagnostic.at_most(f"{title} decay", left, BEYOND, advice)

        variable = var.DIFFUSIVITY if projector is MORI else var.MOBILITY
        if (variable, projector) in point.values and not analysis.fits.is_confined:
            value, error = (np.diag(x[variable, projector]) for x in (point.values, point.errors))
            share = float(np.max(error / np.abs(value)))
            remedy = point.wording.more_data(section, 1.5 * (share / PRECISION) ** 2)
            if value.min() < CLEAR * error.max() < value.max():
                remedy = "if only some axes are confined, analyse them apart; or else " + remedy
            advice = f"the {variable.name} is uncertain by {share:.0%}; {remedy}"
            yield Diagnostic.at_most(f"{variable.name} precision", share, PRECISION, advice)
    if analysis.gles:
        yield _white_part(point, analysis)
        yield from _camera(point, analysis)
        yield from _temperature(point, analysis)


def _frequencies(analysis: "OverdampedAnalysis") -> Diagnostic:
    """A fit through all its points proves nothing, and is no guide to other frequencies."""
    spare = analysis.fits.exponentials[OBLIQUE].freedom / 2
    advice = (
        "the response has too few frequencies to test its fit, so all results at other frequencies "
        "are guesses; measure at five or more, over two decades"
    )
    return Diagnostic.at_least("spare frequencies", spare, SPARE, advice)


def _white_part(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> Diagnostic:
    """A fitted spectrum that dips below zero is lifted by white noise, which the data lack."""
    added = analysis.added_noise()
    advice = (
        "the fitted spectrum is negative somewhere, and the white noise that makes up for it adds "
        f"{added:.0%} to a step's variance; {point.wording.more_data('correlation', 4)}"
    )
    return Diagnostic.at_most("positive spectrum", added, WHITE_PART, advice)


def _full_blur(analysis: "OverdampedAnalysis") -> float:
    """Return the variance of a position error that a fully open shutter would hide."""
    return float(np.diag(analysis.instant).mean() * analysis.data.interval / 3)


def _camera(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> Iterator[Diagnostic]:
    """Neighbouring steps may resemble each other by no more than the shutter explains."""
    if _NOISE not in point.values:
        return
    full, is_known = _full_blur(analysis), analysis.data.known.exposure is not None
    excess = max(-float(point.values[_NOISE]) / full - (not is_known), 0.0)
    advice = (
        "neighbouring steps are more alike than the shutter explains, so there is inertia, or "
        "memory that is over within two frames, or the tracks were smoothed; the short-time "
        "friction is doubtful, though the diffusivity holds: "
        + ("check --exposure, or " if is_known else "")
        + point.wording.finer(4)
    )
    noise = NOISE_ALLOWANCE * float(point.errors[_NOISE]) / full
    yield point.bounded("first lags", excess, WHITE_PART, noise, 2.0, advice)


def _temperature(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> Iterator[Diagnostic]:
    key, given = (var.WHITE_TEMPERATURE, MEASURED), analysis.data.known.kT
    if key not in point.values or not given:
        return
    ratio, noise = float(point.values[key]) / given, float(point.errors[key]) / given
    advice = (
        f"the white noise has {ratio:.3g} times the given kT, so there is active noise faster than "
        "the samples, whose dissipation is missing; or check the units of kT and of the drive"
    )
    yield point.bounded(
        "temperature",
        abs(ratio - 1),
        WHITE_PART,
        NOISE_ALLOWANCE * noise,
        HIDDEN,
        advice,
        section="driven",
    )


def findings(point: AnalysedPoint) -> Iterator[str]:
    """Yield what the analysis decided and assumed, in sentences."""
    analysis: OverdampedAnalysis = point.analysis
    if not analysis.gles:
        return
    known, values = analysis.data.known, point.values
    if known.is_confined is None and not point.data.spring:
        yield (
            "the particle is confined: its displacement levels off (--trap 0 says that it is free)"
            if analysis.fits.is_confined
            else "the particle is free: no trap shows within max_lag (--trap K says otherwise)"
        )
    if (axes := (var.TRAP_AXES, MEASURED)) in values:
        pairs = zip(values[axes], point.errors[axes], strict=True)
        how = (
            "from the response" if OBLIQUE in analysis.gles else "if the particle is in equilibrium"
        )
        if not point.data.spring:
            each = ", ".join(f"{value:.4g} ± {error:.2g}" for value, error in pairs)
            yield f"the trap's stiffness along each axis is {each}, {how}"
    if analysis.is_in_kT:
        yield (
            "without --kT the friction and its kernel are in units of kT, the mobility is the "
            "diffusivity, and there are no moduli and no stiffness"
        )
    elif MORI in analysis.gles and not known.kT:
        energy = float(values[var.MORI_ENERGY, MEASURED])
        origin = "k <x²>" if analysis.fits.is_confined else "the white noise over the friction"
        yield f"the Mori GLE takes {origin}, {energy:.4g}, for kT"
    if (var.STORAGE, MEASURED) in values:
        yield (
            "the moduli come from the measured response, and assume no equilibrium"
            if OBLIQUE in analysis.gles
            else "the moduli come from passive motion, so they assume equilibrium"
        )
    if not analysis.fits.is_confined:
        share = CLEAR * analysis.fits.exponentials[MORI].hidden_share()
        yield (
            f"slow memory that changes the diffusivity by less than {share * 100:.2g}% would not "
            "show, and the errors assume that there is none"
        )
    else:
        yield (
            "a trap hides slow memory, so the free particle's mobility and diffusivity are "
            "extrapolated, and their errors are wide"
        )
    if _NOISE in values:
        yield _camera_finding(point, analysis)


def _camera_finding(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> str:
    variance, error = float(point.values[_NOISE]), float(point.errors[_NOISE])
    seen = "no position error is seen"
    if variance > CLEAR * error:
        seen = f"each position has an error of {np.sqrt(variance):.3g}, which is allowed for"
    if analysis.data.known.exposure is not None:
        return seen
    if variance < -CLEAR * error:
        seen = "neighbouring steps are alike, as under a long exposure, which is allowed for"
    most = np.sqrt(max(variance + _full_blur(analysis), 0))
    return (
        f"{seen}; without --exposure, blur, position error (up to {most:.2g}) and memory within a "
        "frame cannot be told apart, but the diffusivity does not depend on them"
    )
