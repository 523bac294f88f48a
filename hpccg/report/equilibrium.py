"""Whether the system is in equilibrium, which is the test of the Mori GLE's response."""

import numpy as np

from hpccg.report.checks import Finding, Outcome
from hpccg.report.notation import rounded_up, with_error
from hpccg.report.sweep import ALWAYS_SIGNIFICANT, BOUND, PROJECTORS, SIGNIFICANT, Point, Sweep

# The largest of a curve's many lags needs more, and must also exceed the bias of discrete samples.
_SIGNIFICANT_ON_CURVE = 6.0
_SMALLEST_VIOLATION = 0.02
# Equilibrium rules out a violation beyond this. The paper's bath, far from it, has about 0.2.
_EQUILIBRIUM = 0.05
# The error of the dissipation comes from a few resamples of two fits, so its tails are heavy.
_SIGNIFICANT_DISSIPATION = 4.0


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
    is_suspect = ((size > ALWAYS_SIGNIFICANT * error) & (size > _SMALLEST_VIOLATION)).any()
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

    if departs(ALWAYS_SIGNIFICANT, _SIGNIFICANT_DISSIPATION):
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
