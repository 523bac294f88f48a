"""Sums along a path that hold its histogram, and its correlation with any mean force.

The force is not known yet, so each spline B_k(x) of the grid stands in for it. Nothing here is a
derivative, so all holds exactly however far apart the rows are.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numba import njit

from hpccg.core.arrays import Array
from hpccg.core.splines import Grid, packed
from hpccg.measure.blocks import Block
from hpccg.measure.landscape import passages
from hpccg.measure.landscape.layout import CELLS, Layout
from hpccg.models.compiling import cached_njit
from hpccg.models.table import folded, locate

Sums = dict[str, Array]

PIECE = 1 << 15  # rows that are prepared at once

_DIMENSIONS = {
    "density": ("spline",),  # B_k(x)
    "pushed_back": ("spline", "alpha"),  # B_k(x) times the recorded force
    "outside": (),  # rows beyond the grid
    "sway": ("spline", "alpha", "lag"),  # B_k(x(0)) (x(0) − [x(t) + x(−t)]/2)
    "square": ("cell", "alpha", "beta", "lag"),  # Δx Δxᵀ / 2, by where the first coordinate starts
    "pairs": ("cell",),  # the rows in those sums, which are the same at every lag
    "centres": ("spline",),  # B_k(x) of these rows
    "chord": ("alpha", "lag"),  # |Δz|² / 2, for z = x, or exp(2πi x / period)
    "moments": ("alpha", "moment"),  # Re z, Im z and |z|²
    "speed": ("axis", "cell", "alpha"),  # V², along each axis
    "visits": ("axis", "cell"),
    "velocity_square": ("alpha", "beta"),
    "answers": ("bin", "beta", "lag", "series"),  # the shapes, x and the impulse, times a push
    "tones": ("part", "tone", "series"),  # Re and Im of the shapes, the step and the drive
    "pushes": ("bin",),
    "shapes": ("shape", "shape2"),
    "drift": ("rate", "alpha"),  # the step, and the drive
    **{name: ("start", *dimensions) for name, dimensions in passages.DIMENSIONS.items()},
}


def as_block(sums: Mapping[str, Array], rows: int) -> Block:
    """Return sums over so many rows as a block of means."""
    return {name: (_DIMENSIONS[name], np.asarray(value / rows)) for name, value in sums.items()}


def add_to(total: Sums, more: Mapping[str, Array]) -> None:
    """Add sums to those so far."""
    for name, value in more.items():
        total[name] = total[name] + value if name in total else value


def spline_sums(grid: Grid, position: Array, values: Array | None = None) -> Array:
    """Return the sum of each spline over the rows, times each column of `values`."""
    values = np.ones((len(position), 1)) if values is None else values
    sums = np.zeros((int(np.prod([axis.size for axis in grid])), values.shape[1]))
    _spread(packed(grid), np.ascontiguousarray(position), np.ascontiguousarray(values), sums)
    return sums


def path_sums(
    layout: Layout,
    lags: np.ndarray,
    position: Array,
    edges: Sequence[int] = (),
    velocity: Array | None = None,
    force: Array | None = None,
    every: int = 1,
    is_seen: np.ndarray | None = None,
) -> list[Sums]:
    """Return the sums over each stretch between the `edges` of one unbroken, unwrapped path.

    Lags and passages reach beyond a stretch, as far as the path goes. Lags start from
    one row in `every`. Only a row that `is_seen` starts a lag, or counts in the histogram.
    """
    is_seen = np.ones(len(position), bool) if is_seen is None else is_seen
    edges, first = edges if len(edges) else (0, len(position)), position[:, 0]
    each = [
        passages.passage_sums(first, layout.grid[0], layout.parts, start, goal, edges)
        for start, goal in zip(layout.starts, layout.goals, strict=True)
    ]
    found = []
    for index, (begin, end) in enumerate(pairwise(edges)):
        sums = {name: np.array([one[name][index] for one in each]) for name in passages.DIMENSIONS}
        for row in range(begin, end, PIECE):
            rows = slice(row, min(row + PIECE, end))
            add_to(sums, _standing(layout.grid, position, rows, is_seen, velocity, force))
            add_to(sums, _moving(layout.grid, lags, position, rows, is_seen, every))
        found.append(sums)
    return found


def _on_circle(grid: Grid, position: Array) -> np.ndarray:
    """Return z of shape (alpha, time)."""
    return np.array(
        [
            np.exp(2j * np.pi * axis.share(x)) if axis.is_periodic else x - axis.lower + 0j
            for axis, x in zip(grid, position.T, strict=True)
        ]
    )


def _standing(
    grid: Grid,
    path: Array,
    rows: slice,
    is_seen: np.ndarray,
    velocity: Array | None,
    force: Array | None,
) -> Sums:
    position, z = path[rows], _on_circle(grid, path[rows])
    lower, upper, _, is_periodic = packed(grid).T
    weight = is_seen[rows, None] / is_seen[rows].mean() if is_seen[rows].any() else 1.0
    sums = {
        "density": spline_sums(grid, position, weight * np.ones((len(position), 1)))[:, 0],
        "outside": np.sum(((position < lower) | (position > upper)) @ (1 - is_periodic) > 0),
        "moments": np.array([z.real, z.imag, z.real**2 + z.imag**2]).sum(axis=2).T,
    }
    if force is not None:
        sums["pushed_back"] = spline_sums(grid, position, weight * force[rows])
    if velocity is None:
        around = path[max(rows.start - 1, 0) : rows.stop + 1]
        position, steps = around[1:-1], np.diff(around, axis=0) ** 2
        speed = (steps[1:] + steps[:-1]) / 2
    else:
        speed, sums["velocity_square"] = velocity[rows] ** 2, velocity[rows].T @ velocity[rows]
    cells = [
        np.minimum(axis.share(x) * CELLS, CELLS - 1).astype(int)
        for axis, x in zip(grid, position.T, strict=True)
    ]
    speeds = [[np.bincount(cell, one, CELLS) for one in speed.T] for cell in cells]
    visits = [np.bincount(cell, minlength=CELLS) for cell in cells]
    return sums | {"speed": np.swapaxes(speeds, 1, 2), "visits": np.array(visits)}


def _moving(
    grid: Grid, lags: np.ndarray, path: Array, rows: slice, is_seen: np.ndarray, every: int
) -> Sums:
    d, count = len(grid), len(lags)
    begin = max(rows.start - int(lags[-1]), 0)
    around = np.ascontiguousarray(path[begin : rows.stop + lags[-1]])
    sway = np.zeros((int(np.prod([axis.size for axis in grid])), d * count))
    square, pairs, chord = np.zeros((CELLS, d, d, count)), np.zeros(CELLS), np.zeros((d, count))
    # All lags share their rows. Else the ends of a path would add noise to their differences.
    first, last = max(rows.start, lags[-1]) - begin, min(rows.stop, len(path) - lags[-1]) - begin
    centres = np.arange(first, last, every)
    centres = centres[is_seen[begin + centres]]
    _lagged(
        packed(grid), lags, around, _on_circle(grid, around), centres, sway, square, pairs, chord
    )
    return {
        "sway": sway.reshape(-1, d, count),
        "square": square,
        "pairs": pairs,
        "centres": spline_sums(grid, around[centres])[:, 0],
        "chord": chord,
    }


@njit(forceinline=True, _nrt=False, error_model="numpy")
def _deposit(grid: Array, point: Array, values: Array, sums: Array) -> None:
    """Add B_k(point) · values to each row k."""
    first, weights, size = locate(point[0], grid[0, 0], grid[0, 1], grid[0, 2], grid[0, 3])
    second, others, width, reach = 0, (1.0, 0.0, 0.0, 0.0), 1, 1
    if len(grid) == 2:
        second, others, width = locate(point[1], grid[1, 0], grid[1, 1], grid[1, 2], grid[1, 3])
        reach = 4
    for i in range(4):
        for j in range(reach):
            own = sums[folded(first + i, size) * width + folded(second + j, width)]
            weight = weights[i] * others[j]
            for k in range(len(values)):
                own[k] += weight * values[k]


@cached_njit(nogil=True)
def _spread(grid: Array, position: Array, values: Array, sums: Array) -> None:
    for row in range(len(position)):
        _deposit(grid, position[row], values[row], sums)


@cached_njit(nogil=True, error_model="numpy")
def _lagged(
    grid: Array,
    lags: np.ndarray,
    path: Array,
    z: np.ndarray,
    centres: np.ndarray,
    sway: Array,
    square: Array,
    pairs: Array,
    chord: Array,
) -> None:
    d, count = len(grid), len(lags)
    ahead, behind, swayed = np.zeros((d, count)), np.zeros((d, count)), np.zeros(d * count)
    for row in centres:
        for alpha in range(d):
            x, here = path[row, alpha], z[alpha, row]
            for i in range(count):
                later, earlier = np.uint64(row + lags[i]), np.uint64(row - lags[i])
                ahead[alpha, i], behind[alpha, i] = path[later, alpha] - x, path[earlier, alpha] - x
                moved = z[alpha, later] - here
                chord[alpha, i] += (moved.real**2 + moved.imag**2) / 2
            own = swayed[alpha * count : (alpha + 1) * count]
            for i in range(count):
                own[i] = -(ahead[alpha, i] + behind[alpha, i]) / 2
        _deposit(grid, path[row], swayed, sway)
        cell = locate(path[row, 0], grid[0, 0], grid[0, 1], float(CELLS), grid[0, 3])[0]
        pairs[cell] += 1
        for a in range(d):
            for b in range(d):
                own = square[cell, a, b]
                for i in range(count):
                    own[i] += (ahead[a, i] * ahead[b, i] + behind[a, i] * behind[b, i]) / 4


def driven_sums(
    layout: Layout, lags: np.ndarray, position: Array, drive: Array, push: Array, rows: slice
) -> Sums:
    """Return what follows the pushes in some rows of an unbroken path, by where they find it.

    `drive` is the mean force from each row to the next. `push` is its new, random part, which has
    not acted by its row.
    """
    total: Sums = {}
    reach = int(lags[-1])
    stop = min(rows.stop, len(position) - reach)
    for row in range(rows.start, max(stop, rows.start + 1), PIECE):
        count = max(min(PIECE, stop - row), 0)
        path, force = position[row : row + count + reach], drive[row : row + count + reach]
        shapes, bins = layout.shapes(path), layout.bins(path[:count])
        series = np.hstack([shapes, path - path[0], np.cumsum(force, axis=0) - force])
        answers = np.zeros((layout.bin_count, layout.dimension, len(lags), series.shape[1]))
        pushes = np.ascontiguousarray(push[row : row + count])
        _answered(np.ascontiguousarray(series), bins, pushes, lags, answers)
        sums = {
            "answers": answers,
            "pushes": np.bincount(bins, minlength=layout.bin_count),
            "shapes": shapes[:count].T @ shapes[:count],
            "drift": np.array([path[count] - path[0], force[:count].sum(axis=0)]),
        }
        add_to(total, sums)
    return total


@cached_njit(nogil=True)
def _answered(series: Array, bins: np.ndarray, push: Array, lags: np.ndarray, sums: Array) -> None:
    for row in range(len(bins)):
        for beta in range(push.shape[1]):
            for i in range(len(lags)):
                own, later, size = sums[bins[row], beta, i], series[row + lags[i]], push[row, beta]
                for k in range(len(later)):
                    own[k] += size * later[k]
