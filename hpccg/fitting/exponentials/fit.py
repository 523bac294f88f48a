"""The joint fit of a curve and its derivatives to a sum of exponentials, of its own order.

    X(t) = Σⱼ Rⱼ exp(λⱼ t)

All elements of the tensor share the poles λ. The order grows by one pole at a time, from starts
that the residual suggests, until blocks that were held out are predicted no better.

Weak ringing or a weak tail may gain too little to earn a pole, and still add up in ∫X dt. So a fit
that clearly misses the measured integral can be repeated with that integral held.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.exponentials.design import FLOOR, UNKNOWN_ERROR, BlockCurve, Design
from hpccg.fitting.exponentials.poles import FREE, Candidates, Form, PoleProblem, Solution

# A gain in the sum of squares below this is never worth a pole, however sure it is.
SMALLEST_GAIN = 2.0
# Without blocks to hold out, more poles must divide the sum of squares by this.
BLIND_GAIN = 2.5
# Given tolerances, a mean square miss below this is good enough. Above it, each further pole must
# take a tenth off, or it would only follow the noise.
CLOSE_ENOUGH = 0.25
POLE_PRICE = 0.1
# A fit misses the measured integral if noise leaves such a miss this rarely: where more poles would
# predict better, and where that is the only sign. The noisier that integral is than the fit's, the
# more a false alarm costs, and the rarer it must be.
FALSE_MISS, FALSE_MISS_ALONE = 0.05, 0.002
# The weaker evidence is not worth more than doubling the error of the integral.
MOST_ADDED_VARIANCE = 3.0


@dataclass(frozen=True)
class ExponentialFit:
    """A fitted curve, with what is needed to repeat the fit on slightly different data."""

    curve: ExponentialSum
    design: Design
    #: The number of exponentials, with a conjugate pair counted as two.
    order: int
    #: The root mean square miss on held-out blocks, in standard errors. It is near 1 for a good
    #: fit. With a single block, an error of 1% of the peak is assumed.
    misfit: float
    #: The derivatives at t = 0 that it holds.
    pins: tuple[int, ...]
    #: The fits with one more pole or pair, each with its weight. They predict as well as this one.
    alternatives: tuple[tuple[float, "ExponentialFit"], ...] = ()
    #: The minimum that the first fit found.
    solution: Solution | None = None

    def refit(self, means: Sequence[Array], pinned: Mapping[int, Array]) -> "ExponentialFit":
        """Return the fit to other mean curves, with the same order, pins and weights."""
        pinned = {power: pinned[power] for power in self.pins}
        solution = PoleProblem(self.design, means, pinned).solve(self.curve.poles, 30, 1e-7)
        return replace(self, curve=solution.curve)


def fit_exponentials(
    series: Sequence[BlockCurve],
    pinned: Mapping[int, Array],
    *,
    scale: Array | None = None,
    symmetry: Symmetry = Symmetry.NONE,
    max_order: int = 12,
    keeps_integral: bool = False,
) -> ExponentialFit:
    """Return the fit of the lowest order that predicts held-out blocks as well as any.

    Parameters
    ----------
    series
        Estimates of X, X' and X'', from any number of experiments.
    pinned
        Exact derivatives at t = 0, such as {0: I, 1: Ω} for a response. The key −1 fixes −∫X dt,
        and −2 fixes ∫tX dt.
    scale
        The natural size of each element of X, shape (alpha, beta), if that is not 1.
    keeps_integral
        Hold the measured ∫X dt if the fit clearly misses it.
    """
    scale = np.ones(series[0].blocks.shape[2:]) if scale is None else scale
    design = Design(series, scale, symmetry)
    fit = _of_best_order(design, series, pinned, max_order)
    if keeps_integral and -1 not in pinned and _misses_integral(fit):
        return _of_best_order(design.holding_integral(), series, pinned, max_order)
    return fit


def _misses_integral(fit: ExponentialFit) -> bool:
    if fit.design.integral_row is None or fit.solution is None:
        return False
    chance, added_variance = fit.solution.miss_of(fit.design.integral_row)
    is_suspect = any(other.misfit < fit.misfit for _, other in fit.alternatives)
    limit = FALSE_MISS if is_suspect and added_variance < MOST_ADDED_VARIANCE else FALSE_MISS_ALONE
    return chance * max(added_variance, 1) < limit


def _of_best_order(
    design: Design, series: Sequence[BlockCurve], pinned: Mapping[int, Array], max_order: int
) -> ExponentialFit:
    problem = PoleProblem(design, [one.mean for one in series], pinned)
    lowest = max(1, len(pinned))
    highest = min(max(max_order, lowest), sum(len(one.time) for one in series) // 3 + len(pinned))
    if highest < lowest:
        raise InputError("there are too few lags to fit; raise max_lag or sample more often")
    # In a real fit an oscillation costs two orders, so look further before giving up.
    patience = 2 if design.is_complex else 3
    solutions: list[Solution] = []
    for solution in growing(
        problem, PoleProblem(design, [one.mean for one in series], {}), highest
    ):
        if solution.order >= lowest:
            solutions.append(solution)
            if solution.order >= _choose(solutions).order + patience:
                break
    chosen = _choose(solutions)
    larger = [one for one in solutions if chosen.order < one.order < chosen.order + patience]
    larger = [one for one in larger if _decays(one) or not _decays(chosen)]
    alternatives = tuple((1 / len(larger), _as_fit(one)) for one in larger)
    return replace(_as_fit(chosen), alternatives=alternatives, solution=chosen)


def fit_oscillations(
    time: Array,
    values: Array,
    tolerance: Array,
    form: Form = FREE,
    start: ExponentialSum | None = None,
    max_order: int = 12,
) -> ExponentialSum:
    """Return the fewest damped oscillations that follow one real curve within its tolerances.

    The result is a 1 × 1 tensor. With `start`, its poles are only moved.
    """
    scale = max(np.abs(values).max(), tolerance.min()) * np.ones((1, 1))
    series = BlockCurve(
        time, values[None, :, None, None], np.ones(1), tolerance=tolerance / scale[0]
    )
    # Ringing is free, since its price is in standard errors. But no mode may outlive the curve.
    form = replace(form, slowest=1.0, ringing_price=0.0)
    problem = PoleProblem(Design([series], scale, Symmetry.NONE), [series.mean], {}, form)
    if start is not None:
        return problem.solve(start.poles).curve if len(start.poles) else start
    best, order = ExponentialSum(np.zeros(0, complex), np.zeros((0, 1, 1), complex)), 0
    miss = problem.design.strength**2
    for solution in growing(problem, problem, max_order) if miss > CLOSE_ENOUGH else ():
        if solution.cost < miss * (1 - POLE_PRICE) ** (solution.order - order):
            best, order, miss = solution.curve, solution.order, solution.cost
        if miss < CLOSE_ENOUGH or solution.order >= order + 2:
            break
    return best


def growing(problem: PoleProblem, unpinned: PoleProblem, highest: int) -> Iterator[Solution]:
    """Yield the best fit of each order from 1 up."""
    candidates = Candidates.of(problem)
    best = [np.zeros(0, dtype=complex)]
    ranked = []
    for order in range(1, highest + 1):
        ranked.append(candidates.ranked(best[-1]))
        # Fewer poles than constraints cannot meet them, but still lead the way.
        target = problem if order >= problem.least_order else unpinned
        if problem.has_pairs:
            starts = list(_real_starts(best, ranked))
        else:
            starts = [np.append(best[-1], pole) for pole in _distinct(ranked[-1], 3)]
        rough = min((target.solve(start, 15, 1e-4) for start in starts), key=lambda one: one.cost)
        solution = target.solve(rough.poles, 60, 1e-7)
        best.append(solution.poles)
        yield solution


def _real_starts(best: list[Complex], ranked: list[Complex]) -> Iterator[Complex]:
    """Yield starts of the next order: with a new real pole, a new pair, or a real pole split."""
    for pole in _distinct(ranked[-1][ranked[-1].imag == 0], 2):
        yield np.append(best[-1], pole)
    if len(best) > 1:
        for pole in _distinct(ranked[-2][ranked[-2].imag != 0], 2):
            yield np.append(best[-2], pole)
    for index in np.flatnonzero(best[-1].imag == 0)[-2:]:
        split = best[-1].copy()
        split[index] *= 1 - 0.5j
        yield split


def _distinct(ranked: Complex, count: int) -> list[complex]:
    """Return the first `count` poles that are not near an earlier one."""
    chosen: list[complex] = []
    for pole in ranked:
        if all(abs(pole - other) > 2 * min(-pole.real, -other.real) for other in chosen):
            chosen.append(pole)
            if len(chosen) == count:
                break
    return chosen


def _choose(solutions: list[Solution]) -> Solution:
    """Return the lowest order that none beats clearly, with a decaying kernel if there is one."""
    best = min(solutions, key=_score)
    adequate = [one for one in solutions if not _beats(best, one)]
    return next((one for one in adequate if _decays(one)), adequate[0])


def _beats(better: Solution, worse: Solution) -> bool:
    """Tell whether the gain on held-out blocks exceeds its own standard error."""
    gain = _score(worse) - _score(better)
    if better.problem.design.blind:
        poles = max(better.order - worse.order, 1)
        return gain > SMALLEST_GAIN and _score(worse) > BLIND_GAIN ** (poles / 2) * _score(better)
    parts = worse.held_out[1] - better.held_out[1]
    return bool(gain > max(SMALLEST_GAIN, np.sqrt(len(parts) * parts.var(ddof=1))))


def _score(solution: Solution) -> float:
    return solution.held_out[0]


def _decays(solution: Solution) -> bool:
    """Tell whether the kernel stays bounded within the lags. In a trap it ends on a plateau."""
    return solution.curve.kernel_growth() * solution.problem.design.longest < 0.5


def _as_fit(solution: Solution) -> ExponentialFit:
    design = solution.problem.design
    misfit = np.sqrt(max(_score(solution), 0.0) / design.noise)
    unit = FLOOR / UNKNOWN_ERROR if design.blind else 1.0
    pins = tuple(solution.problem.powers.ravel().tolist())
    return ExponentialFit(solution.curve, design, solution.order, float(misfit * unit), pins)
