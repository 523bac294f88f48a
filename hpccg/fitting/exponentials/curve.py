"""A tensor that is a sum of exponentials in time, and the linear system behind it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from hpccg.core.arrays import Array, Complex
from hpccg.core.statespace import StateSpace, balancing_scale
from hpccg.core.symmetry import Symmetry


@dataclass(frozen=True)
class ExponentialSum:
    """X(t) = Re Σⱼ residues[j] exp(poles[j] t), for t ≥ 0.

    A complex pole stands for itself and its conjugate. `residues` has shape (pole, alpha, beta).
    """

    poles: Complex
    residues: Complex
    symmetry: Symmetry = Symmetry.NONE

    @classmethod
    def from_reduced(
        cls, poles: Complex, amplitudes: Complex, symmetry: Symmetry
    ) -> "ExponentialSum":
        """Return the tensor whose reduced form is Σⱼ amplitudes[j] exp(poles[j] t)."""
        if symmetry.is_complex:
            return cls(poles, amplitudes * np.array([[1, 1j], [-1j, 1]]), symmetry)
        return cls(poles, symmetry.expanded(amplitudes), symmetry)

    def curves(self, time: Array) -> tuple[Array, Array, Array]:
        """Return X, X' and X'', each of shape (time, alpha, beta)."""
        modes = np.exp(np.outer(time, self.poles))
        value, slope, curvature = (
            np.tensordot(modes * self.poles**power, self.residues, 1).real for power in range(3)
        )
        return value, slope, curvature

    def derivative_at_zero(self, power: int) -> Array:
        """Return a derivative at t = 0. The power −1 gives −∫X dt, and −2 gives ∫tX dt."""
        return np.asarray(np.tensordot(self.poles**power, self.residues, 1).real)

    def transform(self, frequency: Array) -> Complex:
        """Return ∫₀^∞ X(t) exp(−iνt) dt, shape (frequency, alpha, beta)."""
        up, down = (1 / (1j * sign * frequency[:, None] - self.poles) for sign in (1, -1))
        both = np.tensordot(up, self.residues, 1) + np.tensordot(down, self.residues, 1).conj()
        return np.asarray(both / 2)

    def scaled(self, factors: Complex | Array | float) -> "ExponentialSum":
        """Return the sum with each mode multiplied by its factor."""
        return replace(self, residues=(self.residues.T * factors).T)

    def in_units(self, time: float) -> "ExponentialSum":
        """Return X(t / time)."""
        return replace(self, poles=self.poles / time)

    def state_space(self) -> StateSpace:
        """Return X(t) X(0)⁻¹ as a real system."""
        start = self.residues.real.sum(axis=0)
        return replace(self, residues=self.residues @ np.linalg.inv(start)).system()

    def system(self) -> StateSpace:
        """Return X(t) as a real system."""
        one, residues = np.eye(self.residues.shape[1]), self.residues
        if not len(residues):
            return StateSpace.empty(len(one), len(one))
        # Each state gets the unit of its component, or unlike units would cost all precision.
        unit = balancing_scale(np.abs(residues).sum(axis=0))
        drifts, kicks, readouts = [], [], []
        for pole, residue in zip(self.poles, residues * unit, strict=True):
            turn = Symmetry.PLANE.expanded(np.array([[pole]]))
            if self.symmetry.is_complex or not pole.imag:
                drifts.append(turn if self.symmetry.is_complex else pole.real * one)
                kicks.append(one)
                readouts.append(residue.real)
            else:
                drifts.append(np.kron(turn, one))
                kicks.append(np.vstack([one, 0 * one]))
                readouts.append(np.hstack([residue.real, -residue.imag]))
        return StateSpace(block_diag(*drifts), np.vstack(kicks) / unit, np.hstack(readouts))

    def kernel_growth(self) -> float:
        """Return the largest growth rate in the memory kernel of X. It is negative if K decays."""
        try:
            drift, kick, readout = self.state_space()
        except np.linalg.LinAlgError:
            return np.inf
        hidden = null_space(readout / np.linalg.norm(readout, axis=1, keepdims=True))
        memory = hidden.T @ (drift - kick @ readout @ drift) @ hidden
        return float(np.linalg.eigvals(memory).real.max(initial=-np.inf))
