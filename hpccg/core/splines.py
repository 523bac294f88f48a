"""Cubic B-splines on an even grid of one or two coordinates, in which landscapes are held."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from hpccg.core.arrays import Array


class Axis(NamedTuple):
    """One coordinate. If it is periodic, `upper` is the same place as `lower`."""

    lower: float
    upper: float
    intervals: int
    is_periodic: bool

    @property
    def length(self) -> float:
        """The range, or the period."""
        return self.upper - self.lower

    @property
    def size(self) -> int:
        """The number of splines."""
        return self.intervals + 3 * (not self.is_periodic)

    def nodes(self, parts: int) -> Array:
        """Return the ends of so many equal parts, each place once."""
        return np.linspace(self.lower, self.upper, parts + 1)[: parts + (not self.is_periodic)]

    def middles(self, parts: int) -> Array:
        """Return the middles of so many equal parts."""
        return self.lower + (np.arange(parts) + 0.5) * self.length / parts

    def share(self, points: Array) -> Array:
        """Return how far along the axis some points lie, from 0 to 1."""
        share = (points - self.lower) / self.length
        return np.asarray(share % 1 if self.is_periodic else np.clip(share, 0, 1))

    def basis(self, points: Array, derivative: int = 0) -> Array:
        """Return every spline at every point, shape (point, spline)."""
        count = self.intervals
        folded = np.eye(self.size)[np.arange(count + 3) % self.size]
        splines = BSpline(np.arange(-3.0, count + 4), folded, 3)
        values = splines(self.share(points) * count, derivative)
        return np.asarray(values * (count / self.length) ** derivative)


Grid = tuple[Axis, ...]


def periods(grid: Grid) -> Array:
    """Return the period of each axis, or 0 where it has none."""
    return np.array([axis.length * axis.is_periodic for axis in grid])


def packed(grid: Grid) -> Array:
    """Return a grid as compiled code takes it, one row for each axis."""
    return np.array(grid, dtype=float)


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Apply one matrix to each of the leading axes, as from coefficients to a mesh."""
    for axis, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def on_mesh(grid: Grid, coefficients: Array, points: Sequence[Array]) -> Array:
    """Return a spline at all combinations of the points along each axis."""
    return along_axes([a.basis(p) for a, p in zip(grid, points, strict=True)], coefficients)
