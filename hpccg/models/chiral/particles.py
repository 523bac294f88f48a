"""The compiled pieces that move the bath's particles, and that all schemes share.

Bath positions and orientations are 32-bit fixed-point fractions of the box and of a turn. They
wrap by overflow, a signed difference is the nearest image, and the resolution is the same
everywhere. The tracer and all long sums are float64.

Twins are further copies of the positions. They share the orientations and the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.models.chiral.tracer import POSITION, Physics
from hpccg.models.compiling import cached_njit
from hpccg.models.gaussians import RADIAN
from hpccg.models.simd import (
    WIDTH,
    Vector,
    first_lanes,
    floats,
    fma,
    helper,
    lanes_below,
    load,
    maximum,
    signed_value,
    sqrt,
    store,
    total,
    truncated,
)

Words = NDArray[np.uint32]
Singles = NDArray[np.float32]

entry = cached_njit(nogil=True, error_model="numpy")


class Leap(NamedTuple):
    """The free motion of a particle over some steps, in fixed-point units."""

    turn: float  # mean change of orientation
    spin: float  # its standard deviation
    lead: float  # the part of that change by which the mean heading is ahead
    length: float  # propulsion along the mean heading
    spread: float  # standard deviation per component


@helper
def leap(physics: Physics, steps: int) -> Leap:
    """Return the move that stands for `steps` Euler–Maruyama steps; for one, it is that step.

    The orientation is exact. The displacement has the right mean and mean square up to
    relative terms of order (D_r τ)², (ωτ)⁴ and ω D_r τ²/12, where τ = steps · dt.
    """
    span = steps * physics.dt
    turn, variance = physics.omega * span, 2 * physics.rotational_diffusion * span
    # Between its end points the heading sweeps an arc and wanders. Both shorten the path,
    # and the wandering scatters it.
    inner = (1 - 1 / steps**2) / 12
    length = physics.speed * span * (1 - inner * (variance + (turn**2 + variance) / 2))
    blur = (physics.speed * span) ** 2 * inner * variance / 2
    return Leap(
        turn * RADIAN,
        math.sqrt(variance) * RADIAN,
        (1 - 1 / steps) / 2,
        length * physics.unit,
        math.sqrt(2 * physics.translational_diffusion * span + blur) * physics.unit,
    )


@helper
def padded(count: int) -> int:
    """Round up to whole vectors."""
    return (count + WIDTH - 1) & -WIDTH


@helper
def _fixed_position(physics: Physics, tracer: Array, copy: int) -> tuple[np.int64, np.int64]:
    x, y = tracer[copy, POSITION, 0], tracer[copy, POSITION, 1]
    return np.int64(x * physics.unit), np.int64(y * physics.unit)


@helper
def _overlap(physics: Physics, dx: Vector, dy: Vector, live: int) -> Vector:
    """Return (range − distance) / distance inside the range, and 0 outside and in the padding."""
    distance = sqrt(fma(dx, dx, fma(dy, dy, 1.0)))
    return first_lanes(maximum(physics.range * physics.unit / distance - 1.0, 0.0), live)


@helper
def interact(
    physics: Physics, places: Words, count: int, tracer: Array, copy: int, moves: Singles, dt: float
) -> tuple[float, float]:
    """Return the force on one tracer, and move its bath by `moves` and by the recoil over dt."""
    x, y = _fixed_position(physics, tracer, copy)
    size, row = padded(count), places.shape[2]
    recoil = -physics.stiffness * dt / physics.friction
    sum_x = sum_y = floats(0.0)
    for i in range(0, size, WIDTH):
        at = 2 * copy * row + i
        bath_x, bath_y = load(places, at), load(places, at + row)
        dx, dy = signed_value(x - bath_x), signed_value(y - bath_y)
        overlap = _overlap(physics, dx, dy, count - i)
        push_x, push_y = overlap * dx, overlap * dy
        sum_x, sum_y = sum_x + push_x, sum_y + push_y
        store(places, at, bath_x + truncated(fma(push_x, recoil, load(moves, i))))
        store(places, at + row, bath_y + truncated(fma(push_y, recoil, load(moves, size + i))))
    scale = physics.stiffness / physics.unit
    return scale * total(sum_x), scale * total(sum_y)


@helper
def list_near(physics: Physics, places: Words, tracer: Array, reach: float, near: Words) -> int:
    """List the particles within `reach`, in fixed-point units, of the tracer in any copy."""
    count, row = 0, places.shape[2]
    for first in range(0, row, 64):
        bits = 0
        for copy in range(len(tracer)):
            x, y = _fixed_position(physics, tracer, copy)
            for i in range(first, min(first + 64, row), WIDTH):
                dx = signed_value(x - load(places, 2 * copy * row + i))
                dy = signed_value(y - load(places, (2 * copy + 1) * row + i))
                bits |= lanes_below(fma(dx, dx, dy * dy), reach * reach) << (i - first)
        while bits:
            near[count] = first + trailing_zeros(bits)
            count += near[count] < physics.particles
            bits &= bits - 1
    return count


@helper
def gather(
    places: Words, angle: Words, near: Words, count: int, fine_places: Words, fine_angle: Words
) -> None:
    """Copy the first `count` particles of the list `near` to the start of the fine arrays."""
    for i in range(count):
        particle = near[i]
        fine_angle[i] = angle[particle]
        for copy in range(len(places)):
            fine_places[copy, 0, i] = places[copy, 0, particle]
            fine_places[copy, 1, i] = places[copy, 1, particle]


@helper
def scatter(
    fine_places: Words, fine_angle: Words, near: Words, count: int, places: Words, angle: Words
) -> None:
    """Copy back what `gather` took."""
    for i in range(count):
        particle = near[i]
        angle[particle] = fine_angle[i]
        for copy in range(len(places)):
            places[copy, 0, particle] = fine_places[copy, 0, i]
            places[copy, 1, particle] = fine_places[copy, 1, i]


@helper
def displace(places: Words, moves: Singles) -> None:
    """Move all particles of every copy."""
    size = 2 * places.shape[2]
    for first in range(0, places.size, size):
        for i in range(0, size, WIDTH):
            store(places, first + i, load(places, first + i) + truncated(load(moves, i)))
