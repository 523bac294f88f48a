"""From a recorded coordinate to the block averages of its landscape."""

from dataclasses import replace

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.blocks import Blocks, stack
from hpccg.measure.landscape.layout import Layout
from hpccg.measure.landscape.sums import Sums, add_to, as_block, driven_sums, path_sums
from hpccg.measure.measurements import Coordinate, Measurements
from hpccg.measure.recordings import checks
from hpccg.measure.recordings.drive import whitening
from hpccg.measure.recordings.preparation import as_recording, lags_within, long_enough
from hpccg.measure.recordings.recording import (
    MIN_LAGS,
    BlockRows,
    Recording,
    correlation_blocks,
    filtered,
    natural_lags,
    pooled,
    weights,
)
from hpccg.measure.recordings.timing import phase_of_steps
from hpccg.measure.recordings.trajectories import reversibility, stationarity

# More blocks give the fit better weights. These are for one and for two coordinates.
_BLOCKS, _FEWEST_BLOCKS = (128, 64), 16
# Lags reach to at most these shares of a segment and of all rows.
_OF_SEGMENT, _OF_ALL = 6, 200
# They cost rows at the ends of a segment, so they follow the position's slow decay only so far.
_CHEAP, _MOST_LAGS = 24, 2048
_FEWEST_LAGS = 64
# A drive of which less than this share is new in each row tells nothing apart from the motion.
_LEAST_NEW = 1e-6
_PILOT_ROWS = 1 << 20


def as_coordinate(dataset: xr.Dataset, notes: Notes) -> Recording:
    """Return the recording of positions, with their recorded velocities or else their steps."""
    if "position" not in dataset:
        raise InputError("a landscape is one of positions; name them with --position")
    if "hidden" in dataset:
        notes.say("the hidden variables are not used, since they give no landscape's response")
    kept = dataset.drop_vars(["hidden", "force"], errors="ignore")
    force = dataset["force"].values if "force" in dataset else None
    return replace(as_recording(kept, 1.0, 0.0, notes, may_hop=True), force=force)


def measure_landscape(
    recording: Recording, known: Coordinate, max_lag: float | None, notes: Notes
) -> tuple[Measurements, list[Diagnostic]]:
    """Return `known` with its blocks, among the other averages, and the recording's own checks."""
    total, layout = int((recording.lengths + recording.differenced).sum()), known.layout
    motion = replace(recording, force=None, drive=None)
    lags, longest = _lags(motion, layout, max_lag, notes)
    motion = long_enough(motion, 2 * lags + 1, total, notes)
    count = _BLOCKS[layout.dimension - 1]
    shortest = max(int(motion.lengths.sum()) // count, 2 * lags)
    groups = pooled(motion.bounds[:, 0], motion.lengths, shortest, count)
    if len(groups) < _FEWEST_BLOCKS:
        raise InputError(
            f"{total:,} samples are too few for a landscape at {lags - 1:,} lags; record at least "
            f"{(2 * _FEWEST_BLOCKS + 1) * lags:,}, or lower --max-lag"
        )
    recording = replace(recording, bounds=motion.bounds)
    known = replace(known, blocks=_standing(recording, layout, groups, lags))
    diagnostics = [stationarity(checks.drift(motion))]
    if recording.drive is None:
        span = min(lags, natural_lags(motion, with_tail=False))
        diagnostics.append(reversibility(motion, groups, span, is_even=False))
    else:
        known = _driven(recording, known, groups, lags, notes)
    correlation = correlation_blocks(motion, groups, lags)
    reach = (longest - 1) * recording.interval
    return Measurements(correlation=correlation, landscape=known, longest_lag=reach), diagnostics


def _lags(
    motion: Recording, layout: Layout, max_lag: float | None, notes: Notes
) -> tuple[int, int]:
    """Return the lags to analyse, and the most that the recording allows."""
    lengths, typical = motion.lengths, motion.typical_length
    longest = int(max(MIN_LAGS, min(typical // _OF_SEGMENT, lengths.sum() // _OF_ALL)))
    if max_lag is not None:
        return lags_within(max_lag, motion.interval), longest
    assert motion.position is not None
    needed = natural_lags(motion, with_tail=False)
    cheap = min(_MOST_LAGS, typical // _CHEAP)
    for axis, values in zip(layout.grid, motion.position.T, strict=True):
        first = values[:_PILOT_ROWS, None]
        slow = np.sin(2 * np.pi * axis.share(first) + [0, np.pi / 2]) if axis.is_periodic else first
        bounds = motion.bounds.clip(max=len(first))
        pilot = Recording(interval=1.0, bounds=bounds[np.ptp(bounds, axis=1) > 0], velocity=slow)
        needed = max(needed, min(natural_lags(pilot, with_tail=False), cheap))
    lags = min(longest, max(needed, _FEWEST_LAGS))
    notes.say(f"max_lag is {(lags - 1) * motion.interval:g}")
    return lags, longest


def _by_segment(
    recording: Recording, groups: BlockRows
) -> list[tuple[slice, list[int], list[int]]]:
    """Return each segment's rows, the edges of its pieces within it, and their blocks."""
    pieces = [(rows.start, block) for block, group in enumerate(groups) for rows in group]
    starts, blocks = np.transpose(pieces)
    found = []
    for first, last in recording.bounds.tolist():
        own = slice(*np.searchsorted(starts, [first, last]))
        edges = [*(starts[own] - first).tolist(), last - first]
        found.append((slice(first, last), edges, blocks[own].tolist()))
    return found


def _stacked(totals: list[Sums], groups: BlockRows, interval: float, lags: int) -> Blocks:
    rows = weights(groups)
    blocks = [as_block(sums, count) for sums, count in zip(totals, rows, strict=True)]
    return stack(blocks, list(rows), interval * np.arange(lags, dtype=float))


def _standing(recording: Recording, layout: Layout, groups: BlockRows, lags: int) -> Blocks:
    assert recording.position is not None
    totals: list[Sums] = [{} for _ in groups]
    for rows, edges, blocks in _by_segment(recording, groups):
        velocity = None if recording.differenced else recording.velocity[rows]
        force = None if recording.force is None else recording.force[rows]
        each = path_sums(
            layout, layout.lags(lags), recording.position[rows], edges, velocity, force
        )
        for block, sums in zip(blocks, each, strict=True):
            add_to(totals[block], sums)
    return _stacked(totals, groups, recording.interval, lags)


def _driven(
    recording: Recording, known: Coordinate, groups: BlockRows, lags: int, notes: Notes
) -> Coordinate:
    assert recording.position is not None and recording.drive is not None
    taps = whitening(recording, [rows for group in groups for rows in group], lags)
    notes.say("the drive is coloured" if len(taps) > 1 else "the drive is white")
    segments = _by_segment(recording, groups)

    def pushes(rows: slice) -> Array:
        found = filtered(taps, recording.drive_around(rows, len(taps) - 1, 0))
        found[: len(taps) - 1] = 0  # Their past is unknown.
        return found

    longest = max((rows for rows, _, _ in segments), key=lambda rows: rows.stop - rows.start)
    if np.var(pushes(longest), axis=0).min() < _LEAST_NEW:
        raise InputError(
            "a landscape needs a random drive, and this one is regular; record another"
        )
    phase = phase_of_steps(recording.position, [rows for rows, _, _ in segments], pushes, notes)
    totals: list[Sums] = [{} for _ in groups]
    paths = []
    for rows, edges, blocks in segments:
        position, drive, push = recording.position[rows], recording.drive[rows], pushes(rows)
        if phase:
            drive = drive + phase * np.diff(drive, axis=0, append=drive[-1:])
            push = np.roll(push, -1, axis=0)
        paths.append((position, drive))
        for block, first, last in zip(blocks, edges, edges[1:], strict=False):
            own = slice(first, last)
            add_to(
                totals[block],
                driven_sums(known.layout, known.layout.lags(lags), position, drive, push, own),
            )
    driven = _stacked(totals, groups, recording.interval, lags)
    return replace(known, driven=driven, paths=paths, mean_drive=tuple(recording.means["drive"]))
