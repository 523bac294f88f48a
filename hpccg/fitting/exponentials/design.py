"""Which numbers a fit looks at, and how much each one counts.

Errors at neighbouring lags are almost the same, so a curve's differences are known far better than
its error bars suggest, and a thousand lags hold only tens of independent numbers. Inverting the
full covariance would need more blocks than lags. We come close to it by fitting three views of a
curve: its values, its differences, which carry the high frequencies, and its first cosine moments,
which carry the low ones. Each weight is divided by the number of rows that share its error.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry

# One column for each element of the reduced tensor.
Channels = NDArray[Any]

# No number is trusted beyond this share of its curve's peak. Twins of a linear model have no
# variance at all, and a time step biases the others at about this level.
FLOOR = 1e-4
# The error, as a share of the peak, that is assumed for a curve with a single block.
UNKNOWN_ERROR = 1e-2
# A curve whose tail is below this share of its peak is taken to have decayed.
DECAYED = 0.05
# Weights are smoothed over this many rows, or they would fit the noise in the error bars.
SMOOTHING = 9
# The number of cosine moments. Their errors change faster from row to row.
MOMENTS = 24
MOMENT_SMOOTHING = 3
# A row with this many times its weight is met to about a hundredth of its error.
HOLDING = 10.0


@dataclass(frozen=True)
class BlockCurve:
    """Block estimates of one derivative of X, averaged over windows centred on `time`.

    `blocks` has shape (block, time, alpha, beta). Curves from one trajectory share their blocks.
    Set `differences` to fit that many finite differences too, in place of unmeasured derivatives.
    With a `tolerance` for each time, a single block's sum of squares is a mean in those units.
    """

    time: Array
    blocks: Array
    weights: Array
    derivative: int = 0
    window: float = 0.0
    differences: int = 0
    tolerance: Array | None = None

    @property
    def mean(self) -> Array:
        """The weighted mean over the blocks."""
        return np.tensordot(self.weights / self.weights.sum(), self.blocks, 1)


class Design:
    """The linear map from measured curves, or from exponentials, to weighted rows."""

    def __init__(self, series: Sequence[BlockCurve], scale: Array, symmetry: Symmetry) -> None:
        _check(series)
        self.scale, self.symmetry, self.is_complex = scale, symmetry, symmetry.is_complex
        self.blind = all(len(one.weights) < 2 for one in series)
        self.longest = max(float(one.time[-1]) for one in series)
        spacing = min(float(np.diff(one.time).min()) for one in series)
        # A mode that is gone before the first sample cannot be seen.
        self.finest = max(spacing, 2 * min(float(one.time[0]) for one in series))
        self._kept = [_thinned(len(one.time)) for one in series]
        pairs = list(zip(series, self._kept, strict=True))
        # After the series comes one more sample: the integral of X beyond the last lag.
        self._kinds = [*((one.derivative, one.window) for one in series), (-1, 0.0)]
        starts = [one.time[kept] - one.window / 2 for one, kept in pairs]
        starts.append(np.array([self.longest]))
        self._starts = np.concatenate(starts)
        self._kind = np.repeat(np.arange(len(starts)), [len(start) for start in starts])

        blocks = max(len(one.weights) for one in series)
        operators, deviations, shares, noise = zip(
            *(self._weigh(one, kept, blocks) for one, kept in pairs), strict=True
        )
        main = max(range(len(series)), key=lambda n: (not series[n].derivative, series[n].time[-1]))
        beyond = np.array([[1 / self._plausible_remainder(series[main])]])
        first_moment = sum(one.shape[0] for one in operators[:main]) + len(self._kept[main])
        has_moments = len(series[main].weights) > 1 and not series[main].derivative
        #: The row that integrates X over all lags, if there is one.
        self.integral_row = first_moment if has_moments else None
        self._operator = sparse.block_diag([*operators, beyond], format="csr")
        last = ((0, 0), (0, 1), (0, 0))
        #: Each block's weighted rows minus their mean, shape (block, row, channel).
        self.deviations = np.pad(np.concatenate(deviations, axis=1), last)
        #: Each block's share in the mean of each row, shape (block, row, 1).
        self.shares = np.pad(np.concatenate(shares, axis=1)[:, :, None], last)
        #: The sum of squares that noise alone would leave.
        self.noise = float(sum(noise))
        #: The length of the data's weighted rows.
        self.strength = float(np.linalg.norm(self.targets([one.mean for one in series])))

    def channels(self, tensor: Array) -> Channels:
        """Return tensors as the columns that are fitted, free of units."""
        return self.symmetry.reduced(tensor / self.scale).reshape(*tensor.shape[:-2], -1)

    def targets(self, means: Sequence[Array]) -> Channels:
        """Return the weighted rows of one mean curve for each series."""
        samples = [self.channels(mean[kept]) for mean, kept in zip(means, self._kept, strict=True)]
        return self._operator @ np.concatenate([*samples, 0 * samples[0][:1]])

    def modes(self, poles: Complex) -> tuple[Complex, Complex]:
        """Return the weighted rows of exp(λt) and their derivative in λ, shape (row, pole)."""
        factors, slopes = zip(*(_transfer(poles, *kind) for kind in self._kinds), strict=True)
        samples = np.exp(np.outer(self._starts, poles)) * np.array(factors)[self._kind]
        changes = samples * (self._starts[:, None] + np.array(slopes)[self._kind])
        rows = self._operator @ np.hstack([samples, changes])
        return rows[:, : len(poles)], rows[:, len(poles) :]

    def holding_integral(self) -> Self:
        """Return the design in which a fit must have the measured integral."""
        held, weights = copy(self), np.ones(self._operator.shape[0])
        # The last row too, or a slow pole would meet it and carry its noise far beyond the lags.
        weights[self.integral_row] = weights[-1] = HOLDING
        held._operator = sparse.diags_array(weights) @ self._operator
        # Every order meets this row alike, so its noise has no say in the choice among them.
        held.deviations = self.deviations * (weights == 1)[:, None]
        return held

    def _plausible_remainder(self, values: BlockCurve) -> float:
        """Return how large the integral of X beyond the last lag may be, judging by its tail.

        Unchecked, a slow pole hides in the noise and still dominates the mobility. A curve that
        is far from having decayed lifts the check.
        """
        sizes = np.abs(self.channels(values.mean))
        tail = np.sqrt(np.mean(sizes[-max(len(sizes) // 4, 1) :] ** 2))
        peak = sizes.max() or 1.0
        leeway = 1 + (tail / (DECAYED * peak)) ** 2
        return float(max(tail, FLOOR * peak) * leeway * self.longest / 4)

    def _weigh(
        self, series: BlockCurve, kept: NDArray[np.intp], blocks: int
    ) -> tuple[Any, Channels, Array, float]:
        """Return one series' operator, weighted deviations, block shares and noise."""
        samples = self.channels(series.blocks[:, kept])
        share = series.weights / series.weights.sum()
        operators, deviations, noise = [], [], 0.0
        for operator, smoothing in _views(series, series.time[kept]):
            rows = np.stack([operator @ block for block in samples])
            mean = np.tensordot(share, rows, 1)
            peak = np.abs(mean).max() or 1.0
            if len(share) > 1:
                variance, sharing = _variance(rows - mean, share, FLOOR * peak, smoothing)
            elif series.tolerance is not None:
                variance = series.tolerance[kept] ** 2
                sharing = len(series.time) / np.gradient(kept)
            else:
                sharing = np.ones(len(mean))
                variance = sharing * (peak * (FLOOR if self.blind else UNKNOWN_ERROR)) ** 2
            weight = 1 / np.sqrt(variance * sharing)
            operators.append(sparse.diags_array(weight) @ operator)
            deviations.append((rows - mean) * weight[:, None])
            noise += (2 if self.is_complex else mean.shape[1]) * np.sum(1 / sharing)
        missing = (0, blocks - len(share))
        padded = np.pad(np.concatenate(deviations, axis=1), (missing, (0, 0), (0, 0)))
        shares = np.repeat(np.pad(share, missing)[:, None], padded.shape[1], axis=1)
        return sparse.vstack(operators), padded, shares, noise


def _check(series: Sequence[BlockCurve]) -> None:
    for one in series:
        if len(one.time) < 2 or np.diff(one.time).min() <= 0:
            raise InputError("a curve to be fitted needs increasing times; raise max_lag")
        if not np.isfinite(one.blocks).all():
            raise InputError("a curve to be fitted holds NaN or infinity; cut it before that lag")


def _thinned(lags: int) -> NDArray[np.intp]:
    """Return about 8 √lags indices: every one at first, and then ever fewer."""
    count = min(lags, int(8 * np.sqrt(lags)))
    index = np.arange(count)
    return index + np.rint((lags - count) * (index / (count - 1)) ** 2).astype(np.intp)


def _views(series: BlockCurve, time: Array) -> Iterator[tuple[Any, int]]:
    """Yield each view's operator, and the number of rows over which to smooth its weights."""
    operator = sparse.eye_array(len(time), format="csr")
    yield operator, SMOOTHING
    if len(series.weights) < 2:
        return
    if not series.derivative:
        phase = np.pi * (time - time[0]) / (time[-1] - time[0])
        cosines = np.cos(np.outer(np.arange(min(MOMENTS, len(time) // 4 + 1)), phase))
        yield sparse.csr_array(cosines * np.gradient(phase)), MOMENT_SMOOTHING
    for _ in range(min(series.differences, len(time) - 2)):
        operator = sparse.diags_array(1 / np.diff(time)) @ (operator[1:] - operator[:-1])
        time = (time[1:] + time[:-1]) / 2
        yield operator, SMOOTHING


def _variance(
    deviations: Channels, share: Array, floor: float, smoothing: int
) -> tuple[Array, Array]:
    """Return each row's variance of the mean, and the number of rows that share its error."""
    scaled = deviations * np.sqrt(share / (len(share) - 1))[:, None, None]
    if np.iscomplexobj(scaled):
        scaled = np.concatenate([scaled.real, scaled.imag], axis=2)
    rows = scaled.transpose(1, 0, 2).reshape(scaled.shape[1], -1)
    channels = scaled.shape[2]
    variance = np.sum(rows**2, axis=1) / channels + floor**2
    unit = rows / np.sqrt(variance * channels)[:, None]
    # Σⱼ ρᵢⱼ², less what chance gives to rows that are not correlated at all.
    if unit.shape[0] > unit.shape[1]:
        squares = np.sum(unit @ (unit.T @ unit) * unit, axis=1)
    else:
        squares = np.sum((unit @ unit.T) ** 2, axis=1)
    chance = 1 / max(channels * (len(share) - 1), 2)
    sharing = (squares - chance * len(unit)) / (1 - chance)
    return (
        np.exp(uniform_filter1d(np.log(variance), smoothing, mode="nearest")),
        np.maximum(uniform_filter1d(sharing, 3 * smoothing, mode="nearest"), 1.0),
    )


def _transfer(poles: Complex, derivative: int, window: float) -> tuple[Complex, Complex]:
    """Return how a derivative and a window scale exp(λt), and that factor's log-derivative."""
    factor, slope = poles**derivative, derivative / poles
    if not window:
        return factor, slope
    rise = np.expm1(poles * window)
    return factor * rise / (poles * window), slope + window * (rise + 1) / rise - 1 / poles
