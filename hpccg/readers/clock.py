"""The uniform grid behind a column of times, and the places where the rows leave it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.core.errors import InputError
from hpccg.readers.table import Indices, Values

JITTER = 0.25
"""The share of an interval by which a time stamp may be off."""

_SAMPLE = 2000
_MOST_BREAKS = 0.3


@dataclass(frozen=True)
class Grid:
    """The sampling interval, and the rows that do not follow their predecessor by it."""

    interval: float
    gaps: Indices
    resets: Indices
    repeats: Indices
    is_rounded: bool
    """Whether uneven steps were put down to the rounding of the times."""
    stray: int | None
    """A row that lies further from the grid than rounding and jitter explain."""


def find_grid(time: Values, joined: NDArray[np.bool_], where: Callable[[int], str]) -> Grid:
    """Recover the grid. `joined[i]` says whether row i + 1 may continue row i."""
    steps = np.diff(time)
    forward = np.flatnonzero(joined[: 100 * _SAMPLE] & (steps[: 100 * _SAMPLE] > 0))[:_SAMPLE]
    if not len(forward):
        raise InputError(
            f"{where(min(1, len(time) - 1))}: time does not advance; name the right column with "
            "--time, and the column of particles with --particle"
        )
    quantum = _rounding(time)
    interval = _first_interval(time, joined, forward, quantum)
    low, high = (1 - JITTER) * interval, (1 + JITTER) * interval
    odd = np.flatnonzero(joined & ((steps < low) | (steps > high)))
    odd_steps = steps[odd]
    del steps
    slack = quantum(np.maximum(np.abs(time[odd]), np.abs(time[odd + 1])))
    # Rounding to a divisor of the interval moves no time, so it excuses nothing.
    slack[np.abs(interval / slack - np.maximum(1, np.round(interval / slack))) < 1e-6] = 0
    is_break = (np.abs(odd_steps - interval) > slack * (1 + 1e-6)) | (odd_steps < 0)
    breaks, sizes = odd[is_break] + 1, odd_steps[is_break]
    if len(breaks) > max(2, _MOST_BREAKS * joined.sum()):
        raise InputError(
            f"{where(breaks[0])}: time moves by {sizes[0]:g} where the usual step is {interval:g}, "
            f"and {len(breaks):,} steps are as uneven; resample to a uniform grid, or name the "
            "column of particles with --particle"
        )
    starts = np.union1d(np.append(np.flatnonzero(~joined) + 1, 0), breaks)
    interval = _refined(time, starts, interval, quantum)
    return Grid(
        interval,
        gaps=breaks[sizes > 0],
        resets=breaks[sizes < 0],
        repeats=breaks[sizes == 0],
        is_rounded=not is_break.all(),
        stray=_stray(time, starts, interval, quantum),
    )


def _rounding(time: Values) -> Callable[[Values], Values]:
    """Return the size of the last printed digit as a function of the time's magnitude."""
    sample = np.abs(time[:_SAMPLE])
    if len(time) > _SAMPLE:
        spread = np.random.default_rng(0).integers(len(time), size=_SAMPLE)
        sample = np.abs(np.concatenate([sample, time[-_SAMPLE:], time[spread]]))
    sample = sample[sample > 0]
    is_single = sample.max() < 1e38 and np.array_equal(sample, sample.astype(np.float32))
    if is_single and (np.any(sample % 1) or sample.max() > 2**24):
        return lambda t: np.spacing(t.astype(np.float32)).astype(np.float64)
    decade = np.floor(np.log10(sample))
    digits = np.full(len(sample), 16)
    for count in range(15, 0, -1):
        scaled = sample / 10.0 ** (decade - count + 1)
        digits[np.abs(scaled - np.round(scaled)) <= 1e-15 * scaled] = count
    significant, finest = digits.max(), (10.0 ** (decade - digits + 1)).min()
    return lambda t: np.maximum(
        10.0 ** (np.floor(np.log10(np.maximum(t, finest))) - significant + 1), finest
    )


def _first_interval(
    time: Values, joined: NDArray[np.bool_], forward: Indices, quantum: Callable[[Values], Values]
) -> float:
    """Estimate the interval well enough to tell a step from a gap."""
    steps = time[forward + 1] - time[forward]
    usual = float(np.quantile(steps, 0.5, method="lower"))
    # Stamps on a straight line, to within their last digit, are rounded and have no gaps.
    head = time[: forward[-1] + 2]
    cuts = np.flatnonzero(~joined[: len(head) - 1] | (np.diff(head) < 0)) + 1
    run = max(np.split(head, cuts), key=len)
    uneven = np.mean(np.abs(np.diff(run) - usual) > JITTER * usual)
    # Rounding would cut the first group of equal times short; several particles do not.
    copies = np.unique(run, return_counts=True)[1][:-1]
    is_ensemble = len(copies) > 1 and 1 < copies.min() == copies.max()
    if len(run) > 20 and uneven > 0.05 and not is_ensemble:
        index = np.arange(len(run))
        slope, offset = np.polyfit(index, run - run[0], 1)
        if np.all(
            np.abs(run - run[0] - offset - slope * index) <= 0.7 * quantum(np.abs(run)).max()
        ):
            return float(slope)
    near = steps[np.abs(steps - usual) < 0.5 * usual]
    return usual if np.mean(np.abs(near - usual) < 1e-6 * usual) > 0.9 else float(near.mean())


def _refined(
    time: Values, starts: Indices, interval: float, quantum: Callable[[Values], Values]
) -> float:
    """Average the step over whole stretches, and prefer a round value that fits as well."""
    ends = np.append(starts[1:], len(time)) - 1
    count = (ends - starts).sum()
    if not count:
        return interval
    mean = (time[ends] - time[starts]).sum() / count
    digit = quantum(np.maximum(np.abs(time[ends]), np.abs(time[starts])))[ends > starts]
    doubt = max(np.hypot.reduce(digit) / count, 1e-12 * mean)
    for value in (interval, mean):
        for digits in (3, 6, 9):
            short = float(f"{value:.{digits}g}")
            if abs(short - mean) <= min(doubt, 0.01 * mean):
                return short
    return float(mean)


def _stray(
    time: Values, starts: Indices, interval: float, quantum: Callable[[Values], Values]
) -> int | None:
    """Find rows missing where the rounding is too coarse to show the place, or a drifting clock."""
    rows = np.unique(np.linspace(0, len(time) - 1, _SAMPLE).astype(np.int64))
    first = starts[np.searchsorted(starts, rows, side="right") - 1]
    offset = np.abs(time[rows] - time[first] - interval * (rows - first))
    digits = (quantum(np.abs(time[rows])) + quantum(np.abs(time[first]))) / 2
    beyond = rows[offset > digits + 2 * interval]
    return int(beyond[0]) if len(beyond) else None
