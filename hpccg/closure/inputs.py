"""What the closure is told in each step: the past of the velocity and of the applied force.

Each component of either passes through the filters of a `Memory`, from which the moods follow.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hpccg.closure.memory import FILTERS, Floats, Memory, feed
from hpccg.closure.moods import MOODS, feel, usual_moods
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry
from hpccg.models.compiling import cached_njit
from hpccg.models.simd import WIDTH, aligned, helper, load, store

#: The powers of a position, or the harmonics of a periodic one, that are inputs. Those of two
#: positions fit into one vector.
ORDERS = 3
#: The column of a chart at which its table starts.
TABLE = 5

# A table has so many intervals, and leaves out this share of the positions at each end.
_BINS, _RARE = 64, 2e-4


class Senses(NamedTuple):
    """A memory, and the table of its moods. A linear fit has no use for these."""

    memory: Memory
    moods: Array = np.zeros((0, MOODS))


@dataclass(frozen=True)
class Rows:
    """An unbroken stretch of driven motion. Every array has the shape (row, alpha).

    `applied[n]` is the mean external force between `velocity[n]` and `velocity[n + 1]`, but for the
    part of a spring's that comes `late`, since it depends on the noise of that step. Where only
    positions are known, `velocity[n]` is the step that led to `position[n]`, over its duration.
    """

    velocity: Array
    applied: Array
    position: Array | None = None
    late: Array | None = None

    def __len__(self) -> int:
        return len(self.velocity)

    def __getitem__(self, rows: slice) -> "Rows":
        position, late = (None if one is None else one[rows] for one in (self.position, self.late))
        return Rows(self.velocity[rows], self.applied[rows], position, late)


def input_count(dimension: int, symmetry: Symmetry) -> int:
    """Return the number of inputs. Without symmetry a constant and the position come last."""
    return 2 * FILTERS * dimension + (0 if symmetry.is_isotropic else WIDTH)


@helper
def place(chart: Array, position: Array, inputs: Floats, force: Array) -> None:
    """Write the functions of the position among the inputs, and the landscape's rough `force`.

    A row of the `chart` holds a position's centre, scale and period, then the start and the spacing
    of a table, and the force at its nodes. The filters take that force as if it were applied, since
    the system's own past force shows only once it is taken out.
    """
    at, nodes = len(inputs) - WIDTH + 1, chart.shape[1] - TABLE
    for alpha in range(len(chart)):
        centre, scale, period = chart[alpha, 0], chart[alpha, 1], chart[alpha, 2]
        offset = position[alpha] - chart[alpha, 3]
        where = (offset % period if period else offset) / chart[alpha, 4]
        where = min(max(where, 0.0), nodes - 1.000001) if where == where else 0.0
        node, share = TABLE + int(where), where % 1
        force[alpha] = (1 - share) * chart[alpha, node] + share * chart[alpha, node + 1]
        for order in range(1, ORDERS + 1):
            if period:
                inputs[at] = math.cos(order * math.tau * position[alpha] / period)
                inputs[at + 1] = math.sin(order * math.tau * position[alpha] / period)
            else:
                # Beyond the data a power could turn over, so the last force is kept.
                within = chart[alpha, 3] + where * chart[alpha, 4]
                inputs[at] = ((within - centre) / scale) ** order
            at += 2


def chart_of(position: Array, period: float, energy: float) -> Array:
    """Return the row of a chart for one coordinate, with the force that its histogram suggests."""
    from scipy.ndimage import gaussian_filter1d  # Not at the top, where every run would wait.

    values = position % period if period else position
    ends = (0, period) if period else np.quantile(values, [_RARE, 1 - _RARE])
    counts, edges = np.histogram(values, _BINS, (ends[0], ends[1]))
    logarithm = gaussian_filter1d(np.log(counts + 1.0), 1, mode="wrap" if period else "nearest")
    spacing = edges[1] - edges[0]
    if period:
        slope = np.diff(logarithm, prepend=logarithm[-1], append=logarithm[0])
    else:
        slope = np.pad(np.diff(logarithm)[2:-2], 3, mode="edge")
    head = [np.median(position), position.std(), period, edges[0], spacing]
    return np.concatenate([head, energy * slope / spacing])


@cached_njit(nogil=True)
def _filtered(
    recursion: Floats,
    table: Floats,
    chart: Array,
    series: tuple[Array, Array, Array, Array],
    now: Floats,
    felt: Floats,
) -> tuple[Floats, Floats]:
    velocity, applied, position, late = series
    count, dimension = velocity.shape
    inputs, moods = np.empty((count, len(now)), np.float32), np.empty((count, MOODS), np.float32)
    own = np.zeros(dimension)
    for row in range(count):
        if len(chart):
            place(chart, position[row], now, own)
        for alpha in range(dimension):
            feed(recursion, now, alpha, velocity[row, alpha], applied[row, alpha] + own[alpha])
        if len(table):
            feel(table, now, dimension, felt)
        store(moods, row * MOODS, load(felt, 0))
        for i in range(0, len(now), WIDTH):
            store(inputs, row * len(now) + i, load(now, i))
        for alpha in range(dimension if len(late) else 0):
            now[(2 * alpha + 1) * FILTERS] += late[row, alpha]
    return inputs, moods


def empty_inputs(dimension: int, symmetry: Symmetry) -> Floats:
    """Return the inputs of a tracer that has always been at rest."""
    inputs = aligned(np.zeros(input_count(dimension, symmetry)))
    inputs[2 * FILTERS * dimension :][:1] = 1
    return inputs


def examples(
    rows: Rows, senses: Senses, chart: Array, symmetry: Symmetry, skipped: int, direct: float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Return the inputs and moods of each step after the first `skipped`, and the next velocity.

    That is without what the late force adds, which is `direct` for each unit.
    """
    given = (rows.velocity[:0] if one is None else one for one in (rows.position, rows.late))
    series = rows.velocity, rows.applied, *given
    plain = tuple(np.ascontiguousarray(one, dtype=float) for one in series)
    dimension, tables = rows.velocity.shape[1], (senses.memory.recursion, aligned(senses.moods))
    start = empty_inputs(dimension, symmetry), usual_moods(dimension)
    inputs, moods = _filtered(*tables, chart, plain, *start)
    following = rows.velocity[1:] - (0 if rows.late is None else direct * rows.late[:-1])
    return inputs[skipped:-1], moods[skipped:-1], following[skipped:].astype(np.float32)


def invariant(matrix: Array, symmetry: Symmetry) -> Array:
    """Return the part of a linear map between lists of vectors that commutes with rotations.

    On both sides, all first components come before all second ones.
    """
    if not symmetry.is_isotropic:
        return matrix
    size = symmetry.value
    blocks = matrix.reshape(size, len(matrix) // size, size, -1)
    averaged = np.tensordot(blocks, _averaging(symmetry, matrix.dtype), ((0, 2), (0, 1)))
    return averaged.transpose(2, 0, 3, 1).reshape(matrix.shape)


@cache
def _averaging(symmetry: Symmetry, kind: np.dtype) -> Array:
    """Return what averaging over rotations makes of each entry of a tensor."""
    size = symmetry.value
    return symmetry.averaged(np.eye(size**2).reshape([size] * 4)).astype(kind)
