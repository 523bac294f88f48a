"""The one type of series: tracks end to end, with a mask for the frames that were missed.

Nothing here loops over tracks, since there may be a million of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import MAX_BLOCKS, divide, pool_starts
from hpccg.measure.measurements import Instrument

Rows = NDArray[np.int64]
Mask = NDArray[np.bool_]
BlockRows = list[list[slice]]
"""For each block, its pieces of tracks."""

MIN_LAGS = 7
SHORTEST_BLOCK = 50  # samples; the means of fewer are far from Gaussian


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Each array has the shape (row, component), with a row for every frame, missed or not."""

    interval: float
    #: The first row of each track and the row after its last, shape (track, 2).
    bounds: Rows
    #: The coarse variable V: a velocity, an observable, or the step to the next row over Δ.
    #: It is 0 wherever it is not `known`, and so are `force` and `hidden`.
    velocity: Array
    known: Mask
    instrument: Instrument = field(default_factory=Instrument)
    #: Each track's first frame, and its movie: the frames of one movie share a clock.
    first_frames: Rows | None = None
    movies: Rows | None = None
    #: These two are NaN in a missed frame.
    position: Array | None = None
    drive: Array | None = None
    #: The total force, of which `drive` is a part.
    force: Array | None = None
    hidden: Array | None = None
    #: The displacement over any lag is known, also where frames between its ends are missed.
    has_path: bool = False
    #: Lags, and the share of C at each that is left once artefacts and the drive are taken out.
    kept: tuple[Array, Array] = field(default_factory=lambda: (np.zeros(1), np.ones(1)))
    #: A sample of what the drive of the missed frames leaves in `velocity` and `force`.
    leftover: "Recording | None" = None
    shortest_block: int = SHORTEST_BLOCK

    @property
    def differenced(self) -> bool:
        """Whether V is the step between two positions."""
        return self.instrument.differenced

    @property
    def is_recorded(self) -> Mask:
        """Whether each frame is a row of the data, and was not missed."""
        return self.known if self.position is None else np.isfinite(self.position[:, 0])

    @property
    def lengths(self) -> Rows:
        """The number of frames that each track spans."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def typical_length(self) -> int:
        """The length of track below which only a fifth of the rows lie."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(np.cumsum(lengths), 0.2 * lengths.sum())])

    @cached_property
    def samples(self) -> int:
        """The number of rows in which V is known."""
        return int(np.count_nonzero(self.known))

    @cached_property
    def edges(self) -> Rows:
        """The rows between blocks. These hold equally many samples, and whole tracks if short."""
        counts = np.cumsum(self.known, dtype=np.int32 if len(self.known) < 2**31 else np.int64)
        total = int(counts[-1])
        blocks = int(np.clip(total // self.shortest_block, MAX_BLOCKS // 2, MAX_BLOCKS))
        shares = (np.arange(1, blocks) * total // blocks).astype(counts.dtype)
        inner = np.searchsorted(counts, shares, side="right")
        own = self.bounds[self.track_of(inner)]
        nearest = np.where(inner - own[:, 0] < own[:, 1] - inner, own[:, 0], own[:, 1])
        is_near = np.abs(counts[nearest - 1] - shares) < total / (4 * blocks)
        return np.unique([0, *np.where(is_near, nearest, inner), len(counts)])

    @property
    def blocks(self) -> list[slice]:
        """The rows of each block."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    @cached_property
    def weights(self) -> Array:
        """The number of samples in each block."""
        return np.array([np.count_nonzero(self.known[rows]) for rows in self.blocks], float)

    def track_of(self, rows: Rows) -> Rows:
        """Return the track of each row."""
        return np.searchsorted(self.bounds[:, 0], rows, side="right") - 1

    def block_means(self, power: int = 1) -> Array:
        """Return each block's mean of a power of V."""
        sums = [(self.velocity[rows] ** power).sum(axis=0) for rows in self.blocks]
        return np.array(sums) / self.weights[:, None]

    def mean(self, sums: Callable[[slice], Array]) -> tuple[Array, Array]:
        """Return the mean per sample of what `sums` adds up over some rows, and its error."""
        means = [sums(rows) / count for rows, count in zip(self.blocks, self.weights, strict=True)]
        return mean_and_error(np.array(means), self.weights)

    def centred(self, values: Array) -> Array:
        """Return an array less its mean, and 0 wherever V is not known."""
        return self.masked(values - values.sum(axis=0, where=self.known[:, None]) / self.samples)

    def masked(self, values: Array) -> Array:
        """Set an array to 0 wherever V is not known, in place."""
        values[~self.known] = 0
        return values

    def less(self, part: Array) -> Self:
        """Return the tracks with something taken from V, and from the positions that it joins."""
        position = self.position
        if self.differenced and position is not None:
            steps = np.broadcast_to(self.interval * part, position.shape)
            position = position - np.cumsum(steps, axis=0) + steps
        return replace(self, velocity=self.masked(self.velocity - part), position=position)

    def without_missed(self) -> Rows:
        """Return the first row and the row after the last of each stretch in which V is known."""
        is_first, is_last = self.known.copy(), self.known.copy()
        is_first[1:] &= ~self.known[:-1]
        is_last[:-1] &= ~self.known[1:]
        starts, lasts = self.bounds[:, 0], self.bounds[:, 1] - 1
        is_first[starts], is_last[lasts] = self.known[starts], self.known[lasts]
        return np.column_stack([np.flatnonzero(is_first), np.flatnonzero(is_last) + 1])

    def excerpt(self, rows: slice) -> xr.Dataset:
        """Return rows in which V is known, with the distance from the trap's centre."""
        if self.position is not None and not self.differenced:
            position = self.position[rows] - self._centre
        else:
            position = cumulative_trapezoid(
                self.velocity[rows], dx=self.interval, axis=0, initial=0
            )
            position -= position.mean(axis=0)
        series = {"velocity": self.velocity[rows], "position": position}
        series |= {} if self.force is None else {"force": self.force[rows]}
        return xr.Dataset({name: (("time", "alpha"), values) for name, values in series.items()})

    @cached_property
    def _centre(self) -> Array:
        assert self.position is not None
        return np.asarray(self.position.mean(axis=0, where=self.known[:, None]))


def pooled(starts: Array, lengths: Array, shortest: int, limit: int) -> BlockRows:
    """Cut stretches into pieces of at least `shortest` rows, and pool those into `limit` blocks."""
    pieces = [
        piece
        for start, length in zip(starts.tolist(), lengths.tolist(), strict=True)
        for piece in divide(slice(start, start + length), max(1, length // shortest))
    ]
    edges = pool_starts(np.array([rows.stop - rows.start for rows in pieces]), limit).tolist()
    return [pieces[first:last] for first, last in zip(edges, [*edges[1:], None], strict=True)]


def weights(groups: BlockRows) -> Array:
    """Return the number of rows in each block."""
    return np.array([sum(rows.stop - rows.start for rows in group) for group in groups], float)
