"""The response to a recorded drive, random or of sines, and the motion without its effect."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import MAX_BLOCKS, Block, Blocks, stack
from hpccg.measure.recordings.drive.impulse import find_onset, impulse_blocks
from hpccg.measure.recordings.drive.missed import filled_drive
from hpccg.measure.recordings.drive.mobility import completed, corrected, mobility_blocks
from hpccg.measure.recordings.drive.regression import (
    ImpulseResponse,
    RandomDrive,
    fit_impulse_response,
)
from hpccg.measure.recordings.drive.sines import Lines, find_lines, fit_lines
from hpccg.measure.recordings.drive.timing import EARLY, drive_phase
from hpccg.measure.recordings.lags import default_lags
from hpccg.measure.recordings.recording import Recording, pooled, weights

# A track's first rows still answer the drive before it, which is unknown.
ROWS_PER_SKIPPED = 4  # at most one row in so many is given up to that
FEWEST_LAGS = 12  # with which a response can be timed
FEWEST_BLOCKS = 8
NON_LINEAR_HEATING = 0.1  # more biased the chiral bath's mobility by over 10%
NOTABLE_HEATING = 0.01
DIVERGED = 1.2  # the variance that a failed fit of the effect leaves, over that with the drive
SWEPT = 6.0  # the ratio of a sweep's mean squared frequencies in two quarters of a track
SHORTEST_QUARTER = 200
SMOOTH = 6.0  # the fall of a smooth drive's power over an octave; 4 for a random walk
ABOVE_FLOOR = 100.0  # its response is kept where it has this many times its least power
BAND = 0.1  # the relative width of the bands into which that response is pooled
FEWEST_BANDS = 4


def without_drive(
    recording: Recording, mass: float, symmetry: Symmetry, lags: int | None, notes: Notes
) -> tuple[Recording, Blocks]:
    """Return the recording less the drive's linear effect, and the response up to `lags`.

    Without a `mass` the motion is overdamped.
    """
    if (lines := find_lines(recording)) is not None:
        undriven, response = _by_sines(recording, lines, mass, symmetry, notes)
    else:
        undriven, response = _by_noise(recording, lags, mass, notes)
    hot, cold = (
        np.sum(one.centred(one.velocity) ** 2, axis=0) / one.samples
        for one in (recording, undriven)
    )
    if not np.all(cold < DIVERGED * hot):
        raise InputError(
            "the drive is neither noise nor a sum of steady sines, and its effect cannot be "
            "fitted; use one of those, or give the response as a table with --response"
        )
    heating = float(np.max(hot / cold - 1))
    caveat = ", which is right only if the response is linear; compare with a weaker drive"
    notes.say(
        f"the drive raises {'C(0)' if mass else 'the mean squared step'} by {heating:.1%}; that is "
        "removed from the correlation" + (caveat if heating > NON_LINEAR_HEATING else "")
    )
    # A recorded position still holds the effect; one that V was taken from no longer does.
    position = undriven.position if undriven.differenced else None
    return replace(undriven, drive=None, position=position), response


def _by_sines(
    recording: Recording, lines: Lines, mass: float, symmetry: Symmetry, notes: Notes
) -> tuple[Recording, Blocks]:
    frequency = lines.angles / recording.interval
    notes.say(
        f"the drive is a sum of {len(frequency)} sine(s), at angular frequencies from "
        f"{frequency[0]:.4g} to {frequency[-1]:.4g}"
    )
    fit, force = fit_lines(recording, lines, recording.velocity), recording.force
    if force is not None:
        force = recording.masked(force - fit_lines(recording, lines, force).effect)
    gains, weight = completed(fit.gains, fit.power, symmetry, notes), recording.weights
    mobility = corrected(lines.angles, gains, weight, recording, mass, notes)
    undriven = replace(recording.less(fit.effect), force=force)
    return undriven, mobility_blocks(frequency, mobility, weight)


def _by_noise(
    recording: Recording, asked: int | None, mass: float, notes: Notes
) -> tuple[Recording, Blocks]:
    lengths, size = recording.lengths, recording.velocity.shape[1]
    series = recording.centred(recording.velocity)
    natural = default_lags(replace(recording, velocity=series), bool(mass))
    lags = max(asked or natural, FEWEST_LAGS)
    typical = int(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"))
    memory = max(FEWEST_LAGS, min(max(lags, natural), typical // ROWS_PER_SKIPPED))
    bounds = recording.bounds[lengths > 2 * memory]
    lengths = bounds[:, 1] - bounds[:, 0] - memory
    if lengths.sum() < 2 * FEWEST_BLOCKS * memory:
        raise InputError(
            f"the tracks are too short for a response over {memory:,} frames; record "
            f"{(2 * FEWEST_BLOCKS + 1) * memory:,} frames in tracks of over {2 * memory:,}"
            + (", or lower --max-lag" if memory > FEWEST_LAGS else "")
        )
    shortest = max(int(lengths.sum()) // MAX_BLOCKS, 2 * memory)
    groups = pooled(bounds[:, 0] + memory, lengths, shortest, MAX_BLOCKS)
    groups = [own for own in groups if any(recording.known[rows].any() for rows in own)]
    values, error = filled_drive(recording)
    _check_steady(values, recording, notes)
    if recording.force is not None:
        series = np.hstack([series, recording.centred(recording.force - values)])
    drive = RandomDrive(values, bounds)
    fit = fit_impulse_response(series, recording.known, drive, groups, memory, EARLY)
    order = len(fit.whitener.taps) - 1
    notes.say(f"the drive is coloured, of order {order}" if order else "the drive is white")

    known = np.zeros_like(recording.known)
    for start, stop in bounds.tolist():
        known[start + memory : stop] = recording.known[start + memory : stop]
    # The noise of h and its end would add a random walk to the path.
    rest = replace(recording, known=known, has_path=False, position=None)

    def holding(series: Array) -> Recording:
        velocity, force = np.split(rest.masked(series), [size], axis=1)
        return replace(rest, velocity=velocity, force=force if force.size else None)

    series -= fit.effect(drive)
    series[:, :size] += recording.velocity.sum(axis=0) / recording.samples
    # Least squares takes one sample's worth of the particle's own motion for each parameter.
    kept = 1 - size * np.sum(fit.taper * (2 - fit.taper)) / rest.samples
    undriven = replace(
        holding(series),
        kept=(recording.kept[0], kept * recording.kept[1]),
        leftover=None if error is None else holding(fit.effect(RandomDrive(error, bounds))),
    )
    responses = fit.blocks[:, fit.lead - EARLY : fit.lead + min(lags, memory)]
    if mass:
        return undriven, _after_a_kick(responses, weights(groups), recording, mass, notes)
    return undriven, _after_an_impulse(responses, weights(groups), fit, drive, undriven, notes)


def _check_steady(drive: Array, recording: Recording, notes: Notes) -> None:
    """Warn of a sweep: no one filter whitens it, and the fit then stops short of its goal."""
    parts = np.array_split(drive[slice(*recording.bounds[np.argmax(recording.lengths)])], 4)
    if len(parts[-1]) < SHORTEST_QUARTER:
        return
    with np.errstate(all="ignore"):
        bends = [np.var(np.diff(part, 2, axis=0)) / np.var(np.diff(part, axis=0)) for part in parts]
    if np.fmax.reduce(bends) > SWEPT * np.fmin.reduce(bends):
        notes.warn(
            "the drive's frequency changes along a track, which biases the response; give each "
            "frequency as a track of its own, or apply them all at once"
        )


def _after_a_kick(
    responses: Array, weight: Array, recording: Recording, mass: float, notes: Notes
) -> Blocks:
    """Return χ(t), and χ′ if there is a force. A force f over one interval is a kick of f Δ/m."""
    size, interval = recording.velocity.shape[1], recording.interval
    response = responses[:, :, :size] * mass / interval
    shutter = (recording.instrument.exposure or 0.0) / interval
    phase = drive_phase(response, weight, recording.differenced, shutter, mass, notes)
    # Lag k is the mean of χ over one interval that ends at k + phase. A lag that holds the jump
    # of χ is left out, since its value depends on the integrator.
    first = math.ceil(1 + (recording.differenced + shutter) / 2 - phase - 1e-9)
    blocks: list[Block] = [{"response": (CURVE, curve[EARLY + first :])} for curve in response]
    if recording.force is not None:
        for block, own in zip(blocks, responses, strict=True):
            block["response_slope"] = CURVE, own[EARLY + first :, size:] / interval
    time = (np.arange(first, responses.shape[1] - EARLY) - 0.5 + phase) * interval
    return stack(blocks, list(weight), time, {"window": interval})


def _after_an_impulse(
    responses: Array,
    weight: Array,
    fit: ImpulseResponse,
    drive: RandomDrive,
    undriven: Recording,
    notes: Notes,
) -> Blocks:
    """Return the displacement against time; or μ(ν), if the drive has no sharp edges."""
    interval, size, taps = undriven.interval, fit.blocks.shape[1], fit.whitener.taps
    power = 1 / np.sum(np.abs(fft.rfft(taps, size, axis=0)) ** 2, axis=(1, 2))
    angles = 2 * np.pi * fft.rfftfreq(size)
    is_driven = (power > ABOVE_FLOOR * power.min()) & (angles > 0) & (angles <= 1)
    bands = np.log(angles[is_driven]) // BAND
    # A drive that is held for several frames has little power between its overtones, but has edges.
    has_bands = len(np.unique(bands)) >= FEWEST_BANDS
    has_bands &= bool(np.mean(drive.values[1:] == drive.values[:-1]) < 0.5)
    if not has_bands or np.all(power[: len(power[::2])] < SMOOTH * power[::2]):
        onset = find_onset(responses, weight)
        if onset.is_clear or not has_bands:
            if len(taps) > 1 and not onset.is_sharp:
                _report_unrecorded(fit, drive, undriven, notes)
            exposure = undriven.instrument.exposure
            shutter = None if exposure is None else exposure / interval
            return impulse_blocks(
                responses, weight, onset, len(taps) == 1, interval, shutter, notes
            )
    spectra = fft.rfft(np.roll(fit.blocks * fit.taper, -fit.lead, axis=1), axis=1)[:, is_driven]
    _, starts, counts = np.unique(bands, return_index=True, return_counts=True)
    angles = np.add.reduceat(angles[is_driven], starts) / counts
    gains = np.asarray(np.add.reduceat(spectra, starts, axis=1) / counts[:, None, None], complex)
    notes.say(
        "the drive is too smooth to show an impulse, so the response is taken at angular "
        f"frequencies from {angles[0] / interval:.4g} to {angles[-1] / interval:.4g}"
    )
    return mobility_blocks(
        angles / interval, corrected(angles, gains, weight, undriven, 0, notes), weight
    )


def _report_unrecorded(
    fit: ImpulseResponse, drive: RandomDrive, undriven: Recording, notes: Notes
) -> None:
    """A drive that wanders like a random walk departs from the line between its rows, and the mean
    of that over a frame has 1/12 of the variance of its change."""
    rows = slice(*drive.bounds[np.argmax(np.diff(drive.bounds))])
    change = np.diff(drive.values[rows], axis=0) @ fit.tapered[fit.lead - 2 : fit.lead + 2].sum(0).T
    share = (
        np.mean(change**2) / 12 / np.average(undriven.block_means(2).mean(1), 0, undriven.weights)
    )
    if share > NOTABLE_HEATING:
        notes.say(
            f"if the drive is as rough between its rows as across them, that adds {share:.0%} to "
            "the white noise; hold it for each frame, or smooth it"
        )
