"""Curves made ready for a fit: in units of order one, thinned out and weighted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry

MAX_DIMENSION = 12
# No fit is asked to follow X, X' or X'' more closely than this share of its largest value.
RESOLUTION = (3e-4, 1e-3, 3e-3)
# A tail below this share of the largest value may be noise.
DECAYED = 0.05


@dataclass(frozen=True, eq=False)
class Scaling:
    """Scaled curves are diag(left)⁻¹ X(t · time) diag(right)⁻¹, reduced by the symmetry."""

    time: float
    left: Array
    right: Array
    symmetry: Symmetry

    def scaled(self, tensor: Array, power: int = 0) -> Array:
        """Return the scaled form of X, or of its derivative of this order."""
        tensor = self.symmetry.reduced(tensor)
        return np.asarray(tensor * self.time**power / np.outer(self.left, self.right))

    def scaled_error(self, error: Array, power: int) -> Array:
        """Return the scaled size of an error, where NaN and infinity count as zero."""
        error = np.where(np.isfinite(error), error, 0.0)
        if self.symmetry.is_isotropic:
            error = np.sqrt((error**2).sum(axis=(1, 2), keepdims=True) / self.symmetry.value)
        return np.asarray(error * self.time**power / np.outer(self.left, self.right))


@dataclass(frozen=True, eq=False)
class Samples:
    """Scaled curves X, X', … and their tolerances, both of shape (derivative, lag, d, d).

    Attributes
    ----------
    longest_lifetime
        The lifetime beyond which the curves say nothing about a mode.
    suspected_noise
        For a decayed curve that came without errors, the mean of (tail / tolerance)²; else zero.
    """

    units: Scaling
    interval: float
    values: Array
    tolerances: Array
    longest_lifetime: float
    suspected_noise: float

    @property
    def span(self) -> float:
        """The last time, in scaled units."""
        return float(self.interval * (self.values.shape[1] - 1))

    def thinned(self, count: int) -> tuple[Array, Array, Array]:
        """Return about `count` times, the values there, and weights that make a sum a mean.

        Half of the weight is spread evenly in time, which the low frequencies need. The other
        half is spread evenly in its logarithm, since the first lags decide Ω and K(0).
        """
        lags = spread_lags(self.values.shape[1], count)
        widths = np.gradient(lags)
        octaves = widths / (lags + 1)
        shares = (widths / widths.sum() + octaves / octaves.sum()) / (2 * self.values[:, 0].size)
        weights = np.sqrt(shares)[:, None, None] / self.tolerances[:, lags]
        return self.interval * lags, self.values[:, lags], weights

    def with_curves(self, curves: Sequence[Array]) -> "Samples":
        """Return other curves in the same units and with the same weights."""
        check_curves(curves, self.interval)
        count, lags = self.values.shape[:2]
        values = [self.units.scaled(curve[:lags], n) for n, curve in enumerate(curves[:count])]
        return replace(self, values=np.stack(values))


def prepare(
    curves: Sequence[Array], errors: Sequence[Array | None] | None, interval: float, units: Scaling
) -> Samples:
    """Scale the curves, and drop a tail that is many times longer than the signal."""
    values = np.stack([units.scaled(curve, n) for n, curve in enumerate(curves)])
    sizes = np.zeros(values.shape)
    for n, error in enumerate((errors or [])[: len(curves)]):
        if error is not None:
            sizes[n] = units.scaled_error(np.asarray(error), n)
    peaks = np.maximum(np.abs(values).max(axis=(1, 2, 3)), 1e-6)
    floors = (np.array(RESOLUTION[: len(values)]) * peaks)[:, None, None, None]
    tolerances = np.hypot(sizes, floors)
    lags = _useful_lags(values[0], tolerances[0])
    values, tolerances = values[:, :lags], tolerances[:, :lags]
    span = (lags - 1) * interval / units.time
    tail = float(np.mean(np.abs(values[0] / tolerances[0])[-lags // 4 :] ** 2))
    suspect = not sizes[0].any() and np.sqrt(tail) * RESOLUTION[0] < DECAYED
    # A curve that has sunk into its noise gives no reason for a mode that is still alive there.
    lifetime = span / 4 if tail < 4 else span
    return Samples(units, interval / units.time, values, tolerances, lifetime, tail * suspect)


def check_curves(curves: Sequence[Array], interval: float) -> None:
    """Refuse curves that no embedding can be fitted to."""
    validation.curves(curves, interval, 4)
    if (size := curves[0].shape[1]) > MAX_DIMENSION:
        raise InputError(
            f"an embedding takes up to {MAX_DIMENSION} components, not {size}; use fewer"
        )


def decay_lags(curve: Array, change: float) -> int:
    """Return the first lag at which the curve has moved by this share of its largest value."""
    moved = np.abs(curve - curve[0]).max(axis=(1, 2)) > change * np.abs(curve).max()
    return int(moved.argmax()) if moved.any() else len(curve)


def spread_lags(lags: int, count: int) -> Array:
    """Return at most `count` of the lags 0 … lags − 1: all early ones, then ever fewer."""
    if lags <= count:
        return np.arange(lags)
    growth = np.linspace(0, 1, count) ** (2 if lags < 20 * count else 3)
    return np.arange(count) + np.round((lags - count) * growth).astype(int)


def _useful_lags(curve: Array, tolerance: Array) -> int:
    size = np.abs(curve).max(axis=(1, 2))
    tail = np.sqrt(np.mean(size[-len(size) // 4 :] ** 2))
    if tail > DECAYED * size.max():
        return len(size)
    signal = np.flatnonzero(size > 5 * np.maximum(tolerance.max(axis=(1, 2)), tail))
    return max(50, 5 * (signal[-1] + 1)) if len(signal) else len(size)
