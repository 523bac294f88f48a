"""A first look at a coordinate: its range and its wells, which settle how it is measured."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import find_peaks

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.splines import Axis, Grid, on_mesh
from hpccg.core.statistics import scatter_of
from hpccg.fitting.landscape.potential import PotentialFit, fit_potential
from hpccg.measure.landscape.layout import INTERVALS, Layout
from hpccg.measure.landscape.sums import spline_sums

_BLOCKS, _MOST_WELLS = 32, 4
# In units of k_B T. A well lies so far below its barriers, and at most so far above the deepest.
_DEPTH, _HIGHEST = 0.5, 6.0
# From a single well, passages go to where the potential has risen by this much.
_CLIMB = 3.0


def survey(position: Array, periods: Sequence[float], margin: float, cuts: ArrayLike) -> Layout:
    """Return the layout for positions of shape (row, coordinate), with a period or 0 for each.

    The grid reaches beyond the samples by the share `margin` of their range. A periodic one
    begins at its entry of `cuts`.
    """
    grid = _grid(position, periods, margin, np.resize(cuts, len(periods)))
    pieces = np.array_split(position, _BLOCKS)
    blocks = np.array([spline_sums(grid, piece)[:, 0] / len(piece) for piece in pieces])
    potential = fit_potential(grid, blocks.mean(axis=0), scatter_of(blocks))
    profile = along_first_axis(potential, Layout(grid))
    starts = _wells(profile, grid[0].is_periodic)
    if len(starts) > 1:
        return Layout(grid, tuple(starts), (starts[1], *[starts[0]] * (len(starts) - 1)))
    order = np.arange(starts[0] + 1, len(profile) + starts[0] * grid[0].is_periodic) % len(profile)
    if not len(order):
        return Layout(grid, (starts[0],), (0,))
    risen = profile[order] >= min(_CLIMB, profile[order].max())
    return Layout(grid, (starts[0],), (int(order[np.argmax(risen)]),))


def _grid(position: Array, periods: Sequence[float], margin: float, cuts: Array) -> Grid:
    size = position.shape[1]
    axes = []
    for index, (values, period) in enumerate(zip(position.T, periods, strict=True)):
        lower, upper = float(values.min()), float(values.max())
        if not upper - lower > 1e-9 * abs(upper) or upper - lower > 1e60:
            raise InputError(f"coordinate {index + 1} is constant, or diverges; leave it out")
        room = margin * (upper - lower)
        ends = (
            (float(cuts[index]), float(cuts[index] + period))
            if period
            else (lower - room, upper + room)
        )
        # The grid names a study's tasks, so rounding errors must not show in it.
        digits = 3 - int(np.floor(np.log10(upper - lower)))
        ends = ends if period else (round(ends[0], digits), round(ends[1], digits))
        axes.append(Axis(*ends, INTERVALS[size - 1], bool(period)))
    return tuple(axes)


def along_first_axis(potential: PotentialFit, layout: Layout) -> Array:
    """Return −ln ρ of the first coordinate at its levels, from 0."""
    values = on_mesh(layout.grid, potential.coefficients, layout.levels)
    density = np.exp(values.min() - values).reshape(len(values), -1).sum(axis=1)
    return np.asarray(-np.log(density.clip(min=1e-300) / density.max()))


def _wells(profile: Array, is_periodic: bool) -> list[int]:
    """Return the levels at the bottoms of the wells, the deepest first."""
    shift = int(np.argmax(profile)) if is_periodic else 0
    walled = np.pad(np.roll(profile, -shift), 1, constant_values=profile.max())
    found = (find_peaks(-walled, -_HIGHEST, prominence=_DEPTH)[0] - 1 + shift) % len(profile)
    return sorted(found.tolist(), key=profile.__getitem__)[:_MOST_WELLS] or [int(profile.argmin())]
