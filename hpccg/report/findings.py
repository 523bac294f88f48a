"""Where the GLEs agree with the measurements and where they do not, in sentences."""

import numpy as np

from hpccg.report.notation import plain
from hpccg.report.sweep import TITLES, Estimate, Point, Sweep

#: A single difference is taken as real beyond so many standard errors.
SIGNIFICANT = 3.0
# The largest of a curve's many lags needs more, and must also exceed the bias of discrete samples.
_SIGNIFICANT_ON_CURVE = 6.0
_SMALLEST_VIOLATION = 0.02

_COMPARED = {
    "drift_velocity": "Drift along the pull",
    "hall_tangent": "Hall tangent",
    "chiral_frequency": "Chiral frequency",
    "position_variance": "Position variance",
}


def findings(sweep: Sweep) -> list[str]:
    """Return a sentence on equilibrium, and one on each prediction that was also measured."""
    sentences = [_equilibrium(sweep), *(gap_sentence(sweep, name) for name in _COMPARED)]
    return [sentence for sentence in sentences if sentence]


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
    """Return how far each GLE is from a measured quantity, over all points and traps."""
    parts = []
    for projector in "oblique", "mori":
        pairs = [pair for point in sweep.points if (pair := _pair(sweep, point, name, projector))]
        if pairs and (gap := _gap(*(Estimate(*np.hstack(s)) for s in zip(*pairs, strict=True)))):
            parts.append(f"the {TITLES[projector]} GLE {gap}")
    return f"{_COMPARED[name]}: {'; '.join(parts)}." if parts else ""


def _pair(sweep: Sweep, point: Point, name: str, projector: str) -> list[Estimate]:
    both = [found for label in ("measured", projector) if (found := point.get(name, label))]
    if name == "drift_velocity":
        both = [found.at(sweep.pulled[0][0]) for found in both]
    return [Estimate(*map(np.ravel, found)) for found in both] if len(both) == 2 else []


def _gap(measured: Estimate, predicted: Estimate) -> str:
    with np.errstate(all="ignore"):
        error = np.hypot(measured.error, predicted.error)
        distances = np.abs(predicted.value - measured.value) / error
    distances = distances[np.isfinite(distances)]
    if not len(distances):
        return ""
    shares = 100 * np.abs(relative_gap(measured, predicted).value)
    shares = shares[np.isfinite(shares)]
    worst = distances.max()
    errors = f"{worst:.1f} standard errors" if worst < 10 else f"{worst:.0f} standard errors"
    if worst <= SIGNIFICANT:
        share = f" ({_percent(shares.max())}%)" if len(shares) else ""
        return f"agrees within {errors}{share}"
    errors = f"up to {errors}" if len(distances) > 1 else errors
    if not len(shares):
        return f"misses by {errors}"
    ends = dict.fromkeys(map(_percent, (shares.min(), shares.max())))
    return f"misses by {'–'.join(ends)}% ({errors})"


def _percent(share: float) -> str:
    return f"{share:.1f}" if share < 1 else f"{share:.0f}"


def _equilibrium(sweep: Sweep) -> str:
    """Tell whether the measured response breaks the first fluctuation–dissipation relation."""
    sizes, tested = [], 0
    for point in sweep.points:
        found = point.get("first_fdr_violation", "measured")
        if found is None or not np.isfinite(found.error).any():
            continue
        tested += 1
        size = np.abs(found.value) * np.outer(1 / point.spread(), point.spread())
        clear = np.abs(found.value) > _SIGNIFICANT_ON_CURVE * found.error
        if (largest := size[clear].max(initial=0)) > _SMALLEST_VIOLATION:
            sizes.append(largest)
    if not tested:
        return ""
    if not sizes:
        return (
            f"χ(t) follows C(t) C(0)⁻¹, as in equilibrium, within errors or {_SMALLEST_VIOLATION}."
        )
    where = f" at {len(sizes)} of {tested} points" if tested > 1 else ""
    return (
        f"Out of equilibrium{where}: χ(t) departs from C(t) C(0)⁻¹ by up to "
        f"{plain(max(sizes), 2)}, which the Mori GLE cannot describe."
    )
