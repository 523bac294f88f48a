"""The Volterra equation of a landscape, solved forwards so that the time of a row does no harm.

For a mean displacement y(t), with the mean force P(t) and the applied impulse I(t) along it,

    m y'' + γ y' + ∫Γ y' + κ y = (P + κ y) + I'.

In equilibrium y = <Δx Δxᵀ>/2, P = <F(x(t)) Δxᵀ> and I = k_B T t. Under a drive all three are
correlations with an earlier innovation of it. The left side is a harmonic trap, whose response G
is exact. Only P + κ y is interpolated between the rows, and a fitting κ leaves of it what is not
harmonic.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numba import njit
from scipy.interpolate import make_interp_spline

from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.shutter import Shutter
from hpccg.models.compiling import cached_njit

TOLERANCE = 0.002  # δm/m or δγ/γ; no row counts a residual that this would explain
_BANDWIDTH = 4  # rows of the inverse covariance; a residual is smooth, so these predict it
_THINNING_LOSS = 5.0  # the error of interpolating every second lag, over that of all lags
_EVEN_DEGREE = 7  # of the spline; it interpolates three rows a period to 1%
_ALIASED_ANGLE = 2.2  # ωΔ from which a well's oscillation is not resolved
_RELAXED_SHARE = 0.5  # κ y(Δ) from which a well's relaxation is not resolved
_UNRESOLVED_ROWS = 3  # are then left out, and the later ones give the total friction
_BALLISTIC_RATIO = 3.6  # y(2Δ)/y(Δ); 4 in free flight
_UNSTABLE_RESIDUAL = 1e8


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
    #: Further forces with unknown coefficients, along a last axis.
    terms: Array
    #: The curves are those of equilibrium: even in time, and so with inertia smooth across t = 0.
    is_even: bool = False
    #: In equilibrium, the displacement that goes with each term. The last terms are those of
    #: an offset s of each y_αα, of which the curves have been cleared of `removed_offset`.
    offsets: Array | None = None
    removed_offset: Array | float = 0.0
    #: How many of the terms are in use, if not all.
    count: int | None = None
    #: Only every second lag is interpolated, which shows what interpolation costs.
    is_thinned: bool = False
    _cached: dict[bool, Array] = field(default_factory=dict, init=False)

    @property
    def longest_lag(self) -> int:
        """In rows."""
        return int(self.lags[-1])

    @property
    def column_count(self) -> int:
        """The number of curves y."""
        return int(self.displacement.shape[2])

    @property
    def is_ballistic(self) -> bool:
        """Whether the first lags are free flight, so that they tell the mass."""
        first, second = (np.trace(self.displacement[lag]) for lag in (1, 2))
        return bool(self.is_even and second > _BALLISTIC_RATIO * first)

    def first_guess(self, has_mass: bool) -> Array:
        """Return m = I/2y or γ = I/y of each coordinate, from the first lag with an impulse."""
        if self.offsets is not None and self.count == self.offsets.shape[3]:  # y has an offset.
            moved = np.diag(self.displacement[2] - self.displacement[1])
            return np.asarray((1.5 if has_mass else 1.0) / np.abs(moved))
        lag = onset(self.impulse)
        moved = np.einsum("ac,ac->a", self.displacement[lag], self.impulse[lag])
        return np.asarray(np.abs(np.sum(self.impulse[lag] ** 2, axis=1) / moved) / (1 + has_mass))

    def _pieces(self, is_even: bool) -> Array:
        """Return each term's right side as polynomials: (interval, power, alpha, column × term)."""
        if is_even not in self._cached:
            known = self.force + np.einsum("ab,tbc->tac", self.stiffness, self.displacement)
            values = np.concatenate([known[..., None], self.terms], axis=3)
            spline = _spline(tuple(self.lags.tolist()), is_even, self.is_thinned)
            pieces = np.tensordot(spline, values, 1)
            pieces[:, 0, :, :, 0] += self._applied()
            self._cached[is_even] = pieces.reshape(*pieces.shape[:3], -1)
        return self._cached[is_even]

    def _applied(self) -> Array:
        """Return I' between the lags."""
        return np.asarray(np.diff(self.impulse, axis=0) / np.diff(self.lags)[:, None, None])

    def first_terms(self, count: int) -> "Equation":
        """Return the equation with only its first terms."""
        # Blur is an offset too, so those terms are needed even where they are not fitted.
        return replace(self, count=count, terms=self.terms[..., : None if self.is_even else count])

    def residuals(self, friction: Friction, shutter: Shutter) -> Array:
        """Return (alpha, column, row, 1 + term): the residual, and what each term takes off it."""
        drift, kick, readout = friction.in_trap(self.stiffness)
        poles, modes = (one.astype(complex) for one in np.linalg.eig(drift))
        pieces = self._pieces(self.is_even and bool(friction.mass.any()))
        found = np.zeros((len(self.lags), *pieces.shape[2:]))
        is_stable = poles.real.max() * self.lags[-1] < 1
        if is_stable:
            inputs, outputs = np.linalg.solve(modes, kick), readout @ modes
            _convolve(poles, inputs, outputs, self.lags, pieces, found)
        else:
            found += _UNSTABLE_RESIDUAL
        found = found[self.rows].reshape(len(self.rows), *self.displacement.shape[1:], -1)
        found[..., 0] = self.displacement[self.rows] - found[..., 0]
        at_zero = np.zeros(self.displacement.shape[1:])
        if is_stable and any(shutter):
            change = self._seen_change(shutter, poles, inputs, outputs)
            at_zero = change[0]
            found[..., 0] -= change[1:] - at_zero
        if self.offsets is not None:
            found += np.insert(self.offsets[self.rows], 0, 0, axis=3)
            lost = np.diag(at_zero)
            found[..., 0] += found[..., -len(lost) :] @ (lost + self.removed_offset) - np.diag(lost)
        return found[..., : None if self.count is None else 1 + self.count].transpose(1, 2, 0, 3)

    def _seen_change(
        self, shutter: Shutter, poles: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
    ) -> Array:
        """Return what the shutter adds to y at lag 0 and the rows: Σ_i (S̄ − S)(t − t_i) ΔI'_i."""
        jumps = np.diff(self._applied()[: 1 if self.is_even else None], axis=0, prepend=0)
        times = np.append(0, self.lags[self.rows])[:, None] - self.lags[: len(jumps)]
        residues = np.einsum("am,mb->mab", outputs, inputs)
        change = np.tensordot(shutter.step_change(poles, times, self.is_even), residues, 1).real
        return np.tensordot(change, jumps, ((1, 3), (0, 1)))

    def blur_variance(self, friction: Friction, shutter: Shutter) -> Array:
        """Return δ, the variance of each coordinate within an exposure, in equilibrium."""
        drift, kick, readout = friction.in_trap(self.stiffness)
        poles, modes = np.linalg.eig(drift)
        change = self._seen_change(shutter, poles, np.linalg.solve(modes, kick), readout @ modes)
        return np.diag(change[0])

    def _unresolved_rows(self, friction: Friction) -> int:
        """Return how many rows answer motion that is over within one of them."""
        if friction.mass.any():
            is_lost = np.trace(np.linalg.solve(friction.mass, self.stiffness)) > _ALIASED_ANGLE**2
        else:
            is_lost = np.trace(self.stiffness @ self.displacement[1, :, : len(self.stiffness)])
            is_lost = is_lost > _RELAXED_SHARE
        return min(_UNRESOLVED_ROWS, len(self.rows) // 2) if self.is_even and is_lost else 0

    def whitening(
        self, scatter: Array, friction: Friction, shutter: Shutter, coefficients: Array
    ) -> Array:
        """Return matrices (alpha, column, row, row) that make the residuals white.

        `scatter` holds residuals (alpha, column, row, block) whose squares add up to their
        variance. Blocks are too few for a full covariance, so the Cholesky factor of its inverse
        is taken as banded: each row is regressed on a few before it.
        """
        count = scatter.shape[3]
        band = min(_BANDWIDTH, count // 8)
        weights = np.zeros((*scatter.shape[:3], len(self.rows)))
        for row in range(self._unresolved_rows(friction), len(self.rows)):
            near = slice(max(row - band, 0), row + 1)
            triangle = np.asarray(np.linalg.qr(scatter[:, :, near].swapaxes(2, 3), "r"))
            freedom = np.sqrt(max(count - triangle.shape[2] - 2, 1) / count)
            weights[:, :, row, near] = np.linalg.pinv(triangle, 1e-13)[..., -1] * freedom
        nudged = [friction.scaled(*1 + TOLERANCE * one) for one in np.eye(3)[:, :2]]
        combination = np.append(1, -coefficients)
        *moved, still = (self.residuals(one, shutter) @ combination for one in nudged)
        changes = weights @ (np.stack(moved, axis=3) - still[..., None])
        thinned = replace(self, is_thinned=True).residuals(friction, shutter) @ combination
        rough = weights @ (thinned - still)[..., None] / _THINNING_LOSS
        return np.asarray(weights / np.sqrt(1 + np.sum(changes**2, 3, keepdims=True) + rough**2))

    def side_by_side(self, *curves: Array) -> "Equation":
        """Return the equation of each block's displacement, force and impulse, with no terms."""
        displacement, force, impulse = (np.concatenate(list(curve), axis=2) for curve in curves)
        none = np.zeros((*displacement.shape, 0))
        known = self.lags, self.rows, self.stiffness
        return Equation(*known, displacement, force, impulse, none, self.is_even)


def onset(impulse: Array) -> int:
    """Return the first lag by which an innovation of the drive has acted for a whole row."""
    gained = np.sum(np.diff(impulse[:4], axis=0) ** 2, axis=(1, 2))
    return 1 + int(np.argmax(gained > 0.01 * gained.max()))


def fitted_rows(lags: np.ndarray, ratio: float, origin: int = 0) -> np.ndarray:
    """Return the indices of the lags from 1 on that lie this ratio apart, seen from `origin`."""
    rows = [1]
    for index, lag in enumerate(lags[2:], 2):
        if lag - origin >= ratio * (lags[rows[-1]] - origin):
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
    """Add the response of each mode to piecewise polynomial forces, at every lag."""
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
