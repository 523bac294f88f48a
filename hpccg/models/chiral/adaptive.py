"""The adaptive scheme: the tracer and its neighbours hop over several steps, all others leap.

To second order, n Euler–Maruyama steps apply the force of their start for all but a `lag` of
(n − 1) dt/2, and the force of their end for that lag. A hop does so too. That is an implicit step,
which the linear repulsion solves in closed form. Keep each particle where it would be without the
recoil over the lag. Its force is then that at this place, divided by 1 + k lag/γ. So a hop costs
what one step does, and a hop of one step is that step.

Between calls the state holds the true places and velocities, as in the other schemes.
"""

import math
from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array
from hpccg.models.chiral.particles import (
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
    field_push,
    heun,
    jolts,
    verlet,
)
from hpccg.models.field import Field
from hpccg.models.gaussians import RADIAN, direction, fill_bits, nearly_normal
from hpccg.models.simd import WIDTH, fma, helper, load, store, to_bits, truncated


class Pace(NamedTuple):
    """How many steps are taken at once, and how far that may carry things."""

    hop: int  # the most steps in a hop; it divides the stride
    window: int  # the most steps in a leap; a multiple of that
    passing: float  # the most that a particle and the tracer may approach in a hop
    reach: float  # from within this distance a particle may touch a resting tracer in a window
    slack: float  # how much further than its speed predicts the tracer may go in a window


class Arc(NamedTuple):
    """A `Leap` whose length falls with the square of the turn that is drawn."""

    turn: float
    spin: float
    lead: float
    straight: float  # the length without any turn
    curl: float
    spread: float


@helper
def arc(physics: Physics, steps: int) -> Arc:
    """Return `leap` without its error of order ω D_r τ²."""
    move = leap(physics, steps)
    curl = physics.speed * physics.dt * physics.unit / (24 * RADIAN**2) * (steps - 1 / steps)
    straight = move.length + curl * (move.turn * move.turn + move.spin * move.spin)
    return Arc(move.turn, move.spin, move.lead, straight, -curl, move.spread)


@helper
def draw_moves(move: Arc, angle: Words, count: int, random: Words, moves: Singles) -> None:
    """Turn the particles, and leave their free displacements in `moves`, all x then all y."""
    size = padded(count)
    fill_bits(random, moves, size)
    for i in range(0, size, WIDTH):
        word, heading = to_bits(load(moves, i)), load(angle, i)
        turn = nearly_normal(word, 0, move.turn, move.spin)
        store(angle, i, heading + truncated(turn))
        cosine, sine = direction(heading + truncated(turn * move.lead))
        length = fma(turn * turn, move.curl, move.straight)
        store(moves, i, nearly_normal(word, 1, cosine * length, move.spread))
        store(moves, size + i, nearly_normal(word, 2, sine * length, move.spread))


@helper
def _lag(physics: Physics, hop: int) -> tuple[float, float]:
    """Return the lag of a hop, and the factor by which it softens the repulsion."""
    lag = max(hop - 1, 0) * physics.dt / 2
    return lag, 1 / (1 + physics.stiffness / physics.friction * lag)


@helper
def _change_hop(
    physics: Physics,
    old: int,
    new: int,
    places: Words,
    tracer: Array,
    moves: Singles,
    pushed: tuple[float, float],
    solvent: Solvent | None,
) -> None:
    """Finish what the last hop left for the next, and leave what a new one would; 0 is none."""
    (lag, softer), (new_lag, _) = _lag(physics, old), _lag(physics, new)
    for i in range(len(moves)):
        moves[i] = 0
    for copy in range(len(tracer)):
        recoil = softer * (lag - new_lag)
        force = interact(physics, places, physics.particles, tracer, copy, moves, recoil)
        for alpha in range(2):
            pull = softer * force[alpha]
            if solvent is None:
                tracer[copy, VELOCITY, alpha] += (old - new) * physics.dt / 2 * pull / physics.mass
            if solvent is not None:
                velocity = heun(physics, solvent, tracer, alpha, pull + pushed[alpha], lag)
                tracer[0, ACCELERATION, alpha] = new_lag * velocity


@helper
def _set_out(tracer: Array, origin: Array) -> float:
    """Note where each copy starts a window, and return the highest speed."""
    square = 0.0
    for copy in range(len(tracer)):
        origin[copy, 0], origin[copy, 1] = tracer[copy, POSITION, 0], tracer[copy, POSITION, 1]
        x, y = tracer[copy, VELOCITY, 0], tracer[copy, VELOCITY, 1]
        square = max(square, x * x + y * y)
    return math.sqrt(square)


@helper
def _next_hop(physics: Physics, pace: Pace, speed: float, done: int) -> int:
    """Return the longest hop that suits the tracer's speed, and will end on every sample."""
    hop, approach = pace.hop, (physics.speed + speed) * physics.dt
    while hop > 1 and (hop * approach > pace.passing or pace.hop % hop or done % hop):
        hop -= 1
    return hop


@entry
def advance(
    physics: Physics,
    pace: Pace,
    work: tuple[Words, Words, Words, Singles, Array],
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
    """Do what `kernel.advance` does, in the arrays of `workspace`.

    Far particles leap when the window is over. It ends early if the tracer goes further than was
    allowed for, so that no force, however sudden, can carry it into them.
    """
    near, fine_places, fine_angle, moves, origin = work
    total, done, hops, hop, sample, wait = len(drive) * stride, 0, 0, 0, -1, 0
    pushed, jolt = (0.0, 0.0), (0.0, 0.0)
    if field is not None:
        pushed = field_push(physics, field, tracer, 0)
    while True:
        speed = _set_out(tracer, origin)
        new = _next_hop(physics, pace, speed, done) if done < total else 0
        if new != hop:
            _change_hop(physics, hop, new, places, tracer, moves, pushed, solvent)
        if done == total:
            return
        hop, first, last = new, done, min(done - done % pace.hop + pace.window, total)
        span, move, (lag, softer) = hop * physics.dt, arc(physics, hop), _lag(physics, hop)
        leash = speed * (last - first) * physics.dt + pace.slack
        count = list_near(physics, places, tracer, (pace.reach + leash) * physics.unit, near)
        gather(places, angle, near, count, fine_places, fine_angle)
        while done < last:
            if wait == 0:
                sample, wait = sample + 1, stride
            draw_moves(move, fine_angle, count, random, moves)
            if solvent is not None:
                jolt = jolts(solvent, random, hops)
            for copy in range(len(tracer)):
                force = interact(physics, fine_places, count, tracer, copy, moves, softer * span)
                strayed = 0.0
                for alpha in range(2):
                    pull, push = softer * force[alpha], drive[sample, alpha]
                    if solvent is None:
                        position = tracer[copy, POSITION, alpha]
                        if field is not None:
                            push += pushed[alpha]
                        velocity = verlet(physics, tracer, copy, alpha, pull, push, span)
                        if wait == stride:
                            out[copy, 1, sample, alpha] = velocity
                    if solvent is not None:
                        velocity = heun(physics, solvent, tracer, alpha, pull + pushed[alpha], lag)
                        position, white = tracer[0, POSITION, alpha], math.sqrt(hop) * jolt[alpha]
                        velocity += solvent.mobility * push
                        tracer[0, VELOCITY, alpha] = velocity
                        tracer[0, POSITION, alpha] = position + (span * velocity + white)
                        out[copy, 1, sample, alpha] += white
                    if wait == stride:
                        out[copy, 0, sample, alpha] = position
                        out[copy, 2, sample, alpha] = pull
                    gone = tracer[copy, POSITION, alpha] - origin[copy, alpha]
                    strayed += gone * gone
                if strayed > leash * leash:
                    last = done
            wait, done, hops = wait - hop, done + hop, hops + 1
            if field is not None:
                before, pushed = pushed, field_push(physics, field, tracer, done)
                if solvent is None:  # The second half kick used the force of before the hop.
                    for alpha in range(2):
                        tracer[0, VELOCITY, alpha] += span / 2 * (pushed[alpha] - before[alpha])
        draw_moves(arc(physics, done - first), angle, physics.particles, random, moves)
        displace(places, moves)
        scatter(fine_places, fine_angle, near, count, places, angle)


def workspace(places: Words) -> tuple[Words, Words, Words, Singles, Array]:
    """Return the arrays that `advance` works in. Made in it, they would slow its compilation."""
    copies, _, size = places.shape
    near, angle = np.empty(size + 1, np.uint32), np.zeros(size, np.uint32)
    return near, np.zeros_like(places), angle, np.empty(2 * size, np.float32), np.empty((copies, 2))
