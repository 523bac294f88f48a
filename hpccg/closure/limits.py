"""Where a closure ends: the motions and forces that it was trained on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hpccg.closure.inputs import Rows
from hpccg.core.arrays import Array
from hpccg.models.compiling import cached_njit

#: The training is taken to cover all but this share of its own samples.
TAIL = 1e-3
#: A simulation may spend this share of its time outside, as the tails of any motion do.
TOLERATED = 0.02
#: It is stopped at so many times the highest speed that was covered.
GIVEN_UP = 4.0

_NAMES = ("velocity", "applied force", "position")
# Motion is compared in averages over so many lengths of time, from one step to half of the memory.
_WINDOWS = 4
# A stretch gives about so many samples of each.
_SAMPLES = 1024


@cached_njit(nogil=True)
def _means(values: Array, window: int, every: int) -> Array:
    """Return the mean of the rows in every so many windows."""
    starts = np.arange(0, len(values) - window + 1, window * every)
    means = np.empty((len(starts), values.shape[1]))
    for index, start in enumerate(starts):
        for alpha in range(values.shape[1]):
            means[index, alpha] = values[start : start + window, alpha].sum() / window
    return means


def _averages(
    rows: Rows, windows: Array, isotropic: bool
) -> Iterator[tuple[tuple[int, int], Array]]:
    """Yield samples of each series over each window. If `isotropic` only their length counts."""
    for series, given in enumerate((rows.velocity, rows.applied, rows.position)):
        if given is None:
            continue
        values = np.ascontiguousarray(given, float)
        for index, window in enumerate(windows.astype(int)):
            if count := len(values) // window:
                means = _means(values, window, 1 + count // _SAMPLES)
                yield (
                    (series, index),
                    (np.sqrt(np.einsum("na,na->n", means, means))[:, None] if isotropic else means),
                )


@dataclass(frozen=True)
class Limits:
    """The least and the most of each series, shape (end, series, window, alpha)."""

    #: The steps over which the series are averaged.
    windows: Array
    bounds: Array
    isotropic: bool

    @classmethod
    def of(cls, stretches: Iterable[Rows], reach: int, isotropic: bool) -> "Limits":
        """Return the limits of some motion, for a memory of `reach` steps."""
        windows = np.geomspace(1, max(1, reach / 2), _WINDOWS).round()
        samples: dict[tuple[int, int], list[Array]] = {}
        for rows in stretches:
            for key, values in _averages(rows, windows, isotropic):
                samples.setdefault(key, []).append(values)
        bounds = np.full((2, len(_NAMES), _WINDOWS, rows.velocity.shape[1]), np.nan)
        for key, parts in samples.items():
            low, high = np.quantile(np.concatenate(parts), [TAIL, 1 - TAIL], axis=0)
            bounds[0][key], bounds[1][key] = low * (not isotropic), high
        return cls(windows, bounds, isotropic)

    @property
    def fastest(self) -> Array:
        """The size of each component of the velocity at which a simulation is given up."""
        return np.asarray(GIVEN_UP * np.abs(self.bounds[:, 0, 0]).max(axis=0))

    @property
    def steady_force(self) -> float:
        """The strongest constant force that lies within them in every direction."""
        slowest = self.bounds[:, 1, np.isfinite(self.bounds[1, 1, :, 0])][:, -1]
        return float(np.abs(slowest[self.isotropic :]).min())

    def tally(self, rows: Rows) -> Array:
        """Return the samples, those outside, and their summed size, by series and window."""
        counts = np.zeros((3, *self.bounds.shape[1:3]))
        for key, values in _averages(rows, self.windows, self.isotropic):
            low, high = self.bounds[:, *key, : values.shape[1]]
            outside = np.abs(values * ((values < low) | (values > high))).max(axis=1)
            sums = len(values), np.count_nonzero(outside), outside.sum()
            counts[:, *key] = np.array(sums) * len(rows) / len(values)
        return counts

    def excess(self, tally: Array, step: float) -> tuple[str, float] | None:
        """Say what is outside too often, and by which factor the drive would have to grow."""
        shares = tally[1] / tally[0].clip(min=1)
        if shares.max() <= TOLERATED:
            return None
        # The force is what the user chose, and so the more telling.
        series = 1 if shares[1].max() > TOLERATED else int(shares.max(axis=1).argmax())
        # And of several windows the longest, where a steady force is furthest outside.
        key = series, int(np.flatnonzero(shares[series] >= shares[series].max() * 0.99)[-1])
        reached, covered = tally[2][key] / tally[1][key], np.abs(self.bounds[:, *key]).max()
        span = f", averaged over t = {self.windows[key[1]] * step:.2g}," * bool(key[1])
        words = (
            f"for {shares[key]:.0%} of the time the {_NAMES[series]}{span} lies outside what the "
            f"closure was trained on: it is {reached:.3g} there, and the training reaches "
            f"{covered:.3g}"
        )
        return words, max(1.5, 1.3 * reached / covered) if covered else np.inf
