"""A force from a table of splines, as a landscape gives it, together with all other forces.

The table lies behind the slots of its `Field`, so one compiled function serves every table.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import carray, njit, types

from hpccg.core.arrays import Array
from hpccg.core.splines import Grid, packed
from hpccg.models.compiling import cached_cfunc
from hpccg.models.field import POINT, VALUE, ForceFunction, call_at
from hpccg.models.forcing import FREE, Forcing

# The rows behind the slots, each with one entry per component. The gain takes two.
_LOWER, _UPPER, _INTERVALS, _PERIODIC, _ORIGIN, _WALL, _PULL, _TRAP, _ADDED, _GAIN = range(4, 14)
_TABLE = _GAIN + 2


@njit(forceinline=True, _nrt=False, error_model="numpy")
def locate(x: float, lower: float, upper: float, intervals: float, is_periodic: float) -> Any:
    """Return the first of the four splines that reach x, their values, and the count of all."""
    share = (x - lower) / (upper - lower)
    share = share - np.floor(share) if is_periodic else share
    place = intervals * (min(share, 1.0) if share > 0 else 0.0)
    first = min(int(place), int(intervals) - 1)
    t = place - first
    s = 1 - t
    values = s * s * s / 6, 2 / 3 - t * t * (1 + s) / 2, 2 / 3 - s * s * (1 + t) / 2, t * t * t / 6
    return first, values, int(intervals) + (0 if is_periodic else 3)


@njit(forceinline=True, _nrt=False, error_model="numpy")
def folded(index: int, size: int) -> int:
    """Return a spline's index on an axis that may be periodic."""
    return index - size if index >= size else index


@njit(forceinline=True, _nrt=False, error_model="numpy")
def _on_axis(rows: Array, axis: int) -> Any:
    bounds = rows[_LOWER, axis], rows[_UPPER, axis], rows[_INTERVALS, axis], rows[_PERIODIC, axis]
    return locate(rows[POINT, axis], *bounds)


@njit(forceinline=True, _nrt=False, error_model="numpy")
def _component(rows: Array, alpha: int, dimension: int) -> float:
    x = rows[POINT, alpha]
    force = rows[VALUE, alpha] + rows[_PULL, alpha] - rows[_TRAP, alpha] * x
    if not rows[_PERIODIC, alpha]:
        force -= rows[_WALL, alpha] * (x - min(max(x, rows[_LOWER, alpha]), rows[_UPPER, alpha]))
    first, values, size = _on_axis(rows, 0)
    if dimension == 1:
        for i in range(4):
            force += values[i] * rows[_TABLE + folded(first + i, size), alpha]
        return force
    second, others, width = _on_axis(rows, 1)
    for i in range(4):
        row = _TABLE + folded(first + i, size) * width
        for j in range(4):
            force += values[i] * others[j] * rows[row + folded(second + j, width), alpha]
    return force


@njit(forceinline=True, _nrt=False, error_model="numpy")
def _evaluate(rows: Array, time: float, dimension: int) -> None:
    for alpha in range(dimension):
        rows[POINT, alpha] += rows[_ORIGIN, alpha]
        rows[VALUE, alpha] = 0.0
    if rows[_ADDED, 0]:
        call_at(np.intp(rows[_ADDED, 0]), rows, time)
    first = _component(rows, 0, dimension)
    second = _component(rows, 1, dimension) if dimension == 2 else 0.0
    for alpha in range(dimension):
        rows[VALUE, alpha] = rows[_GAIN, alpha] * first + rows[_GAIN + 1, alpha] * second


def _on_line(pointer: Any, time: float) -> None:
    _evaluate(carray(pointer, (_TABLE, 1)), time, 1)


def _in_plane(pointer: Any, time: float) -> None:
    _evaluate(carray(pointer, (_TABLE, 2)), time, 2)


@cache
def _callback(dimension: int) -> Any:
    signature = types.void(types.CPointer(types.float64), types.float64)
    return cached_cfunc(signature, error_model="numpy")((_on_line, _in_plane)[dimension - 1])


class TableForce(ForceFunction):
    """gain · (table(x) + added(x, t)) at x = origin + R, for a model that starts at R = 0.

    Beyond the grid the table keeps its last value, and springs of stiffness `wall` push back.
    """

    def __init__(
        self,
        grid: Grid,
        table: Array,
        origin: Array,
        wall: Array,
        gain: Array,
        added: Forcing = FREE,
    ) -> None:
        d, self._added = len(grid), added.function
        self.name, self.dimension = self._added.name if self._added else "of the landscape", d
        self._callback = _callback(d)
        self._slots = rows = np.vstack([np.zeros((_TABLE, d)), table.reshape(-1, d)])
        rows[_LOWER:_ORIGIN], rows[_ORIGIN], rows[_WALL] = packed(grid).T, origin, wall
        rows[_PULL], rows[_TRAP], rows[_GAIN : _GAIN + d] = added.vector(d), added.trap, gain.T
        rows[_ADDED] = self._added.field(0.0).address if self._added else 0
        self._summed_error, self._steps = 0.0, 0

    def _value(self, point: Array, time: float) -> Array:
        assert self._added is not None  # The table itself never fails.
        return self._added._value(point, time)
