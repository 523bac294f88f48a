"""A user's recording, cut into the same blocks as a simulation.

Samples are prepared piece by piece, so that a long recording is never copied whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft
from scipy.integrate import cumulative_trapezoid

from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import MAX_BLOCKS, Block, Blocks, divide, pool_starts, stack
from hpccg.measure.correlation import LaggedProducts, correlation_block, pieces_of
from hpccg.models.base import Trajectory
from hpccg.readers.limits import MAX_LAGS

MIN_LAGS = 7
MIN_BLOCKS = 4
MANY_SEGMENTS = 200

_PILOT_SAMPLES = 1 << 21
_DECAYED = 0.01
_FEWEST_NATURAL = 16
# A tail that is too faint to see is followed while it holds so many standard errors, and this
# share, of the integral of C.
_TAIL_ERRORS, _TAIL_SHARE = 2.0, 0.02

BlockRows = list[list[slice]]
"""For each block, its pieces of segments."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Segments end to end; each array has the shape (sample, component)."""

    interval: float
    #: The first row of each segment and the row after its last, shape (segment, 2).
    bounds: NDArray[np.int64]
    #: The coarse variable V, be it a velocity or another observable.
    velocity: Array
    mass: float = 1.0
    position: Array | None = None
    #: The total force, of which `drive` is a part.
    force: Array | None = None
    drive: Array | None = None
    hidden: Array | None = None
    #: V is the difference of consecutive positions, so it is a mean over one interval.
    differenced: bool = False
    #: The intervals over which V is a mean.
    blur: float = 0.0
    #: The stiffness of a trap whose force is missing from `force`.
    missing_trap: float = 0.0
    #: The time by which V lags the force, and by which it is moved on.
    stagger: float = 0.0
    #: How (V, F) answer the drive, from `lead` rows before it; it is taken out of the samples.
    echo: Array | None = None
    lead: int = 0
    #: Where V is known, if not everywhere. The other samples count as 0.
    known: NDArray[np.bool_] | None = None

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The number of samples in each segment."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def typical_length(self) -> int:
        """The length of segment below which only a fifth of the samples lie."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(np.cumsum(lengths), 0.2 * lengths.sum())])

    @cached_property
    def means(self) -> dict[str, Array]:
        """The mean of every array, over all segments."""
        return {
            name: sum(values[start:stop].sum(axis=0) for start, stop in self.bounds.tolist())
            / self.lengths.sum()
            for name in ("velocity", "position", "force", "drive", "hidden")
            if (values := getattr(self, name)) is not None
        }

    def centred(self, name: str, rows: slice) -> Array:
        """Return some rows of one array, less its mean."""
        # Each component is made contiguous, on which NumPy is several times as fast.
        return np.subtract(getattr(self, name)[rows].T, self.means[name][:, None], order="C").T

    def drive_around(self, rows: slice, before: int, after: int) -> Array:
        """Return the drive on these rows and on more at each end; 0 outside their segment."""
        first, last = self.bounds[np.searchsorted(self.bounds[:, 1], rows.start, side="right")]
        start, stop = max(first, rows.start - before), min(last, rows.stop + after)
        padding = (start - rows.start + before, rows.stop + after - stop)
        return np.pad(self.centred("drive", slice(start, stop)), (padding, (0, 0)))

    def samples(self, rows: slice) -> Trajectory:
        """Return rows of one segment without their means, and as they would be with no drive."""
        velocity, force = self.centred("velocity", rows), None
        if self.force is not None:
            force = self.centred("force", rows)
            if self.drive is not None:
                force -= self.centred("drive", rows)
            if self.missing_trap:
                force -= self.missing_trap * self.centred("position", rows)
        if self.echo is not None:
            size = velocity.shape[1]
            echo = self.echo[:, : size if force is None else None]
            answer = filtered(echo, self.drive_around(rows, len(echo) - 1 - self.lead, self.lead))
            velocity -= answer[:, :size]
            force = None if force is None else force - answer[:, size:]
        if self.stagger and force is not None:
            velocity += self.stagger / self.mass * force
        if self.known is not None:
            velocity[~self.known[rows]] = 0
        hidden = None if self.hidden is None else self.centred("hidden", rows)
        return Trajectory(velocity, force=force, hidden=hidden)

    def mean(self, groups: BlockRows, terms: Callable[[Trajectory], Array]) -> tuple[Array, Array]:
        """Return the mean of `terms` of the samples, and its standard error."""
        return mean_and_error(*block_means(groups, lambda rows: terms(self.samples(rows))))

    def excerpt(self, rows: slice) -> xr.Dataset:
        """Return `samples`, and the distance from the trap's centre that goes with them."""
        piece = self.samples(rows)
        if self.position is not None and self.echo is None and not self.differenced:
            position = self.centred("position", rows)
        else:
            position = cumulative_trapezoid(piece.velocity, dx=self.interval, axis=0, initial=0)
            position -= position.mean(axis=0)
        series = {"velocity": piece.velocity, "force": piece.force, "position": position}
        return xr.Dataset({n: (("time", "alpha"), s) for n, s in series.items() if s is not None})

    def longer_than(self, samples: int) -> "Recording":
        """Return the recording without its short segments."""
        return replace(self, bounds=self.bounds[self.lengths > samples])


def filtered(taps: Array, series: Array) -> Array:
    """Return Σₖ taps[k] · series[n − k] at every n where the series covers all the taps."""
    if len(taps) == 1:
        return series @ taps[0].T
    # Only the rows that are dropped wrap around.
    size = fft.next_fast_len(len(series), real=True)
    spectrum = np.einsum(
        "abf,bf->af", fft.rfft(taps.transpose(1, 2, 0), size), fft.rfft(series.T, size)
    )
    return np.asarray(fft.irfft(spectrum, size).T[len(taps) - 1 : len(series)])


def cut(recording: Recording, lags: int, skip: int = 0) -> BlockRows:
    """Cut the segments, less `skip` rows at their starts, into blocks of nearly equal weight."""
    lengths = recording.lengths - skip
    total = int(lengths.sum())
    # Pairs never span two pieces, so pieces should be many lags long; yet errors need blocks.
    shortest = max(total // MAX_BLOCKS, min(10 * lags, total // 16), 2 * lags)
    groups = pooled(recording.bounds[:, 1] - lengths, lengths, shortest, MAX_BLOCKS)
    if len(groups) < MIN_BLOCKS:
        raise InputError(
            f"{total:,} samples are too few for errors at {lags - 1:,} lags; record at least "
            f"{2 * MIN_BLOCKS * lags + skip:,}, or lower --max-lag"
        )
    return groups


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
    """Return the number of samples in each block."""
    return np.array([sum(rows.stop - rows.start for rows in group) for group in groups], float)


def correlation_blocks(recording: Recording, groups: BlockRows, lags: int) -> Blocks:
    """Return the correlations of the recording, block by block."""
    blocks = [_correlation(recording, group, lags) for group in groups]
    return stack(blocks, list(weights(groups)), recording.interval * np.arange(lags, dtype=float))


def _correlation(recording: Recording, group: list[slice], lags: int) -> Block:
    """Return one block, with C(0) − C(t) taken from the mean squared change of V.

    Each lag leaves out other rows at the ends of a piece. Their noise would give C a false cusp,
    which with no force to correct it passes for white noise, or spoils K(0).
    """
    pieces = [recording.samples(r) for rows in group for r in pieces_of(rows, lags)]
    block = correlation_block(pieces, lags)
    correlation = block["velocity_correlation"][1]
    left_out = np.zeros_like(correlation)
    for piece in pieces:
        for end in piece.velocity[: lags - 1], piece.velocity[:-lags:-1]:
            left_out[1:] += end[:, :, None] * end[:, None, :] / 2
    lost = len(pieces) * np.arange(lags)[:, None, None]
    pairs = sum(len(piece.velocity) for piece in pieces) - lost
    ends = (np.cumsum(left_out, axis=0) - lost * correlation[0]) / pairs
    return block | {"velocity_correlation": (CURVE, correlation + ends)}


def block_means(groups: BlockRows, terms: Callable[[slice], Array]) -> tuple[Array, Array]:
    """Return each block's mean of `terms`, which is a mean over one piece, and its weight."""
    means = [
        np.average(list(map(terms, group)), 0, [rows.stop - rows.start for rows in group])
        for group in groups
    ]
    return np.array(means), weights(groups)


def longest_lags(recording: Recording) -> int:
    """Return the most lags that leave most of the samples in use, and enough blocks."""
    lengths, typical = recording.lengths, recording.typical_length
    # The last lags of a segment have few pairs, which only many segments make up for.
    share = 3 if recording.drive is not None else 1 if len(lengths) >= MANY_SEGMENTS else 2
    return int(min(MAX_LAGS + 1, max(MIN_LAGS, min(typical // share, lengths.sum() // 40))))


def natural_lags(recording: Recording, with_tail: bool = True) -> int:
    """Return twice the lags in which the correlation sinks for good below 1%, or its noise."""
    most, lags = longest_lags(recording), 256
    while True:
        lags = min(lags, most)
        correlation, samples = _normalised_correlation(recording, lags)
        size = np.abs(correlation).max(axis=(1, 2))
        # Bartlett's formula gives the noise of a correlation that has decayed.
        noise = np.sqrt(2 * np.cumsum(size**2) / samples)
        above = np.flatnonzero(size > np.maximum(_DECAYED, 3 * noise))
        quiet_after = np.append(above[1:], lags) > 2 * above + 2
        if quiet_after.any():
            decayed = max(_FEWEST_NATURAL, 2 * int(above[quiet_after][0]) + 3)
            return _with_faint_tail(recording, min(most, decayed), most if with_tail else 0)
        if lags == most:
            return most
        lags *= 4


def _with_faint_tail(recording: Recording, lags: int, most: int) -> int:
    """Double the lags while the later ones add to the diffusivity."""
    while lags < most:
        reach = min(2 * lags, most)
        correlation, samples = _normalised_correlation(recording, reach)
        curve = np.einsum("taa->ta", correlation)
        whole, late = curve.sum(axis=0) - 0.5, curve[lags // 2 :].sum(axis=0)
        # Bartlett's formula for a sum over lags: smooth the curve by the width of that sum.
        width = reach - lags // 2
        running = np.pad(np.vstack([curve[:0:-1], curve]), ((width, width - 1), (0, 0))).cumsum(0)
        summed = running[width:] - running[:-width]
        noise = np.sqrt(np.sum(summed**2, axis=0) / samples)
        if np.all(np.abs(late) < np.maximum(_TAIL_ERRORS * noise, _TAIL_SHARE * np.abs(whole))):
            break
        lags = reach
    return lags


def _normalised_correlation(recording: Recording, lags: int) -> tuple[Array, int]:
    """Return C of the first rows with 1 on its diagonal, and the samples behind it."""
    products = LaggedProducts(lags)
    for rows in _first_rows(recording, max(_PILOT_SAMPLES, 100 * lags), lags):
        products.add(recording.centred("velocity", rows))
    correlation = products.mean()
    scale = np.sqrt(np.diag(correlation[0]))
    return correlation / np.outer(scale, scale).clip(min=1e-300), int(products.pairs[lags // 2])


def _first_rows(recording: Recording, count: int, shortest: int) -> Iterator[slice]:
    for start, stop in recording.bounds[recording.lengths >= shortest].tolist():
        yield slice(start, min(stop, start + count))
        if (count := count - (stop - start)) <= 0:
            return
