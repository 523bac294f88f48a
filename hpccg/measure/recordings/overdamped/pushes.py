"""The response of overdamped beads to a recorded drive, and their steps without its effect."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import MAX_BLOCKS, Blocks
from hpccg.measure.correlation import pieces_of
from hpccg.measure.recordings.drive import Echoes, fit_echoes
from hpccg.measure.recordings.overdamped.impulse import EARLY, find_onset, impulse_blocks
from hpccg.measure.recordings.overdamped.missed_drive import filled_drive
from hpccg.measure.recordings.overdamped.mobility import completed, corrected, mobility_blocks
from hpccg.measure.recordings.overdamped.sines import Lines, find_lines, fit_lines
from hpccg.measure.recordings.recording import Recording, filtered, pooled, weights
from hpccg.measure.recordings.tracks import Tracks, bridged_correlation
from hpccg.measure.recordings.trajectories import report_heating

# A track's first rows still answer the drive before it, which is unknown. At most one in so many
# is given up to that, and the response needs this many lags to be timed.
_ROWS_PER_SKIPPED, _FEWEST_LAGS = 4, 12
_FEWEST_BLOCKS = 8
_NOTABLE_HEAT = 0.01
# A drive is swept if its mean squared frequency differs by this factor between some stretches.
_SWEPT, _STRETCHES, _SHORTEST_STRETCH = 6.0, 4, 200
# A fit of the drive's effect that leaves this many times the steps' variance has failed.
_DIVERGED = 1.2
# A drive is smooth if its power falls by more than this over an octave: that of a random walk
# falls by 4. Its response is then kept where it has this many times its least power.
_SMOOTH, _ABOVE_FLOOR = 6.0, 100.0
# Frequencies are pooled into bands of this relative width, and so many bands make a response.
_BAND, _FEWEST_BANDS = 0.1, 4


@dataclass(frozen=True)
class DriveEffect:
    """What a drive shows, and what it leaves."""

    #: The steps less the drive's effect.
    tracks: Tracks
    response: Blocks
    #: The share of the beads' own motion that the fit of the effect leaves.
    kept: float = 1.0
    #: A sample of the effect that the drive of the missed frames leaves in the steps.
    leftover: Array | None = None

    def undriven(self, blocks: Blocks, tracks: Tracks) -> Blocks:
        """Return the correlation of these tracks as it would be with no drive."""
        correlation = blocks["velocity_correlation"]
        if self.leftover is not None:
            leftover = replace(tracks, velocity=self.leftover * tracks.known[:, None])
            own = bridged_correlation(leftover, blocks.sizes["time"])["velocity_correlation"]
            correlation = correlation - own
        fourth = blocks["velocity_fourth_moment"] / self.kept**2
        return blocks.assign(
            velocity_correlation=correlation / self.kept, velocity_fourth_moment=fourth
        )


def measure_pushes(
    tracks: Tracks, lags: int, most: int, exposure: float | None, symmetry: Symmetry, notes: Notes
) -> DriveEffect:
    """Return the response up to `lags`. The drive's effect is followed for `most`, if longer."""
    shutter = None if exposure is None else exposure / tracks.interval
    if (lines := find_lines(tracks)) is not None:
        pushed = _by_sines(tracks, lines, shutter, symmetry, notes)
    else:
        pushed = _by_noise(tracks, max(lags, _FEWEST_LAGS), most, shutter, notes)
    hot, cold = (
        np.einsum("ta,ta->a", one.velocity, one.velocity) / one.known.sum()
        for one in (tracks, pushed.tracks)
    )
    if not np.all(cold < _DIVERGED * hot):
        raise InputError(
            "the drive is neither noise nor a sum of steady sines, and its effect cannot be "
            "fitted; use one of those, or give the response as a table with --response"
        )
    report_heating(float(np.max(hot / cold - 1)), "the mean squared step", notes)
    return pushed


def _by_sines(
    tracks: Tracks, lines: Lines, shutter: float | None, symmetry: Symmetry, notes: Notes
) -> DriveEffect:
    frequency = lines.angles / tracks.interval
    notes.say(
        f"the drive is a sum of {len(frequency)} sine(s), at angular frequencies from "
        f"{frequency[0]:.4g} to {frequency[-1]:.4g}"
    )
    fit = fit_lines(tracks, lines)
    gains = completed(fit.gains, fit.power, symmetry, notes)
    mobility = corrected(lines.angles, gains, tracks.weights, shutter, notes)
    return DriveEffect(fit.tracks, mobility_blocks(frequency, mobility, tracks.weights))


def _by_noise(
    tracks: Tracks, lags: int, most: int, shutter: float | None, notes: Notes
) -> DriveEffect:
    typical = int(np.quantile(tracks.lengths, 0.5, weights=tracks.lengths, method="inverted_cdf"))
    memory = max(_FEWEST_LAGS, min(max(lags, most), typical // _ROWS_PER_SKIPPED))
    bounds = tracks.bounds[tracks.lengths > 2 * memory]
    lengths = bounds[:, 1] - bounds[:, 0] - memory
    if lengths.sum() < 2 * _FEWEST_BLOCKS * memory:
        raise InputError(
            f"the tracks are too short for a response over {memory:,} frames; record "
            f"{(2 * _FEWEST_BLOCKS + 1) * memory:,} frames in tracks of over {2 * memory:,}"
            + (", or lower --max-lag" if memory > _FEWEST_LAGS else "")
        )
    shortest = max(int(lengths.sum()) // MAX_BLOCKS, 2 * memory)
    groups = pooled(bounds[:, 0] + memory, lengths, shortest, MAX_BLOCKS)
    groups = [own for own in groups if any(tracks.known[rows].any() for rows in own)]
    drive, error = filled_drive(tracks)
    recording = replace(tracks.as_recording(), bounds=bounds, drive=drive, known=tracks.known)
    _check_steady(drive, tracks, notes)
    fit = fit_echoes(recording, groups, memory, EARLY, notes)
    known = np.zeros_like(tracks.known)
    for start, stop in bounds.tolist():
        known[start + memory : stop] = tracks.known[start + memory : stop]
    undriven = replace(tracks, known=known, drive=None).less(_effect(fit.recording))
    leftover = None if error is None else _effect(replace(fit.recording, drive=error))
    fitted = drive.shape[1] * np.sum(fit.taper * (2 - fit.taper))
    response = _response(fit, weights(groups), min(lags, memory), shutter, notes)
    return DriveEffect(undriven, response, 1 - fitted / known.sum(), leftover)


def _check_steady(drive: Array, tracks: Tracks, notes: Notes) -> None:
    """Warn of a sweep: no one filter whitens it, and the fit then stops short of its goal."""
    rows = slice(*tracks.bounds[np.argmax(tracks.lengths)])
    parts = np.array_split(drive[rows], _STRETCHES)
    if len(parts[-1]) < _SHORTEST_STRETCH:
        return
    with np.errstate(all="ignore"):
        bends = [np.var(np.diff(part, 2, axis=0)) / np.var(np.diff(part, axis=0)) for part in parts]
    if np.fmax.reduce(bends) > _SWEPT * np.fmin.reduce(bends):
        notes.warn(
            "the drive's frequency changes along a track, which biases the response; give each "
            "frequency as a track of its own, or apply them all at once"
        )


def _effect(recording: Recording) -> Array:
    """Return the steps that the drive causes."""
    assert recording.echo is not None
    effect, taps = np.zeros_like(recording.velocity), len(recording.echo)
    for start, stop in recording.bounds.tolist():
        for rows in pieces_of(slice(start, stop), taps):
            drive = recording.drive_around(rows, taps - 1 - recording.lead, recording.lead)
            effect[rows] = filtered(recording.echo, drive)
    return effect


def _response(fit: Echoes, weight: Array, lags: int, shutter: float | None, notes: Notes) -> Blocks:
    """Return the response against time; or against frequency, if the drive has no sharp edges."""
    interval, lead = fit.recording.interval, fit.recording.lead
    echoes = fit.blocks[:, lead - EARLY : lead + lags]
    size = fit.blocks.shape[1]
    power = 1 / np.sum(np.abs(fft.rfft(fit.whitening, size, axis=0)) ** 2, axis=(1, 2))
    angles = 2 * np.pi * fft.rfftfreq(size)
    is_driven = (power > _ABOVE_FLOOR * power.min()) & (angles > 0) & (angles <= 1)
    bands = np.log(angles[is_driven]) // _BAND
    has_bands = len(np.unique(bands)) >= _FEWEST_BANDS
    # A drive that is held for several frames has little power between its overtones, but has edges.
    drive = fit.recording.drive
    has_bands &= drive is not None and np.mean(drive[1:] == drive[:-1]) < 0.5
    if not has_bands or np.all(power[: len(power[::2])] < _SMOOTH * power[::2]):
        onset = find_onset(echoes, weight)
        if onset.is_clear or not has_bands:
            if not (is_white := len(fit.whitening) == 1) and not onset.is_sharp:
                _report_unrecorded(fit, notes)
            return impulse_blocks(echoes, weight, onset, is_white, interval, shutter, notes)
    spectra = fft.rfft(np.roll(fit.blocks * fit.taper, -lead, axis=1), axis=1)[:, is_driven]
    angles, gains = _pooled(angles[is_driven], spectra, bands)
    notes.say(
        "the drive is too smooth to show an impulse, so the response is taken at angular "
        f"frequencies from {angles[0] / interval:.4g} to {angles[-1] / interval:.4g}"
    )
    mobility = corrected(angles, gains, weight, shutter, notes)
    return mobility_blocks(angles / interval, mobility, weight)


def _report_unrecorded(fit: Echoes, notes: Notes) -> None:
    """A drive that wanders like a random walk departs from the line between its rows, and the mean
    of that over a frame has 1/12 of the variance of its change."""
    recording, rows = fit.recording, slice(*fit.recording.bounds[np.argmax(fit.recording.lengths)])
    assert recording.echo is not None
    instant = recording.echo[recording.lead - 2 : recording.lead + 2].sum(axis=0)
    change = np.diff(recording.centred("drive", rows), axis=0) @ instant.T
    share = np.mean(change**2) / 12 / np.mean(recording.samples(rows).velocity ** 2)
    if share > _NOTABLE_HEAT:
        notes.say(
            f"if the drive is as rough between its rows as across them, that adds {share:.0%} to "
            "the white noise; hold it for each frame, or smooth it"
        )


def _pooled(angles: Array, gains: Complex, bands: Array) -> tuple[Array, Array]:
    _, starts, counts = np.unique(bands, return_index=True, return_counts=True)
    sums = np.add.reduceat(gains, starts, axis=1)
    return np.add.reduceat(angles, starts) / counts, sums / counts[:, None, None]
