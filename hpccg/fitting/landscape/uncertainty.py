"""What the errors of a fitted friction need: its refits, its bias, and memory that it may hide."""

from dataclasses import replace

import numpy as np
from scipy.optimize import approx_fprime

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import Mode
from hpccg.fitting.landscape.problem import SLACK, FrictionFit, Problem

# Over a well's own time, that of the hidden memory which the errors of a response allow for.
_HIDDEN_TIME = 3.0
_NUDGE = 1e-6


def readied(problem: Problem, fit: FrictionFit) -> FrictionFit:
    """Return the fit with what its refits need."""
    form, count = fit.form, len(fit.numbers)
    slopes = approx_fprime(
        fit.numbers, lambda x: problem.solve(form.friction(x), fit.tier, fit.weights)[0], _NUDGE
    ).reshape(-1, count)
    lower, upper = form.bounds(problem.equation.lags[-1])
    slopes[:, np.minimum(fit.numbers - lower, upper - fit.numbers) < 0.02] = 0
    stepper = np.linalg.solve(slopes.T @ slopes + np.eye(count) / SLACK**2, slopes.T)
    return replace(fit, stepper=stepper, bias=_bias(problem, fit) if problem.is_oblique else None)


def _bias(problem: Problem, fit: FrictionFit) -> Array:
    """Return how far the fit has moved to lower its own noise, as all do with many weak curves."""
    count, equation = len(fit.numbers), problem.at_tier(fit.tier)

    def residuals(whole: Array) -> Array:
        found = equation.residuals(fit.form.friction(whole[:count])) @ np.append(1, -whole[count:])
        return np.ravel(fit.weights @ found[..., None])

    def noise(whole: Array) -> float:
        return problem.noise(fit.form.friction(whole[:count]), whole[count:], fit.weights) / 2

    whole = np.append(fit.numbers, fit.sizes)
    steps = _NUDGE * np.append(np.ones(count), np.full(len(fit.sizes), np.abs(fit.sizes).max()))
    slopes = approx_fprime(whole, residuals, steps)
    curvature = slopes.T @ slopes + np.diag(
        np.append(np.ones(count), problem.restraint[: len(fit.sizes)] ** 2)
    )
    return np.asarray(-np.linalg.solve(curvature, approx_fprime(whole, noise, steps)))


def with_hidden_mode(problem: Problem, fit: FrictionFit) -> FrictionFit:
    """Return the fit with as much more memory as the data allow, of a kind that they hardly show.

    Memory that is slower than a well's own motion acts there almost as a stiffer well does.
    """
    form, friction = fit.form, fit.form.friction(fit.numbers)
    poles = np.linalg.eigvals(friction.in_trap(problem.equation.stiffness).drift)
    rate = max(np.abs(poles).max() / _HIDDEN_TIME, 1 / problem.equation.lags[-1])
    assert fit.stepper is not None and fit.bias is not None
    d, count = form.dimension, len(fit.numbers)

    def having(share: float) -> FrictionFit:
        sizes = np.log(share * np.diag(friction.total) * rate) / 2
        modes = [[size, *[a * np.pi / 2] * (d - 1), np.log(rate)] for a, size in enumerate(sizes)]
        longer = replace(form, modes=form.modes + (Mode(),) * d)
        return replace(fit, form=longer, numbers=np.append(fit.numbers, modes))

    def residuals(one: FrictionFit) -> Array:
        return problem.solve(one.form.friction(one.numbers), fit.tier, fit.weights)[0]

    left, nudged = residuals(fit), having(0.01)
    change = residuals(nudged) - left
    others = approx_fprime(fit.numbers, lambda x: residuals(replace(fit, numbers=x)), _NUDGE)
    change = (change - others.reshape(-1, count) @ (fit.stepper @ change)) / 0.01
    share = np.hypot(change @ left / (change @ change), 1 / np.linalg.norm(change))
    found, added = having(min(float(share), 1.0)), len(nudged.numbers) - count
    stepper, bias = (
        np.pad(fit.stepper, ((0, added), (0, 0))),
        np.insert(fit.bias, count, [0] * added),
    )
    return replace(found, stepper=stepper, bias=bias)
