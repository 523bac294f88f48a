"""What the closure is told in each step: the past of the velocity and of the applied force.

Each component of either passes through a bank of orthonormal filters (Takenaka–Malmquist). The
first few hold the last values themselves, and the others ever longer stretches of the past.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry
from hpccg.models.compiling import cached_njit
from hpccg.models.simd import WIDTH, fma, helper, load, store

Floats = NDArray[np.float32]

#: The most filters of one series: they are advanced as one vector.
FILTERS = WIDTH
#: So many last values are held as they are. A mean over one step is a moving average of the noise,
#: which takes that many to undo.
PLAIN = 3
#: So many running means of the velocity tell how fast the tracer is, and how far it has come.
MEANS = 4
#: The powers of a position, or the harmonics of a periodic one, that are inputs. Those of two
#: positions fit into one vector.
ORDERS = 3
#: The column of a chart at which its table starts.
TABLE = 5

# The longest of those means reaches back this part of the whole memory, and each other this part of
# the next.
_MEAN_RATIO = 3.0
# A table has so many intervals, and leaves out this share of the positions at each end.
_BINS, _RARE = 64, 2e-4


@dataclass(frozen=True)
class Memory:
    """A bank of `count` filters, of which the slowest forgets within `reach` steps."""

    count: int
    reach: float

    @property
    def warm_up(self) -> int:
        """The steps after which the filters have forgotten that they started empty."""
        return PLAIN + math.ceil(2 * self._times.sum() + 2 * self.reach * (self.count > PLAIN))

    @property
    def _times(self) -> Array:
        return np.geomspace(1, self.reach, self.count - PLAIN)

    @cached_property
    def recursion(self) -> Floats:
        """The matrix that takes (the filters, a new value) to the filters one step later."""
        matrix, passed = np.zeros((FILTERS + 1, FILTERS)), np.eye(FILTERS + 1)[FILTERS]
        for i, pole in enumerate([*[0.0] * PLAIN, *np.exp(-1 / self._times)]):
            # Each filter is a rotation: what it does not keep, it passes on to the next.
            own, gain = np.eye(FILTERS + 1)[i], math.sqrt(1 - pole**2)
            matrix[:, i], passed = pole * own + gain * passed, gain * own - pole * passed
        return matrix.astype(np.float32)

    def running_means(self) -> Array:
        """Return the sums of the filters that come closest to the last value and to its means."""
        answers = [self.recursion[FILTERS].astype(float)]
        for _ in range(2 * self.warm_up):
            answers.append(answers[-1] @ self.recursion[:FILTERS])
        reach = self.warm_up / _MEAN_RATIO ** np.arange(MEANS - 1, 0, -1)
        means = np.exp(-np.outer(1 / reach, range(len(answers)))) @ answers
        return np.vstack([answers[0], means])


@dataclass(frozen=True)
class Rows:
    """An unbroken stretch of driven motion. Every array has the shape (row, alpha).

    `applied[n]` is the mean external force between `velocity[n]` and `velocity[n + 1]`. Where only
    positions are known, `velocity[n]` is the step that led to `position[n]`, over its duration.
    """

    velocity: Array
    applied: Array
    position: Array | None = None

    def __len__(self) -> int:
        return len(self.velocity)

    def __getitem__(self, rows: slice) -> "Rows":
        position = None if self.position is None else self.position[rows]
        return Rows(self.velocity[rows], self.applied[rows], position)


def input_count(dimension: int, symmetry: Symmetry) -> int:
    """Return the number of inputs. Without symmetry a constant and the position come last."""
    return 2 * FILTERS * dimension + (0 if symmetry.is_isotropic else WIDTH)


@helper
def feed(recursion: Floats, inputs: Floats, at: int, value: float) -> None:
    """Advance the filters that start at `inputs[at]` by one value."""
    even = load(recursion, FILTERS * FILTERS) * value
    odd = load(recursion, 0) * inputs[at]
    for i in range(1, FILTERS - 1, 2):
        even = fma(load(recursion, i * FILTERS), inputs[at + i], even)
        odd = fma(load(recursion, (i + 1) * FILTERS), inputs[at + i + 1], odd)
    last = FILTERS - 1
    store(inputs, at, fma(load(recursion, last * FILTERS), inputs[at + last], even) + odd)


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
    recursion: Floats, chart: Array, velocity: Array, applied: Array, position: Array, now: Floats
) -> Floats:
    out = np.empty((len(velocity), len(now)), np.float32)
    own = np.zeros(velocity.shape[1])
    for row in range(len(velocity)):
        if len(chart):
            place(chart, position[row], now, own)
        for alpha in range(velocity.shape[1]):
            feed(recursion, now, 2 * alpha * FILTERS, velocity[row, alpha])
            feed(recursion, now, (2 * alpha + 1) * FILTERS, applied[row, alpha] + own[alpha])
        for i in range(0, len(now), WIDTH):
            store(out, row * len(now) + i, load(now, i))
    return out


def empty_inputs(dimension: int, symmetry: Symmetry) -> Floats:
    """Return the inputs of a tracer that has always been at rest."""
    inputs = np.zeros(input_count(dimension, symmetry), np.float32)
    inputs[2 * FILTERS * dimension :][:1] = 1
    return inputs


def examples(
    rows: Rows, memory: Memory, chart: Array, symmetry: Symmetry, skipped: int
) -> tuple[Floats, Floats]:
    """Return the inputs of each step after the first `skipped`, and the velocity that followed."""
    series = rows.velocity, rows.applied, rows.velocity if rows.position is None else rows.position
    plain = (np.ascontiguousarray(one, dtype=float) for one in series)
    now = empty_inputs(rows.velocity.shape[1], symmetry)
    inputs = _filtered(memory.recursion, chart, *plain, now)
    return inputs[skipped:-1], rows.velocity[skipped + 1 :].astype(np.float32)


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
