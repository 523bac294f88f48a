"""What the errors of a fitted friction need: its refits, its bias, and memory that it may hide."""

from dataclasses import replace

import numpy as np
from scipy.optimize import approx_fprime
from scipy.special import expit

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import Mode
from hpccg.fitting.landscape.problem import PRIOR_WIDTH, FrictionFit, Problem

_HIDDEN_TIME = 3.0  # that of the memory which a response may hide, over a well's own time
_AT_BOUND = 0.02  # a parameter this close to a bound stays there in a resample
_STEP = 1e-6  # of finite differences
_NUDGE = 1e-3  # the same for a share of the friction


def linearized(problem: Problem, fit: FrictionFit) -> FrictionFit:
    """Return the fit with its Gauss–Newton gain, (JᵀJ + 1/width²)⁻¹ Jᵀ, and its bias."""
    jacobian = _jacobian(problem, fit)
    lower, upper = fit.form.bounds(problem.equation.longest_lag)
    jacobian[:, np.minimum(fit.parameters - lower, upper - fit.parameters) < _AT_BOUND] = 0
    prior = np.eye(len(fit.parameters)) / PRIOR_WIDTH**2
    gain = np.linalg.solve(jacobian.T @ jacobian + prior, jacobian.T)
    return replace(fit, gain=gain, bias=_bias(problem, fit) if problem.is_oblique else None)


def _jacobian(problem: Problem, fit: FrictionFit) -> Array:
    found = approx_fprime(fit.parameters, lambda x: problem.solve(fit.at(x))[0], _STEP)
    return np.asarray(found).reshape(-1, len(fit.parameters))


def _bias(problem: Problem, fit: FrictionFit) -> Array:
    """Return −(JᵀJ)⁻¹ ∇N/2, by which the fit has moved to lower the χ² N of its own noise.

    This is the bias of least squares with many weak instrumental variables.
    """
    equation, counts = problem.in_basis(fit.basis), [len(fit.parameters), len(fit.coefficients)]

    def residuals(values: Array) -> Array:
        own = fit.at(values)
        found = equation.residuals(own.friction, own.shutter) @ np.append(1, -own.coefficients)
        return np.ravel(fit.weights @ found[..., None])

    values = np.append(fit.parameters, fit.coefficients)
    steps = _STEP * np.repeat([1, np.abs(fit.coefficients).max()], counts)
    jacobian = approx_fprime(values, residuals, steps)
    prior = np.append(np.ones(counts[0]), problem.ridge[: counts[1]] ** 2)
    slope = approx_fprime(values, lambda x: problem.noise(fit.at(x)) / 2, steps)
    return np.asarray(-np.linalg.solve(jacobian.T @ jacobian + np.diag(prior), slope))


def with_hidden_mode(problem: Problem, fit: FrictionFit) -> FrictionFit:
    """Return the fit with the memory that may be hidden, since the data hardly show its kind.

    Memory that is slower than a well's own motion acts there almost as a stiffer well does. The
    linearised problem gives its share s of the friction as ŝ ± σ. Before the data, s is 0 or
    standard normal with even odds (a spike and slab). The fit gets the posterior rms of s.
    """
    form, equation = fit.form, problem.equation
    poles = np.linalg.eigvals(fit.friction.in_trap(equation.stiffness).drift)
    # At the rate of a fitted mode it would only take that one's place.
    slowest = np.abs(np.linalg.eigvals(fit.friction.kernel.drift)).min(initial=np.abs(poles).max())
    rate = max(slowest / _HIDDEN_TIME, 1 / equation.longest_lag)
    assert fit.gain is not None
    d, count = form.dimension, len(fit.parameters)

    def having(share: float) -> FrictionFit:
        sizes = np.log(share * np.diag(fit.friction.total) * rate) / 2
        modes = [[size, *[a * np.pi / 2] * (d - 1), np.log(rate)] for a, size in enumerate(sizes)]
        longer = replace(form, modes=form.modes + (Mode(),) * d)
        return replace(fit, form=longer, parameters=np.append(fit.parameters, modes))

    left, nudged = problem.solve(fit)[0], having(_NUDGE)
    added = len(nudged.parameters) - count
    step = fit.gain @ (problem.solve(nudged)[0] - left)
    nudged = nudged.at(nudged.parameters - np.pad(step, (0, added)))
    moved, coefficients = problem.solve(nudged)
    change = (moved - left) / _NUDGE
    slope = change @ left
    if problem.is_oblique:  # More friction lowers the noise of the residuals, which is no evidence.
        noise = problem.noise(replace(nudged, coefficients=coefficients))
        slope -= (noise - problem.noise(fit)) / (2 * _NUDGE)
    variance = 1 / (1 + change @ change)
    weight = expit((slope**2 * variance + np.log(variance)) / 2)
    share = np.sqrt(weight * ((slope * variance) ** 2 + variance))
    gain = np.pad(fit.gain, ((0, added), (0, 0)))
    bias = None if fit.bias is None else np.insert(fit.bias, count, [0] * added)
    return replace(having(min(float(share), 1.0)), gain=gain, bias=bias)
