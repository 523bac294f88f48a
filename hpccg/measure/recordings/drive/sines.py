"""A drive that is a sum of sines: its frequencies, and the response at each of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # scipy.signal loads on first use, which takes half a second.
from scipy import fft

from hpccg.core.arrays import Array, Complex
from hpccg.measure.blocks import divide
from hpccg.measure.recordings.recording import Recording, Rows

_MOST_LINES = 100
# Lines must explain all but this share of the drive's variance, with so many rows for each.
_UNEXPLAINED, _ROWS_PER_LINE = 0.01, 32
# This Kaiser window leaks 10⁻⁷ of the power. A line has more than this share of the strongest,
# and stands this far above the floor that noise and missed frames give.
_TAPER, _FAINTEST, _ABOVE_FLOOR = 9.5, 1e-6, 50
# The window spreads a line over so many points on each side. Missed frames scatter their share.
_LOBE, _IN_LOBES = 6, 0.96
_FITTED_ROWS, _REFINEMENTS = 1 << 14, 3
# Directions in which the drive has less than this share of a line's power count as unpushed.
UNPUSHED = 1e-4


@dataclass(frozen=True)
class Lines:
    """The drive as Σ Re(A exp(iνn)), with n the frames since the start of each track."""

    #: ν times the interval.
    angles: Array
    #: A, of shape (track, line, component).
    amplitudes: Complex


@dataclass(frozen=True)
class LineFit:
    """A series as Σ Re(H A exp(iνn))."""

    #: That sum at every row, of shape (row, alpha).
    effect: Array
    #: Each block's H, of shape (block, line, alpha, beta). It is 0 along unpushed directions.
    gains: Complex
    #: Σ A A† over all steps, of shape (line, beta, beta).
    power: Complex


def find_lines(tracks: Recording) -> Lines | None:
    """Return the drive as sines, or None if it is no sum of a few. Tracks may differ in theirs."""
    assert tracks.drive is not None
    angles, found = np.empty(0), {}
    for track in np.argsort(-tracks.lengths, kind="stable").tolist():
        drive = tracks.drive[slice(*tracks.bounds[track])]
        frames = np.flatnonzero(np.isfinite(drive[:, 0]))
        if len(frames) > _FITTED_ROWS:  # At random, since an even choice would alias.
            frames = np.random.default_rng(0).choice(frames, _FITTED_ROWS, replace=False)
        amplitudes, unexplained = _amplitudes(angles, frames, drive[frames])
        if unexplained > _UNEXPLAINED:
            if (own := _frequencies(drive, frames)) is None:
                return None
            is_new = np.abs(own[:, None] - angles).min(axis=1, initial=np.inf) > 0.05 / len(drive)
            angles = np.append(angles, own[is_new])
            amplitudes, unexplained = _amplitudes(angles, frames, drive[frames])
            if unexplained > _UNEXPLAINED or len(angles) > _MOST_LINES:
                return None
        found[track] = amplitudes
    every = np.zeros((len(found), len(angles), tracks.drive.shape[1]), complex)
    for track, amplitudes in found.items():
        every[track, : len(amplitudes)] = amplitudes
    order = np.argsort(angles)
    return Lines(angles[order], every[:, order]) if len(angles) else None


def _waves(angles: Array, frames: Rows) -> Array:
    phases = np.outer(frames, angles)
    return np.hstack([np.cos(phases), -np.sin(phases), np.ones((len(frames), 1))])


def _solved(design: Array, values: Array) -> Array:
    return np.asarray(np.linalg.lstsq(design.T @ design, design.T @ values, rcond=1e-12)[0])


def _amplitudes(angles: Array, frames: Rows, drive: Array) -> tuple[Complex, float]:
    """Return the lines' amplitudes, and the share of the drive's variance that they leave."""
    drive = drive - drive[0]
    parts = _solved(waves := _waves(angles, frames), drive)
    unexplained = np.mean((drive - waves @ parts) ** 2) / (drive.var(axis=0).mean() or np.inf)
    return parts[: len(angles)] + 1j * parts[len(angles) : -1], float(unexplained)


def _frequencies(drive: Array, frames: Rows) -> Array | None:
    """Return the peaks of one track's spectrum, refined by Gauss–Newton; None if they are faint."""
    window = scipy.signal.windows.kaiser(len(drive), _TAPER)[:, None] * np.isfinite(drive)
    drive = np.nan_to_num(drive)
    centred = drive - np.sum(window * drive, axis=0) / window.sum(axis=0)
    size = fft.next_fast_len(2 * len(drive), real=True)
    power = np.sum(np.abs(fft.rfft(window * centred, size, axis=0)) ** 2, axis=1) + 1e-300
    least = max(_FAINTEST * power.max(), _ABOVE_FLOOR * np.median(power))
    peaks = scipy.signal.find_peaks(power, height=least)[0]
    # A square wave has no end of overtones, but the first ones hold nearly all of its power.
    peaks = peaks[np.argsort(-power[peaks])[: min(_MOST_LINES, len(frames) // _ROWS_PER_LINE)]]
    lobes = np.unique((peaks[:, None] + np.arange(-_LOBE, _LOBE + 1)).clip(0, len(power) - 1))
    if power[lobes].sum() < _IN_LOBES * power.sum() * np.mean(window > 0):
        return None
    below, top, above = np.log([power[peaks - 1], power[peaks], power[peaks + 1]])
    angles = 2 * np.pi / size * (peaks + (below - above) / (2 * (below - 2 * top + above)))
    age = frames[:, None] / len(drive) - 0.5
    for _ in range(_REFINEMENTS):
        # An amplitude whose phase turns with age shows by how much the frequency is off.
        waves = _waves(angles, frames)
        parts = _solved(
            np.hstack([waves[:, :-1], age * waves[:, :-1], waves[:, -1:]]), drive[frames]
        )
        real, imaginary, real_change, imaginary_change = np.split(parts[:-1], 4)
        strength = np.sum(real**2 + imaginary**2, axis=1)
        turn = np.sum(real * imaginary_change - imaginary * real_change, axis=1) / strength
        angles = (angles + turn.clip(-1, 1) / len(drive))[strength > _FAINTEST * strength.max()]
    return np.abs(angles)


def fit_lines(tracks: Recording, lines: Lines, series: Array) -> LineFit:
    """Fit a series of all tracks at once, by least squares. A block may be under a period long."""
    count, size = lines.amplitudes.shape[1:]
    steps = np.add.reduceat(tracks.known, tracks.bounds[:, 0], dtype=float)
    power = np.einsum("p,pla,plb->lab", steps, lines.amplitudes, lines.amplitudes.conj())
    strengths, axes = np.linalg.eigh(power)
    is_pushed = strengths > UNPUSHED * strengths[:, -1:]
    whitening = axes.conj() * (is_pushed / np.sqrt(np.where(is_pushed, strengths, 1)))[:, None]
    amplitudes = np.einsum("pla,lab->plb", lines.amplitudes, whitening)

    def pieces() -> Iterator[tuple[int, slice, Array]]:
        for block, whole in enumerate(tracks.blocks):
            for rows in divide(whole, (whole.stop - whole.start) // _FITTED_ROWS + 1):
                track = tracks.track_of(own := np.arange(rows.start, rows.stop))
                phases = np.exp(1j * np.outer(own - tracks.bounds[track, 0], lines.angles))
                waves = (amplitudes[track] * phases[:, :, None]).reshape(len(own), -1)
                level = np.full((len(own), 1), steps.sum() ** -0.5)
                yield block, rows, np.hstack([waves.real, -waves.imag, level])

    width, blocks = 2 * count * size + 1, len(tracks.blocks)
    gram, overlap = np.zeros((width, width)), np.zeros((width, size))
    for _, rows, design in pieces():
        gram += design.T @ (design * tracks.known[rows, None])
        overlap += design.T @ series[rows]
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
    parts, effect = inverse @ overlap, np.empty_like(series)
    left = np.zeros((blocks, width, size))
    for block, rows, design in pieces():
        # The level is a drift, which is judged later.
        effect[rows] = design[:, :-1] @ parts[:-1]
        left[block] += design.T @ ((series[rows] - design @ parts) * tracks.known[rows, None])
    each = parts + inverse @ left * (steps.sum() / tracks.weights)[:, None, None]
    real, imaginary = np.split(each[:, :-1].reshape(blocks, 2 * count, size, size), 2, axis=1)
    gains = np.einsum("klca,lbc->klab", real + 1j * imaginary, whitening)
    return LineFit(effect, gains, power)
