"""A landscape's equation as a problem of least squares, and one form of friction fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.equation import Equation
from hpccg.fitting.landscape.friction import Form, Friction

# How far a resample may move a number that the data leave open.
SLACK = 2.0
# A mass that is known otherwise holds to this share, which allows for an integrator's error.
_MASS_TOLERANCE = 0.01


@dataclass(frozen=True)
class Problem:
    """An equation, and what else is known."""

    equation: Equation
    #: For given sizes of the terms, the equation of the blocks' departures from the mean. They lie
    #: side by side in its columns, scaled so that their squares add up to a variance.
    scatter: Callable[[Array], Equation]
    #: The numbers of terms that may be used, rising.
    tiers: tuple[int, ...]
    #: One over the size that is expected of each term.
    restraint: Array
    mass: Array | None = None
    #: Memory may lower the friction, which it cannot do in equilibrium.
    is_oblique: bool = False
    _cut: dict[int, Equation] = field(default_factory=dict, init=False)

    def at_tier(self, tier: int) -> Equation:
        """Return the equation with the terms of one tier."""
        if tier not in self._cut:
            self._cut[tier] = self.equation.first_terms(self.tiers[tier])
        return self._cut[tier]

    def solve(self, friction: Friction, tier: int, weights: Array) -> tuple[Array, Array]:
        """Return the white residuals, and the best sizes of the terms, which enter linearly."""
        count = self.tiers[tier]
        white = (weights @ self.at_tier(tier).residuals(friction)).reshape(-1, 1 + count)
        gram, restraint = white.T @ white, self.restraint[:count]
        sizes = np.linalg.solve(
            gram[1:, 1:] * (1 + 1e-12 * np.eye(count)) + np.diag(restraint**2), gram[0, 1:]
        )
        found = [white[:, 0] - white[:, 1:] @ sizes, restraint * sizes]
        if self.mass is not None:
            scale = np.sqrt(np.outer(np.diag(self.mass), np.diag(self.mass)))
            found.append(np.ravel((friction.mass - self.mass) / scale) / _MASS_TOLERANCE)
        return np.concatenate(found), sizes

    def noise(self, friction: Friction, sizes: Array, weights: Array) -> float:
        """Return the χ² that the scatter of the blocks gives."""
        return float(np.sum((weights @ self.block_residuals(friction, sizes)) ** 2))

    def block_residuals(self, friction: Friction, sizes: Array) -> Array:
        """Return the residuals of `scatter`, as (alpha, column, row, block)."""
        found = self.scatter(sizes).residuals(friction)[..., 0]
        columns = self.equation.displacement.shape[2]
        return found.reshape(len(found), -1, columns, found.shape[2]).transpose(0, 2, 3, 1)


@dataclass(frozen=True)
class FrictionFit:
    """One form of the friction, fitted."""

    form: Form
    tier: int
    numbers: Array
    sizes: Array
    weights: Array
    chi_square: float = np.inf
    #: What the noise of the curves alone adds to χ², where that depends on the fit.
    noise: float = 0.0
    price: float = 0.0
    #: From the residuals to the step of Gauss and Newton.
    stepper: Array | None = None
    #: What noise in the terms has added to the numbers and then to the sizes.
    bias: Array | None = None
    alternatives: tuple["FrictionFit", ...] = ()

    @property
    def score(self) -> float:
        """Lower is better."""
        return self.chi_square - self.noise + self.price

    @property
    def misfit(self) -> float:
        """The root mean square residual, in standard errors."""
        freedom = self.weights.any(axis=3).sum() - len(self.numbers) - len(self.sizes)
        return float(np.sqrt(self.chi_square / max(freedom, 1)))

    def fastest_rate(self, problem: Problem) -> float:
        """Return the fastest rate, per row, of the kernel and of the motion in a well."""
        friction = self.form.friction(self.numbers)
        drifts = friction.kernel.drift, friction.in_trap(problem.equation.stiffness).drift
        return float(max(np.abs(np.linalg.eigvals(drift)).max(initial=0) for drift in drifts))

    def solution(self) -> tuple[Friction, Array]:
        """Return the friction and the sizes of the terms."""
        whole = np.append(self.numbers, self.sizes) - (0 if self.bias is None else self.bias)
        return self.form.friction(whole[: len(self.numbers)]), whole[len(self.numbers) :]

    def refit(self, problem: Problem) -> "FrictionFit":
        """Return the fit of a nearby problem."""
        left = problem.solve(self.form.friction(self.numbers), self.tier, self.weights)[0]
        numbers = self.numbers - np.clip(self.stepper @ left, -SLACK, SLACK)
        sizes = problem.solve(self.form.friction(numbers), self.tier, self.weights)[1]
        return replace(self, numbers=numbers, sizes=sizes)
