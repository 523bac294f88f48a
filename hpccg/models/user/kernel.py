"""Heun's method for dv = F(v) dt + ξ(v) dW and dR = V dt, compiled around a user's methods.

ξ is taken at the start of a step, which is Itô's calculus. An argument that is None costs nothing,
since numba then compiles the kernel without it.

Without inertia v[coarse] are the positions, and the places of R sum up their own white noise.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.models import gaussians
from hpccg.models.compiling import put
from hpccg.models.field import POINT, VALUE, Field, evaluate
from hpccg.models.simd import helper

Indices = NDArray[np.uint64]

#: Entries of `Scheme.tally`: how often ξ(v) or a jump has moved V, and the steps with any jump.
SHAKES, JUMPS = range(2)


class Scheme(NamedTuple):
    """The constants of a step, and what is recorded. Unsigned indices need no test for a sign."""

    kicks: Array  # the entries of ξ √dt that may be other than zero
    starts: Indices  # where each of its rows starts among them, and where the last ends
    columns: Indices
    noises: int
    coarse: Indices
    dt: float
    mass: float
    spring: float  # trap stiffness per mass
    kept: Indices  # the recorded entries of (v, R)
    kept_drift: Indices  # and those of F
    tally: NDArray[np.int64]


class Drag(NamedTuple):
    """What a step of an overdamped model needs beside its `Scheme`."""

    mobility: Array
    own: Array  # the part of ξ √dt on the positions that acts on nothing else; it may have no rows


class Dice(NamedTuple):
    """The generator that `jump` is given. It is seeded anew from the number of each step, so twins
    share their random numbers however many each of them has used."""

    generator: np.random.Generator
    words: NDArray[np.uint64]  # its state, in place
    counter: NDArray[np.uint64]

    @classmethod
    def of(cls, counter: Array) -> "Dice":
        """Return the dice that go on from a state's counter."""
        bits = np.random.SFC64(0)
        # NumPy's C interface: four words of state, then a spare half word with its flag.
        words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address))
        assert (words[:4] == bits.state["state"]["state"]).all()
        return cls(np.random.Generator(bits), words, counter.view(np.uint64))


@helper
def reseed(dice: Dice, step: int) -> None:
    """Fill the generator's state with SplitMix64 (Steele, Lea and Flood), so many steps ahead."""
    for i in range(4):
        word = (dice.counter[0] + np.uint64(4 * step + i)) * np.uint64(0x9E3779B97F4A7C15)
        word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        dice.words[i] = word ^ (word >> np.uint64(31))
    dice.words[4] = 0


@helper
def _accelerate(scheme: Scheme, v: Array, push: Array, now: Array) -> None:
    """Add the trap and the push to `now`, which holds F(v)."""
    for alpha in range(len(push)):
        now[scheme.coarse[alpha]] += push[alpha] - scheme.spring * v[len(now) + alpha]


@helper
def _predict(scheme: Scheme, v: Array, noise: Any, drawn: int, now: Array, trial: Array) -> None:
    """Take Euler's step from v to `trial`."""
    for i in range(len(trial)):
        value = v[i] + scheme.dt * now[i]
        for entry in range(scheme.starts[i], scheme.starts[i + 1]):
            value += scheme.kicks[entry] * noise[np.uint64(drawn) + scheme.columns[entry]]
        trial[i] = value


@helper
def _coast(scheme: Scheme, v: Array, push: Array, trial: Array, later: Array) -> None:
    """Add the trap and the push to `later`, which holds F(trial), and finish the step of R."""
    size, dt = len(trial), scheme.dt
    for alpha in range(len(push)):
        i = scheme.coarse[alpha]
        later[i] += push[alpha] - scheme.spring * (v[size + alpha] + dt * v[i])
        v[size + alpha] += dt / 2 * (v[i] + trial[i])


@helper
def _drag_along(
    scheme: Scheme, drag: Drag, field: Field | None, v: Array, push: Array, step: int, rate: Array
) -> None:
    """Add to `rate` the velocity that all external forces give the positions in v."""
    if field is not None:
        for alpha, i in enumerate(scheme.coarse):
            field.slots[POINT, alpha] = v[i]
        evaluate(field, step * scheme.dt)
    for beta, j in enumerate(scheme.coarse):
        force = push[beta] - scheme.spring * v[j]
        if field is not None:
            force += field.slots[VALUE, beta]
        for alpha, i in enumerate(scheme.coarse):
            rate[i] += drag.mobility[alpha, beta] * force


@helper
def _sum_own_noise(drag: Drag, v: Array, noise: Any, drawn: int) -> None:
    rows, columns = drag.own.shape
    for alpha in range(rows):
        for j in range(columns):
            v[len(v) - rows + alpha] += drag.own[alpha, j] * noise[drawn + j]


@helper
def _add_field(field: Field, scheme: Scheme, v: Array, step: int, ahead: int, rate: Array) -> None:
    """Add the acceleration by a force function to `rate`, at the start of a step or one ahead."""
    for alpha, i in enumerate(scheme.coarse):
        field.slots[POINT, alpha] = v[len(rate) + alpha] + ahead * scheme.dt * v[i]
    evaluate(field, (step + ahead) * scheme.dt)
    for alpha, i in enumerate(scheme.coarse):
        rate[i] += field.slots[VALUE, alpha] / scheme.mass


@helper
def _scale_kicks(scheme: Scheme) -> None:
    """Turn the ξ(v) in `scheme.kicks` into ξ √dt."""
    for entry in range(len(scheme.kicks)):
        scheme.kicks[entry] *= math.sqrt(scheme.dt)
    for i in scheme.coarse:
        for entry in range(scheme.starts[i], scheme.starts[i + np.uint64(1)]):
            scheme.tally[SHAKES] += scheme.kicks[entry] != 0


@helper
def _note_jump(scheme: Scheme, v: Array, change: Array) -> None:
    """Turn `change` from v before a jump into that jump over dt."""
    jumped = False
    for j in range(len(change)):
        change[j] = (v[j] - change[j]) / scheme.dt
        jumped |= change[j] != 0
    scheme.tally[JUMPS] += jumped
    for i in scheme.coarse:
        scheme.tally[SHAKES] += change[i] != 0


@helper
def _add(values: Array, indices: Indices, row: Array, at: int) -> None:
    for j in range(len(indices)):
        row[at + j] += values[indices[j]]


@njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
def advance(
    drift: Callable,
    strength: Callable | None,
    jump: Callable | None,
    parameters: Any,
    scheme: Scheme,
    push: Array,
    stride: int,
    runs: int,
    offsets: Array,
    variables: Array,
    random: NDArray[np.uint32],
    dice: Any,
    field: Field | None,
    drag: Drag | None,
) -> Array:
    """Return what is kept of (v, R) and F, for each copy and row of `push`, summed over runs.

    Each run starts one copy of `variables` = (v, R) per offset, and keeps the end of the first.
    A step's jump over dt counts as part of F, which then holds the jumps' mean force.
    """
    (samples, dimension), noises, kept = push.shape, scheme.noises, len(scheme.kept)
    size = len(variables) - dimension
    summed = np.zeros((len(offsets), samples, kept + len(scheme.kept_drift)))
    copies = np.empty(offsets.shape)
    now, trial, later = np.empty(size), np.empty(size), np.empty(size)
    # A batch of steps uses whole batches of numbers, so a long stride may be drawn in such parts.
    noise = np.empty(gaussians.BATCH * noises, np.float32)
    for _ in range(runs):
        for copy, i in np.ndindex(copies.shape):
            copies[copy, i] = variables[i] + offsets[copy, i]
        for sample in range(samples):
            for first in range(0, stride, gaussians.BATCH):
                steps = min(gaussians.BATCH, stride - first)
                gaussians.fill(random, noise, steps * noises)
                for copy in range(len(copies)):
                    whole, v = copies[copy], copies[copy, :size]
                    row, pushed = summed[copy, sample], push[sample]
                    for step in range(steps):
                        done = sample * stride + first + step
                        put(drift(parameters, v), now, 0)
                        if first + step == 0:
                            _add(whole, scheme.kept, row, 0)
                            _add(now, scheme.kept_drift, row, kept)
                        if strength is not None:
                            put(strength(parameters, v), scheme.kicks, 0)
                            _scale_kicks(scheme)
                        if drag is not None:
                            _drag_along(scheme, drag, field, v, pushed, done, now)
                        if drag is None:
                            if field is not None:
                                _add_field(field, scheme, whole, done, 0, now)
                            _accelerate(scheme, whole, pushed, now)
                        _predict(scheme, whole, noise, step * noises, now, trial)
                        put(drift(parameters, trial), later, 0)
                        if drag is not None:
                            _drag_along(scheme, drag, field, trial, pushed, done + 1, later)
                            _sum_own_noise(drag, whole, noise, step * noises)
                        if drag is None:
                            if field is not None:
                                _add_field(field, scheme, whole, done, 1, later)
                            _coast(scheme, whole, pushed, trial, later)
                        for i in range(size):
                            v[i] = trial[i] + scheme.dt / 2 * (later[i] - now[i])
                        if jump is not None:
                            put(v, now, 0)
                            reseed(dice, done)
                            jump(parameters, v, dice.generator)
                            _note_jump(scheme, v, now)
                            if first + step == 0:
                                _add(now, scheme.kept_drift, row, kept)
        if jump is not None:
            dice.counter[0] += np.uint64(4 * samples * stride)
        for i in range(len(variables)):
            variables[i] = copies[0, i]
    return summed
