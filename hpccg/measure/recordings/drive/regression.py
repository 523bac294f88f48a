"""The impulse response to a random drive, white or coloured, by least squares.

The drive f is whitened by its autoregression, e = A ∗ f. Then y = h ∗ f + y₀ gives
h = <y eᵀ> <e eᵀ>⁻¹ ∗ A, which is the cross-spectrum divided by the drive's own spectrum. Repeating
this on the residual y₀ makes it a least-squares fit, so the drive's own fluctuations add no error,
and y₀ has the correlation of the undriven system as long as the response is linear.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.measure.correlation import LaggedProducts, cross_spectra, pieces_of
from hpccg.measure.recordings.recording import BlockRows, Mask, Rows

_MAX_ORDER = 32
_MAX_PASSES = 10


@dataclass(frozen=True)
class RandomDrive:
    """A drive with no mean and no gap, of shape (row, beta), on the tracks of these `bounds`."""

    values: Array
    bounds: Rows

    def around(self, rows: slice, before: int, after: int) -> Array:
        """Return the drive on these rows and on more at each end; 0 outside their track."""
        first, last = self.bounds[np.searchsorted(self.bounds[:, 1], rows.start, side="right")]
        start, stop = max(first, rows.start - before), min(last, rows.stop + after)
        padding = (start - rows.start + before, rows.stop + after - stop)
        return np.pad(self.values[start:stop], (padding, (0, 0)))


@dataclass(frozen=True)
class Whitener:
    """The filter A, of shape (tap, beta, beta), and the inverse covariance of what it leaves."""

    taps: Array
    precision: Array


@dataclass(frozen=True)
class ImpulseResponse:
    """h from the lag −`lead` on."""

    lead: int
    whitener: Whitener
    #: The share of h that is taken out of the series, at each lag.
    taper: Array
    #: h times that share, of shape (lag, series, beta).
    tapered: Array
    #: Each block's h, of shape (block, lag, series, beta).
    blocks: Array

    def on(self, drive: RandomDrive, rows: slice) -> Array:
        """Return h ∗ f on some rows of one track."""
        before = len(self.tapered) - 1 - self.lead
        return filtered(self.tapered, drive.around(rows, before, self.lead))

    def effect(self, drive: RandomDrive) -> Array:
        """Return h ∗ f on all rows."""
        effect = np.zeros((len(drive.values), self.tapered.shape[1]), order="F")
        for start, stop in drive.bounds.tolist():
            for rows in pieces_of(slice(start, stop), len(self.tapered)):
                effect[rows] = self.on(drive, rows)
        return effect


def fit_impulse_response(
    series: Array, known: Mask, drive: RandomDrive, groups: BlockRows, memory: int, early: int
) -> ImpulseResponse:
    """Fit h from `early` rows before the drive to `memory` rows after it, and fading beyond.

    The `series`, of shape (row, series), have no mean, and count where they are `known`.
    """
    pieces = [rows for group in groups for rows in group]
    fade, size = _fade(memory // 4), drive.values.shape[1]
    taper = np.concatenate([fade, np.ones(early + memory - len(fade)), fade[::-1]])[:, None, None]
    start = np.zeros((len(taper), series.shape[1], size))
    fit = ImpulseResponse(early + len(fade), whitener(drive, pieces, memory), taper, start, start)

    def improved(pieces: list[slice]) -> Array:
        return fit.tapered + _remaining(fit, series, known, drive, pieces)

    changes = list[float]()
    while not _has_converged(changes):
        tapered = taper * improved(pieces)
        changes.append(float(np.linalg.norm((tapered - fit.tapered)[:, :size])))
        fit = replace(fit, tapered=tapered)
    return replace(fit, blocks=np.array([improved(group) for group in groups]))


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


def _fade(length: int) -> Array:
    """Return a smooth rise from 0 to 1. Any sharp end, of h or of the rows that it is fitted to,
    would turn the noise of h into white noise on y₀."""
    return np.sin(np.linspace(0, np.pi / 2, length + 2)[1:-1]) ** 2


def _has_converged(changes: list[float]) -> bool:
    """The passes converge geometrically, so the last two tell the size of the next."""
    if len(changes) < 2:
        return False
    return len(changes) == _MAX_PASSES or changes[-1] ** 2 <= 1e-3 * changes[-2] * changes[0]


def whitener(drive: RandomDrive, pieces: list[slice], memory: int) -> Whitener:
    """Fit the drive's autoregression (Yule–Walker), with the order chosen by BIC."""
    highest = min(_MAX_ORDER, memory)
    products = LaggedProducts(highest + 1, *(drive.values[rows] for rows in pieces))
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
    return Whitener(taps / scale, np.asarray(np.linalg.inv(residual), float))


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


def _remaining(
    fit: ImpulseResponse, series: Array, known: Mask, drive: RandomDrive, pieces: list[slice]
) -> Array:
    """Return the h of what the fit has left of the drive in some pieces of the series."""
    taps, order = fit.whitener.taps, len(fit.whitener.taps) - 1
    early, memory = fit.lead + order, len(fit.taper) - fit.lead
    fade, sums, count = _fade(int(np.sum(fit.taper < 1)) // 2), np.zeros(1), 0.0
    for rows in pieces:
        weight = np.concatenate([fade, np.ones(len(known[rows]) - 2 * len(fade)), fade[::-1]])
        weight *= known[rows]
        residual = (series[rows] - fit.on(drive, rows)) * weight[:, None]
        white = filtered(taps, drive.around(rows, memory - 1 + order, early))
        size = fft.next_fast_len(len(white), real=True)
        spectra = cross_spectra(white, residual, size)
        sums = sums + fft.irfft(spectra, size)[..., : early + memory].swapaxes(0, 1)
        count += weight.sum()
    cross = np.moveaxis(sums, -1, 0)[::-1] / count @ fit.whitener.precision
    return np.asarray(sum(cross[order - j : len(cross) - j] @ tap for j, tap in enumerate(taps)))
