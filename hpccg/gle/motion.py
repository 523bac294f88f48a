"""The filter that turns white noise into motion with a fitted correlation, in closed form.

Let Z be the position of a confined particle, and else its velocity. If white noise first acts on
its n-th derivative, Y = (d/dt + a)ⁿ Z has a white part, and Kalman's Riccati equation factorises
the spectrum of Y. The same gain then drives Z. Where a fitted spectrum dips below zero, which none
can, white noise is added to Y first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, adjoint, balancing_scale, square_root
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.filters.realize import kalman_gain
from hpccg.fitting.likelihood.candidates import Candidate

_MARGIN = 1.5  # the lift over the deepest dip that the frequencies show
_LEAST_LEVEL = 1e-9  # of the spectrum of Y over its peak, which keeps the Riccati equation regular


class Motion(NamedTuple):
    """V = filter + direct · ξ for unit white noise ξ, and the position among the same states."""

    filter: StateSpace
    direct: Array
    position: Array


@dataclass(frozen=True)
class Spectrum:
    """That of a fitted correlation, in units of its typical rate and of each component's size."""

    fit: Candidate
    interval: float

    @cached_property
    def _derivatives(self) -> int:
        family = self.fit.family
        return (not family.is_white) + family.is_smooth + family.is_confined

    @cached_property
    def _units(self) -> tuple[float, Array]:
        fit, poles = self.fit, self.fit.curve.poles
        rate = float(np.exp(np.log(np.abs(poles)).mean())) if len(poles) else 1 / self.interval
        modes = np.abs(poles) ** (-2 * fit.family.is_confined)
        variance = modes @ np.abs(np.einsum("paa->pa", fit.curve.residues))
        return rate, np.sqrt(
            variance + np.abs(np.diag(fit.instant)) * rate * (not self._derivatives)
        )

    @cached_property
    def _scaled(self) -> tuple[ExponentialSum, Array]:
        """The smooth part of Z's correlation, and the white part of Y's."""
        (rate, size), curve, n = self._units, self.fit.curve, self._derivatives
        curve = curve.scaled(-(curve.poles**-2)) if self.fit.family.is_confined else curve
        curve = ExponentialSum(curve.poles / rate, curve.residues / np.outer(size, size))
        if n:
            half = (-1) ** n * curve.derivative_at_zero(2 * n - 1)
        else:
            half = self.fit.instant * rate / np.outer(size, size)
        return curve, half + half.T

    @cached_property
    def _lift(self) -> tuple[float, float, float]:
        """The rate a, the white noise that is added to Y, and its largest share in any variance."""
        (curve, white), n = self._scaled, self._derivatives
        poles = np.append(curve.poles, -1)
        widths = np.tan(np.linspace(-1.55, 1.55, 41))
        frequency = np.abs(poles.imag[:, None] + poles.real[:, None] * widths).ravel()
        frequency = np.append(frequency, [0, 1e4 * np.abs(poles).max()])
        half = curve.scaled((1 - curve.poles**2) ** n).transform(frequency)
        levels = np.linalg.eigvalsh(half + adjoint(half) + white)
        lacking = (_LEAST_LEVEL * np.abs(levels).max() - _MARGIN * levels[:, 0]).clip(min=0)
        rates = np.append(1, np.abs(poles))[:, None]
        lifts = np.max(lacking * ((rates**2 + frequency**2) / (1 + frequency**2)) ** n, axis=1)

        def variance(derivative: int) -> float:
            return abs(np.trace(curve.derivative_at_zero(2 * derivative))) / len(white)

        shares = [lifts * rates[:, 0] ** (2 * (k - n) + 1) / (2 * variance(k)) for k in range(n)]
        if self.fit.family.is_white:  # Of the variance of one step.
            step = self.interval * self._units[0] * variance(n)
            shares.append(lifts / (abs(np.trace(white)) / len(white) + step))
        best = np.argmin(worst := np.max(shares, axis=0))
        return float(rates[best, 0]), float(lifts[best]), float(worst[best])

    @property
    def added_share(self) -> float:
        """The share of the motion's variance that it takes to make the spectrum positive."""
        return self._lift[2]

    def motion(self) -> Motion:
        """Return the filter. With inertia its states are uncorrelated, and of the size of V."""
        (rate, size), family, (_, white) = self._units, self.fit.family, self._scaled
        if self._derivatives:
            scaled = self._filter()
        else:
            system, white = (
                _balanced(self._scaled[0].system()),
                white + self._lift[1] * np.eye(len(size)),
            )
            scaled = (
                system._replace(inputs=kalman_gain(system, white)) if len(system.drift) else system
            )
        scaled = scaled if family.is_white else scaled.whitened()
        unit = np.exp(np.log(size).mean()) * rate**family.is_confined
        own = scaled.rescaled(1 / rate, size / unit, np.full(len(size), unit * np.sqrt(rate)))
        if family.is_confined:
            return Motion(own.derivative(), family.is_white * own.outputs @ own.inputs, own.outputs)
        direct = size[:, None] * square_root(white / rate) * family.is_white
        return Motion(own, direct, 0 * own.outputs)

    def _filter(self) -> StateSpace:
        """Return the filter of Z, if that has no white part itself."""
        (curve, white), (rate, lift, _), n = self._scaled, self._lift, self._derivatives
        (drift, inputs, outputs), one = curve.system(), np.eye(len(white))
        if lift:
            chain = np.eye(n, k=-1) - rate * np.eye(n), np.sqrt(lift) * np.eye(n, 1), np.eye(n)[-1:]
            added = StateSpace(*(np.kron(matrix, one) for matrix in chain)).correlation()
            drift, inputs = block_diag(drift, added.drift), np.vstack([inputs, added.inputs])
            outputs = np.hstack([outputs, added.outputs])
        drift, inputs, outputs = _balanced(StateSpace(drift, inputs, outputs))
        ahead, back = (
            np.linalg.matrix_power(rate * np.eye(len(drift)) + sign * drift, n) for sign in (1, -1)
        )
        gain = kalman_gain(StateSpace(drift, back @ inputs, outputs @ ahead), white + lift * one)
        return StateSpace(drift, gain, outputs)


def _balanced(system: StateSpace) -> StateSpace:
    """Return the system with states in which its inputs and outputs are of like size."""
    drift, inputs, outputs = system
    scale = balancing_scale(np.block([[drift, inputs], [outputs, np.eye(len(outputs))]]))
    scale = scale[: len(drift)]
    return StateSpace(drift * scale / scale[:, None], inputs / scale[:, None], outputs * scale)
