"""Least squares in the poles alone, by variable projection (Golub and Pereyra; Kaufman)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg import orth, qr, solve_triangular
from scipy.optimize import leastsq, nnls

from hpccg.core.arrays import Array, Complex
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.exponentials.design import Channels, Design

# Amplitudes beyond this many times X(0) are penalised. That keeps poles from merging, with huge
# amplitudes that cancel, and is far too weak to move an amplitude that the data determine.
LARGEST_AMPLITUDE = 10.0
# A constraint is a row that outweighs all data by this factor. It then holds to about its square.
CONSTRAINT_WEIGHT = 1e4
# The slowest decay rate, in units of 1/max_lag. The data say nothing about slower ones.
SLOWEST = 0.05
# Among the many frequencies that a lasting oscillation can have, one always matches the noise. So a
# pole pays for ringing, by about the logarithm of their number: 1 for ω = 3γ, and 27 for ω = 100γ.
RINGING = 3.0
RINGING_PRICE = 1.5


@dataclass(frozen=True)
class Form:
    """What is asked of the modes, beside that they follow the data."""

    #: Limits the amplitudes of one real curve to its multiples: 1 for cosines, −i for sines.
    phase: complex | None = None
    positive: bool = False
    #: Gives further residuals.
    penalty: Callable[[ExponentialSum], Array] | None = None
    slowest: float = SLOWEST
    ringing_price: float = RINGING_PRICE

    def ringing(self, poles: Complex) -> Array:
        """Return the number whose square is the price of each pole's oscillation."""
        return np.sqrt(self.ringing_price) * np.arcsinh(poles.imag / (-RINGING * poles.real))


FREE = Form()


class PoleProblem:
    """One set of mean curves to be fitted.

    `pinned` maps k to the required k-th derivative of X at t = 0. A negative k stands for a
    moment: −1 for −∫X dt, and −2 for ∫tX dt. A `companion` has the same poles, and amplitudes and
    weights of its own.
    """

    def __init__(
        self,
        design: Design,
        means: Sequence[Array],
        pinned: Mapping[int, Array],
        form: Form = FREE,
        companion: "PoleProblem | None" = None,
    ) -> None:
        self.design, self.form, self.companion = design, form, companion
        #: Whether a complex pole has two amplitudes, and so counts twice.
        self.has_pairs = not design.is_complex and not form.phase
        self.data = design.targets(means)
        self.powers = np.array(list(pinned), dtype=int)[:, None]
        typical = np.sqrt(design.finest * design.longest)
        self.pin_weights = CONSTRAINT_WEIGHT * design.strength * typical**self.powers
        values = np.array(list(pinned.values())).reshape(-1, *design.scale.shape)
        self.pins = self.pin_weights * design.channels(values) if pinned else self.data[:0]
        #: The least order that meets the constraints. Zeros alone would be met by no curve at all.
        self.least_order = len(pinned) + (not self.pins.any())
        self.fastest = np.pi / design.finest
        self.log_rates = np.log([form.slowest / design.longest, self.fastest])

    def solve(
        self,
        poles: Complex,
        evaluations: int = 60,
        tolerance: float = 1e-9,
        holds_last: bool = False,
    ) -> "Solution":
        """Return the nearest minimum. A real pole stays real in a fit with pairs, and the last pole
        may be held where it is."""
        turning = poles.imag != 0 if self.has_pairs else np.full(len(poles), True)
        # A penalty has no known derivative, so it takes finite differences.
        is_known = not self.form.penalty
        latest = [Solution(self, self._unbounded(poles, turning), turning)]
        owners = np.append(np.arange(len(poles)), np.flatnonzero(turning))
        free = np.flatnonzero(owners < len(poles) - holds_last)

        def at(values: Array) -> Solution:
            if not np.array_equal(values, latest[0].parameters[free]):
                parameters = latest[0].parameters.copy()
                parameters[free] = values
                latest[0] = Solution(self, parameters, turning)
            return latest[0]

        if not len(free):
            return latest[0]
        found = leastsq(
            lambda values: at(values).misses,
            latest[0].parameters[free],
            Dfun=(lambda values: at(values).jacobian[free]) if is_known else None,
            col_deriv=True,
            full_output=True,
            ftol=tolerance,
            maxfev=evaluations * (1 if is_known else 1 + 2 * len(poles)),
            factor=1.0,
            diag=np.ones(len(free)),
        )
        return at(found[0])

    def _unbounded(self, poles: Complex, turning: NDArray[np.bool_]) -> Array:
        """Return the parameters whose sines place rates and frequencies within their bounds."""
        low, high = self.log_rates
        rates = 2 * (np.log(-poles.real) - low) / (high - low) - 1
        inside = np.concatenate([rates, poles.imag[turning] / self.fastest])
        return np.arcsin(np.clip(inside, -1 + 1e-9, 1 - 1e-9))


class Solution:
    """The best amplitudes for given poles. Rows are the constraints, the data, and the penalty."""

    def __init__(self, problem: PoleProblem, parameters: Array, turning: NDArray[np.bool_]) -> None:
        self.problem, self.parameters, self.turning = problem, parameters, turning
        low, high = problem.log_rates
        count = len(turning)
        self.poles = -np.exp(low + (high - low) * (1 + np.sin(parameters[:count])) / 2) + 0j
        self.poles[turning] += 1j * problem.fastest * np.sin(parameters[count:])

        modes, changes = problem.design.modes(self.poles)
        pins = problem.pin_weights * self.poles**problem.powers
        self._changes = np.vstack([pins * problem.powers / self.poles, changes])
        basis = np.vstack([pins, modes])
        form = problem.form
        if form.phase:
            basis = (form.phase * basis).real
        elif problem.has_pairs:
            basis = np.hstack([basis.real, basis.imag[:, turning]])
        #: The number of exponentials, with a conjugate pair counted as two.
        self.order = basis.shape[1]
        basis = np.vstack([basis, np.eye(self.order) / LARGEST_AMPLITUDE])
        zeros = np.zeros((self.order, problem.data.shape[1]))
        target = np.vstack([problem.pins, problem.data, zeros])
        if form.positive:
            basis[: -self.order] *= nnls(basis, target[:, 0], maxiter=100 * self.order)[0] > 0
        self._span, triangle = qr(basis, mode="economic", check_finite=False)
        coefficients = self._span.conj().T @ target
        self.residual = target - self._span @ coefficients
        amplitudes = solve_triangular(triangle, coefficients, check_finite=False)
        self.amplitudes = amplitudes[:count].astype(complex) * (form.phase or 1)
        if problem.has_pairs:
            self.amplitudes[turning] -= 1j * amplitudes[count:]
        self._rows = slice(len(pins), len(pins) + len(modes))
        self._ringing = form.ringing(self.poles[turning])
        penalty = form.penalty(self.curve) if form.penalty else np.zeros(0)
        self._others = [Solution(one, parameters, turning) for one in [problem.companion] if one]
        #: The residual as real numbers, any penalty, the price of ringing, and a companion's.
        self.misses: Array = np.concatenate(
            [_flat(self.residual), penalty, self._ringing, *(one.misses for one in self._others)]
        )

    @property
    def parts(self) -> list["Solution"]:
        """This solution, and that of the companion."""
        return [self, *self._others]

    @property
    def span(self) -> Channels:
        """What the amplitudes can do to the data's rows, shape (row, order). A constraint leaves
        them less."""
        return self._span[self._rows]

    @property
    def cost(self) -> float:
        """The sum of squares, with the penalties."""
        return float(self.misses @ self.misses)

    @property
    def curve(self) -> ExponentialSum:
        """The fitted tensor, in the units of the data."""
        symmetry = self.problem.design.symmetry
        scale = symmetry.reduced(self.problem.design.scale).real
        amplitudes = self.amplitudes.reshape(-1, *scale.shape) * scale
        return ExponentialSum.from_reduced(self.poles, amplitudes, symmetry)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of `misses`, shape (parameter, row)."""
        count = len(self.poles)
        low, high = self.problem.log_rates
        which = np.concatenate([np.arange(count), np.flatnonzero(self.turning)])
        speed = np.cos(self.parameters) + 0j
        speed[:count] *= self.poles.real * (high - low) / 2
        speed[count:] *= 1j * self.problem.fastest
        changes = np.zeros((len(self._span), count), dtype=complex)
        changes[: len(self._changes)] = self._changes
        changes = self._span @ (self._span.conj().T @ changes) - changes
        moved = changes.T[which, :, None] * (speed[:, None] * self.amplitudes[which])[:, None]
        poles = self.poles[which]
        turn = (speed.imag * poles.real - poles.imag * speed.real) / poles.real
        turn *= np.sqrt(self.problem.form.ringing_price) / np.hypot(
            poles.imag, RINGING * poles.real
        )
        price = turn[:, None] * (which[:, None] == which[count:])
        own = _flat(moved if self.problem.design.is_complex else moved.real)
        return np.hstack([own, price, *(one.jacobian for one in self._others)])

    def last_mode(self) -> tuple[Array, Array]:
        """Return the unit vector of the data's rows that only the last pole's cosine explains,
        and the amplitude of that in each channel in standard errors."""
        problem = self.problem
        pins = problem.pin_weights * self.poles**problem.powers
        modes = np.vstack([pins, problem.design.modes(self.poles)[0]])
        others = np.hstack([modes[:, :-1], self._changes[:, :-1]])
        others = others / np.linalg.norm(others, axis=0)
        span = orth(np.hstack([others.real, others.imag]), rcond=1e-13)
        own = modes[:, -1].real - span @ (span.T @ modes[:, -1].real)
        own = (own - span @ (span.T @ own))[self._rows]  # Once more, for what rounding has left.
        own /= np.linalg.norm(own)
        return own, own @ modes[self._rows, -1].real * self.amplitudes[-1].real

    @cached_property
    def held_out(self) -> tuple[float, Array]:
        """The sum of squares with which the fit predicts blocks that it has not seen.

        Each block in turn is left out, and the fit follows by one Gauss–Newton step. The scatter
        of the blocks, which no fit can predict, is subtracted. The second value holds each block's
        part, from which the error of a difference between two fits follows.
        """
        design = self.problem.design
        residual = self.residual[self._rows]
        _, moved = self._moves()
        cross = design.deviations.conj() * (residual + moved) + residual.conj() * moved
        parts = np.sum(design.shares * (2 * cross.real + np.abs(moved) ** 2), axis=(1, 2))
        unexplained = np.sum(np.abs(residual) ** 2) + self._ringing @ self._ringing
        return float(unexplained + parts.sum()), parts

    def _moves(self) -> tuple[Channels, Channels]:
        """Return how far the data's rows and the fit's move back without each block."""
        design = self.problem.design
        leverage = np.divide(
            design.shares, 1 - design.shares, np.zeros(design.shares.shape), where=design.shares < 1
        )
        pull = np.zeros((len(leverage), *self.residual.shape), dtype=self.residual.dtype)
        pull[:, self._rows] = leverage * design.deviations
        tangent = orth(self.jacobian.T, rcond=1e-10)[: len(self.misses) - len(self._ringing)]
        by_poles = (_flat(pull) @ tangent @ tangent.T).view(pull.dtype).reshape(pull.shape)
        moved = self._span @ (self._span.conj().T @ pull) + by_poles
        return pull[:, self._rows], moved[:, self._rows]

    def miss_of(self, row: int) -> tuple[float, float]:
        """Return the chance that noise leaves so large a miss in one row, and the variance of
        that miss over the variance of the fit there."""
        design = self.problem.design
        data, fit = (moves[:, row] for moves in self._moves())
        shares = design.shares[:, row]
        missed, fitted = (np.sum((1 - shares) * np.abs(x) ** 2, axis=0) for x in (data - fit, fit))
        if not (missed.all() and fitted.all()):
            return 1.0, 0.0
        ratio = np.mean(np.abs(self.residual[self._rows][row]) ** 2 / missed)
        numbers = len(missed) * (1 + design.is_complex)
        chance = special.fdtrc(numbers, numbers * (np.count_nonzero(shares) - 1), ratio)
        return float(chance), float(missed.sum() / fitted.sum())


@dataclass(frozen=True)
class Candidates:
    """A grid of poles over all rates and frequencies that the lags can show."""

    problem: PoleProblem
    poles: Complex
    modes: Complex

    @classmethod
    def of(cls, problem: PoleProblem) -> "Candidates":
        """Return the grid for this problem."""
        slowest, fastest = 0.7 / problem.design.longest, problem.fastest / 3
        rates = np.geomspace(slowest, fastest, max(4, int(1.5 * np.log(fastest / slowest))))
        turns = np.array([0, 0.5, 1, 1.6, 2.4, 3.5, 5, 7, 10, 14, 19, 25])
        if problem.design.is_complex or np.iscomplex(problem.form.phase or 1):
            turns = np.concatenate([turns, -turns[1:]])
        poles = np.outer(rates, -1 + 1j * turns).ravel()
        poles = poles[np.abs(poles.imag) < 0.9 * problem.fastest]
        return cls(problem, poles, problem.design.modes(poles)[0])

    def ranked(self, present: Complex) -> Complex:
        """Return the grid, led by the poles that explain most of what `present` cannot."""
        data, form = self.problem.data, self.problem.form
        modes = (form.phase * self.modes).real if form.phase else self.modes
        if len(present):
            # The present poles may still move, so their derivatives count as explained too.
            basis = np.hstack(self.problem.design.modes(present))
            basis = basis / np.linalg.norm(basis, axis=0)
            if not self.problem.design.is_complex:
                basis = np.hstack([basis.real, basis.imag])
            span = orth(basis, rcond=1e-9)
            data = data - span @ (span.conj().T @ data)
            modes = modes - span @ (span.conj().T @ modes)
        overlap = modes.conj().T @ data
        gain = np.sum(np.abs(overlap.clip(0) if form.positive else overlap) ** 2, axis=1)
        size = np.sum(np.abs(modes) ** 2, axis=0) + LARGEST_AMPLITUDE**-2
        return self.poles[np.argsort(form.ringing(self.poles) ** 2 - gain / size, kind="stable")]


def _flat(rows: Channels) -> Array:
    """Return the last two axes as one real axis, with real and imaginary parts side by side."""
    return np.ascontiguousarray(rows).reshape(*rows.shape[:-2], -1).view(np.float64)
