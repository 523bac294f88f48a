"""The response to a recorded drive, white or coloured, and the motion that would remain without it.

The drive f is whitened by its autoregression, e = A ∗ f. Then V = h ∗ f + V₀ gives
h = <V eᵀ> <e eᵀ>⁻¹ ∗ A, which is the cross-spectrum divided by the drive's own spectrum. Repeating
this on the residual V₀ makes it a least-squares fit, so the drive's own fluctuations add no error,
and V₀ has the correlation of the undriven system as long as the response is linear.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.blocks import Block, Blocks, stack
from hpccg.measure.correlation import LaggedProducts, cross_spectra
from hpccg.measure.recordings.recording import BlockRows, Recording, filtered, weights
from hpccg.measure.recordings.timing import EARLY, drive_phase

_MAX_ORDER = 32
_MAX_PASSES = 10


@dataclass(frozen=True)
class _Whitener:
    taps: Array
    precision: Array
    """The inverse covariance of the whitened drive."""


@dataclass(frozen=True)
class Echoes:
    """The least-squares fit of the drive's effect."""

    #: The recording without that effect.
    recording: Recording
    #: Each block's h, of shape (block, lag, answer, beta), from lag −`recording.lead` on.
    blocks: Array
    #: The share of h that is taken out of the samples, at each of those lags.
    taper: Array
    #: The filter that whitens the drive.
    whitening: Array


def fit_echoes(
    recording: Recording, groups: BlockRows, memory: int, early: int, notes: Notes
) -> Echoes:
    """Fit h from `early` rows before the drive to `memory` rows after it, and fading beyond."""
    pieces = [rows for group in groups for rows in group]
    fade = _fade(memory // 4)
    taper = np.concatenate([fade, np.ones(early + memory - len(fade)), fade[::-1]])[:, None, None]
    recording = replace(recording, lead=early + len(fade))
    whitener = _whitener(recording, pieces, min(_MAX_ORDER, memory))
    order = len(whitener.taps) - 1
    notes.say(f"the drive is coloured, of order {order}" if order else "the drive is white")
    size = recording.velocity.shape[1]
    echo, changes = np.zeros(1), list[float]()
    while not _has_converged(changes):
        earlier, echo = echo, taper * (echo + _echo(recording, pieces, whitener, memory))
        changes.append(float(np.linalg.norm((echo - earlier)[:, :size])))
        recording = replace(recording, echo=echo)
    blocks = np.array([echo + _echo(recording, group, whitener, memory) for group in groups])
    return Echoes(recording, blocks, taper, whitener.taps)


def measure_drive(
    recording: Recording, groups: BlockRows, memory: int, lags: int, notes: Notes
) -> tuple[Recording, Blocks]:
    """Return the recording without the drive's effect over `memory` rows, and χ at `lags`."""
    fit = fit_echoes(recording, groups, memory, EARLY, notes)
    recording, echoes = fit.recording, fit.blocks[:, fit.recording.lead - EARLY :]
    size, weight = recording.velocity.shape[1], weights(groups)
    # A force f over one interval is a kick of f Δ/m.
    response = echoes[:, :, :size] * recording.mass / recording.interval
    phase = drive_phase(response, weight, recording, notes)
    # Lag k is the mean of χ over one interval that ends at k + phase. A lag that holds the jump
    # of χ is left out, since its value depends on the integrator.
    first = math.ceil(1 + recording.blur / 2 - phase)
    after = slice(EARLY + first, EARLY + lags)
    blocks: list[Block] = [{"response": (CURVE, curve[after])} for curve in response]
    if recording.force is not None:
        for block, own in zip(blocks, echoes, strict=True):
            block["response_slope"] = CURVE, own[after, size:] / recording.interval
    time = (np.arange(first, lags) - 0.5 + phase) * recording.interval
    # A blurred V averages once more; one wider box has the same second moment.
    window = recording.interval * np.hypot(1, recording.blur)
    return recording, stack(blocks, list(weight), time, {"window": window})


def _fade(length: int) -> Array:
    """Return a smooth rise from 0 to 1. Any sharp end, of h or of the rows that it is fitted to,
    would turn the noise of h into white noise on V₀."""
    return np.sin(np.linspace(0, np.pi / 2, length + 2)[1:-1]) ** 2


def _has_converged(changes: list[float]) -> bool:
    """The passes converge geometrically, so the last two tell the size of the next."""
    if len(changes) < 2:
        return False
    return len(changes) == _MAX_PASSES or changes[-1] ** 2 <= 1e-3 * changes[-2] * changes[0]


def whitening(recording: Recording, pieces: list[slice], memory: int) -> Array:
    """Return the filter that leaves what is new in each row of the drive, over its spread."""
    return _whitener(recording, pieces, min(_MAX_ORDER, memory)).taps


def _whitener(recording: Recording, pieces: list[slice], highest: int) -> _Whitener:
    """Fit the drive's autoregression (Yule–Walker), with the order chosen by BIC."""
    products = LaggedProducts(highest + 1)
    for rows in pieces:
        products.add(recording.centred("drive", rows))
    samples = products.pairs[0]
    # Dividing every lag by the same count keeps the Toeplitz matrix positive.
    covariance = products.mean() * (products.pairs / samples)[:, None, None]
    scale = np.sqrt(np.diag(covariance[0]))
    if not scale.all() or np.linalg.eigvalsh(covariance[0] / np.outer(scale, scale))[0] < 1e-8:
        raise InputError(
            "the drive leaves a direction unpushed, so the response to it is unknown; drive every "
            "component independently, or analyse only those that are driven"
        )
    covariance = covariance / np.outer(scale, scale)
    fits = [_autoregression(covariance, order) for order in range(highest + 1)]
    taps, residual = min(
        fits,
        key=lambda fit: samples * np.linalg.slogdet(fit[1])[1] + fit[0].size * np.log(samples),
    )
    return _Whitener(taps / scale, np.asarray(np.linalg.inv(residual), float))


def _autoregression(covariance: Array, order: int) -> tuple[Array, Array]:
    """Return the taps (I, −A₁, ..., −A_p) and the covariance of what they leave."""
    size = covariance.shape[1]
    if not order:
        return np.eye(size)[None], covariance[0]
    toeplitz = np.block(
        [
            [covariance[j - i] if j >= i else covariance[i - j].T for j in range(order)]
            for i in range(order)
        ]
    )
    right = np.hstack(list(covariance[1 : order + 1]))
    gains = np.linalg.solve(toeplitz, right.T).T
    taps = np.concatenate([np.eye(size)[None], -gains.reshape(size, order, size).swapaxes(0, 1)])
    return taps, covariance[0] - gains @ right.T


def _echo(recording: Recording, pieces: list[slice], whitener: _Whitener, memory: int) -> Array:
    """Return h of what the samples still hold of the drive, at the lags −lead to `memory`."""
    order = len(whitener.taps) - 1
    early = recording.lead + order
    fade, sums, count = _fade(memory // 4), np.zeros(1), 0.0
    for rows in pieces:
        piece = recording.samples(rows)
        answers = np.hstack([piece.velocity] + ([] if piece.force is None else [piece.force]))
        weight = np.concatenate([fade, np.ones(len(answers) - 2 * len(fade)), fade[::-1]])
        white = filtered(whitener.taps, recording.drive_around(rows, memory - 1 + order, early))
        size = fft.next_fast_len(len(white), real=True)
        spectra = cross_spectra(white, answers * weight[:, None], size)
        sums = sums + fft.irfft(spectra, size)[..., : early + memory].swapaxes(0, 1)
        count += weight.sum() if recording.known is None else weight @ recording.known[rows]
    cross = np.moveaxis(sums, -1, 0)[::-1] / count @ whitener.precision
    return np.asarray(
        sum(cross[order - j : len(cross) - j] @ tap for j, tap in enumerate(whitener.taps))
    )
