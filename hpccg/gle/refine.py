"""Least-squares refinement of a chain, and the choice of its order."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hpccg.gle.chain import Chain
from hpccg.gle.samples import Samples
from hpccg.gle.statespace import Array, System

# States per component. Long steps late on, where one more exponential changes little.
LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32, 40, 50, 64)
MAX_COUPLINGS = 320
# Weight of the penalty on modes that outlive the data, in units of the tolerance. Unchecked, such
# a mode can be invisible in the fit and still dominate the diffusivity.
SLOW_PENALTY = 0.3


@dataclass(frozen=True, eq=False)
class Problem:
    """Samples to be matched by the curve of `wire(filter)`, from its derivative `power` on.

    `wire` must keep leading axes, and its result be at most quadratic in the chain's parameters.
    """

    samples: Samples
    wire: Callable[[System], System] = lambda system: system
    power: int = 0


class _Residuals:
    """The weighted misfit of one shape of chain, and its exact Jacobian."""

    def __init__(self, problem: Problem, chain: Chain, count: int) -> None:
        self.problem, self.chain = problem, chain
        self.time, self.values, self.weights = problem.samples.thinned(count)
        self.powers = problem.power + np.arange(len(self.values))[:, None, None]

    def __call__(self, parameters: Array) -> Array:
        """Return the residuals, which are infinite where the curve does not decay."""
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            rates, _, _, left, right = self._modes(parameters)
            if rates.real.max() < 0:
                curves = np.tensordot(self._basis(rates), left.T[:, :, None] * right[:, None], 1)
                misfit = self._real((curves - self.values) * self.weights)
                return np.concatenate([misfit, self._slowness(rates)])
        return np.array([np.inf])

    def jacobian(self, parameters: Array) -> Array:
        """Return the derivatives, shape (parameter, residual), by eigenvalue perturbation."""
        rates, modes, inverse, left, right = self._modes(parameters)
        # Central differences are exact for a quadratic.
        steps = np.eye(len(parameters)) / 2
        up, down = (self.problem.wire(self.chain.system(parameters + s)) for s in (steps, -steps))
        coupling = inverse @ (up.drift - down.drift) @ modes
        gaps = rates[:, None] - rates
        repeated = np.abs(gaps) <= 1e-7 * np.abs(rates)
        mixing = coupling * np.where(repeated, 0, 1 / np.where(repeated, 1, gaps))
        new_left = ((up.outputs - down.outputs) @ modes - left @ mixing).swapaxes(1, 2)
        new_right = inverse @ (up.inputs - down.inputs) + mixing @ right
        outer = left.T[:, :, None]
        amplitudes = new_left[..., None] * right[:, None] + outer * new_right[:, :, None]
        shifts = outer * ((coupling * repeated) @ right)[:, :, None]
        basis = self._basis(rates)
        basis = np.concatenate([basis, basis * (self.time[:, None] + self.powers / rates)], axis=2)
        curves = np.tensordot(np.concatenate([amplitudes, shifts], axis=1), basis, (1, 2))
        misfit = self._real(curves.transpose(0, 3, 4, 1, 2) * self.weights)
        slowing = -np.einsum("pkk->pk", coupling).real / rates.real
        return np.hstack([misfit, SLOW_PENALTY * slowing * (self._slowness(rates) > 0)])

    def _modes(self, parameters: Array) -> tuple[Array, Array, Array, Array, Array]:
        drift, inputs, outputs = self.problem.wire(self.chain.system(parameters))
        rates, modes = np.linalg.eig(drift)
        order = np.argsort(rates.real, kind="stable")
        rates, modes = rates[order], modes[:, order]
        inverse = np.linalg.inv(modes)
        return rates, modes, inverse, outputs @ modes, inverse @ inputs

    def _basis(self, rates: Array) -> Array:
        return np.asarray(np.exp(self.time[:, None] * rates) * rates**self.powers)

    def _slowness(self, rates: Array) -> Array:
        lifetimes = -1 / (rates.real * self.problem.samples.span)
        return np.asarray(SLOW_PENALTY * np.log(np.maximum(lifetimes, 1)))

    def _real(self, curves: Array) -> Array:
        flat = curves.reshape(*curves.shape[:-4], -1)
        return np.concatenate([flat.real, flat.imag], -1) if self.chain.is_complex else flat.real


def refine(problem: Problem, chain: Chain, warm: bool = False) -> Chain:
    """Return the chain that fits best near this one, by Levenberg–Marquardt steps.

    A weak pull towards the start fixes the directions that the data leave open. In a warm refit
    it is stronger, so that the result is a smooth function of the data.
    """
    count = max(240 // chain.dimension, 40, 10 * chain.order // chain.dimension)
    residuals = _Residuals(problem, chain, count)
    pull, steps, enough = (3e-2, 15, 1e-6) if warm else (1e-4, 60, 2e-3)
    scale = np.maximum(np.abs(chain.parameters), 1.0)

    def misfit_at(shift: Array) -> Array:
        return residuals(chain.parameters + scale * shift)

    shift, damping = np.zeros(len(scale)), pull if warm else 1e2
    misfit = misfit_at(shift)
    cost = misfit @ misfit
    for _ in range(steps if np.isfinite(cost) else 0):
        jacobian = residuals.jacobian(chain.parameters + scale * shift) * scale[:, None]
        normal, gradient = jacobian @ jacobian.T, jacobian @ misfit + pull * shift
        for _ in range(14):
            damped = normal + (pull + damping) * np.eye(len(scale))
            trial = _advance(misfit_at, shift, misfit, jacobian, damped, gradient)
            trial_misfit = misfit_at(trial)
            trial_cost = trial_misfit @ trial_misfit + pull * trial @ trial
            if trial_cost < cost:
                break
            damping = 5 * max(damping, pull)
        else:
            break
        gain, shift, misfit, cost = cost - trial_cost, trial, trial_misfit, trial_cost
        damping /= 8
        if gain < enough * (cost + 0.1):
            break
    return chain.moved(chain.parameters + scale * shift)


def _advance(
    misfit_at: Callable[[Array], Array],
    point: Array,
    misfit: Array,
    jacobian: Array,
    normal: Array,
    gradient: Array,
) -> Array:
    """Take a Gauss–Newton step, bent to follow the curved valleys of exponential fits."""
    try:
        factor = cho_factor(normal)
    except ValueError:  # Rounding or overflow: the caller raises the damping.
        return point
    step = -cho_solve(factor, gradient)
    probe = misfit_at(point + 0.1 * step)
    if np.isfinite(probe).all():
        bend = -cho_solve(factor, jacobian @ ((probe - misfit) / 0.01 - step @ jacobian / 0.1))
        if bend @ bend < step @ step:
            step = step + bend
    return np.asarray(point + step)


def orders(dimension: int, lowest: int = 1) -> list[int]:
    """Return the numbers of states to try, from `lowest` per component upwards."""
    ladder = [rung * dimension for rung in LADDER if rung >= lowest]
    return ladder[:2] + [order for order in ladder[2:] if order * dimension <= MAX_COUPLINGS]


def best_chains(
    problem: Problem, ladder: Iterable[int], starts: Callable[[int], Iterator[Chain]]
) -> list[Chain]:
    """Fit ever longer chains; return the best, if any, and then the best of the longer ones.

    A rung must lower 1 + mean (misfit / tolerance)² by 8%, about what Akaike's criterion asks
    for with a few dozen independent errors per curve. Without measured errors the misfit holds
    the noise, and the demand is 15%.
    """
    price = 0.08 if problem.samples.has_errors else 0.15
    fits: list[tuple[float, Chain]] = []
    best_score, best_misfit, waited = np.inf, np.inf, 0
    for rung, order in enumerate(ladder):
        # No fit can win any more, or several in a row have not. A poor fit gets more patience:
        # a curve with many modes gains little until most of them are there.
        if (waited and price * rung >= best_score) or waited >= (2 if best_misfit < 4 else 4):
            break
        waited += bool(fits)
        for chain, misfit in _fits(problem, starts(order)):
            score = np.log1p(misfit) + price * rung
            if np.isfinite(score):
                fits.append((score, chain))
            if score < best_score:
                best_score, best_misfit, waited = score, misfit, 0
    ranked = [chain for _, chain in sorted(fits, key=lambda fit: fit[0])]
    return ranked[:1] + [chain for chain in ranked if chain.order > ranked[0].order][:1]


def _fits(problem: Problem, starts: Iterator[Chain]) -> Iterator[tuple[Chain, float]]:
    """Yield refined chains and their misfit on a finer grid, which would show aliased modes."""
    with suppress(np.linalg.LinAlgError):
        for start in starts:
            chain = refine(problem, start)
            misfit = _Residuals(problem, chain, 2000 // chain.dimension)(chain.parameters)
            yield chain, float(misfit @ misfit)
