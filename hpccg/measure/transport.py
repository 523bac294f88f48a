"""Motion under external forces: drift under a pull, spread and winding in a trap."""

from collections.abc import Iterable

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statistics import trend
from hpccg.measure.blocks import Block
from hpccg.models.base import Trajectory

# A speed is rising if its trend over so many blocks is so many standard errors.
_TREND_BLOCKS, _SIGNIFICANT = 16, 5

#: The middles of the bins of a distribution, in units of the root mean square.
DEVIATIONS = np.linspace(-5, 5, 41)
BIN = float(DEVIATIONS[1] - DEVIATIONS[0])
# A distribution takes so many samples within the longest lag. More would repeat each other.
_SHAPE_SAMPLES = 128


class _Means:
    """Running means over the first axis of named arrays."""

    def __init__(self) -> None:
        self._sums: dict[str, tuple[tuple[str, ...], Array, int]] = {}

    def add(self, name: str, values: Array, *dimensions: str) -> None:
        if values.ndim > len(dimensions) + 1:  # The second axis is that of several tracers.
            values = values.reshape(-1, *values.shape[2:])
        _, summed, count = self._sums.get(name, ((), np.zeros(()), 0))
        self._sums[name] = (dimensions, summed + values.sum(axis=0), count + len(values))

    def add_curves(self, name: str, series: Array, lags: int, *dimensions: str) -> None:
        """Add the change of a series over consecutive windows of `lags`, and its square."""
        count = (len(series) - 1) // (lags - 1)
        windows = series[(lags - 1) * np.arange(count)[:, np.newaxis] + np.arange(lags)]
        change = windows - windows[:, :1]
        if series.ndim > len(dimensions) + 1:
            change = change.swapaxes(1, 2)
        self.add(name, change, "time", *dimensions)
        self.add(f"{name}_square", change**2, "time", *dimensions)

    def block(self) -> Block:
        return {name: (dims, summed / count) for name, (dims, summed, count) in self._sums.items()}


def turning_angles(position: Array, smoothing: int) -> Array:
    """Return how far the velocity, averaged over `smoothing` samples, turns in each sample."""
    x, y = (position[smoothing:] - position[:-smoothing]).T
    return np.arctan2(x[:-1] * y[1:] - y[:-1] * x[1:], x[:-1] * x[1:] + y[:-1] * y[1:])


def trap_block(
    pieces: Iterable[Trajectory], lags: int, interval: float, smoothing: int, trapped: bool
) -> Block:
    """Return <R_α²> per component, and the distribution of R if `trapped`.

    With `smoothing` there is a velocity: add its distribution, and in a plane its winding.
    """
    means = _Means()
    kept: dict[str, list[Array]] = {"position": [], "velocity": []}
    for piece in pieces:
        assert piece.position is not None
        means.add("position_variance", piece.position.ravel() ** 2 * (1 if trapped else np.nan))
        if smoothing and piece.position.shape[1] == 2:
            turns = turning_angles(piece.position, smoothing)
            means.add("winding_rate", turns / interval)
            means.add_curves("angle", np.cumsum(turns), lags)
        for name, samples in kept.items():
            samples.append(getattr(piece, name)[:: 1 + lags // _SHAPE_SAMPLES].T.copy())
    block = means.block()
    for name in ["position"] * trapped + ["velocity"] * bool(smoothing):
        block |= _shape(name, np.hstack(kept[name]))
    return block


def _shape(name: str, components: Array) -> Block:
    """Return two moments of each component, and its density in units of its root mean square."""
    square = np.square(components)
    second = square.mean(axis=1)
    scaled = components / np.sqrt(second.clip(min=1e-300))[:, None]
    bins = ((scaled - DEVIATIONS[0]) / BIN + 1.5).clip(0, len(DEVIATIONS) + 1).astype(int)
    counts = np.array([np.bincount(row, minlength=len(DEVIATIONS) + 2)[1:-1] for row in bins])
    return {
        f"{name}_second_moment": (("alpha",), second),
        f"{name}_fourth_moment": (("alpha",), np.square(square).mean(axis=1)),
        f"{name}_density": (("deviation", "alpha"), counts.T / (bins.shape[1] * BIN)),
    }


def pull_block(pieces: Iterable[Trajectory], lags: int) -> Block:
    """Return the mean velocity, and the displacement against time."""
    means = _Means()
    for piece in pieces:
        assert piece.position is not None
        means.add("drift_velocity", piece.velocity, "alpha")
        means.add_curves("displacement", piece.position, lags, "alpha")
    return means.block()


def final_gain(speed: Array) -> float:
    """Return by how much a speed has risen to a record at its end; 0 if it has not.

    The rise is sought in ever shorter last parts, since a tracer may break free late.
    """
    for share in 3 / 4, 1 / 4, 1 / 16:
        size = int(share * len(speed) / _TREND_BLOCKS)
        if not size:
            break
        blocks = speed[len(speed) % size :].reshape(-1, size).mean(axis=1)
        gain, error = trend(
            blocks[-_TREND_BLOCKS:], np.ones(_TREND_BLOCKS), np.arange(_TREND_BLOCKS)
        )
        if gain > _SIGNIFICANT * error and blocks[-1] == blocks.max():
            return float(gain)
    return 0.0
