"""The tests of each model against what was measured apart from it, and their outcomes in words.

A prediction misses if it is further from the measurement than chance allows. It agrees only if
the errors also rule out a large miss. Between the two, it cannot be told.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from hpccg.core.arrays import Array
from hpccg.report.checks import Outcome, checks
from hpccg.report.notation import rounded_up, with_error
from hpccg.report.sweep import BOUND, MODELS, PROJECTORS, Estimate, Point, Sweep

#: A single difference is taken as real beyond so many standard errors.
SIGNIFICANT = 3.0
# The largest of many differences needs more, but never more than this.
_ALWAYS_SIGNIFICANT = 5.0
# Agreement rules out a miss beyond this share of the value. The GLEs of the two projectors are
# typically further apart than that, so a looser test could not choose between them.
_AGREEMENT = 0.2
# A learned model is never exact, so long runs find any miss significant. One below this share
# counts as agreement, whose bound then tells its size.
_LEARNED = 0.02
# Percentages say nothing of a value below this share of its natural size, such as the Hall tangent
# of an achiral system. There, agreement rules out a miss of that share.
_NEAR_ZERO = 0.1
# The largest of a curve's many lags needs more, and must also exceed the bias of discrete samples.
_SIGNIFICANT_ON_CURVE = 6.0
_SMALLEST_VIOLATION = 0.02
# Equilibrium rules out a violation beyond this. The paper's bath, far from it, has about 0.2.
_EQUILIBRIUM = 0.05
# The error of the dissipation comes from a few resamples of two fits, so its tails are heavy.
_SIGNIFICANT_DISSIPATION = 4.0

_COMPARED = {
    "drift_velocity": "drift along the pull",
    "hall_tangent": "Hall tangent",
    "position_variance": "position variance",
    "chiral_frequency": "chiral frequency",
    "drift_curve": "drift against the force",
    "trapped_velocity_kurtosis": "kurtosis of the velocity",
    "trapped_position_kurtosis": "kurtosis of the position",
}
_PULLED = ("drift_velocity", "hall_tangent", "drift_curve")
# These are tested only in a study that asks for more than a linear GLE can give.
_NONLINEAR = ("drift_curve", "trapped_velocity_kurtosis", "trapped_position_kurtosis")
_BEYOND_LINEAR = [_COMPARED[name] for name in ("chiral_frequency", *_NONLINEAR)]
_KNOWN_LIMIT = "a known limit of every linear GLE"


@dataclass(frozen=True)
class Finding:
    """One test of one model, over all points and traps. `text` continues a sentence on `title`."""

    title: str
    outcome: Outcome
    text: str
    #: The experiment whose errors weigh most.
    noisiest: str = ""


def findings(sweep: Sweep, projector: str) -> list[Finding]:
    """Return a finding on each prediction of one model that was also measured."""
    if sweep.has_landscape and projector in PROJECTORS:
        return _in_landscape(sweep, projector)
    found = [one for name in _COMPARED if (one := compare(sweep, name, projector))]
    response = equilibrium(sweep) if projector == "mori" else None
    for index, one in enumerate(found):
        if one.outcome is not Outcome.FAILED:
            continue
        if response and response.outcome is Outcome.EXPECTED:
            found[index] = replace(one, outcome=Outcome.EXPECTED)
        elif one.title in _BEYOND_LINEAR and projector in PROJECTORS:
            found[index] = Finding(one.title, Outcome.EXPECTED, f"{one.text}, {_KNOWN_LIMIT}")
    return [response, *found] if response else found


def _in_landscape(sweep: Sweep, projector: str) -> list[Finding]:
    """Return how a GLE's passage time fared in its check, or the histogram beside a response."""
    if projector in (sweep.projectors[-1], "closure"):
        name = "closure " * (projector == "closure") + "passage time"
        ratios = [
            (point.get("passage_time", projector), point.get("passage_time", "measured"))
            for point in sweep.points
            if (check := checks(point).get(name)) and check.outcome is Outcome.PASSED
        ]
        gaps = [relative_gap(measured, own) for own, measured in ratios if own and measured]
        if len(gaps) < len(sweep.points):  # The check tells the rest.
            return []
        worst = max(gaps, key=lambda gap: abs(gap.value))
        text = f"is {with_error(1 + float(worst.value), float(worst.error))} times the data's"
        return [Finding("passage time", Outcome.PASSED, text + " at worst" * (len(gaps) > 1))]
    shares = []
    for point in sweep.points:
        if (true := point.get("mean_force")) and (own := point.get("histogram_force")):
            weight, gap = np.exp(-point.array("histogram_potential")), own.value - true.value
            weight = weight[..., None] if sweep.dimension > 1 else weight
            miss, noise, size = (
                np.sqrt(np.nansum(weight * (x + 0 * gap) ** 2))
                for x in (gap, np.hypot(own.error, true.error), true.value)
            )
            shares.append((miss > SIGNIFICANT * noise, miss / size, (miss + BOUND * noise) / size))
    if not shares:
        return []
    is_off, share, bound = max(shares)
    if is_off:
        text = f"misses that of the response by {share:.0%}, so the system is out of equilibrium"
        return [Finding("mean force", Outcome.EXPECTED, text)]
    if bound > _AGREEMENT / 2:
        return [
            Finding("mean force", Outcome.UNDECIDED, f"may be off by up to {bound:.0%}", "response")
        ]
    return [Finding("mean force", Outcome.PASSED, f"is within {bound:.0%} of the response's")]


def relative_gap(measured: Estimate, predicted: Estimate) -> Estimate:
    """Return predicted / measured − 1, and NaN where the measured value may be zero.

    Traps and pulls are sampled apart from what the GLEs are built from, so the errors are
    independent.
    """
    usable = np.abs(measured.value) > SIGNIFICANT * measured.error
    reference = np.where(usable, measured.value, np.nan)
    ratio = predicted.value / reference
    return Estimate(ratio - 1, np.hypot(predicted.error, ratio * measured.error) / abs(reference))


def gap_sentence(sweep: Sweep, name: str) -> str:
    """Return how far each model is from a measured quantity, for a caption."""
    found = ((MODELS[one], compare(sweep, name, one)) for one in sweep.models)
    return " ".join(f"The {model}'s {one.title} {one.text}." for model, one in found if one)


def compare(sweep: Sweep, name: str, projector: str) -> Finding | None:
    """Return how one prediction fares, or None if it was not both made and measured."""
    rows = np.array(list(_cases(sweep, name, projector)))
    if not len(rows) or (name in _NONLINEAR and not sweep.is_nonlinear):
        return None
    measured, predicted = Estimate(*rows.T[:2]), Estimate(*rows.T[2:4])
    outcome, text = _judged(measured, predicted, rows[:, 4], _LEARNED * (projector == "closure"))
    if sweep.has_approximate_errors:
        text = text.replace("standard errors", "approximate errors")
    if np.nansum(predicted.error) > np.nansum(measured.error):
        source = {"oblique": "response", "mori": "correlation"}.get(projector, projector)
    else:
        source = "pull" if name in _PULLED else "traps"
    return Finding(_COMPARED[name], outcome, text, source)


def _cases(sweep: Sweep, name: str, projector: str) -> Iterator[Array]:
    """Yield the measured and the predicted value, each with its error, and their natural size."""
    for point in sweep.points:
        measured, predicted = point.get(name, "measured"), point.get(name, projector)
        if measured and predicted:
            columns = np.array([*measured, *predicted])
            if name.startswith("drift"):
                columns = columns[..., sweep.pulled[0][0]]
            elif name.endswith("kurtosis") and sweep.symmetry.is_isotropic:
                columns = columns[..., 0]
            for column in columns.reshape(4, -1).T:
                if np.isfinite(column[::2]).all():
                    yield np.append(column, point.scale(name))


def _judged(
    measured: Estimate, predicted: Estimate, scale: Array, slight: float
) -> tuple[Outcome, str]:
    gap, error = np.abs(predicted.value - measured.value), np.hypot(measured.error, predicted.error)
    if not (error > 0).any():
        return Outcome.UNDECIDED, "has no errors by which to judge it"
    distances = gap / np.where(error > 0, error, np.nan)
    chance = NormalDist().cdf(-SIGNIFICANT) / len(gap)
    missed = distances > min(-NormalDist().inv_cdf(chance), _ALWAYS_SIGNIFICANT)
    missed &= gap > slight * np.abs(measured.value)
    is_clear = np.abs(measured.value) > np.fmax(SIGNIFICANT * measured.error, _NEAR_ZERO * scale)
    size = np.where(is_clear, np.abs(measured.value), np.nan)
    if missed.any():
        return Outcome.FAILED, _miss((gap / size)[missed], distances[missed], len(gap))
    bound = gap + BOUND * error
    agrees = np.where(is_clear, bound <= _AGREEMENT * size, bound <= _NEAR_ZERO * scale)
    if agrees.all():
        return Outcome.PASSED, f"agrees to within {_bounds(bound, size)}"
    if not np.isfinite(bound[~agrees]).all():
        return Outcome.UNDECIDED, "has no errors by which to judge it in some cases"
    text = f"may be off by up to {_bounds(bound[~agrees], size[~agrees])}"
    if agrees.any():
        text += (
            f" in {np.sum(~agrees)} of {len(agrees)} cases, and elsewhere agrees to within "
            f"{_bounds(bound[agrees], size[agrees])}"
        )
    return Outcome.UNDECIDED, text


def _miss(shares: Array, distances: Array, cases: int) -> str:
    worst, shares = distances.max(), 100 * shares[np.isfinite(shares)]
    errors = f"{'up to ' * (len(distances) > 1)}{worst:.{int(worst < 10)}f} standard errors"
    where = f" in {len(distances)} of {cases} cases" if len(distances) < cases else ""
    if not len(shares):
        return f"misses by {errors}{where}"
    ends = dict.fromkeys(
        f"{end:.2g}" if end < 1 else f"{end:.0f}" for end in (min(shares), max(shares))
    )
    return f"misses by {'–'.join(ends)}%{where} ({errors})"


def _bounds(bound: Array, size: Array) -> str:
    """Return the largest bound in percent, and as a plain number where the value may be zero."""
    is_zero, parts = np.isnan(size), []
    if not is_zero.all():
        parts.append(f"{rounded_up(100 * np.nanmax(bound / size))}%")
    if is_zero.any():
        parts.append(f"{rounded_up(bound[is_zero].max())} (near zero)")
    return ", or ".join(parts)


def equilibrium(sweep: Sweep) -> Finding | None:
    """Test Mori's response, which is the first fluctuation–dissipation relation."""
    test = _heat if sweep.is_overdamped else _violation
    found = {point: one for point in sweep.points if (one := test(point))}
    if not found:
        return None
    outcome = max(outcome for outcome, _ in found.values())
    sizes = {point: size for point, (one, size) in found.items() if one is outcome}
    size = np.max(list(sizes.values()))
    where = f" at {len(sizes)} of {len(found)} points" if len(sizes) < len(found) else ""
    if sweep.is_overdamped:
        worst = max(sizes, key=sizes.__getitem__)
        text = _heat_in_words(worst, outcome, sizes[worst], where)
    elif outcome is Outcome.EXPECTED:
        text = (
            f"misses by up to {size:.0%} of χ(0){where}: χ(t) departs from C(t) C(0)⁻¹, so the "
            "system is out of equilibrium"
        )
    elif outcome is Outcome.PASSED:
        text = f"agrees to within {rounded_up(100 * size)}% of χ(0), as in equilibrium"
    else:
        reach = f"may be off by up to {rounded_up(100 * size)}% of χ(0)"
        text = "has no errors by which to judge it" if np.isnan(size) else reach
        text += f"{where}, so the system may or may not be in equilibrium"
    return Finding("response", outcome, text, "response")


def _violation(point: Point) -> tuple[Outcome, float] | None:
    """Return the outcome at one point, with the size of a violation or else the bound on one."""
    if (found := point.get("first_fdr_violation", "measured")) is None:
        return None
    known = np.isfinite(found.value)
    size, error = (np.abs(one / point.scale("response"))[known] for one in found)
    largest = size[size > _SIGNIFICANT_ON_CURVE * error].max(initial=0)
    if largest > _SMALLEST_VIOLATION:
        return Outcome.EXPECTED, largest
    bound = np.max(size + BOUND * error)
    is_suspect = ((size > _ALWAYS_SIGNIFICANT * error) & (size > _SMALLEST_VIOLATION)).any()
    is_close = bound <= _EQUILIBRIUM and not is_suspect and not _mobilities_differ(point)
    return Outcome.PASSED if is_close else Outcome.UNDECIDED, bound


def _heat(point: Point) -> tuple[Outcome, float] | None:
    """Return the outcome without inertia, with the share by which the effective temperature
    departs from that at the highest frequency, or else the bound on that share."""
    heat, rate = point.get("effective_temperature"), point.get("dissipation_rate")
    if heat is None or rate is None:
        return None
    value, error = heat.at(np.isfinite(heat.value))
    size, error = np.abs(value / value[-1] - 1), np.hypot(error, error[-1]) / abs(value[-1])
    # Less than this, over the longest lag, is what rounding and the fits leave.
    least = _SMALLEST_VIOLATION * abs(value[-1]) / point.results["time"].values[-1]

    def departs(on_curve: float, in_rate: float) -> bool:
        varies = (size > np.maximum(on_curve * error, _SMALLEST_VIOLATION)).any()
        return bool(varies or abs(rate.value) > np.maximum(in_rate * rate.error, least))

    if departs(_ALWAYS_SIGNIFICANT, _SIGNIFICANT_DISSIPATION):
        return Outcome.EXPECTED, size.max()
    bound = np.max(size + BOUND * error)
    is_suspect = departs(SIGNIFICANT, SIGNIFICANT) or _mobilities_differ(point)
    return Outcome.PASSED if bound <= _EQUILIBRIUM and not is_suspect else Outcome.UNDECIDED, bound


def _heat_in_words(point: Point, outcome: Outcome, size: float, where: str) -> str:
    """Return the evidence at the point that departs most."""

    def number(name: str, *index: int) -> str:
        value, error = (float(point.array(name + end)[index]) for end in ("", "_error"))
        return with_error(value, error, bool(point.results.attrs.get("approximate_errors", 0)))

    at = f"at {point.title}, " if point.title else ""
    rate = f"the rate of dissipation is {number('dissipation_rate')}"
    if outcome is Outcome.EXPECTED:
        heat, error = (point.array(f"effective_temperature{end}") for end in ("", "_error"))
        last = int(np.flatnonzero(np.isfinite(heat))[-1])
        clearest = int(np.nanargmax(np.abs(heat - heat[last]) - BOUND * np.nan_to_num(error)))
        frequency = point.results["angular_frequency"].values
        fast, slow = (
            f"{number('effective_temperature', i)} at ν = {frequency[i]:.3g}"
            for i in (last, clearest)
        )
        return (
            f"misses{where}: {at}the effective temperature goes from {fast} to {slow}, and {rate}, "
            "so the system is out of equilibrium"
        )
    if np.isnan(size):
        return f"has no errors by which to judge it{where}, so equilibrium cannot be tested"
    share = f"{rounded_up(100 * size)}%"
    flat = f"{at}the effective temperature varies by at most {share}, and {rate}"
    if outcome is Outcome.PASSED:
        return f"agrees, as in equilibrium: {flat}"
    return f"may be off{where}: {flat}, so the system may or may not be in equilibrium"


def _mobilities_differ(point: Point) -> bool:
    """Tell whether a violation that is faint at every lag adds up to another mobility."""
    mori, oblique = (point.get("mobility", projector) for projector in PROJECTORS)
    if not (mori and oblique):
        return False
    gap, size = np.abs(np.diag(mori.value - oblique.value)), np.abs(np.diag(oblique.value))
    error = np.diag(np.hypot(mori.error, oblique.error))
    return bool(np.any(gap > np.maximum(SIGNIFICANT * error, _EQUILIBRIUM * size)))
