"""The friction that solves a landscape's equation, with as many terms as the data ask for.

The search is stepwise. It adds, drops or changes one term at a time while that lowers the score,
which is χ² plus a penalty for each parameter.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import FASTEST_RATE, Form, Mode, tensor_parameters
from hpccg.fitting.landscape.problem import FrictionFit, Problem
from hpccg.fitting.landscape.uncertainty import linearized, with_hidden_mode

RESOLVED_RATE = 1.5  # per row; beyond it, the kernel at short times is the fit's guess
CLOSE_SCORE = 10.0  # Δscore within which another fit is an alternative

_PENALTY = 6.0  # Δχ² that each parameter must gain
# Modes that are faster than a row, or very slow, change much and show little.
_EXTREME_PENALTY = 12.0  # further Δχ² for each of them
_SLOW_TIME = 0.25  # τ / max_lag from which a mode is very slow
_INERTIA_PENALTY = 20.0  # Δscore that inertia must gain if the steps do not show it
_NOISE_SCATTER = 4.0  # noise N that a fit removes from χ² leaves up to this times √N by chance
_UNRESOLVED_CHANGE = 0.5  # δγ/γ of an alternative whose term outlasts the signal
_BALLISTIC_ERROR = 0.1  # δm/m of the mass that a ballistic first lag gives
_MOST_ROUNDS = 12
_MOST_MODES = 4  # for each coordinate
_TRIAL_EVALUATIONS = 10
_FINAL_EVALUATIONS = 60


def fit_friction(
    problem: Problem, has_mass: bool | None, max_order: int, basis: int = 0
) -> FrictionFit:
    """Return the best fit, with its alternatives. With `has_mass` None the data decide.

    The kernel has at most `max_order` exponentials, and the search starts in the given `basis`.
    """
    kinds = (False, True) if has_mass is None else (has_mass,)
    found = [_stepwise(problem, _start(problem, kind, basis), max_order) for kind in kinds]
    # Inertia can mimic the first lags of anything, so it is judged under the other's weights.
    if len(found) > 1:
        overdamped, inertial = (fit for fit, _ in found)
        if judged(problem, inertial, overdamped).score < overdamped.score - _INERTIA_PENALTY:
            del found[0]
    return _with_alternatives(problem, *found[0])


def fit_again(problem: Problem, start: FrictionFit, max_order: int) -> FrictionFit:
    """Return what `fit_friction` does, starting from the fit of a similar problem."""
    return _with_alternatives(problem, *_stepwise(problem, _reweighted(problem, start), max_order))


def _with_alternatives(
    problem: Problem, best: FrictionFit, others: list[FrictionFit]
) -> FrictionFit:
    others = [judged(problem, one, best) for one in others]
    close = [one for one in others if _is_close(one, best, problem.equation.stiffness)]
    best, *close = (linearized(problem, one) for one in (best, *close))
    hidden = [with_hidden_mode(problem, best)] if problem.is_oblique else []
    return replace(best, alternatives=(*close, *hidden))


def _is_close(other: FrictionFit, best: FrictionFit, stiffness: Array) -> bool:
    """Tell whether a fit is nearly as good, and not by a term that the lags cannot resolve.

    A term that outlasts the signal counts only if the data call for it.
    """
    change = np.diag(other.friction.total) / np.diag(best.friction.total) - 1
    is_called_for = other.deviance < best.deviance - CLOSE_SCORE
    return bool(
        other.score < best.score + CLOSE_SCORE
        and other.fastest_rate(stiffness) < max(RESOLVED_RATE, 1.2 * best.fastest_rate(stiffness))
        and (is_called_for or np.abs(change).max() < _UNRESOLVED_CHANGE)
    )


def _start(problem: Problem, has_mass: bool, basis: int) -> FrictionFit:
    """Return the Markovian fit, with an offset if that would else pass for a small mass."""
    fit = _markovian(problem, has_mass, basis)
    if problem.is_oblique:
        return fit
    offset = _markovian(problem, has_mass, len(problem.basis_sizes) - 1)
    return offset if judged(problem, offset, fit).score < fit.score / 2 else fit


def _markovian(problem: Problem, has_mass: bool, basis: int) -> FrictionFit:
    """Fit instantaneous friction alone, starting from what the first lag suggests."""
    equation = problem.in_basis(basis)
    guess = equation.first_guess(has_mass)
    start = [guess]
    if has_mass:
        mass = guess if problem.mass is None else np.diag(problem.mass)
        stiffness = np.abs(np.diag(equation.stiffness))
        start = [mass, np.sqrt(mass * stiffness / 2) + 20 * mass / equation.longest_lag]
    form = Form(len(guess), has_mass, known_shutter=problem.shutter, fitted=problem.unknown)
    timing = [getattr(problem.shutter, name) for name in problem.unknown]
    parameters = np.concatenate([timing, *map(tensor_parameters, start)])
    fit = FrictionFit(form, basis, parameters, np.zeros(problem.basis_sizes[basis]), np.zeros(0))
    # Where the rows resolve the velocity, the first lag tells the mass. Without the memory that is
    # yet to come, a fit would trade it for the period of a well, and might never come back.
    is_held = has_mass and problem.mass is None and equation.is_ballistic
    held = replace(problem, mass=np.diag(guess)) if is_held else problem
    for _ in range(2):
        fit = _reweighted(held, fit)
    if is_held:
        free = _fitted(problem, fit, fit.weights)
        ratio = np.trace(free.friction.mass) / np.trace(fit.friction.mass)
        return free if abs(ratio - 1) < _BALLISTIC_ERROR else fit
    return fit


def _reweighted(problem: Problem, fit: FrictionFit) -> FrictionFit:
    model = fit.friction, fit.shutter, fit.coefficients
    weights = problem.in_basis(fit.basis).whitening(problem.block_residuals(fit), *model)
    return _fitted(problem, fit, weights)


def _fitted(
    problem: Problem,
    start: FrictionFit,
    weights: Array,
    evaluations: int = _FINAL_EVALUATIONS,
) -> FrictionFit:
    longest = problem.equation.longest_lag
    lower, upper = start.form.bounds(longest)
    first = np.clip(start.parameters, lower + 1e-3, upper - 1e-3)
    start = FrictionFit(start.form, start.basis, first, start.coefficients, weights)
    # The first step may be as long as the start is far from zero, which is thus moved to one.
    shift = first - 1
    found = least_squares(
        lambda x: problem.solve(start.at(x + shift))[0],
        first - shift,
        bounds=(lower - shift, upper - shift),
        ftol=1e-3 if evaluations == _TRIAL_EVALUATIONS else 1e-4,
        max_nfev=evaluations,
    )
    fit = start.at(found.x + shift)
    fit = replace(fit, coefficients=problem.solve(fit)[1], chi_square=2 * float(found.cost))
    rates = np.abs(np.linalg.eigvals(fit.friction.kernel.drift))
    extreme = float(np.sum((rates > 1) | (rates * _SLOW_TIME * longest < 1)))
    if not fit.form.has_mass:  # A spring that is loaded within a row mimics an error of position.
        poles = np.linalg.eigvals(fit.friction.in_trap(problem.equation.stiffness).drift)
        extreme = max(extreme, float(np.sum(np.abs(poles) > RESOLVED_RATE)))
    penalty = _PENALTY * (len(first) + len(fit.coefficients)) + _EXTREME_PENALTY * extreme
    return replace(fit, noise=problem.noise(fit) if problem.is_oblique else 0.0, penalty=penalty)


def judged(
    problem: Problem,
    start: FrictionFit,
    best: FrictionFit,
    evaluations: int = _FINAL_EVALUATIONS,
) -> FrictionFit:
    """Fit another form under the best one's weights. It earns nothing by lowering the noise."""
    fit = _fitted(problem, start, best.weights, evaluations)
    is_sound = np.linalg.eigvalsh(fit.friction.total + fit.friction.total.T)[0] > 0
    lowered = max(best.noise - fit.noise, 0.0)
    noise = best.noise - lowered - _NOISE_SCATTER * np.sqrt(lowered)
    return replace(fit, noise=noise if is_sound else -np.inf)


def _stepwise(
    problem: Problem, fit: FrictionFit, max_order: int
) -> tuple[FrictionFit, list[FrictionFit]]:
    """Return the best form that single changes lead to, and the next best."""
    seen = {(fit.form, fit.basis)}
    for _ in range(_MOST_ROUNDS):
        allowed = (one for one in _neighbours(problem, fit) if one.form.order <= max_order)
        trials = [judged(problem, one, fit, _TRIAL_EVALUATIONS) for one in allowed]
        trials.sort(key=lambda one: one.score)
        trials = [judged(problem, one, fit) for one in trials[:2]]
        trials.sort(key=lambda one: one.score)
        if trials[0].score >= fit.score or (trials[0].form, trials[0].basis) in seen:
            break
        fit = _reweighted(problem, trials[0])
        seen.add((fit.form, fit.basis))
    return fit, trials


def _neighbours(problem: Problem, fit: FrictionFit) -> Iterator[FrictionFit]:
    """Yield the forms that differ by one term, each with parameters to start from."""
    yield from _other_memory(problem, fit)
    for basis in range(max(fit.basis - 2, 0), min(fit.basis + 3, len(problem.basis_sizes))):
        if basis != fit.basis:
            yield replace(fit, basis=basis)
    for name in problem.doubtful:
        fitted = tuple(sorted({name} ^ {*fit.form.fitted}))
        timing = [getattr(fit.shutter, one) or 0.5 * (one != "phase") for one in fitted]
        parameters = np.append(timing, fit.parameters[len(fit.form.fitted) :])
        yield replace(fit, form=replace(fit.form, fitted=fitted), parameters=parameters)


def _other_memory(problem: Problem, fit: FrictionFit) -> Iterator[FrictionFit]:
    form, d = fit.form, fit.form.dimension
    timing, mass, instant, *own = form.parts(fit.parameters)
    modes = list(zip(form.modes, own, strict=True))
    total = np.abs(np.diag(fit.friction.total))

    def changed(instant: Array, modes: list[tuple[Mode, Array]]) -> FrictionFit:
        other = replace(form, has_instant=bool(len(instant)), modes=tuple(m for m, _ in modes))
        parameters = np.concatenate([timing, mass, instant, *(values for _, values in modes)])
        return replace(fit, form=other, parameters=parameters)

    def decay(rate: float, axis: int, share: float, sign: int = 1) -> tuple[Mode, Array]:
        size = np.log(share * total[axis] * rate) / 2
        return Mode(sign=sign), np.array([size, *[axis * np.pi / 2] * (d - 1), np.log(rate)])

    rates = np.geomspace(FASTEST_RATE, 1 / problem.equation.longest_lag, 9)[[2, 4, 6]]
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
    for index, (kind, values) in enumerate(modes):
        others = modes[:index] + modes[index + 1 :]
        if len(instant) or len(others) >= d:
            yield changed(instant, others)
        if kind.rings:
            first, second, frequency = np.exp(values[-3:])
            plain = np.append(values[:-3], np.log(first + frequency**2 / max(second, frequency)))
            yield changed(instant, [*others, (Mode(False, kind.sign), plain)])
        else:
            ringing = np.append(values[:-1], values[-1] + np.array([-0.7, 0, 0]))
            yield changed(instant, [*others, (Mode(True, kind.sign), ringing)])
    if form.has_mass and len(modes) >= d:
        yield changed(instant[:0] if len(instant) else tensor_parameters(total / 20), modes)
