"""The friction that solves a landscape's equation, with as many terms as the data ask for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import FASTEST, Form, Mode, tensor_numbers
from hpccg.fitting.landscape.problem import FrictionFit, Problem
from hpccg.fitting.landscape.uncertainty import readied, with_hidden_mode

# Each further number must lower χ² by this much. A model within the second of the best is a rival.
_PRICE, _CLOSE = 6.0, 10.0
# Modes that are faster than a row, or last for this share of the lags, change much and show
# little. Chance must not bring them in, so each costs this much more.
_SLOW, _SURCHARGE = 0.25, 12.0
# Noise that a fit removes leaves χ² by chance, up to this many times its root.
_LUCK = 4.0
# A term that is not clearly there, yet changes the friction by this share, outlasts the signal.
_UNRESOLVED = 0.5
# Two rows of free flight give 4 times the squared displacement of one. From this ratio on, the
# first lag gives the mass to this share.
_BALLISTIC, _MASS_SHIFT = 3.6, 0.1
# Inertia that the steps do not show must lower the score by this much.
_INERTIA = 20.0
_MOST_ROUNDS, _MOST_MODES = 12, 4
# Evaluations for a trial of a form, and for one that is kept.
_TRIAL, _POLISH = 10, 60
#: In rates per row. Beyond it, the kernel at short times is the fit's guess.
RESOLVED = 1.5


def fit_friction(problem: Problem, has_mass: bool | None, tier: int = 0) -> FrictionFit:
    """Grow the friction term by term while that pays. With `has_mass` None the data decide."""
    kinds = (False, True) if has_mass is None else (has_mass,)
    found = [_grown(problem, _markovian(problem, kind, tier)) for kind in kinds]
    best, rivals = found[0]
    # Inertia can mimic the first lags of anything, so it is judged under the other's weights.
    if len(found) > 1 and _rival(problem, found[1][0], best).score < best.score - _INERTIA:
        best, rivals = found[1]
    rivals = [_rival(problem, one, best) for one in rivals]
    close = [one for one in rivals if _is_close(problem, one, best)]
    best, *others = (readied(problem, one) for one in (best, *close))
    hidden = [with_hidden_mode(problem, best)] if problem.is_oblique else []
    return replace(best, alternatives=(*others, *hidden))


def _is_close(problem: Problem, rival: FrictionFit, best: FrictionFit) -> bool:
    """Tell whether a rival fits nearly as well, and not by a term that the lags cannot resolve."""
    totals = [np.diag(fit.form.friction(fit.numbers).total) for fit in (rival, best)]
    return bool(
        rival.score < best.score + _CLOSE
        and rival.fastest_rate(problem) < max(RESOLVED, 1.2 * best.fastest_rate(problem))
        and np.abs(totals[0] / totals[1] - 1).max() < _UNRESOLVED
    )


def _markovian(problem: Problem, has_mass: bool, tier: int) -> FrictionFit:
    """Fit instantaneous friction alone, starting from what the first lag suggests."""
    equation = problem.at_tier(tier)
    moved = np.einsum("ac,ac->a", equation.displacement[1], equation.impulse[1])
    inertia = np.abs(np.sum(equation.impulse[1] ** 2, axis=1) / moved)
    start = [inertia]
    if has_mass:
        stiffness = np.abs(np.diag(equation.stiffness))
        inertia = inertia if problem.mass is None else 2 * np.diag(problem.mass)
        start = [inertia / 2, np.sqrt(inertia * stiffness) / 2 + inertia / equation.lags[-1] * 10]
    numbers = np.concatenate([tensor_numbers(one) for one in start])
    sizes = np.zeros(problem.tiers[tier])
    fit = FrictionFit(Form(len(inertia), has_mass), tier, numbers, sizes, np.zeros(0))
    # Where the rows resolve the velocity, the first lag tells the mass. Without the memory that is
    # yet to come, a fit would trade it for the period of a well, and might never come back.
    first, second = (np.trace(equation.displacement[lag]) for lag in (1, 2))
    is_held = has_mass and problem.mass is None and equation.is_even and second > _BALLISTIC * first
    held = replace(problem, mass=np.diag(inertia / 2)) if is_held else problem
    for _ in range(2):
        fit = _reweighted(held, fit)
    if is_held:
        free = _fitted(problem, fit, fit.weights)
        masses = [np.trace(one.form.friction(one.numbers).mass) for one in (free, fit)]
        return free if abs(masses[0] / masses[1] - 1) < _MASS_SHIFT else fit
    return fit


def _reweighted(problem: Problem, fit: FrictionFit) -> FrictionFit:
    friction = fit.form.friction(fit.numbers)
    scatter = problem.block_residuals(friction, fit.sizes)
    return _fitted(problem, fit, problem.at_tier(fit.tier).whitening(scatter, friction, fit.sizes))


def _fitted(
    problem: Problem, start: FrictionFit, weights: Array, evaluations: int = _POLISH
) -> FrictionFit:
    form, tier = start.form, start.tier
    lower, upper = form.bounds(problem.equation.lags[-1])
    first = np.clip(start.numbers, lower + 1e-3, upper - 1e-3)
    # The first step may be as long as the start is far from zero, which is thus moved to one.
    shift = first - 1
    found = least_squares(
        lambda x: problem.solve(form.friction(x + shift), tier, weights)[0],
        first - shift,
        bounds=(lower - shift, upper - shift),
        ftol=1e-3 if evaluations == _TRIAL else 1e-4,
        max_nfev=evaluations,
    )
    numbers = found.x + shift
    sizes = problem.solve(form.friction(numbers), tier, weights)[1]
    noise = problem.noise(form.friction(numbers), sizes, weights) if problem.is_oblique else 0.0
    rates = np.abs(np.linalg.eigvals(form.friction(numbers).kernel.drift))
    extreme = np.sum((rates > 1) | (rates * _SLOW * problem.equation.lags[-1] < 1))
    price = _PRICE * (len(numbers) + len(sizes)) + _SURCHARGE * float(extreme)
    return FrictionFit(form, tier, numbers, sizes, weights, 2 * float(found.cost), noise, price)


def _rival(
    problem: Problem, start: FrictionFit, holder: FrictionFit, evaluations: int = _POLISH
) -> FrictionFit:
    """Fit another form under the holder's weights. It earns nothing by lowering the noise."""
    fit = _fitted(problem, start, holder.weights, evaluations)
    total = fit.form.friction(fit.numbers).total
    is_sound = np.linalg.eigvalsh(total + total.T)[0] > 0
    lowered = max(holder.noise - fit.noise, 0.0)
    noise = holder.noise - lowered - _LUCK * np.sqrt(lowered)
    return replace(fit, noise=noise if is_sound else -np.inf)


def _grown(problem: Problem, fit: FrictionFit) -> tuple[FrictionFit, list[FrictionFit]]:
    """Return the best form that single changes lead to, and the next best."""
    seen = {(fit.form, fit.tier)}
    for _ in range(_MOST_ROUNDS):
        trials = [_rival(problem, one, fit, _TRIAL) for one in _changes(problem, fit)]
        trials.sort(key=lambda one: one.score)
        trials = [_rival(problem, one, fit) for one in trials[:2]]
        trials.sort(key=lambda one: one.score)
        if trials[0].score >= fit.score or (trials[0].form, trials[0].tier) in seen:
            break
        fit = _reweighted(problem, trials[0])
        seen.add((fit.form, fit.tier))
    return fit, trials


def _changes(problem: Problem, fit: FrictionFit) -> Iterator[FrictionFit]:
    """Yield the forms that differ by one term, each with numbers to start from."""
    form, d = fit.form, fit.form.dimension
    mass, instant, *own = form.parts(fit.numbers)
    modes = list(zip(form.modes, own, strict=True))
    total = np.abs(np.diag(form.friction(fit.numbers).total))

    def changed(instant: Array, modes: list[tuple[Mode, Array]]) -> FrictionFit:
        kinds = tuple(kind for kind, _ in modes)
        numbers = np.concatenate([mass, instant, *(numbers for _, numbers in modes)])
        return replace(fit, form=Form(d, form.has_mass, bool(len(instant)), kinds), numbers=numbers)

    def decay(rate: float, axis: int, share: float, sign: int = 1) -> tuple[Mode, Array]:
        size = np.log(share * total[axis] * rate) / 2
        return Mode(sign=sign), np.array([size, *[axis * np.pi / 2] * (d - 1), np.log(rate)])

    rates = np.geomspace(FASTEST, 1 / problem.equation.lags[-1], 9)[[2, 4, 6]]
    for rate in rates if len(modes) < _MOST_MODES * d else ():
        for axis in range(d):
            for sign in (1, -1)[: 1 + problem.is_oblique]:
                yield changed(instant, [*modes, decay(rate, axis, 0.2, sign)])
        if d > 1:
            yield changed(instant, [*modes, *(decay(rate, axis, 0.2) for axis in range(d))])
        if form.has_mass and not modes:
            yield changed(instant[:0], [decay(rate, axis, 1.0) for axis in range(d)])
    if len(modes) < _MOST_MODES * d:
        for rate, axis in ((rate, axis) for rate in rates[:2] for axis in range(d)):
            ringing = np.append(decay(rate / 3, axis, 0.5)[1], np.log([rate / 3, rate]))
            yield changed(instant, [*modes, (Mode(True), ringing)])
    for index, (kind, numbers) in enumerate(modes):
        others = modes[:index] + modes[index + 1 :]
        if len(instant) or len(others) >= d:
            yield changed(instant, others)
        if kind.rings:
            first, second, frequency = np.exp(numbers[-3:])
            plain = np.append(numbers[:-3], np.log(first + frequency**2 / max(second, frequency)))
            yield changed(instant, [*others, (Mode(False, kind.sign), plain)])
        else:
            ringing = np.append(numbers[:-1], numbers[-1] + np.array([-0.7, 0, 0]))
            yield changed(instant, [*others, (Mode(True, kind.sign), ringing)])
    if form.has_mass and len(modes) >= d:
        yield changed(instant[:0] if len(instant) else tensor_numbers(total / 20), modes)
    for tier in range(max(fit.tier - 2, 0), min(fit.tier + 3, len(problem.tiers))):
        if tier != fit.tier:
            yield replace(fit, tier=tier)
