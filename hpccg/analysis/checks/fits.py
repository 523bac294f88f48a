"""Diagnostics of the fits of C and of the response, whatever the kind of motion."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.checks.estimates import (
    NOISE_ALLOWANCE,
    AnalysedPoint,
    largest,
    standard_distance,
)
from hpccg.analysis.checks.models import MISFIT, SAMPLING_BIAS
from hpccg.analysis.fits import NEGATIVE_SPECTRUM, Fit, fit_response
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.fitting.likelihood.candidates import FASTEST, Candidate
from hpccg.fitting.likelihood.goodness import Misfit, worst_misfit
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Source

if TYPE_CHECKING:
    from hpccg.analysis.stages import Analysis

BEYOND = 0.2  # the share of a mode, or of the long-time limit, that may lie beyond the last lag
PRECISION = 0.1  # the relative sampling error of a free particle's diffusivity or mobility
SPARE_FREQUENCIES = 1.5  # beyond those that the fit of a response uses up
IMPRINT = 0.05  # a thermostat lowers C(0) by half of friction × step, and no usable step by more
TEMPERATURE = 0.05  # the share by which that of the white noise may miss the given one

_TITLES = {MORI: "correlation", OBLIQUE: "response"}


def fit_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the stages which succeeded allow."""
    analysis: Analysis = point.analysis
    for projector, fit in analysis.fits.exponentials.items():
        if projector is MORI and analysis.fits.spline:
            continue
        yield _goodness(point, projector, fit).about(projector)
        if isinstance(fit, Candidate):
            yield from _reach(point, projector, fit)
    if analysis.fits.blend:
        yield _blend(point).about(OBLIQUE)
    if analysis.spectrum:
        added = analysis.spectrum.added_share
        advice = (
            "every fit that the data allow has a spectrum that is negative somewhere, and the "
            f"noise that makes up for it adds {added:.0%} to the variance of the GLE's motion"
        )
        yield Diagnostic.at_most("positive spectrum", added, NEGATIVE_SPECTRUM, advice)
    if (var.IMPRINT, MEASURED) in point.values:
        yield _first_lag(point)
    if point.data.measurements.overdamped:
        yield from _transport(point)
        yield from _temperature(point)


def _misfit(fit: Fit) -> Misfit:
    return worst_misfit(fit) if isinstance(fit, Candidate) else Misfit(fit.misfit, MISFIT)


def _goodness(point: AnalysedPoint, projector: Source, fit: Fit) -> Diagnostic:
    value, limit, band = _misfit(fit)
    advice = f"the fit misses the {_TITLES[projector]} by {value:.1f} standard errors"
    if band and band[0] < band[1]:
        advice += f" between the angular frequencies {band[0]:.2g} and {band[1]:.2g}"
    elif band:
        advice += f" at the angular frequency {band[0]:.3g}"
    if not value <= limit:
        unknown = "no cause that hpccg can test explains that, so the results there are doubtful"
        advice += f"; {next(_causes(point, projector, fit), unknown)}"
    return Diagnostic.at_most(f"{_TITLES[projector]} fit", value, limit, advice)


def _causes(point: AnalysedPoint, projector: Source, fit: Fit) -> Iterator[str]:
    """Yield the causes of a misfit that a test bears out, each with its remedy."""
    data, wording, highest = point.data, point.wording, point.analysis.settings.max_order
    if projector is OBLIQUE and data.measurements.trap:
        try:
            value, limit, _ = _misfit(fit_response(data, highest, True, knows_trap=False))
        except InputError:
            value, limit = 1, 0
        if value <= limit:
            yield "another stiffness fits, so check that given as --trap, and the drive's units"
    if projector is OBLIQUE and len(data.response_sections) > 1:
        twins, driven = (point.scaled(v, MEASURED) for v in (var.TWIN_RESPONSE, var.DRIVE_RESPONSE))
        error = np.hypot(twins[1], driven[1])
        if standard_distance(twins[0] - driven[0], error, SAMPLING_BIAS / 10) > MISFIT:
            yield f"twins and drive disagree, so {wording.weaker_drive(3)}"
    if fit.order >= highest - 1 and highest < 40:
        remedy = wording.setting("max_order", min(highest + 6, 40))
        yield f"it has all the modes that it may, so {remedy}"
    if np.abs(fit.curve.poles).max(initial=0.0) * data.interval > FASTEST:
        yield f"it has a mode that is faster than the rows, so {wording.finer(4)}"


def _blend(point: AnalysedPoint) -> Diagnostic:
    measured, error = point.scaled(var.RESPONSE, MEASURED)
    miss = point.scaled(var.FITTED_RESPONSE, MEASURED)[0] - measured
    misfit = standard_distance(miss, error, SAMPLING_BIAS / 10)
    remedy = point.wording.setting("fit", "exponentials")
    advice = f"the fit misses the response by {misfit:.1f} standard errors; {remedy}"
    return Diagnostic.at_most("response fit", misfit, MISFIT, advice)


def _reach(point: AnalysedPoint, projector: Source, fit: Candidate) -> Iterator[Diagnostic]:
    """Check that the data resolve the fastest mode, and follow the slowest to its end."""
    data, title, poles = point.data, _TITLES[projector], fit.curve.poles
    if projector is OBLIQUE and data.sines is not None:
        # A fit through all its points proves nothing, and is no guide to other frequencies.
        advice = (
            "the response has too few frequencies to test its fit, so all results at other "
            "frequencies are guesses; measure at more of them, over two decades"
        )
        yield Diagnostic.at_least("spare frequencies", fit.freedom / 2, SPARE_FREQUENCIES, advice)
    elif fit.order and (projector is MORI or not fit.family.is_white):
        rate = float(np.abs(poles).max() * data.interval)
        advice = (
            f"a mode has a rate of {rate:.2g} or more a row, so it cannot be told from friction "
            f"and from an error in each row; {point.wording.finer(4)}"
        )
        if data.measurements.instrument.differenced and not fit.family.is_white:
            advice += ", or give --overdamped if that mode is the velocity's own"
        yield Diagnostic.at_most("time resolution", rate, FASTEST, advice)
    later = fit.curve.scaled(np.exp(poles * fit.longest))
    whole = fit.curve.derivative_at_zero(-2) if point.analysis.is_confined else fit.integral
    beyond = later.derivative_at_zero(-2 if point.analysis.is_confined else -1)
    lasting = np.exp(poles.real.max(initial=-np.inf) * fit.longest)
    # A kernel that levels off leaves an inertial particle no long-time limit to be a share of.
    left = max(largest(np.diag(beyond) / np.diag(whole)) * fit.family.is_white, lasting)
    remedy = point.wording.longer_lag(3)
    if projector is OBLIQUE and data.sines is not None:
        remedy = f"measure the response down to the angular frequency {data.sines.min() / 5:.2g}"
    elif fit.longest > 1.2 * data.time[-1]:
        remedy = point.wording.more_data("correlation", 4)
    advice = (
        f"{left:.0%} of the {title}'s slowest mode, or of its long-time limit, lies beyond the "
        f"times that were measured, and is extrapolated; {remedy}"
    )
    yield Diagnostic.at_most(f"{title} decay", left, BEYOND, advice)


def _first_lag(point: AnalysedPoint) -> Diagnostic:
    """An error in each row can only raise lag 0, and an integrator lowers it only so far."""
    key, given = (var.IMPRINT, MEASURED), point.data.measurements
    lost, noise = max(-point.values[key].min(), 0.0), NOISE_ALLOWANCE * largest(point.errors[key])
    remedy = point.wording.finer(4)
    if given.instrument.is_camera and given.instrument.exposure is not None:
        remedy = f"check --exposure, or {remedy}"
    if given.overdamped:
        advice = (
            "neighbouring steps are more alike than the shutter explains, so there is inertia, or "
            "memory that is over within two frames, or the tracks were smoothed; the short-time "
            f"friction is doubtful, though the diffusivity holds: {remedy}"
        )
        return point.bounded("first lags", lost, IMPRINT, noise, 2.0, advice)
    advice = (
        f"C(0) lies {lost:.0%} below what the later lags lead to, which is more than an integrator "
        f"or a shutter explains, so the memory is faster than the rows; {remedy}"
    )
    return point.bounded("first lag", lost, IMPRINT, noise, 0.25, advice)


def _transport(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """In a trap these are extrapolated to frequencies that it hides, and are not checked."""
    keys = {"correlation": (var.DIFFUSIVITY, MORI), "driven": (var.MOBILITY, OBLIQUE)}
    for section, key in keys.items():
        if key in point.values and not point.analysis.is_confined:
            value, error = np.diag(point.values[key]), np.diag(point.sampling_errors[key])
            share = float(np.max(error / np.abs(value)))
            remedy = point.wording.more_data(section, 1.5 * (share / PRECISION) ** 2)
            if value.min() < NOISE_ALLOWANCE * error.max() < value.max():
                remedy = "if only some axes are confined, analyse them apart; or else " + remedy
            advice = f"the {key[0].name} is uncertain by {share:.0%}; {remedy}"
            yield Diagnostic.at_most(f"{key[0].name} precision", share, PRECISION, advice)


def _temperature(point: AnalysedPoint) -> Iterator[Diagnostic]:
    key, given = (var.WHITE_TEMPERATURE, MEASURED), point.analysis.known.kT
    if key not in point.values or not given:
        return
    ratio, noise = point.values[key] / given, NOISE_ALLOWANCE * float(point.errors[key]) / given
    advice = (
        f"the white noise has {ratio:.3g} times the given kT, so there is active noise faster than "
        "the samples, whose dissipation is missing; or check the units of kT and of the drive"
    )
    miss = float(abs(ratio - 1))
    yield point.bounded("temperature", miss, TEMPERATURE, noise, 0.5, advice, section="driven")
