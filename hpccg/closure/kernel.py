"""The compiled steps of a closure under an external force."""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.closure.inputs import place
from hpccg.closure.memory import FILTERS, Floats, feed
from hpccg.closure.moods import feel
from hpccg.closure.prediction import Compiled, predict
from hpccg.core.arrays import Array
from hpccg.models.compiling import cached_njit
from hpccg.models.field import POINT, VALUE, Field, evaluate
from hpccg.models.gaussians import BATCH, fill
from hpccg.models.simd import helper

#: Rows of a state's `motion`: the last three velocities, the applied forces between them, and the
#: rise of the force within the last step. All are as `through_spring` has them.
POSITION, VELOCITY, EARLIER, EARLIEST, FORCE, EARLIER_FORCE, RISE = ROWS = range(7)
#: What `advance` records of each step. Forces are means over it, the system's own and ours.
POSITIONS, VELOCITIES, OWN, APPLIED = RECORDS = range(4)

# Rows of the step in hand: the push, a position, the external force at two, and what the next
# VELOCITY, FORCE and RISE are so far.
_PUSH, _WHERE, _ONE, _TWO, _VELOCITY, _FORCE, _RISE = range(7)
# The nodes of Gauss's rule lie this part of a step from its middle.
_GAUSS = 1 / math.sqrt(12)
# With inertia a step is corrected so often. Once would heat a stiff trap five times as much.
_CORRECTIONS = 2


@helper
def _external(
    law: Compiled, field: Field | None, trap: float, new: Array, time: float, row: int
) -> None:
    for alpha in range(len(law.axes)):
        new[row, alpha] = new[_PUSH, alpha] - trap * new[_WHERE, alpha]
    if field is not None:
        for alpha in range(len(law.axes)):
            field.slots[POINT, alpha] = new[_WHERE, alpha]
        evaluate(field, time)
        for alpha in range(len(law.axes)):
            new[row, alpha] += field.slots[VALUE, alpha]


@helper
def _moved(law: Compiled, motion: Array, new: Array, alpha: int) -> float:
    """Return the mean velocity in a step.

    It is the trapezoid, less a twelfth of the rise of the system's own force, which is found from
    the last three steps. A lower order heats the motion in one place and cools it in another, and
    so drives a current through a ratchet.
    """
    if not law.is_instant:
        return float(new[_VELOCITY, alpha])
    past = 19 * motion[VELOCITY, alpha] - 5 * motion[EARLIER, alpha] + motion[EARLIEST, alpha]
    pushed = 3 * new[_FORCE, alpha] - 4 * motion[FORCE, alpha] + motion[EARLIER_FORCE, alpha]
    # The path of the steady forces is half a step late in answering a rise.
    pushed -= new[_RISE, alpha] - motion[RISE, alpha]
    return float((9 * new[_VELOCITY, alpha] + past + law.direct[alpha, alpha] * pushed) * (1 / 24))


@helper
def _correct(
    law: Compiled, field: Field | None, trap: float, motion: Array, new: Array, time: float
) -> None:
    """Take the mean force along the path that the step has taken, in place of the foreseen one.

    With a velocity that is by Gauss's rule, on the cubic through both ends. Without, by Heun's.
    """
    for row in range(_ONE if law.is_instant else _TWO, _TWO + 1):
        part = 1 / 2 + _GAUSS * (2 * (row - _ONE) - 1) if law.is_instant else 1.0
        for alpha in range(len(law.axes)):
            mean = _moved(law, motion, new, alpha)
            bend = (1 - part) * motion[VELOCITY, alpha] - part * new[_VELOCITY, alpha]
            along = mean + (1 - part) * (bend + (2 * part - 1) * mean)
            new[_WHERE, alpha] = motion[POSITION, alpha] + law.step * part * along
            if not law.is_instant:
                new[_ONE, alpha] = new[_FORCE, alpha] + law.trap * law.step * mean
        _external(law, field, trap, new, time + law.step * part, row)
    for beta in range(len(law.axes)):
        new[_RISE, beta] = law.is_instant * (new[_TWO, beta] - new[_ONE, beta]) * (1 / 2 / _GAUSS)
        curved = (new[_RISE, beta] - motion[RISE, beta]) * (1 / 12)
        late = (new[_ONE, beta] + new[_TWO, beta]) / 2 - curved - new[_FORCE, beta]
        new[_FORCE, beta] += late
        for alpha in range(len(law.axes)):
            new[_VELOCITY, alpha] += law.direct[alpha, beta] * late


@helper
def _record(law: Compiled, motion: Array, new: Array, out: Array, step: int) -> None:
    for alpha in range(len(law.axes)):
        rise, own = motion[RISE, alpha] * (1 / 12), -new[_FORCE, alpha]
        for beta in range(len(law.axes)):
            gained = new[_VELOCITY, beta] - law.has_mass * motion[VELOCITY, beta]
            own += law.resistance[alpha, beta] * gained
        out[POSITIONS, step, alpha], out[OWN, step, alpha] = motion[POSITION, alpha], own
        out[VELOCITIES, step, alpha] = motion[VELOCITY, alpha] + law.direct[alpha, alpha] * rise
        out[APPLIED, step, alpha] = new[_FORCE, alpha] + new[_RISE, alpha] * (1 / 12) - rise


@cached_njit(nogil=True, error_model="numpy")
def advance(
    law: Compiled,
    inputs: Floats,
    moods: Floats,
    motion: Array,
    random: NDArray[np.uint32],
    room: Floats,
    pushes: Array,
    stride: int,
    trap: float,
    field: Field | None,
    out: Array,
) -> int:
    """Take `stride` steps for each push, or until the limit is passed. Return their number."""
    dimension, dt, steps = len(law.axes), law.step, len(pushes) * stride
    drawn, noise = np.empty(BATCH * (dimension + 1), np.float32), np.empty(dimension + 1)
    new, own = np.zeros((_RISE + 1, dimension)), np.zeros(dimension)
    x, v, earlier, following = motion[POSITION], motion[VELOCITY], motion[EARLIER], new[_VELOCITY]
    varies = field is not None or trap != 0 or law.trap != 0 or motion[RISE].any()
    sample, corrections = 0, varies * (_CORRECTIONS if law.is_instant else 1)
    for step in range(steps):
        if step == sample * stride:
            for alpha in range(dimension):
                new[_PUSH, alpha] = pushes[sample, alpha]
            sample += 1
        if step % BATCH == 0:
            fill(random, drawn, len(drawn))
        for i in range(dimension + 1):
            noise[i] = drawn[step % BATCH * (dimension + 1) + i]
        for alpha in range(dimension):  # As `through_spring` foresees it.
            ahead = law.is_instant * dt * (1 / 6) * (4 * v[alpha] - earlier[alpha])
            new[_WHERE, alpha], new[_RISE, alpha] = x[alpha] + ahead, motion[RISE, alpha]
        _external(law, field, trap, new, dt * (step + law.is_instant / 2), _FORCE)
        if len(law.chart):
            place(law.chart, x, inputs, own)
        for alpha in range(dimension):
            feed(law.recursion, inputs, alpha, v[alpha], new[_FORCE, alpha] + own[alpha])
        feel(law.moods, inputs, dimension, moods)
        predict(law, inputs, moods, room, noise, following)
        for _ in range(corrections):
            _correct(law, field, trap, motion, new, dt * step)
        _record(law, motion, new, out, step)
        for alpha in range(dimension):
            if not abs(following[alpha]) < law.limit[alpha]:
                return step
            x[alpha] += dt * _moved(law, motion, new, alpha)
            inputs[(2 * alpha + 1) * FILTERS] = new[_FORCE, alpha] + own[alpha]
            motion[EARLIEST, alpha], motion[RISE, alpha] = earlier[alpha], new[_RISE, alpha]
            earlier[alpha], v[alpha] = v[alpha], following[alpha]
            motion[EARLIER_FORCE, alpha] = motion[FORCE, alpha]
            motion[FORCE, alpha] = new[_FORCE, alpha]
    return steps
