"""Mass, friction, memory and shutter as a few parameters, such that thermal noise always exists.

Times are in rows, and lengths and energies in units that make all parameters of order one.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace
from hpccg.fitting.landscape.shutter import BOUNDS, Shutter

FASTEST_RATE = 3.0  # per row; a faster mode cannot be told from instantaneous friction
_LOG_SIZES = (-16.0, 6.0)  # bounds of ln √m, ln √γ and ln |c|
_QUARTERS = np.array([0, np.pi / 2])  # cos(θ − these) is the unit vector at the angle θ


class Mode(NamedTuple):
    """One term of the kernel: sign · c cᵀ k(t), where k^(s) is 1/(s + a), or if it `rings`
    1/(s + a + ω²/(s + b)). Its parameters are ln|c|, the angle of c in a plane, and ln a, b, ω."""

    rings: bool = False
    sign: int = 1

    def count(self, dimension: int) -> int:
        """Return how many parameters it has."""
        return dimension + (3 if self.rings else 1)


class Friction(NamedTuple):
    """m ẍ = −γ ẋ − ∫Γ ẋ + forces. The states of the kernel have unit variance in equilibrium."""

    mass: Array
    instant: Array
    kernel: StateSpace

    @property
    def total(self) -> Array:
        """γ + ∫Γ."""
        return self.instant + (self.kernel.integral() if len(self.kernel.drift) else 0)

    def impedance(self, frequency: Array) -> Array:
        """Return Z(ν) = iνm + γ + Γ^(iν), the force per velocity, as (frequency, alpha, beta)."""
        memory = self.kernel.transform(frequency) if len(self.kernel.drift) else 0
        return np.asarray(np.multiply.outer(1j * frequency, self.mass) + self.instant + memory)

    def in_trap(self, stiffness: Array) -> StateSpace:
        """Return G(t), the displacement after a unit impulse in a harmonic trap."""
        d, (memory, into, out) = len(self.mass), self.kernel
        own = 2 * d if self.mass.any() else d
        drift = np.zeros((own + len(memory),) * 2)
        drift[own:, own:] = memory
        kick = np.zeros((len(drift), d))
        if own > d:
            kick[d:own] = np.linalg.inv(self.mass)
            drift[:d, d:own], drift[own:, d:own] = np.eye(d), into
        else:
            kick[:d] = np.linalg.inv(self.instant)
            kick[d:] = into @ kick[:d]
        drift -= kick @ np.hstack([stiffness, *[self.instant] * (own > d), out])
        return StateSpace(drift, kick, np.eye(d, len(drift)))

    def scaled(self, mass: float, friction: float) -> "Friction":
        """Return it with the mass and the friction multiplied by these factors."""
        root = np.full(len(self.mass), np.sqrt(friction))
        kernel = self.kernel.rescaled(1.0, root, root)
        return Friction(mass * self.mass, friction * self.instant, kernel)

    def in_units(self, time: float, length: Array, energy: float) -> "Friction":
        """Return it in the units in which a row, its lengths and its energy have these sizes."""
        unit, root = energy / np.outer(length, length), np.sqrt(energy) / length
        kernel = self.kernel.rescaled(time, root, root)
        return Friction(self.mass * unit * time**2, self.instant * unit * time, kernel)


@dataclass(frozen=True)
class Form:
    """Which terms a model has. Its parameters are those of the shutter, m, γ and each mode."""

    dimension: int
    has_mass: bool
    has_instant: bool = True
    modes: tuple[Mode, ...] = ()
    #: The shutter as far as it is known, and those of its fields that are fitted.
    known_shutter: Shutter = field(default_factory=Shutter)
    fitted: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        """The number of exponentials in the kernel."""
        return sum(1 + mode.rings for mode in self.modes)

    @cached_property
    def _edges(self) -> list[int]:
        # A positive tensor has the logarithms of its root's diagonal, and a shear.
        tensors = [(2 * self.dimension - 1) * has for has in (self.has_mass, self.has_instant)]
        modes = [mode.count(self.dimension) for mode in self.modes]
        return [0, *np.cumsum([len(self.fitted), *tensors, *modes]).tolist()]

    def parts(self, parameters: Array) -> list[Array]:
        """Return the parameters of the shutter, of m, of γ and of each mode."""
        return [parameters[a:b] for a, b in pairwise(self._edges)]

    def bounds(self, longest_lag: int) -> Array:
        """Return the least and the most of each parameter."""
        d, free = self.dimension, (-1e3, 1e3)
        rate = -np.log(longest_lag), np.log(FASTEST_RATE)
        found = [BOUNDS[name] for name in self.fitted]
        found += ([_LOG_SIZES] * d + [free] * (d - 1)) * (self.has_mass + self.has_instant)
        for mode in self.modes:
            found += [_LOG_SIZES] + [free] * (d - 1) + [rate] * (mode.count(d) - d)
        return np.array(found).T

    def shutter(self, parameters: Array) -> Shutter:
        """Return the shutter that some parameters stand for."""
        return self.known_shutter._replace(**dict(zip(self.fitted, parameters, strict=False)))

    def friction(self, parameters: Array) -> Friction:
        """Return the friction that some parameters stand for."""
        d, size, (_, mass, instant, *each) = self.dimension, self.order, self.parts(parameters)
        drift, inputs, outputs = np.zeros((size, size)), np.zeros((size, d)), np.zeros((d, size))
        state = 0
        for mode, own in zip(self.modes, each, strict=True):
            rates = np.exp(own[d:])
            inputs[state] = np.exp(own[0]) * (np.cos(own[1] - _QUARTERS) if d == 2 else 1)
            outputs[:, state], drift[state, state] = mode.sign * inputs[state], -rates[0]
            if mode.rings:
                drift[state + 1, state : state + 2] = rates[2], -rates[1]
                drift[state, state + 1] = -rates[2]
            state += 1 + mode.rings
        return Friction(_tensor(mass, d), _tensor(instant, d), StateSpace(drift, inputs, outputs))


def _tensor(parameters: Array, dimension: int) -> Array:
    if not len(parameters):
        return np.zeros((dimension, dimension))
    root = np.diag(np.exp(parameters[:dimension]))
    if dimension == 2:
        root[1, 0] = parameters[2] * root[1, 1]
    return root @ root.T


def tensor_parameters(diagonal: Array) -> Array:
    """Return the parameters of a diagonal tensor."""
    return np.pad(np.log(diagonal) / 2, (0, len(diagonal) - 1))
