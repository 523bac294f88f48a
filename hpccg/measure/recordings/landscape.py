"""From a recorded coordinate to the block averages of its landscape."""

import math
from dataclasses import replace
from itertools import pairwise, starmap

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.blocks import Blocks, average, stack
from hpccg.measure.landscape.layout import Layout
from hpccg.measure.landscape.sums import Sums, add_to, as_block, driven_sums, path_sums
from hpccg.measure.landscape.tones import Tones, is_superposed, periodic_part, solved, tone_sums
from hpccg.measure.measurements import Coordinate, Measurements
from hpccg.measure.recordings import checks
from hpccg.measure.recordings.drive.regression import RandomDrive, filtered, whitener
from hpccg.measure.recordings.drive.sines import Lines, find_lines
from hpccg.measure.recordings.drive.timing import phase_of_steps
from hpccg.measure.recordings.lags import lags_within, natural_lags
from hpccg.measure.recordings.preparation import as_recording
from hpccg.measure.recordings.recording import MIN_LAGS, BlockRows, Recording, pooled, weights
from hpccg.measure.recordings.statistics import correlation_blocks

_BLOCKS = (128, 64)  # in 1D and in 2D; more blocks give the fit better weights
_FEWEST_BLOCKS = 16
_FEWEST_LAGS = 64
_OF_SEGMENT = 6  # a segment's length over the longest lag, at the least
_OF_ALL = 200  # the same for all rows
# Lags cost rows at the ends of a segment, so they follow the position's slow decay only so far.
_CHEAP = 24  # a segment's length over the longest lag that does
_MOST_LAGS = 2048
_LEAST_INNOVATION = 1e-6  # its share of the drive's variance, below which a drive is regular
_FEWEST_LINES = 3  # each gives two equations, for k, m, γ, the timing, and a mode's size and rate
_PILOT_ROWS = 1 << 20
_FORGOTTEN, _NOISE_ERRORS = 0.02, 4  # ⟨x(Δ) x(0)⟩/⟨x²⟩ that tells nothing, and its standard errors


def as_coordinate(dataset: xr.Dataset, notes: Notes) -> Recording:
    """Return the recording of positions, with their recorded velocities or else their steps."""
    if "hidden" in dataset:
        notes.say("the hidden variables are not used, since they give no landscape's response")
    # Short gaps are filled by now, and a long one starts another track.
    kept = dataset.drop_vars(["hidden", "force", "track"], errors="ignore")
    force = dataset["force"].values if "force" in dataset else None
    return replace(as_recording(kept, 0.0, None, notes, may_hop=True), force=force)


def without_sines(recording: Recording, notes: Notes) -> Recording | None:
    """Return the motion as it would be with no drive, if that is sines in a harmonic well."""
    if recording.drive is None or not (lines := find_lines(recording)):
        return None
    assert recording.position is not None
    tones, bounds = Tones.of_lines(lines.angles, lines.amplitudes), recording.bounds
    periodic = periodic_part(tones, bounds, recording.position)
    position, some = recording.position - periodic, slice(_PILOT_ROWS)
    if not is_superposed(periodic[some], position[some]):
        return None
    notes.say("the well is harmonic, so the sines are taken out of the histogram and the Mori GLE")
    steps = bounds - np.array([0, recording.differenced])
    velocity = recording.velocity - periodic_part(tones, steps, recording.velocity)
    return replace(recording, position=position, velocity=velocity, force=None, drive=None)


def measure_landscape(
    recording: Recording,
    undriven: Recording | None,
    known: Coordinate,
    is_seen: np.ndarray,
    max_lag: float | None,
    notes: Notes,
) -> tuple[Measurements, list[Diagnostic]]:
    """Return `known` with its blocks, among the other averages, and the recording's own checks.

    All but the response is measured on the `undriven` motion, if that is known.
    """
    layout, total, own = known.layout, len(recording.known), undriven or recording
    motion = replace(own, velocity=own.centred(own.velocity), force=None)
    lags, longest = _lags(motion, layout, max_lag, notes)
    recording = _long_enough(recording, 2 * lags + 1, notes)
    count = _BLOCKS[layout.dimension - 1]
    shortest = max(int(recording.lengths.sum()) // count, 2 * lags)
    groups = pooled(recording.bounds[:, 0], recording.lengths, shortest, count)
    if len(groups) < _FEWEST_BLOCKS:
        raise InputError(
            f"{total:,} samples are too few for a landscape at {lags - 1:,} lags; record at least "
            f"{(2 * _FEWEST_BLOCKS + 1) * lags:,}, or lower --max-lag"
        )
    blocks = _standing(replace(own, bounds=recording.bounds), layout, groups, lags, is_seen)
    known = replace(known, blocks=blocks, is_undriven=undriven is not None)
    _check_correlated(known, recording.interval)
    diagnostics = [checks.stationarity(motion)]
    if recording.drive is None:
        span = min(lags, natural_lags(motion, with_tail=False))
        diagnostics.append(checks.reversibility(motion, span, is_even=False))
    else:
        known = _driven(recording, known, groups, lags, notes)
    correlation = correlation_blocks(replace(motion, shortest_block=2 * lags), lags)
    reach = (longest - 1) * recording.interval
    return Measurements(correlation=correlation, landscape=known, longest_lag=reach), diagnostics


def _long_enough(recording: Recording, needed: int, notes: Notes) -> Recording:
    """Keep the rows in which V is known, of the tracks that have more than `needed` of them."""
    lengths = recording.lengths - recording.differenced
    if not (is_kept := lengths > needed).any():
        raise InputError(
            f"the longest unbroken stretch has {lengths.max():,} samples, and more than "
            f"{needed:,} are needed; lower --max-lag, or record for longer"
        )
    if lost := recording.lengths[~is_kept].sum() / recording.lengths.sum():
        tell = notes.warn if lost > 0.25 else notes.say
        tell(f"{lost:.1%} of the samples lie in segments too short for max_lag, and are left out")
    return replace(
        recording, bounds=recording.bounds[is_kept] - np.array([0, recording.differenced])
    )


def _check_correlated(known: Coordinate, interval: float) -> None:
    """Refuse a coordinate that has forgotten its place by the next row.

    In a well it forgets at the rate D/⟨x²⟩, so such rows tell no more than D > ⟨x²⟩/Δ.
    """
    assert known.blocks is not None
    mean = average(known.blocks)
    real, imaginary, square = mean["moments"].values.T
    variance = square - real**2 - imaginary**2
    correlation = 1 - mean["chord"].values[:, 1:3] / mean["pairs"].values.sum() / variance[:, None]
    noise = _NOISE_ERRORS / np.sqrt(known.blocks["weight"].values.sum())
    for index in np.flatnonzero(np.abs(correlation).max(axis=1) < _FORGOTTEN + noise):
        axis = known.layout.grid[index]
        radius = axis.length / (2 * np.pi) if axis.is_periodic else 1
        raise InputError(
            f"coordinate {index + 1} is uncorrelated from one row to the next, so the rows tell no "
            f"friction, and only that its diffusivity exceeds variance / dt = "
            f"{variance[index] * radius**2 / interval:.2g}; save it more often"
        )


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
        bounds, slow = bounds[np.ptp(bounds, axis=1) > 0], slow - slow.mean(axis=0)
        pilot = Recording(
            interval=1.0, bounds=bounds, velocity=slow, known=np.ones(len(slow), bool)
        )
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


def _standing(
    recording: Recording, layout: Layout, groups: BlockRows, lags: int, is_seen: np.ndarray
) -> Blocks:
    assert recording.position is not None
    totals: list[Sums] = [{} for _ in groups]
    for rows, edges, blocks in _by_segment(recording, groups):
        velocity = None if recording.differenced else recording.velocity[rows]
        force = None if recording.force is None else recording.force[rows]
        series = recording.position[rows], edges, velocity, force
        each = path_sums(layout, layout.lags(lags), *series, is_seen=is_seen[rows])
        for block, sums in zip(blocks, each, strict=True):
            add_to(totals[block], sums)
    return _stacked(totals, groups, recording.interval, lags)


def _driven(
    recording: Recording, known: Coordinate, groups: BlockRows, lags: int, notes: Notes
) -> Coordinate:
    assert recording.position is not None and recording.drive is not None
    segments = _by_segment(recording, groups)
    paths = [(recording.position[rows], recording.drive[rows]) for rows, _, _ in segments]
    known = replace(known, paths=paths, mean_drive=tuple(recording.drive.mean(axis=0)))
    if lines := find_lines(recording):
        known, totals = _under_sines(recording, known, groups, lines, notes)
    else:
        known, totals = _under_noise(recording, known, groups, lags, notes)
    return replace(known, driven=_stacked(totals, groups, recording.interval, lags))


def _under_noise(
    recording: Recording, known: Coordinate, groups: BlockRows, lags: int, notes: Notes
) -> tuple[Coordinate, list[Sums]]:
    assert recording.position is not None and recording.drive is not None
    centred = RandomDrive(recording.drive - known.mean_drive, recording.bounds)
    taps = whitener(centred, [rows for group in groups for rows in group], lags).taps
    notes.say("the drive is coloured" if len(taps) > 1 else "the drive is white")
    segments = _by_segment(recording, groups)

    def innovations(rows: slice) -> Array:
        found = filtered(taps, centred.around(rows, len(taps) - 1, 0))
        found[: len(taps) - 1] = 0  # Their past is unknown.
        return found

    longest = max((rows for rows, _, _ in segments), key=lambda rows: rows.stop - rows.start)
    if np.var(innovations(longest), axis=0).min() < _LEAST_INNOVATION:
        raise InputError(
            "a landscape needs a random drive or a sum of sines, and this one is neither; record "
            "another"
        )
    phase = phase_of_steps(recording.position, [one[0] for one in segments], innovations, notes)
    # An innovation is filed under the last row that has seen nothing of it.
    lead = math.ceil(phase + (known.exposure or 0.0) / recording.interval / 2)
    totals: list[Sums] = [{} for _ in groups]
    for (rows, edges, blocks), (position, drive) in zip(segments, known.paths, strict=True):
        assert drive is not None
        series = position, drive, np.roll(innovations(rows), -lead, axis=0)
        for block, own in zip(blocks, starmap(slice, pairwise(edges)), strict=True):
            add_to(totals[block], driven_sums(known.layout, known.layout.lags(lags), *series, own))
    return replace(known, phase=phase), totals


def _under_sines(
    recording: Recording, known: Coordinate, groups: BlockRows, lines: Lines, notes: Notes
) -> tuple[Coordinate, list[Sums]]:
    count, (slowest, fastest) = len(lines.angles), lines.angles[[0, -1]] / recording.interval
    if count < _FEWEST_LINES:
        raise InputError(
            f"the drive has {count} {'frequency' if count == 1 else 'frequencies'}, too few to "
            f"tell mean force, mass and memory apart; drive with at least {_FEWEST_LINES} sines "
            "that span the motion's rates, or at random"
        )
    notes.say(
        f"the drive is a sum of {count} sines, at angular frequencies from {slowest:.4g} to "
        f"{fastest:.4g}; outside these the kernel is extrapolated"
    )

    def measured(tones: Tones) -> list[Sums]:
        totals: list[Sums] = [{} for _ in groups]
        for track, (_, edges, blocks) in enumerate(_by_segment(recording, groups)):
            position, drive = known.paths[track]
            assert drive is not None
            for block, own in zip(blocks, starmap(slice, pairwise(edges)), strict=True):
                add_to(totals[block], tone_sums(known.layout, tones, track, position, drive, own))
        return solved(totals, weights(groups))

    tones = Tones.of_lines(lines.angles, lines.amplitudes)
    if known.is_undriven:  # A harmonic well makes no combination tones.
        return replace(known, frequencies=tones.frequency), measured(tones)
    # The shapes of degree 1 are the coordinates themselves, or their sines and cosines.
    amplitudes = np.sum([block["tones"] for block in measured(tones)], axis=0)
    strength = np.linalg.norm(
        amplitudes[..., np.flatnonzero(known.layout.degrees == 1)], axis=(0, 2)
    )
    tones = tones.with_combinations(strength, 4 * np.pi / recording.typical_length)
    return replace(known, frequencies=tones.frequency), measured(tones)
