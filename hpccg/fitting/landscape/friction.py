"""Mass, friction and memory as a few numbers, in a form for which thermal noise always exists.

Times are in rows, and lengths and energies in units that make all numbers of order one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace

#: In rates per row. A faster mode cannot be told from instantaneous friction.
FASTEST = 3.0
# Of the logarithm of a size.
_SMALLEST, _LARGEST = -16.0, 6.0


class Mode(NamedTuple):
    """One term of the kernel: sign · c cᵀ k(t), where k^(s) is 1/(s + a), or if it `rings`
    1/(s + a + ω²/(s + b)). Its numbers are ln|c|, the angle of c in a plane, and ln of a, b, ω."""

    rings: bool = False
    sign: int = 1

    def count(self, dimension: int) -> int:
        """Return how many numbers it has."""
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

    def in_trap(self, stiffness: Array) -> StateSpace:
        """Return the displacement after a unit impulse in a harmonic trap."""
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
        """Return it with so many times the mass and the friction."""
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
    """Which terms a friction has. Its numbers are those of the mass, of γ and of each mode."""

    dimension: int
    has_mass: bool
    has_instant: bool = True
    modes: tuple[Mode, ...] = ()

    @cached_property
    def tensor_count(self) -> int:
        """The numbers of a positive tensor: the logarithms of its root's diagonal, and a shear."""
        return 2 * self.dimension - 1

    @cached_property
    def edges(self) -> list[int]:
        """Where the numbers of the mass, of γ and of each mode begin, and where the last end."""
        counts = [self.tensor_count * has for has in (self.has_mass, self.has_instant)]
        counts += [mode.count(self.dimension) for mode in self.modes]
        return [0, *np.cumsum(counts).tolist()]

    def parts(self, numbers: Array) -> list[Array]:
        """Return the numbers of the mass, of γ and of each mode."""
        return [numbers[a:b] for a, b in zip(self.edges, self.edges[1:], strict=False)]

    def bounds(self, longest_lag: int) -> Array:
        """Return the least and the most of each number."""
        d, size, free = self.dimension, (_SMALLEST, _LARGEST), (-1e3, 1e3)
        rate = -np.log(longest_lag), np.log(FASTEST)
        found = ([size] * d + [free] * (d - 1)) * (self.has_mass + self.has_instant)
        for mode in self.modes:
            found += [size] + [free] * (d - 1) + [rate] * (mode.count(d) - d)
        return np.array(found).T

    def friction(self, numbers: Array) -> Friction:
        """Return the friction that some numbers stand for."""
        d, (mass, instant, *each) = self.dimension, self.parts(numbers)
        size = sum(1 + mode.rings for mode in self.modes)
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


_QUARTERS = np.array([0, np.pi / 2])


def _tensor(numbers: Array, dimension: int) -> Array:
    if not len(numbers):
        return np.zeros((dimension, dimension))
    root = np.diag(np.exp(numbers[:dimension]))
    if dimension == 2:
        root[1, 0] = numbers[2] * root[1, 1]
    return root @ root.T


def tensor_numbers(diagonal: Array) -> Array:
    """Return the numbers of a diagonal tensor."""
    return np.pad(np.log(diagonal) / 2, (0, len(diagonal) - 1))
