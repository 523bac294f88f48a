"""Diagnostics of the samples: are there enough, and are they what the method assumes?"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from hpccg.analysis.checks.estimates import NOISE_ALLOWANCE, AnalysedPoint, largest
from hpccg.analysis.observed import RUNAWAY
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.statistics import FALSE_ALARM, significant, trend
from hpccg.measure.blocks import Blocks
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE

RELIABLE_BLOCKS = 16
# Shares of C(0), of χ(0) and of the kernel's size.
CORRELATION_ERROR = 0.02
RESPONSE_ERROR = 0.05
TAIL = 0.02
# The rise of C(0) that a drive should aim for, and the most that it may cause.
HEATING_AIM = 0.03
HEATING = 0.05
EXCESS_KURTOSIS = 0.5
# A check cannot tell if noise would hide a tail, a heating, a mean or an excess this large.
HIDDEN_TAIL, HIDDEN_HEATING, HIDDEN_MEAN, HIDDEN_KURTOSIS = 0.15, 0.15, 0.25, 1.0
# A kernel whose tail has fallen by less than this share since half of the lags has levelled off.
LEVEL = 0.2
# These checks count in standard errors, so they pass the more easily the noisier the data are.
_RELATIVE = ("stationarity", "drift", "time reversal", "fluctuating force")

# The number from each block whose neighbours are compared, in order of preference.
_WITNESSES = (
    "velocity_correlation",
    "velocity_variance",
    "drift_velocity",
    "position_variance",
    "winding_rate",
)


def sampling_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the measurements allow."""
    yield from independent_blocks(point)
    yield from _precision(point)
    if not point.data.measurements.overdamped:
        yield from _decay(point)
    yield from stationarity(point)
    yield from _zero_mean(point)
    yield from _heating(point)
    yield from _steady_pull(point)
    yield from _gaussianity(point)


def weigh(checks: list[Diagnostic]) -> list[Diagnostic]:
    """Return the worst check of each name. Those that count in standard errors are undecided if
    these are wide."""
    worst: dict[str, Diagnostic] = {}
    for check in checks:
        rank = (0, -1, 1).index
        worst[check.name] = min(worst.get(check.name, check), check, key=lambda c: rank(c.outcome))
    checks = list(worst.values())
    relative = {"correlation": (*_RELATIVE, "correlation fit"), "response": ("response fit",)}
    reasons = {
        name: f"the {curve} is too uncertain for this check to tell"
        for curve, names in relative.items()
        if any(check.name == f"{curve} precision" and not check.passed for check in checks)
        for name in names
    }
    return [one.undecided(reasons[one.name]) if one.name in reasons else one for one in checks]


def independent_blocks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    data = point.data
    exempt = data.approximate + (["twins"] if data.measurements.linear else [])
    counts = {
        name: _effective_count(one) for name, one in data.blocks.items() if name not in exempt
    }
    if counts:
        section = min(counts, key=counts.__getitem__)
        advice = (
            f"the {section} data hold too few independent blocks for reliable error bars; "
            + point.wording.more_data(section, 2 * RELIABLE_BLOCKS / counts[section])
        )
        yield Diagnostic.at_least("independent blocks", counts[section], RELIABLE_BLOCKS, advice)


def _effective_count(blocks: Blocks) -> float:
    """Return the number of blocks, less what they clearly share with their neighbours."""
    count = blocks.sizes["block"]
    series = _witness(blocks)
    if count < 4 or series is None:
        return count
    weights = blocks["weight"].values
    deviations = (series - np.average(series, weights=weights)) * np.sqrt(weights)
    correlation = float(deviations[1:] @ deviations[:-1] / (deviations @ deviations or 1.0))
    if correlation < -special.ndtri(FALSE_ALARM) / np.sqrt(count):
        return count
    return max(count * (1 - correlation) / (1 + correlation), 1.0)


def _witness(blocks: Blocks) -> Array | None:
    """Return one number for each block that follows the slow changes of the system."""
    for name in _WITNESSES:
        if name in blocks and np.isfinite(values := blocks[name].values).all():
            if values.ndim == 4:
                variances = np.diagonal(values[:, 0], axis1=1, axis2=2)
                return np.asarray(np.mean(variances / variances.mean(axis=0), axis=1))
            return np.asarray(values.reshape(len(values), -1)[:, 0])
    return None


def _precision(point: AnalysedPoint) -> Iterator[Diagnostic]:
    sections = point.data.response_sections
    for title, name, section, limit in (
        ("correlation", var.CORRELATION, "correlation", CORRELATION_ERROR),
        ("response", var.RESPONSE, sections[-1] if sections else "", RESPONSE_ERROR),
    ):
        if (name, MEASURED) in point.values:
            errors = point.scaled(name, MEASURED)[1]
            if np.isnan(errors).all():
                continue
            # A typical lag, since the noise of twins grows without bound where χ is long gone.
            error = float(np.nanmedian(errors, axis=0).max())
            remedy = point.wording.more_data(section, 1.5 * (error / limit) ** 2)
            advice = f"the run is too short: the {title} is uncertain by {error:.1%}; {remedy}"
            yield Diagnostic.at_most(f"{title} precision", error, limit, advice)


def _decay(point: AnalysedPoint) -> Iterator[Diagnostic]:
    curves = {
        "correlation": (var.CORRELATION, MEASURED),
        "response": (var.RESPONSE, MEASURED),
        "mori kernel": (var.KERNEL, MORI),
        "oblique kernel": (var.KERNEL, OBLIQUE),
    }
    for title, (name, label) in curves.items():
        if (name, label) not in point.values:
            continue
        values, errors = point.scaled(name, label)
        size = point.kernel_size(label) if name is var.KERNEL else 1.0
        known = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
        tail = known[-max(len(known) // 10, 2) :]
        left = largest(values[tail]) / size
        # An exponential that has fallen to `left` needs this much longer to reach half the limit.
        factor = np.clip(np.log(TAIL / 2) / np.log(np.clip(left, 1e-9, 0.99)), 1.5, 10)
        advice = (
            f"the {title} still has {left:.1%} of its size at the last lags, so integrals over it "
            f"are cut short; {point.wording.longer_lag(factor)}"
        )
        if name is var.KERNEL and _has_levelled_off(values[known]):
            advice = (
                f"the {title} levels off at {left:.1%} of its size, so the motion is confined and "
                "has no mobility; later lags will not change that: " + _release(point)
            )
        noise = NOISE_ALLOWANCE * largest(errors[tail]) / size
        section = "correlation" if name is var.CORRELATION or label is MORI else _responding(point)
        yield point.bounded(
            f"{title} decay", left, TAIL, noise, HIDDEN_TAIL, advice, section=section
        )


def _has_levelled_off(kernel: Array) -> bool:
    """Tell whether the kernel's later half is flat, after it fell or never was more than that."""
    late = np.einsum("taa->t", kernel[len(kernel) // 2 :])
    means = np.array([part.mean() for part in np.array_split(late, min(4, len(late)))])
    return bool(means.min() > (1 - LEVEL) * means.max() > 0)


def _release(point: AnalysedPoint) -> str:
    if point.data.spring:
        return (
            "check the stiffness given as --trap; out of equilibrium only the oblique kernel decays"
        )
    if point.wording.recorded:
        return (
            "give the stiffness of the confinement as --trap, or the position as --observable, or "
            "separate it from the friction with --landscape"
        )
    return (
        "set analysis.landscape = true, or leave the confining force out of the model, and add it "
        "with [trap]"
    )


def _responding(point: AnalysedPoint) -> str:
    return point.data.response_sections[-1]


def _steady_pull(point: AnalysedPoint) -> Iterator[Diagnostic]:
    for section, runaway in point.data.runaways.items():
        strength = np.linalg.norm(point.data.blocks[section].attrs["force"])
        remedy = f"lower pull.force to {strength / 4:.2g} or less"
        if section != "pull":
            section, remedy = f"pull of {strength:.12g}", "leave it out of pull.strengths"
        advice = (
            f"the {section} has no steady state: the velocity keeps changing, so no drift or "
            f"mobility is given for it; {remedy}"
        )
        yield Diagnostic.at_most(f"steady {section}", runaway, RUNAWAY, advice)


def stationarity(point: AnalysedPoint) -> Iterator[Diagnostic]:
    blocks = point.data.blocks["correlation"]
    weights, series = blocks["weight"].values, _witness(blocks)
    if len(weights) < 4 or series is None or "correlation" in point.data.approximate:
        return
    change, error = map(float, trend(series, weights, np.cumsum(weights) - weights / 2))
    remedy = (
        "cut off the first half of the recording, or the part in which conditions changed"
        if point.wording.recorded
        else point.wording.more_data("correlation", 4) + ", so that the transient weighs less"
    )
    advice = f"C(0) drifts by {change:+.1%} from the first block to the last; {remedy}"
    value = abs(change) / max(error, 1e-12)
    yield Diagnostic.at_most("stationarity", value, significant(freedom=len(weights) - 2), advice)


def _zero_mean(point: AnalysedPoint) -> Iterator[Diagnostic]:
    key, spread = (var.MEAN_VELOCITY, MEASURED), point.data.spread
    if key not in point.values:
        return
    value = largest(point.values[key] / spread)
    freedom = max(len(point.data.groups["correlation"].shares) - 1, 1)
    noise = significant(len(spread), freedom) * largest(point.errors[key] / spread)
    advice = (
        f"the coarse variable has a mean of {value:.2g} times its root mean square, and the GLE "
        "describes fluctuations about zero; subtract the mean from the variable"
    )
    yield point.bounded("zero mean", value, np.sqrt(TAIL) / 2, noise, HIDDEN_MEAN, advice)


def _heating(point: AnalysedPoint) -> Iterator[Diagnostic]:
    key = (var.HEATING, MEASURED)
    # Heating does a linear model no harm, so there is nothing to check.
    if key not in point.values or point.data.measurements.linear:
        return
    heating = abs(float(point.values[key]))
    noise = 3 * largest(np.ravel(point.errors[key]))
    advice = (
        f"the drive is too hard: it changes C(0) by {heating:.0%}, which biases the response; "
        + point.wording.weaker_drive(heating / HEATING_AIM)
    )
    yield point.bounded("drive heating", heating, HEATING, noise, HIDDEN_HEATING, advice)


def _gaussianity(point: AnalysedPoint) -> Iterator[Diagnostic]:
    key = (var.KURTOSIS, MEASURED)
    if key not in point.values:
        return
    kurtosis = point.values[key]
    worst = kurtosis[np.argmax(np.abs(kurtosis - 3))]
    advice = (
        f"the velocity has kurtosis {worst:.2f}, where a GLE with Gaussian noise gives 3; no "
        "setting changes that: trust its means and correlations, but not its winding or tails"
    )
    if point.data.response_sections == ["correlation"]:
        remedy = "record a drive" if point.wording.recorded else 'set response.method = "driven"'
        advice = f"the velocity has kurtosis {worst:.2f}, so the Gaussian projector errs; {remedy}"
    excess, noise = abs(worst - 3), 3 * largest(point.errors[key])
    yield point.bounded("non-Gaussianity", excess, EXCESS_KURTOSIS, noise, HIDDEN_KURTOSIS, advice)
