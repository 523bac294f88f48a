"""Where and at which lags a landscape is measured. A survey of the motion settles that first."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray
from scipy.optimize import brentq

from hpccg.core.arrays import Array
from hpccg.core.splines import Axis, Grid

MOST_COORDINATES = 2
#: For one and for two coordinates: the intervals of the splines, and the parts between the
#: positions of the results.
INTERVALS, LEVELS = (64, 24), (128, 64)
#: So many bins along an axis hold what varies with the position.
CELLS = 64
# Every lag is measured up to the first number. The later ones lie ever further apart.
_DENSE, _LAGS = 16, (128, 96)
# A drive tells the force less finely than a histogram does. These are the bins along each axis in
# which pushes are told apart, and the highest degree of the force.
_BINS, _DEGREE = (16, 5), (13, 6)


class Layout(NamedTuple):
    """The grid, and the passages along its first axis, as indices of `levels`."""

    grid: Grid
    #: The bottom of each well, the deepest first.
    starts: tuple[int, ...] = ()
    #: For each start, where the passages end whose distribution is measured.
    goals: tuple[int, ...] = ()

    @classmethod
    def from_plain(cls, plain: Any) -> "Layout":
        """Read back what JSON made of a layout."""
        return cls(tuple(Axis(*axis) for axis in plain[0]), tuple(plain[1]), tuple(plain[2]))

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.grid)

    @property
    def parts(self) -> int:
        """Into so many parts the levels divide an axis."""
        return LEVELS[self.dimension - 1]

    @property
    def levels(self) -> list[Array]:
        """The positions of the results, along each axis."""
        return [axis.nodes(self.parts) for axis in self.grid]

    def lags(self, count: int) -> NDArray[np.int64]:
        """Return those of the first `count` lags that are measured."""
        return measured_lags(count, _LAGS[self.dimension - 1])

    @property
    def bin_count(self) -> int:
        """The number of `bins`."""
        return int(_BINS[self.dimension - 1] ** self.dimension)

    def bins(self, position: Array) -> NDArray[np.int64]:
        """Return the bin in which each row lies."""
        count = _BINS[self.dimension - 1]
        each = [
            (a.share(x) * count).astype(int) for a, x in zip(self.grid, position.T, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(each, (count,) * self.dimension, mode="clip"))

    @property
    def degrees(self) -> NDArray[np.int64]:
        """The degree of each of the `shapes`, rising from 0."""
        return np.asarray(self._orders()[1])

    def shapes(self, position: Array) -> Array:
        """Return the smooth functions that make up a force: polynomials, or waves if periodic."""
        found = np.ones((len(position), 1))
        for axis, x, orders in zip(self.grid, position.T, self._orders()[0], strict=True):
            if axis.is_periodic:
                phase = 2 * np.pi * axis.share(x)[:, None] * np.arange(1, orders.max() // 2 + 2)
                waves = np.stack([np.sin(phase), np.cos(phase)], 2).reshape(len(x), -1)
                own = np.column_stack([np.ones(len(x)), waves])
            else:
                own = chebvander(2 * axis.share(x) - 1, orders.max())
            found = found * own[:, orders]
        return found

    def _orders(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each shape's factor along each axis, and its degree."""
        most = _DEGREE[self.dimension - 1]
        most = (most + 3) // 2 if all(axis.is_periodic for axis in self.grid) else most
        orders = np.indices([most * (1 + a.is_periodic) + 1 for a in self.grid])
        orders = orders.reshape(self.dimension, -1)
        halved = np.array([[axis.is_periodic] for axis in self.grid])
        degrees = np.where(halved, (orders + 1) // 2, orders).sum(axis=0)
        kept = np.argsort(degrees, kind="stable")[: np.sum(degrees <= most)]
        return orders[:, kept], degrees[kept]


def measured_lags(count: int, most: int) -> NDArray[np.int64]:
    """Return at most `most` of the first `count` lags: the first ones all, then ever fewer."""
    if count <= most:
        return np.arange(count)
    dense = _DENSE
    later = np.arange(1, most - dense)
    growth = brentq(lambda g: dense + np.sum(g ** (later - 1.0)) - (count - 1), 1, count**0.2)
    steps = np.concatenate([np.ones(dense), growth ** (later - 1.0)])
    return np.unique(np.round(np.append(0, np.cumsum(steps))).astype(np.int64))
