"""A force that is a user's function of position and time.

Kernels call it through its address, so they are compiled once for all such functions.
"""

import inspect
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, cfunc, njit, types
from numba.extending import intrinsic, is_jitted

from hpccg.core.arrays import Array
from hpccg.core.bytecode import reads_argument
from hpccg.core.errors import InputError
from hpccg.models.compiling import FAILURES, cached_njit, compiled, put, uncompilable

#: Rows of `Field.slots`: the argument x, the result, and x and t where that first was not finite.
POINT, VALUE, FAULT, FAULT_TIME = range(4)

#: Averages that the time step may have shifted by more than this fraction get a warning.
TOLERATED_ERROR = 0.01

# So many steps of a piece are probed: at least, if it has them, and at most.
_PROBES = 1 << 12, 1 << 16
# A force that varies by less than this share of its size counts as varying by that much.
_LEAST_VARIATION = 0.01
# A force that fails this far out has overflowed, and the fault is the trajectory's.
_RUNAWAY = 1e15


class Field(NamedTuple):
    """What a kernel needs to call the function. Its first step starts at `time`."""

    address: int
    slots: Array
    time: float


class Roughness(NamedTuple):
    """How much the force changes within a step, along a trajectory."""

    #: |ΔF|/|ΔR| over a step, weighted by |ΔF| so that a wall counts however rarely it is hit.
    stiffness: float
    #: The distance from a straight line within a step, relative to the force's variation.
    bend: float
    #: The range of the force.
    swing: float

    def error(self, compliance: float, power: int = 1) -> float:
        """Return the rough relative error of averages, if a unit force moves R so far in a step.

        Without inertia that distance is of first order in the step, so a scheme of second order
        has the `power` 2.
        """
        return max(min(self.stiffness * compliance / 2, _RUNAWAY) ** power, self.bend)


@intrinsic
def call_at(typing: Any, address: Any, slots: Any, time: Any) -> Any:
    """Call the C function at an address with the slots and the time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(slots)(context, builder, values[1]).data
        kind = ir.FunctionType(ir.VoidType(), [data.type, ir.DoubleType()])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [data, values[2]])

    return types.void(types.intp, slots, types.float64), generate


@njit(forceinline=True, _nrt=False)
def evaluate(field: Field, elapsed: float) -> None:
    """Leave the force at slots[POINT] in slots[VALUE], which is NaN if the function failed."""
    call_at(field.address, field.slots, field.time + elapsed)


@cached_njit(nogil=True)
def _evaluate_all(field: Field, points: Array, times: Array) -> Array:
    values = np.empty(points.shape)
    for row in range(len(times)):
        for alpha in range(points.shape[1]):
            field.slots[POINT, alpha] = points[row, alpha]
        evaluate(field, times[row])
        for alpha in range(points.shape[1]):
            values[row, alpha] = field.slots[VALUE, alpha]
    return values


@lru_cache(maxsize=64)
def _callback(function: Any, dimension: int) -> Any:
    """Return the C function that `evaluate` calls. It cannot raise, so it notes its first fault."""

    def callback(pointer: Any, time: float) -> None:
        slots = carray(pointer, (4, dimension))
        try:
            sound = put(function(slots[POINT], time), slots[VALUE], 0) == dimension
        except Exception:
            sound = False
        for alpha in range(dimension):
            sound &= math.isfinite(slots[VALUE, alpha])
        if not sound:
            first = math.isnan(slots[FAULT_TIME, 0])
            for alpha in range(dimension):
                slots[VALUE, alpha] = math.nan
                if first:
                    slots[FAULT, alpha], slots[FAULT_TIME, alpha] = slots[POINT, alpha], time

    return cfunc(types.void(types.CPointer(types.float64), types.float64))(callback)


class ForceFunction:
    """force(x, t), compiled, and what became of it in one simulation."""

    def __init__(self, function: Callable, dimension: int) -> None:
        if not (inspect.isfunction(function) or is_jitted(function)):
            raise InputError(
                f"force is {function!r}, which numba cannot compile; "
                "give a function made by def or lambda, such as lambda x, t: -x"
            )
        self.name, self.dimension = function.__name__, dimension
        try:
            inspect.signature(function).bind("x", "t")
        except TypeError:
            raise InputError(
                f"the force {self.name} takes {inspect.signature(function)}; "
                "let it take the position and the time, (x, t)"
            ) from None
        try:
            self._function = compiled(function, check_bounds=True)
            self._value(np.zeros(dimension), 0.0)
            self._callback = _callback(self._function, dimension)
        except FAILURES as error:
            allowed = "the array x (x[0] is a number), numbers, tuples, arrays"
            raise uncompilable(f"the force {self.name}", error, allowed) from None
        self.reads_time = reads_argument(function, 1)
        self._slots = np.empty((4, dimension))
        self._summed_error, self._steps = 0.0, 0

    def _value(self, point: Array, time: float) -> Array:
        """Return the force at one point, or say what keeps it from being a vector."""
        try:
            given = self._function(point.copy(), time)
        except FAILURES:
            raise
        except Exception as error:
            raise InputError(
                f"the force {self.name} raised {type(error).__name__}: {error} at "
                f"{_place(point, time)}; correct that function"
            ) from None
        parts = given if isinstance(given, tuple | list) and len(given) else [given]
        value = np.concatenate([np.ravel(part) for part in parts])
        if value.dtype.kind not in "biuf" or len(value) != self.dimension:
            raise InputError(
                f"the force {self.name} returned {' '.join(repr(given).split())}; return one real "
                f"number for each component of the coarse variable, {self.dimension} in all"
            )
        return value

    def field(self, time: float) -> Field:
        """Return the function for a kernel that starts at `time`, with no fault noted yet."""
        self._slots[: FAULT_TIME + 1] = np.nan
        return Field(self._callback.address, self._slots, float(time))

    def __call__(self, points: Array, times: Array) -> Array:
        """Return the force at each row, or NaN where the function fails."""
        field = Field(self._callback.address, self._slots.copy(), 0.0)
        return _evaluate_all(field, np.ascontiguousarray(points), times)

    def raise_fault(self) -> None:
        """Raise if the function failed in the last kernel, unless the trajectory had run away."""
        point, time = self._slots[FAULT], float(self._slots[FAULT_TIME, 0])
        if np.abs(point).max() < _RUNAWAY:
            raise InputError(
                f"the force {self.name} is {self._value(point, time).tolist()} at "
                f"{_place(point, time)}; make it finite there, or lower dt if the trajectory "
                "should not get there"
            )

    def roughness(
        self, position: Array, moves: Array, time: float, interval: float, step: float, spacing: int
    ) -> Roughness:
        """Probe about one step in `spacing` of a piece that starts at `time`.

        Its rows are `interval` apart, and `moves` is how far R goes from each in one `step`.
        """
        steps = round(len(position) * interval / step)
        count = min(max(steps // spacing, _PROBES[0]), _PROBES[1], steps)
        # Random times and fractions, since any grid would miss a force that has its period.
        where, fraction = np.random.default_rng(round(time / interval)).random((2, count))
        where = (np.arange(count) + where) * (len(position) / count)
        rows = where.astype(int).clip(max=len(position) - 1)
        start, move, times = position[rows], moves[rows], time + where * interval
        with np.errstate(all="ignore"):
            here, end = self(start, times), self(start + move, times + step)
            inside = self(start + fraction[:, None] * move, times + fraction * step)
            change = _length(self(start + move, times) - here)
            bend = _length(inside - here - fraction[:, None] * (end - here))
            sound = np.isfinite(change + bend)
            if not sound.any():
                return Roughness(0.0, 0.0, 0.0)
            least = _length(end - here) + bend + _LEAST_VARIATION * _length(here)
            change, bend, here = change[sound], bend[sound], np.ascontiguousarray(here[sound].T)
            variation = _length(here.T - here.mean(axis=1)).mean() + least[sound].mean()
            return Roughness(
                float(change @ change / (change @ _length(move)[sound] or 1)),
                float(bend.mean() / (variation or 1)),
                float(np.ptp(here, axis=1).max()),
            )

    def note_error(self, error: float, steps: int) -> None:
        """Note the `Roughness.error` of a piece that is kept."""
        self._summed_error += error * steps
        self._steps += steps

    @property
    def error(self) -> float:
        """The mean of the errors noted."""
        return self._summed_error / max(self._steps, 1)


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ta,ta->t", vectors, vectors))


def _place(point: Array, time: float) -> str:
    return f"x = [{', '.join(f'{x:.4g}' for x in point)}], t = {time:.6g}"
