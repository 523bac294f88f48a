"""The exact and the multirate scheme. benchmarks/plain_bath.py has the steps in plain NumPy."""

import math

import numpy as np

from hpccg.core.arrays import Array
from hpccg.models.chiral.particles import (
    Leap,
    Singles,
    Words,
    displace,
    entry,
    gather,
    interact,
    leap,
    list_near,
    padded,
    scatter,
)
from hpccg.models.chiral.tracer import (
    ACCELERATION,
    POSITION,
    VELOCITY,
    Physics,
    Solvent,
    euler,
    field_push,
    jolts,
    verlet,
)
from hpccg.models.field import Field
from hpccg.models.gaussians import BATCH, direction, fill
from hpccg.models.simd import WIDTH, fma, helper, load, store, truncated

#: A particle counts as near if it could reach the tracer by diffusing this many σ.
MARGIN = 3.5


@helper
def _draw_moves(move: Leap, angle: Words, count: int, random: Words, moves: Singles) -> None:
    """Turn the particles, and leave their free displacements in `moves`, all x then all y."""
    size = padded(count)
    fill(random, moves, 3 * size)
    for i in range(0, size, WIDTH):
        heading = load(angle, i)
        turn = fma(load(moves, 2 * size + i), move.spin, move.turn)
        store(angle, i, heading + truncated(turn))
        if move.lead > 0:
            heading = heading + truncated(turn * move.lead)
        cosine, sine = direction(heading)
        store(moves, i, fma(load(moves, i), move.spread, cosine * move.length))
        store(moves, size + i, fma(load(moves, size + i), move.spread, sine * move.length))


@helper
def _half_kick(physics: Physics, places: Words, tracer: Array, moves: Singles, sign: int) -> None:
    """Give or take back the bath's half kick, which each step leaves for the next to finish."""
    for i in range(len(moves)):
        moves[i] = 0
    for copy in range(len(tracer)):
        force = interact(physics, places, physics.particles, tracer, copy, moves, 0.0)
        for alpha in range(2):
            acceleration = force[alpha] / physics.mass
            tracer[copy, ACCELERATION, alpha] = acceleration
            tracer[copy, VELOCITY, alpha] += sign * physics.dt / 2 * acceleration


@helper
def _find_near(physics: Physics, places: Words, tracer: Array, span: float, near: Words) -> int:
    """List the particles that could touch the tracer within `span`, in any copy."""
    diffusion = MARGIN * math.sqrt(
        2 * (physics.translational_diffusion + physics.tracer_diffusion) * span
    )
    travel = 0.0
    for copy in range(len(tracer)):
        speed = math.sqrt(tracer[copy, VELOCITY, 0] ** 2 + tracer[copy, VELOCITY, 1] ** 2)
        gain = abs(tracer[copy, ACCELERATION, 0]) + abs(tracer[copy, ACCELERATION, 1])
        travel = max(travel, (speed + gain * span) * span)
    reach = (physics.range + physics.speed * span + diffusion + travel) * physics.unit
    return list_near(physics, places, tracer, reach, near)


@entry
def advance(
    physics: Physics,
    places: Words,
    angle: Words,
    random: Words,
    tracer: Array,
    drive: Array,
    stride: int,
    out: Array,
    field: Field | None,
    solvent: Solvent | None,
) -> None:
    """Advance all copies in place by `stride` steps per row of `drive`.

    `places` has shape (copy, alpha, particle). Position, velocity and force are written to
    `out`, of shape (copy, 3, time, alpha). A `field` is for a single copy. So is a
    `solvent`, which makes the tracer overdamped: its white steps are then added to `out`, in the
    place of the velocity.

    With a window, far particles leap over it in one move and near ones take every step.
    """
    split = physics.window > 1
    near = np.empty(len(angle) + 1, np.uint32)
    fine_places = np.zeros_like(places) if split else places
    fine_angle = np.zeros_like(angle) if split else angle
    moves = np.empty(3 * len(angle) + BATCH, np.float32)
    single, count, dt = leap(physics, 1), physics.particles, physics.dt
    left, sample, wait = len(drive) * stride, -1, 0
    if solvent is None:
        _half_kick(physics, places, tracer, moves, -1)
    pushed, jolt, done = (0.0, 0.0), (0.0, 0.0), 0
    if field is not None:
        pushed = field_push(physics, field, tracer, 0)
    while left:
        steps = min(physics.window, left) if split else left
        left -= steps
        if split:
            count = _find_near(physics, places, tracer, steps * physics.dt, near)
            gather(places, angle, near, count, fine_places, fine_angle)
            _draw_moves(leap(physics, steps), angle, physics.particles, random, moves)
            displace(places, moves)
        for _ in range(steps):
            if wait == 0:
                sample, wait = sample + 1, stride
            _draw_moves(single, fine_angle, count, random, moves)
            if solvent is not None:
                jolt = jolts(solvent, random, done)
            for copy in range(len(tracer)):
                force = interact(physics, fine_places, count, tracer, copy, moves, dt)
                for alpha in range(2):
                    position = tracer[copy, POSITION, alpha]
                    push = drive[sample, alpha]
                    if field is not None:
                        push += pushed[alpha]
                    if solvent is None:
                        velocity = verlet(physics, tracer, copy, alpha, force[alpha], push, dt)
                        if wait == stride:
                            out[copy, 1, sample, alpha] = velocity
                    if solvent is not None:
                        euler(physics, solvent, tracer, alpha, force[alpha] + push, jolt[alpha])
                        out[copy, 1, sample, alpha] += jolt[alpha]
                    if wait == stride:
                        out[copy, 0, sample, alpha] = position
                        out[copy, 2, sample, alpha] = force[alpha]
            wait, done = wait - 1, done + 1
            if field is not None:
                before, pushed = pushed, field_push(physics, field, tracer, done)
                if solvent is None:  # The second half kick used the force of before the step.
                    for alpha in range(2):
                        change = pushed[alpha] - before[alpha]
                        tracer[0, VELOCITY, alpha] += physics.dt / 2 * change
        if split:
            scatter(fine_places, fine_angle, near, count, places, angle)
    if solvent is None:
        _half_kick(physics, places, tracer, moves, 1)
