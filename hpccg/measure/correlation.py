"""Time correlation tensors C_αβ(t) = <A_α(t) B_β(0)>, summed piece by piece with FFTs."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from hpccg.core.arrays import CURVE, Array
from hpccg.measure.blocks import Block, divide
from hpccg.models.base import Trajectory


def piece_length(lags: int) -> int:
    """Return how many samples are transformed at once: many lags, yet within the cache."""
    return max(16 * lags, 1 << 14)


def pieces_of(rows: slice, lags: int) -> list[slice]:
    """Return rows in the fewest pieces that can be transformed at once."""
    return divide(rows, -((rows.start - rows.stop) // piece_length(lags)))


def by_component(series: Array) -> Array:
    """Return the samples of all times and tracers as one row for each component."""
    return np.ascontiguousarray(np.moveaxis(series, -1, 0)).reshape(series.shape[-1], -1)


def cross_spectra(later: Array, earlier: Array | None, size: int) -> Array:
    """Return the transform of Σ later(t + lag) · earlier(t)ᵀ, shape (later, earlier, frequency).

    The series of several tracers are summed over.
    """
    if later.ndim == 3:
        left = fft.rfft(later.swapaxes(1, 2), size, axis=0)
        right = left if earlier is None else fft.rfft(earlier.swapaxes(1, 2), size, axis=0)
        return np.moveaxis(left @ right.conj().swapaxes(1, 2), 0, -1)
    left = fft.rfft(later.T, size)
    right = left if earlier is None else fft.rfft(earlier.T, size)
    return np.asarray(left[:, None] * right.conj())


class LaggedProducts:
    """The running mean of later(t + lag) · earlier(t)ᵀ, in memory that does not grow.

    Pairs never span two pieces, and each lag is divided by its own number of pairs, so the
    mean has no bias from the ends or from wrap-around.
    """

    def __init__(self, lags: int, *series: Array) -> None:
        self.lags = lags
        self.pairs = np.zeros(lags)
        self._spectra: dict[int, np.ndarray] = {}
        for one in series:
            self.add(one)

    def add(self, later: Array, earlier: Array | None = None) -> None:
        """Add two simultaneous series of shape (time, [tracer,] component), or one with itself."""
        tracers = later.shape[1] if later.ndim == 3 else 1
        for piece in pieces_of(slice(0, len(later)), self.lags):
            length = piece.stop - piece.start
            size = fft.next_fast_len(length + self.lags - 1, real=True)
            spectra = cross_spectra(later[piece], None if earlier is None else earlier[piece], size)
            spectra += self._spectra.get(size, 0)
            self._spectra[size] = spectra
            self.pairs += tracers * (length - np.arange(self.lags)).clip(min=0)

    def mean(self) -> Array:
        """Return the mean, of shape (time, later, earlier); NaN at lags that had no pair."""
        sums = sum(fft.irfft(s, size)[..., : self.lags] for size, s in self._spectra.items())
        means = sums / np.where(self.pairs > 0, self.pairs, np.nan)
        return np.ascontiguousarray(np.moveaxis(means, -1, 0))


def correlation_block(pieces: Iterable[Trajectory], lags: int) -> Block:
    """Return C^V and, as far as the pieces have forces and hidden variables, C^FV, C^F and the
    correlations with the whole state z = (V, hidden). No mean is subtracted."""
    products = LaggedProducts(lags)
    samples, first, fourth = 0, np.zeros(1), np.zeros(1)
    for piece in pieces:
        series = (piece.velocity, piece.hidden, piece.force)
        products.add(np.vstack([part.T for part in series if part is not None]).T)
        components = by_component(piece.velocity)
        samples += components.shape[1]
        first = first + components.sum(axis=1)
        fourth = fourth + np.square(np.square(components)).sum(axis=1)
    hidden = 0 if piece.hidden is None else piece.hidden.shape[-1]
    return named_products(products.mean(), len(first), hidden) | {
        "mean_velocity": (("alpha",), first / samples),
        "velocity_fourth_moment": (("alpha",), fourth / samples),
    }


def named_products(products: Array, dimension: int, hidden: int) -> Block:
    """Name the parts of <z(t) z(0)ᵀ> for z = (V, hidden, force), of shape (…, time, z, z)."""
    size = dimension + hidden
    velocity, state, force = slice(dimension), slice(size), slice(size, None)
    block: Block = {"velocity_correlation": (CURVE, products[..., velocity, velocity])}
    if has_force := products.shape[-1] > size:
        block["force_velocity_correlation"] = (CURVE, products[..., force, velocity])
        block["force_correlation"] = (CURVE, products[..., force, force])
    if hidden:
        with_state = ("time", "alpha", "state")
        block["state_correlation"] = (with_state, products[..., velocity, state])
        block["state_covariance"] = (("state", "state2"), products[..., 0, state, state])
        if has_force:
            block["state_force_correlation"] = (with_state, products[..., force, state])
    return block
