"""Sums of matrix exponentials, real or complex, and the linear algebra done on them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, get_lapack_funcs, solve_continuous_lyapunov

from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry


class StateSpace(NamedTuple):
    """The curve outputs · exp(drift t) · inputs, which is the impulse response of a filter."""

    drift: Array
    inputs: Array
    outputs: Array

    @classmethod
    def empty(cls, outputs: int, inputs: int) -> "StateSpace":
        """Return the system with no states, whose curve is zero."""
        return cls(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)))

    def curve(self, time: Array) -> Array:
        """Return the curve at the given times, shape (time, outputs, inputs)."""
        time = np.atleast_1d(np.asarray(time, dtype=float))
        if not len(self.drift) or not len(time):
            return np.zeros((len(time), len(self.outputs), self.inputs.shape[1]))
        drift, inputs, outputs = self.balanced()
        if len(time) < 3 or not _is_even(time):
            return np.stack([outputs @ expm(drift * t) @ inputs for t in time])
        # Doubling the covered range needs log₂ N products, and unlike an eigendecomposition it
        # does not mind repeated rates.
        leap, done = expm(drift * ((time[-1] - time[0]) / (len(time) - 1))), len(outputs)
        rows = np.empty((len(time) * done, len(drift)), np.result_type(leap, outputs))
        rows[:done] = outputs @ expm(drift * time[0]) if time[0] else outputs
        while done < len(rows):
            np.matmul(rows[: min(done, len(rows) - done)], leap, out=rows[done : 2 * done])
            leap, done = leap @ leap, 2 * done
        return (rows @ inputs).reshape(len(time), len(outputs), inputs.shape[1])

    def derivative(self) -> "StateSpace":
        """Return the system whose curve is the time derivative of this one."""
        return self._replace(outputs=self.outputs @ self.drift)

    def antiderivative(self) -> "StateSpace":
        """Return the system whose curve is the integral of this one from 0 to t."""
        if not len(self.drift):
            return self
        drift, inputs, outputs = self.balanced()
        # The new states hold the input. Their coupling is scaled to be a rate like the others.
        gain, width = np.abs(drift).max() / (np.abs(inputs).max() or 1), inputs.shape[1]
        held = np.pad(np.hstack([drift, gain * inputs]), ((0, width), (0, 0)))
        start = np.eye(len(held), width, -len(drift))
        return StateSpace(held, start, np.pad(outputs / gain, ((0, 0), (0, width))))

    def transform(self, frequency: Array) -> Array:
        """Return ∫₀^∞ curve(t) exp(−iνt) dt at each ν, shape (frequency, outputs, inputs)."""
        drift, inputs, outputs = self.balanced()
        resolvent = np.multiply.outer(1j * frequency, np.eye(len(drift))) - drift
        return np.asarray(outputs @ np.linalg.solve(resolvent, inputs[None]))

    def integral(self) -> Array:
        """Return the curve's integral over all t ≥ 0."""
        drift, inputs, outputs = self.balanced()
        return np.asarray(-outputs @ np.linalg.solve(drift, inputs))

    def correlation(self, feedthrough: Array | None = None) -> "StateSpace":
        """Return <y(t) y(0)†> for t > 0, where y = outputs z + feedthrough ξ for white input ξ."""
        if not len(self.drift):
            return self._replace(inputs=adjoint(self.outputs))
        drift, inputs, outputs = self.balanced()
        start = gramian(drift, inputs) @ adjoint(outputs)
        if feedthrough is not None:
            start = start + inputs @ adjoint(feedthrough)
        return StateSpace(drift, start, outputs)

    def balanced(self) -> "StateSpace":
        """Rescale the states, so that their units do not cost precision."""
        scale = balancing_scale(self.drift)
        return StateSpace(
            self.drift * scale / scale[:, None], self.inputs / scale[:, None], self.outputs * scale
        )

    def whitened(self) -> "StateSpace":
        """Return the same filter, with states whose covariance is the identity."""
        drift, inputs, outputs = self.balanced()
        variances, axes = np.linalg.eigh(gramian(drift, inputs))
        spread = np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        forward, back = adjoint(axes) / spread[:, None], axes * spread
        return StateSpace(forward @ drift @ back, forward @ inputs, outputs @ back)

    def expanded(self, symmetry: Symmetry) -> "StateSpace":
        """Return the real system, for all components, that this reduced one stands for."""
        return StateSpace(*map(symmetry.expanded, self))

    def rescaled(self, time: float, left: Array, right: Array) -> "StateSpace":
        """Return the system of diag(left) · curve(t / time) · diag(right)."""
        return StateSpace(self.drift / time, self.inputs * right, left[:, None] * self.outputs)


def _is_even(time: Array) -> bool:
    grid = np.linspace(time[0], time[-1], len(time))
    return bool(np.abs(time - grid).max() <= 1e-12 * np.abs(time).max())


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose in the last two axes."""
    return matrix.conj().swapaxes(-1, -2)


def balancing_scale(matrix: Array) -> Array:
    """Return the scale s for which matrix[i, j] s[j] / s[i] has rows and columns of like size."""
    if not len(matrix):
        return np.ones(0)
    # SciPy's matrix_balance takes ten times as long as the routine that it wraps.
    matrix = np.asarray_chkfinite(matrix)
    return np.asarray(get_lapack_funcs("gebal", (matrix,))(matrix, scale=1, permute=0)[3])


def gramian(drift: Array, inputs: Array) -> Array:
    """Return the stationary covariance of dz = drift z dt + inputs dW."""
    # LAPACK's test for a singular equation is absolute, so the rates are brought to order one.
    rate = np.abs(drift).max()
    covariance = solve_continuous_lyapunov(drift / rate, -inputs @ adjoint(inputs) / rate)
    return np.asarray((covariance + adjoint(covariance)) / 2)


def decays(drift: Array) -> bool:
    """Return whether every mode decays, at a rate that rounding cannot explain."""
    if not np.isfinite(drift).all():
        return False
    rates = np.linalg.eigvals(drift)
    return bool((rates.real < -1e-11 * np.abs(rates).max(initial=0.0)).all())


def square_root(matrix: Array) -> Array:
    """Return the Hermitian square root, with negative eigenvalues taken as zero."""
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))) @ adjoint(axes))
