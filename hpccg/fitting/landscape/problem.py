"""A landscape's equation as a problem of least squares, and one form of friction fitted to it.

The friction and the shutter enter by non-linear `parameters`. The `coefficients` of the equation's
further terms enter linearly, and are eliminated at every step (variable projection).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.equation import Equation
from hpccg.fitting.landscape.friction import Form, Friction
from hpccg.fitting.landscape.shutter import Shutter
from hpccg.fitting.landscape.sines import SineEquation

PRIOR_WIDTH = 2.0  # how far a resample may move a parameter that the data leave open
_MASS_TOLERANCE = 0.01  # δm/m of a mass that is known otherwise, for an integrator's error

AnyEquation = Equation | SineEquation


@dataclass(frozen=True)
class Problem:
    """An equation, and what else is known."""

    equation: AnyEquation
    #: For given coefficients, the equation of the blocks' departures from the mean. They lie
    #: side by side in its columns, scaled so that their squares add up to a variance.
    scatter: Callable[[Array], AnyEquation]
    #: The numbers of terms that may be used, rising.
    basis_sizes: tuple[int, ...]
    #: One over the size that is expected of each coefficient.
    ridge: Array
    mass: Array | None = None
    #: The curves are a response. Memory may then lower the friction, and a fit can lower χ² by
    #: lowering the noise of its own residuals.
    is_oblique: bool = False
    #: The shutter that is assumed; its fields that are always fitted, and those that may be.
    shutter: Shutter = field(default_factory=Shutter)
    unknown: tuple[str, ...] = ()
    doubtful: tuple[str, ...] = ()
    _cut: dict[int, AnyEquation] = field(default_factory=dict, init=False)

    def in_basis(self, basis: int) -> AnyEquation:
        """Return the equation with the terms of one of the `basis_sizes`."""
        if basis not in self._cut:
            self._cut[basis] = self.equation.first_terms(self.basis_sizes[basis])
        return self._cut[basis]

    def solve(self, fit: "FrictionFit") -> tuple[Array, Array]:
        """Return the white residuals at a fit's parameters, and the best coefficients there."""
        count = self.basis_sizes[fit.basis]
        residuals = self.in_basis(fit.basis).residuals(fit.friction, fit.shutter)
        white = (fit.weights @ residuals).reshape(-1, 1 + count)
        ridge = self.ridge[:count]
        gram = white.T @ white * (1 + 1e-12 * np.eye(1 + count)) + np.diag(np.append(0, ridge**2))
        coefficients = np.linalg.solve(gram[1:, 1:], gram[0, 1:])
        found = [white @ np.append(1, -coefficients), ridge * coefficients]
        if self.mass is not None:
            size = np.sqrt(np.outer(np.diag(self.mass), np.diag(self.mass)))
            found.append(np.ravel((fit.friction.mass - self.mass) / size) / _MASS_TOLERANCE)
        return np.concatenate(found), coefficients

    def noise(self, fit: "FrictionFit") -> float:
        """Return the χ² that the scatter of the blocks gives."""
        return float(np.sum((fit.weights @ self.block_residuals(fit)) ** 2))

    def block_residuals(self, fit: "FrictionFit") -> Array:
        """Return the residuals of `scatter`, as (alpha, column, row, block)."""
        found = self.scatter(fit.coefficients).residuals(fit.friction, fit.shutter)[..., 0]
        columns = self.equation.column_count
        return found.reshape(len(found), -1, columns, found.shape[2]).transpose(0, 2, 3, 1)


@dataclass(frozen=True)
class FrictionFit:
    """One form of the friction, fitted."""

    form: Form
    #: An index of the problem's `basis_sizes`.
    basis: int
    parameters: Array
    coefficients: Array
    weights: Array
    chi_square: float = np.inf
    #: What the noise of the curves alone adds to χ², where that depends on the fit.
    noise: float = 0.0
    penalty: float = 0.0
    #: (JᵀJ)⁻¹Jᵀ, from the residuals to the Gauss–Newton step.
    gain: Array | None = None
    #: What noise in the terms has added to the parameters and then to the coefficients.
    bias: Array | None = None
    #: Other forms that the data allow. Their scores are taken under the same weights.
    alternatives: tuple["FrictionFit", ...] = ()

    @cached_property
    def friction(self) -> Friction:
        """That of the parameters."""
        return self.form.friction(self.parameters)

    @property
    def shutter(self) -> Shutter:
        """That of the parameters."""
        return self.form.shutter(self.parameters)

    @property
    def deviance(self) -> float:
        """χ², less what the noise alone adds to it."""
        return self.chi_square - self.noise

    @property
    def score(self) -> float:
        """An information criterion, on the scale of χ². Lower is better."""
        return self.deviance + self.penalty

    @property
    def misfit(self) -> float:
        """The root mean square residual, in standard errors."""
        freedom = self.weights.any(axis=3).sum() - len(self.parameters) - len(self.coefficients)
        return float(np.sqrt(self.chi_square / max(freedom, 1)))

    def at(self, values: Array) -> "FrictionFit":
        """Return it with other parameters, which other coefficients may follow."""
        parameters, coefficients = np.split(values, [len(self.parameters)])
        coefficients = coefficients if len(coefficients) else self.coefficients
        return replace(self, parameters=parameters, coefficients=coefficients)

    def fastest_rate(self, stiffness: Array) -> float:
        """Return the fastest rate, per row, of the kernel and of the motion in a well."""
        drifts = self.friction.kernel.drift, self.friction.in_trap(stiffness).drift
        return float(max(np.abs(np.linalg.eigvals(drift)).max(initial=0) for drift in drifts))

    @cached_property
    def unbiased(self) -> "FrictionFit":
        """The fit less its `bias`."""
        whole = np.append(self.parameters, self.coefficients)
        return self.at(whole - (0 if self.bias is None else self.bias))

    def refit(self, problem: Problem) -> "FrictionFit":
        """Return the fit of a nearby problem, by one Gauss–Newton step."""
        step = np.clip(self.gain @ problem.solve(self)[0], -PRIOR_WIDTH, PRIOR_WIDTH)
        moved = self.at(self.parameters - step)
        return replace(moved, coefficients=problem.solve(moved)[1])
