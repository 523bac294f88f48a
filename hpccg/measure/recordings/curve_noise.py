"""The noise of a curve that was already averaged, told from the curve itself.

Once the signal has decayed, the curve is its own noise. That noise is stationary, and its spectrum
follows from the signal's spectrum S: it goes as S² for an average over time origins (Bartlett's
formula), as S for an average over particles from one origin or for a response, and is flat for
rounding. So three numbers describe it, and even a short tail holds enough frequencies to fit them.

Blocks that scatter by such noise around the curve then take the same path as measured ones. The
noise of an average over origins is even in time, but the tail cannot show that. So it is taken as
even only for a mean square displacement, whose second differences would else be all noise.
"""

import numpy as np
import scipy  # scipy.signal loads on first use, which takes half a second.
from scipy import fft, optimize
from scipy.ndimage import uniform_filter1d

from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error

BLOCKS = 32

_FEWEST_LAGS, _MOST_DIGITS = 16, 9
# The signal has ended where the curve stays within this many times its later scatter.
_SIGNAL = 4.0
# The tail reaches to this many times the signal's end: much later, fewer origins add other noise.
_TAIL_REACH, _FEWEST_TAIL_LAGS = 8, 512
# This Kaiser window leaks 10⁻¹² of the power, so what is left of the signal stays in its own bins.
_TAPER = 14.0
# The spectrum S is known where it exceeds its own noise by this factor.
_KNOWN = 5.0
# Periodograms are taken to follow Lomax's law of this order, whose heavy tail forgives those bins.
_FORGIVENESS = 4.0
# A kind of noise must raise the log-likelihood by this much, as by Akaike's criterion.
_PART_PRICE = 1.0
# Below this share of its peak S is weak. So many differences of the tail make S² flat there.
_WEAK, _DIFFERENCES = 0.03, 4


def noisy_blocks(curves: Array, is_even: bool = False) -> Array:
    """Return blocks whose mean is that of a few curves, and whose scatter gives its error.

    `curves` has the shape (curve, time, alpha, beta). If they differ by more than the noise
    of their mean suggests, the blocks do too.
    """
    mean, error = mean_and_error(curves)
    length, size = mean.shape[:2]
    # A tail of zeros was rounded or cut off, and shows no noise.
    lags = max(int(np.flatnonzero(mean.any(axis=(1, 2)))[-1]) + 1, min(length, _FEWEST_LAGS))
    rounding, whole, mean = _last_digit(curves) ** 2 / 12, mean, mean[:lags]
    scale = np.sqrt(np.abs(np.outer(np.diag(mean[0]), np.diag(mean[0]))))
    end = _signal_end(np.einsum("taa->ta", mean / scale))
    tail = slice(min(end, lags // 2), max(_TAIL_REACH * end, _FEWEST_TAIL_LAGS))
    grid = 2 * fft.next_fast_len(2 * length, real=True)
    window = scipy.signal.windows.tukey(2 * min(2 * end, lags) - 1, 0.5)[min(2 * end, lags) - 1 :]
    window[0] = 0.5
    windowed = np.einsum("t,taa->at", window, (mean / scale)[: len(window)])
    spectra = np.abs(2 * fft.rfft(windowed, grid).real)
    rng = np.random.default_rng(0)
    deviations = np.empty((BLOCKS, length, size, size))
    for a, b in np.ndindex(size, size):
        spectrum = np.sqrt(spectra[a] * spectra[b])
        noise = _noise_spectrum(mean[tail, a, b], spectrum, window, 3 * end < lags)
        white = fft.rfft(rng.standard_normal((BLOCKS, grid)))
        white = np.sqrt(2) * white.real if is_even else white
        level = np.sqrt(BLOCKS * np.fmax(noise, rounding))
        deviations[..., a, b] = fft.irfft(white * level, grid)[:, :length]
    deviations -= deviations.mean(axis=0)
    if len(curves) > 1:
        own = np.mean(mean_and_error(deviations)[1] ** 2, axis=0)
        deviations *= np.sqrt(np.fmax(np.mean(error**2, axis=0) / np.where(own, own, np.inf), 1))
    return np.asarray(whole + deviations)


def _last_digit(values: Array) -> float:
    """Return the power of ten of which all values are multiples, or 0 if they are not rounded."""
    for power in np.floor(np.log10(np.abs(values).max())) - np.arange(1, _MOST_DIGITS):
        if np.allclose(counts := values / 10**power, np.round(counts), rtol=0, atol=1e-4):
            return float(10**power)
    return 0.0


def _signal_end(diagonal: Array) -> int:
    sizes = np.abs(diagonal).max(axis=1)
    scatter = np.sqrt(np.mean(diagonal[len(sizes) // 2 :] ** 2))
    above = np.flatnonzero(sizes > _SIGNAL * scatter)
    # Late lags may be noisier still, so the signal ends at the first long gap.
    before_gap = above[np.append(above[1:], 3 * len(sizes)) > 2 * above + 8]
    return max(int(before_gap[0]) + 1, 4) if len(before_gap) else len(sizes)


def _noise_spectrum(tail: Array, spectrum: Array, window: Array, has_ended: bool) -> Array:
    """Return the spectrum of the noise in the tail of a curve whose own spectrum is S."""
    grid = 2 * (len(spectrum) - 1)
    power = _periodogram(tail, grid)[0]
    if not power.all():
        return np.zeros(len(spectrum))
    # By its logarithm, since it may fall steeply.
    smoothed = uniform_filter1d(np.log(power), 8 * grid // len(tail), mode="mirror")
    smoothed = np.exp(smoothed + np.euler_gamma)
    clear = np.flatnonzero(spectrum**2 > _KNOWN**2 * 2 * (window @ window) * smoothed)
    known = np.arange(len(spectrum)) <= (clear[-1] if len(clear) else -1)
    parts = np.array([spectrum**2, spectrum, np.ones(len(spectrum))])
    # A signal that has not ended looks just like noise that goes as S², except where S is weak.
    order = 0 if has_ended else min(_DIFFERENCES, len(tail) // 4)
    gain = (2 * np.sin(np.linspace(0, np.pi / 2, len(spectrum)))) ** (2 * order)
    power, overlap = _periodogram(np.diff(tail, order), grid)
    expected = np.abs(fft.rfft(fft.irfft(parts * gain, grid) * overlap, grid).real)
    expected += np.finfo(float).eps * expected.max(axis=1, keepdims=True)
    weak = has_ended | (spectrum < max(_WEAK * spectrum.max(), np.median(spectrum)))
    used = np.flatnonzero(known & weak & (power > 0))[:: max(2 * grid // len(tail), 1)]
    known &= len(used) > 0
    if len(used):
        parts *= _strengths(power[used], expected[:, used])[:, None]
    noise = np.where(known, parts.sum(axis=0), smoothed)
    # A noisy S can mislead the fit. The noise cannot be far above all that the tail holds.
    freedom = len(tail) * noise.mean() ** 2 / np.mean(noise**2)
    most = np.mean(tail**2) * (1 + np.sqrt(2 / freedom))
    return np.asarray(noise * min(1.0, most / noise.mean()))


def _periodogram(series: Array, grid: int) -> tuple[Array, Array]:
    """Return the tapered periodogram, and the factor by which the taper scales each lag."""
    taper = scipy.signal.windows.kaiser(len(series), _TAPER)
    taper /= np.linalg.norm(taper)
    overlap = fft.irfft(np.abs(fft.rfft(taper, grid)) ** 2, grid)
    return np.abs(fft.rfft(taper * series, grid)) ** 2, overlap


def _strengths(power: Array, expected: Array) -> Array:
    """Return the likeliest multiple of each row of `expected` in the periodogram."""
    start = np.quantile(power / expected, 0.3, axis=1)

    def cost(logarithms: Array, shapes: Array) -> tuple[float, Array]:
        parts = np.exp(logarithms)[:, None] * shapes
        level = parts.sum(axis=0)
        excess = 1 / (level * _FORGIVENESS)
        slope = (1 - (_FORGIVENESS + 1) * excess / (1 + excess)) / level
        return np.sum(np.log(level) + (_FORGIVENESS + 1) * np.log1p(excess)), parts @ slope

    fits = []
    for present in np.array([[0, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]]):
        shapes = (present * start)[:, None] * expected / power
        found = optimize.minimize(cost, np.zeros(3), (shapes,), jac=True, bounds=[(-60, 10)] * 3)
        fits.append((found.fun + _PART_PRICE * present.sum(), present * start * np.exp(found.x)))
    # Lomax's law, fitted to a true periodogram, finds a level this much too low.
    return np.asarray(min(fits, key=lambda fit: fit[0])[1] * (1 + 1 / _FORGIVENESS))
