"""The Volterra equation of a landscape, solved forwards so that the time of a row does no harm.

For a mean displacement y(t), with the mean force P(t) and the applied impulse I(t) along it,

    m y'' + γ y' + ∫Γ y' + κ y = (P + κ y) + I'.

In equilibrium y = <Δx Δxᵀ>/2, P = <F(x(t)) Δxᵀ> and I = k_B T t. Under a drive all three are
correlations with an earlier push. The left side is a harmonic trap, whose response is exact. Only
P + κ y is interpolated between the rows, and a fitting κ leaves of it what is not harmonic.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numba import njit
from scipy.interpolate import make_interp_spline

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import Friction
from hpccg.models.compiling import cached_njit

# An equation's residual is smooth, so that of a row mostly follows from so many before it.
_BAND = 4
# No row counts a misfit that this share of the mass or of the friction would explain.
_TOLERANCE = 0.002
# Interpolation from every second lag errs by at least this factor more. Rows allow for the rest.
_THINNED = 5.0
# An oscillation of three rows a period is still interpolated to 1%.
_EVEN_DEGREE = 7
# A well is not resolved if it turns by so many radians in a row, or relaxes by this share. So
# many rows are then left out, and the later ones give the total friction.
_ALIASED, _RELAXED, _SKIPPED = 2.2, 0.5, 3
# What an unstable friction leaves.
_HOPELESS = 1e8


@dataclass(frozen=True)
class Equation:
    """Curves of shape (lag, alpha, column). Each column is one y."""

    lags: np.ndarray
    #: The indices of the lags that are fitted.
    rows: np.ndarray
    stiffness: Array
    displacement: Array
    force: Array
    impulse: Array
    #: Further forces and then displacements of unknown size, along a last axis.
    terms: Array
    offsets: Array
    #: The curves are even in time, and so with inertia smooth across t = 0.
    is_even: bool = False
    #: Only every second lag is interpolated, which shows what interpolation costs.
    is_thinned: bool = False
    _cached: dict[bool, Array] = field(default_factory=dict, init=False)

    def _pieces(self, is_even: bool) -> Array:
        """Return each term's right side as polynomials: (interval, power, alpha, column × term)."""
        if is_even not in self._cached:
            known = self.force + np.einsum("ab,tbc->tac", self.stiffness, self.displacement)
            values = np.concatenate([known[..., None], self.terms], axis=3)
            spline = _spline(tuple(self.lags.tolist()), is_even, self.is_thinned)
            pieces, spans = np.tensordot(spline, values, 1), np.diff(self.lags)[:, None, None]
            pieces[:, 0, :, :, 0] += np.diff(self.impulse, axis=0) / spans
            self._cached[is_even] = pieces.reshape(*pieces.shape[:3], -1)
        return self._cached[is_even]

    def first_terms(self, count: int) -> "Equation":
        """Return the equation with only so many of its unknown sizes."""
        left = max(count - self.terms.shape[3], 0)
        return replace(self, terms=self.terms[..., :count], offsets=self.offsets[..., :left])

    def residuals(self, friction: Friction) -> Array:
        """Return (alpha, column, row, 1 + term): the residual, and what each term takes off it."""
        drift, kick, readout = friction.in_trap(self.stiffness)
        poles, modes = np.linalg.eig(drift)
        poles, modes = poles.astype(complex), modes.astype(complex)
        pieces = self._pieces(self.is_even and bool(friction.mass.any()))
        found = np.zeros((len(self.lags), *pieces.shape[2:]))
        if poles.real.max() * self.lags[-1] < 1:
            pushed = np.linalg.solve(modes, kick)
            _convolve(poles, pushed, readout @ modes, self.lags, pieces, found)
        else:
            found += _HOPELESS
        found = found[self.rows].reshape(len(self.rows), *self.displacement.shape[1:], -1)
        found[..., 0] = self.displacement[self.rows] - found[..., 0]
        return np.concatenate([found, self.offsets[self.rows]], axis=3).transpose(1, 2, 0, 3)

    def _unresolved_rows(self, friction: Friction) -> int:
        """Return how many rows answer motion that is over within one of them."""
        if friction.mass.any():
            is_lost = np.trace(np.linalg.solve(friction.mass, self.stiffness)) > _ALIASED**2
        else:
            is_lost = np.trace(self.stiffness @ self.displacement[1, :, : len(self.stiffness)])
            is_lost = is_lost > _RELAXED
        return min(_SKIPPED, len(self.rows) // 2) if self.is_even and is_lost else 0

    def whitening(self, scatter: Array, friction: Friction, sizes: Array) -> Array:
        """Return matrices (alpha, column, row, row) that make the residuals white.

        `scatter` holds residuals (alpha, column, row, block) whose squares add up to their
        variance. Blocks are too few for a full covariance, so its inverse is taken as banded.
        """
        count = scatter.shape[3]
        band = min(_BAND, count // 8)
        weights = np.zeros((*scatter.shape[:3], len(self.rows)))
        for row in range(self._unresolved_rows(friction), len(self.rows)):
            near = slice(max(row - band, 0), row + 1)
            triangle = np.asarray(np.linalg.qr(scatter[:, :, near].swapaxes(2, 3), "r"))
            freedom = np.sqrt(max(count - triangle.shape[2] - 2, 1) / count)
            weights[:, :, row, near] = np.linalg.pinv(triangle, 1e-13)[..., -1] * freedom
        nudged = [friction.scaled(*1 + _TOLERANCE * one) for one in np.eye(3)[:, :2]]
        *moved, still = (self.residuals(one) @ np.append(1, -sizes) for one in nudged)
        changes = weights @ (np.stack(moved, axis=3) - still[..., None])
        thinned = replace(self, is_thinned=True).residuals(friction) @ np.append(1, -sizes)
        rough = weights @ (thinned - still)[..., None] / _THINNED
        return np.asarray(weights / np.sqrt(1 + np.sum(changes**2, 3, keepdims=True) + rough**2))


def side_by_side(equation: Equation, *curves: Array) -> Equation:
    """Return the equation of each block's displacement, force and impulse, with no terms."""
    displacement, force, impulse = (np.concatenate(list(curve), axis=2) for curve in curves)
    none = np.zeros((*displacement.shape, 0))
    known = equation.lags, equation.rows, equation.stiffness
    return Equation(*known, displacement, force, impulse, none, none, equation.is_even)


def fitted_rows(lags: np.ndarray, ratio: float) -> np.ndarray:
    """Return the indices of the lags from 1 on that lie at least this ratio apart."""
    rows = [1]
    for index, lag in enumerate(lags):
        if lag >= ratio * lags[rows[-1]]:
            rows.append(index)
    return np.array(rows)


@lru_cache(maxsize=8)
def _spline(lags: tuple[int, ...], is_even: bool, is_thinned: bool) -> Array:
    """Return the matrix from values to a spline's powers of the share of each interval."""
    step = 1 + is_thinned
    times, values, degree = np.array(lags[::step]), np.eye(len(lags))[::step], 3
    if is_even:
        times, values = np.append(-times[:0:-1], times), np.vstack([values[:0:-1], values])
        degree = _EVEN_DEGREE
    spline = make_interp_spline(times, values, min(degree, (len(times) - 2) | 1))
    powers = [
        spline(lags[:-1], n) * np.diff(lags)[:, None] ** float(n) / math.factorial(n)
        for n in range(spline.k + 1)
    ]
    return np.stack(powers, axis=1)


@njit(forceinline=True, _nrt=False, error_model="numpy")
def _fill_moments(z: complex, moments: np.ndarray) -> None:
    """Find ∫₀¹ exp(z (1 − u)) uⁿ du, by a recurrence in the direction in which it is stable."""
    if abs(z) > 2:
        moments[0] = (np.exp(z) - 1) / z
        for n in range(1, len(moments)):
            moments[n] = (n * moments[n - 1] - 1) / z
        return
    last = 0j
    for n in range(24, 0, -1):
        last = (1 + z * last) * (1 / n)
        if n <= len(moments):
            moments[n - 1] = last


@cached_njit(nogil=True)
def _convolve(
    poles: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    lags: np.ndarray,
    pieces: Array,
    found: Array,
) -> None:
    """Add the response of each mode to piecewise cubic forces, at every lag."""
    (d, columns), moments = pieces.shape[2:], np.empty(pieces.shape[1], np.complex128)
    for mode in range(len(poles)):
        if poles[mode].imag < 0:  # Its conjugate counts twice.
            continue
        state, count = np.zeros(columns, np.complex128), 2.0 if poles[mode].imag else 1.0
        for i in range(len(lags) - 1):
            span = lags[i + 1] - lags[i]
            _fill_moments(poles[mode] * span, moments)
            kept = 1 + poles[mode] * span * moments[0]
            for k in range(columns):
                state[k] *= kept
            for power in range(len(moments)):
                for alpha in range(d):
                    weight = span * moments[power] * inputs[mode, alpha]
                    for k in range(columns):
                        state[k] += weight * pieces[i, power, alpha, k]
            for alpha in range(d):
                for k in range(columns):
                    found[i + 1, alpha, k] += count * (outputs[alpha, mode] * state[k]).real
