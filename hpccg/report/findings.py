"""The tests of each model against what was measured apart from it, and their outcomes in words.

A prediction misses if it is further from the measurement than chance allows. It agrees only if
the errors also rule out a large miss. Between the two, it cannot be told.
"""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from hpccg.core.arrays import Array
from hpccg.report.checks import Finding, Outcome, checks
from hpccg.report.equilibrium import equilibrium
from hpccg.report.notation import rounded_up, with_error
from hpccg.report.sweep import (
    ALWAYS_SIGNIFICANT,
    BOUND,
    MODELS,
    PROJECTORS,
    SIGNIFICANT,
    Estimate,
    Sweep,
)

# Agreement rules out a miss beyond this share of the value. The GLEs of the two projectors are
# typically further apart than that, so a looser test could not choose between them.
_AGREEMENT = 0.2
# A learned model is never exact, so long runs find any miss significant. One below this share
# counts as agreement, whose bound then tells its size.
_LEARNED = 0.02
# Percentages say nothing of a value below this share of its natural size, such as the Hall tangent
# of an achiral system. There, agreement rules out a miss of that share.
_NEAR_ZERO = 0.1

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
    missed = distances > min(-NormalDist().inv_cdf(chance), ALWAYS_SIGNIFICANT)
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
