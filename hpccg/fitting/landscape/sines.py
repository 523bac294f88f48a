"""The equation of motion at the frequencies of a sine drive, and at their sums and differences.

The noise is uncorrelated with exp(iνt), so these are instrumental variables. The amplitudes obey

    Z(ν) V(ν) = f(ν) + Σ c_k S_k(ν),      Z(ν) = iνm + γ + Γ^(iν),

where Σ c_k S_k(x) is the mean force. At a combination tone f = 0, and only a force that is not
linear moves the coordinate there. Frequencies are in radians per row.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpccg.core.arrays import Array, Complex
from hpccg.fitting.landscape.equation import TOLERANCE
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.shutter import Shutter


@dataclass(frozen=True)
class SineEquation:
    """Amplitudes of shape (tone, alpha, column), with the methods of an `Equation`."""

    frequency: Array
    #: A typical well's, and the lag at which memory must have decayed.
    stiffness: Array
    longest_lag: int
    velocity: Complex
    force: Complex
    drive: Complex
    terms: Complex
    is_ballistic = False

    @property
    def column_count(self) -> int:
        """One, or the number of blocks."""
        return int(self.velocity.shape[2])

    def first_guess(self, has_mass: bool) -> Array:
        """Return m = |Z|/ν or γ = |Z| of each coordinate, from the fast lines."""
        weight = np.abs(self.drive[..., 0]) * self.frequency[:, None] ** 2
        answer = np.abs(self.velocity[..., 0]) * self.frequency[:, None] ** has_mass
        return np.asarray(np.sum(weight * abs(self.drive[..., 0]), 0) / np.sum(weight * answer, 0))

    def first_terms(self, count: int) -> "SineEquation":
        """Return the equation with only its first terms."""
        return replace(self, terms=self.terms[..., :count])

    def residuals(self, friction: Friction, shutter: Shutter) -> Array:
        """Return (alpha, column, row, 1 + term). The rows are real and then imaginary parts."""
        left = friction.impedance(self.frequency) @ self.velocity - self.force
        left -= shutter.gain(self.frequency)[:, None, None] * self.drive
        found = np.concatenate([left[..., None], self.terms], axis=3)
        return np.concatenate([found.real, found.imag]).transpose(1, 2, 0, 3)

    def whitening(
        self, scatter: Array, friction: Friction, shutter: Shutter, coefficients: Array
    ) -> Array:
        """Return diagonal matrices (alpha, column, row, row), since tones are independent."""
        variance = np.mean(np.split(np.sum(scatter**2, axis=3), 2, axis=2), axis=0)
        # A drive that is held for each row differs from a smooth one by up to ν²/12.
        floor = np.abs(self.drive).transpose(1, 2, 0) * (TOLERANCE + self.frequency**2 / 12)
        errors = np.tile(np.sqrt(variance + floor**2), 2)
        return np.asarray(np.eye(errors.shape[2]) / errors[..., None])
