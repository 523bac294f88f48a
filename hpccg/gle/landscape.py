"""The landscape that a GLE carries, and the embedding of the friction and noise beside it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.splines import Grid, on_mesh
from hpccg.core.statespace import StateSpace
from hpccg.gle.embedding import Embedding, Memory
from hpccg.gle.overdamped import OverdampedEmbedding

if TYPE_CHECKING:
    from hpccg.fitting.landscape.friction import Friction
    from hpccg.fitting.landscape.noise import Noise
    from hpccg.models.forcing import Forcing


@dataclass(frozen=True, eq=False)
class Landscape:
    """The mean force, as the coefficients of splines with the component as their last axis."""

    grid: Grid
    force: Array
    #: Where simulations start, at the bottom of the deepest well.
    origin: Array
    #: The least and the most of each coordinate at which the data tell the force.
    known: Array
    #: The embedding has one mass m, so forces are multiplied by m M⁻¹ for the true tensor M.
    gain: Array

    @property
    def wall(self) -> Array:
        """The stiffness with which each coordinate is pushed back beyond the grid."""
        largest = np.abs(self.force).reshape(-1, len(self.grid)).max(axis=0)
        return np.asarray(4 * largest / [axis.length for axis in self.grid])

    def at(self, *points: Array) -> Array:
        """Return the force at all combinations of the points along each axis of the grid."""
        force = on_mesh(self.grid, self.force, points)
        for index, (axis, x) in enumerate(zip(self.grid, points, strict=True)):
            beyond = (x - np.clip(x, axis.lower, axis.upper)) * (not axis.is_periodic)
            np.moveaxis(force[..., index], index, -1)[...] -= self.wall[index] * beyond
        return force

    def stiffness(self) -> float:
        """Return the largest |∂F/∂x|, summed over the coordinates, where the data tell it."""
        points = [
            a.nodes(4 * a.intervals) if a.is_periodic else np.linspace(low, high, 4 * a.intervals)
            for a, (low, high) in zip(self.grid, self.known.T, strict=True)
        ]
        force = self.at(*points)
        slopes = (np.gradient(force, x[1] - x[0], axis=axis) for axis, x in enumerate(points))
        return float(np.max(sum(map(np.abs, slopes))))

    def forcing(self, added: "Forcing") -> "Forcing":
        """Return the landscape with other forces, for a model whose position is x − `origin`."""
        # Reading results should not wait for numba.
        from hpccg.models.table import TableForce

        table = TableForce(self.grid, self.force, self.origin, self.wall, self.gain, added)
        return replace(added, trap=0.0, force=(), function=table)

    def share_beyond(self, position: Array) -> float:
        """Return the share of the rows that lie where the data do not tell the force."""
        is_open = np.array([not axis.is_periodic for axis in self.grid])
        beyond = (position < self.known[0]) | (position > self.known[1])
        return float(np.mean(beyond[:, is_open].any(axis=1)))


def embedded(friction: "Friction", noise: "Noise") -> Embedding:
    """Return the GLE without its landscape. Its one mass is the mean over the coordinates."""
    d, has_mass = len(friction.mass), bool(friction.mass.any())
    inverse = np.linalg.inv(friction.mass) if has_mass else np.eye(d)
    kernel = friction.kernel._replace(outputs=inverse @ friction.kernel.outputs)
    drift, inputs, outputs = noise.filter
    colour = StateSpace(drift, np.pad(inputs, ((0, 0), (0, d))), inverse @ outputs)
    white = np.pad(inverse @ noise.white, ((0, 0), (inputs.shape[1], 0)))
    kind = Embedding if has_mass else OverdampedEmbedding
    mass = float(np.trace(friction.mass) / d)
    return kind(Memory(-inverse @ friction.instant, kernel), colour, white, mass)


def gain_of(mass: Array) -> Array:
    """Return `Landscape.gain` for a tensor of masses, which is zero without inertia."""
    return np.trace(mass) / len(mass) * np.linalg.inv(mass) if mass.any() else np.eye(len(mass))
