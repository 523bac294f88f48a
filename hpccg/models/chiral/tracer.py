"""The compiled steps of the tracer itself, with inertia or without."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.models.field import POINT, VALUE, Field, evaluate
from hpccg.models.gaussians import BATCH, fill
from hpccg.models.simd import helper

# Rows of the tracer's array, whose shape is (copy, row, alpha).
POSITION, VELOCITY, ACCELERATION = 0, 1, 2


class Physics(NamedTuple):
    """The model's parameters and forcing."""

    particles: int
    window: int  # steps that a far particle takes at once; 1 is the paper's exact scheme
    dt: float
    unit: float  # fixed-point units per length
    speed: float
    omega: float
    translational_diffusion: float
    rotational_diffusion: float
    friction: float
    stiffness: float
    range: float
    mass: float
    trap: float
    force: tuple[float, float]
    tracer_diffusion: float


class Solvent(NamedTuple):
    """What acts on an overdamped tracer beside the bath."""

    mobility: float
    spread: float  # of the white noise in one step, per component
    noise: NDArray[np.float32]  # room for one batch of Gaussian numbers


@helper
def verlet(
    physics: Physics, tracer: Array, copy: int, alpha: int, force: float, drive: float, dt: float
) -> float:
    """Advance one component of a tracer by velocity Verlet; return its velocity before."""
    half, per_mass = dt / 2, 1 / physics.mass
    steady, spring = drive + physics.force[alpha] * per_mass, physics.trap * per_mass
    position, velocity = tracer[copy, POSITION, alpha], tracer[copy, VELOCITY, alpha]
    external = steady - spring * position
    halfway = (velocity + half * external) + dt * per_mass * force
    position += dt * halfway
    tracer[copy, POSITION, alpha] = position
    tracer[copy, VELOCITY, alpha] = halfway + half * (steady - spring * position)
    tracer[copy, ACCELERATION, alpha] = external + per_mass * force
    return velocity + half * per_mass * force


@helper
def euler(
    physics: Physics, solvent: Solvent, tracer: Array, alpha: int, force: float, jolt: float
) -> None:
    """Advance one component of an overdamped tracer. Its velocity is kept without white noise."""
    position = tracer[0, POSITION, alpha]
    velocity = solvent.mobility * (force + physics.force[alpha] - physics.trap * position)
    tracer[0, POSITION, alpha] = position + physics.dt * velocity + jolt
    tracer[0, VELOCITY, alpha] = velocity


@helper
def heun(
    physics: Physics, solvent: Solvent, tracer: Array, alpha: int, force: float, lag: float
) -> float:
    """Correct one component of an overdamped tracer by the force where it was expected to be.

    That force acts over the last `lag` of a hop. Until it is known, the one before stands in for
    it, and the row ACCELERATION holds the distance that this gave. Return the velocity.
    """
    position = tracer[0, POSITION, alpha]
    velocity = solvent.mobility * (force + physics.force[alpha] - physics.trap * position)
    tracer[0, POSITION, alpha] = position + (lag * velocity - tracer[0, ACCELERATION, alpha])
    tracer[0, VELOCITY, alpha] = velocity
    tracer[0, ACCELERATION, alpha] = lag * velocity
    return velocity


@helper
def jolts(solvent: Solvent, random: NDArray[np.uint32], done: int) -> tuple[float, float]:
    """Return how far the white noise moves the tracer in the step after so many."""
    at = 2 * done % BATCH
    if at == 0:
        fill(random, solvent.noise, BATCH)
    return solvent.spread * solvent.noise[at], solvent.spread * solvent.noise[at + 1]


@helper
def field_push(physics: Physics, field: Field, tracer: Array, steps: int) -> tuple[float, float]:
    """Return the acceleration that a force function gives the first copy after so many steps."""
    for alpha in range(2):
        field.slots[POINT, alpha] = tracer[0, POSITION, alpha]
    evaluate(field, steps * physics.dt)
    return field.slots[VALUE, 0] / physics.mass, field.slots[VALUE, 1] / physics.mass
