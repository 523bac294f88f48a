"""What follows in closed form from the friction and the noise beside a landscape."""

import numpy as np

from hpccg.analysis.landscape.observed import LandscapeObservations
from hpccg.core.arrays import Array
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.noise import Noise
from hpccg.results import landscape as names
from hpccg.results import variables as var
from hpccg.results.variables import Variable

# In units of k_B T: a wall that nothing crosses, and that rounding can still bear.
_WALL = 25.0


def of_friction(friction: Friction, data: LandscapeObservations) -> dict[Variable, Array]:
    """Return the terms of the GLE, and the mobility of the free particle."""
    kernel, frequency = friction.kernel.curve(data.time), data.angular_frequency
    inverse = np.multiply.outer(1j * frequency, friction.mass) + friction.instant
    if len(friction.kernel.drift):
        inverse += friction.kernel.transform(frequency)
    mobility = np.linalg.inv(inverse)
    found = {
        names.RUNNING_FRICTION: friction.instant
        + friction.kernel.antiderivative().curve(data.time),
        names.TOTAL_FRICTION: friction.total,
        var.MOBILITY: np.linalg.inv(friction.total),
        var.MOBILITY_REAL: mobility.real,
        var.MOBILITY_IMAG: mobility.imag,
    }
    if not friction.mass.any():
        return found | {var.FRICTION: friction.instant, var.FRICTION_KERNEL: kernel}
    per_mass = np.linalg.inv(friction.mass)
    return found | {var.FREQUENCY: -per_mass @ friction.instant, var.KERNEL: per_mass @ kernel}


def of_noise(
    friction: Friction, noise: Noise, data: LandscapeObservations
) -> dict[Variable, Array]:
    """Return the noise, per unit mass if there is one, and the free particle's diffusivity."""
    mobility = np.linalg.inv(friction.total)
    unit = np.linalg.inv(friction.mass) if friction.mass.any() else np.eye(data.dimension)
    return {
        var.NOISE: unit @ noise.filter.correlation().curve(data.time) @ unit.T,
        var.WHITE_NOISE: unit @ noise.white @ noise.white.T @ unit.T,
        var.DIFFUSIVITY: mobility @ noise.intensity @ mobility.T / 2,
    }


def diffusive_passage(
    heights: Array, friction: Friction, energy: float, data: LandscapeObservations
) -> Array:
    """Return ln of the passage time to each level under plain diffusion, but for a constant.

    It follows barriers and friction as a GLE's own does, which is too dear to resample. So its
    error stands for the relative error of that.
    """
    weights = np.exp(data.is_sampled * (heights[data.is_sampled].min() - heights)) * data.is_sampled
    density = np.maximum(weights.reshape(len(weights), -1).sum(axis=1), np.exp(-_WALL))
    count, start = len(density), data.layout.starts[data.start]
    if not data.layout.grid[0].is_periodic:  # A wall between the ends closes the circle.
        density[[0, -1]] = np.exp(-_WALL)
    # Each level is reached either way round. Sums from the start keep the walls out of differences.
    ahead, behind = (
        np.roll(density[::way], -np.arange(count)[::way].tolist().index(start)) for way in (1, -1)
    )
    (resistance, time), (other_resistance, other_time) = (
        (np.cumsum(1 / one), np.cumsum((np.cumsum(one) - one[0] / 2) / one))
        for one in (ahead, behind)
    )
    back = np.arange(count, 0, -1) % count
    total = resistance + other_resistance[back]
    found = (time * other_resistance[back] + other_time[back] * resistance) / total
    return np.asarray(np.log(np.roll(found, start) / np.linalg.inv(friction.total)[0, 0] / energy))
