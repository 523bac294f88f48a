"""When, and for how long, a row sees the motion. Times are in rows.

Row n is the mean of x over n + phase ± T/2, on the clock by which row k of a drive acts from k to
k + 1. The equation of motion is linear in all but the mean force, so it holds for such means too.
"""

from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array, Complex

#: The least and the most that a fit may give each field.
BOUNDS = {"exposure_square": (0.0, 1.0), "phase": (-1.0, 2.0)}

_REACH = 3  # rows; |phase| + T/2 is less
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = np.append(_NODES - 1, _NODES + 1) / 2  # Gauss–Legendre on each half of (−1, 1)
_WEIGHTS = np.tile(_WEIGHTS, 2) / 4


class Shutter(NamedTuple):
    """The exposure T, and the share of a row's drive that has acted by that row."""

    #: T², in which the blur of smooth motion is linear.
    exposure_square: float = 0.0
    phase: float = 0.0

    @property
    def exposure(self) -> float:
        """T."""
        return float(np.sqrt(max(self.exposure_square, 0.0)))

    def gain(self, frequency: Array) -> Complex:
        """Return what the rows see of a sine drive: sinc(νT/2) exp(iν (phase − 1/2))."""
        blur = np.sinc(frequency * self.exposure / (2 * np.pi))
        return np.asarray(blur * np.exp(1j * frequency * (self.phase - 0.5)))

    def step_change(self, poles: Complex, times: np.ndarray, is_even: bool) -> Complex:
        """Return S̄(t) − S(t) for the step response S(t) = (exp(λt) − 1)/λ of each pole λ.

        S̄ is the mean over the exposure. If the curve `is_even`, it is a mean square displacement,
        both of whose ends are exposed: S̄(t) = ∫ (1 − |u|) S(|t + Tu|) du over |u| < 1.

        Parameters
        ----------
        times
            Whole rows, of any sign and shape. The result has a further axis for the poles.
        """
        near = np.arange(-_REACH, _REACH + 1.0)[:, None]
        if is_even:
            seen, weights = np.abs(near + self.exposure * _NODES), 2 * _WEIGHTS * (1 - abs(_NODES))
        else:
            seen, weights = near + self.phase + self.exposure * _NODES / 2, _WEIGHTS
        blurred = weights @ np.expm1(seen.clip(min=0)[..., None] * poles)
        change = (blurred - np.expm1(near.clip(min=0) * poles)) / poles
        later = change[-1] * np.exp(np.arange(1, times.max() - _REACH + 1)[:, None] * poles)
        return np.asarray(np.vstack([change, later])[(times + _REACH).clip(min=0)])
