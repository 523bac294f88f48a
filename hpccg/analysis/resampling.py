"""Standard errors of anything computed from block averages, by a weighted jackknife.

Group g holds the share h of a section's weight. Leaving it out moves the mean by
−h (x_g − x̄)/(1 − h), and we move it by √(1 − h) times that. If the variance of a block goes as
1/weight, the squares of these moves add up to the variance of the mean without bias, whatever the
weights, and so do the squares of the moves that they cause in any smooth result. All sections move
at once: independent ones add no cross term, and those from one trajectory keep theirs.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.forking import MOST_PROCESSES, shared_map
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import Blocks, merge
from hpccg.results.variables import Estimates, Key

#: One number or curve for each variable of each section.
Means = dict[str, dict[str, Array]]

# An error needs at least this share of the resamples to have succeeded.
QUORUM = 0.75
_SIZE_ERRORS = 4.0  # by which a rival may exceed an estimate, also one that is all but zero
_CURVE_SIZE = 10.0  # a fast mode may raise the start of a curve far above the rest
# Each batch of resamples keeps sums of its own, which for more numbers would take too much memory.
_MOST_IN_BATCHES = 4_000_000


@dataclass(frozen=True)
class JackknifeGroups:
    """One section's blocks, pooled into the groups that the jackknife leaves out."""

    shares: Array
    values: dict[str, Array]
    mean: dict[str, Array]

    @classmethod
    def of(cls, blocks: Blocks, count: int) -> "JackknifeGroups":
        """Pool neighbouring blocks into at most `count` groups."""
        pooled = merge([blocks], count)
        shares = pooled["weight"].values / pooled["weight"].values.sum()
        values = {str(name): data.values for name, data in pooled.drop_vars("weight").items()}
        return cls(shares, values, {k: np.tensordot(shares, v, 1) for k, v in values.items()})

    def each(self) -> list[dict[str, Array]]:
        """Return the means of each group."""
        return [{k: v[index] for k, v in self.values.items()} for index in range(len(self.shares))]

    def without(self, index: int) -> dict[str, Array]:
        """Return the means, moved away from one group."""
        if len(self.shares) < 2 or index >= len(self.shares):
            return self.mean
        step = self.shares[index] / np.sqrt(1 - self.shares[index])
        return {k: mean - step * (self.values[k][index] - mean) for k, mean in self.mean.items()}

    def error(self, quantity: Callable[[dict[str, Array]], Any]) -> Array:
        """Return the standard error of something that is linear in the means."""
        return mean_and_error(np.array(list(map(quantity, self.each()))), self.shares)[1]


def jackknife(
    sections: Mapping[str, JackknifeGroups],
    estimate: Callable[[Means], Estimates],
    reference: Estimates,
    seconds: float = 0.0,
) -> Estimates:
    """Return the standard error of each estimate, or NaN if it rests on a single block.

    Parameters
    ----------
    estimate
        The whole analysis. It leaves out the results that it could not compute.
    reference
        What `estimate` gives for the means over all blocks.
    seconds
        Roughly what `estimate` takes, which tells whether further cores would help.
    """
    count = max(len(groups.shares) for groups in sections.values())
    if count < 2:
        return {key: np.full(np.shape(value), np.nan) for key, value in reference.items()}

    def summed(indices: range) -> dict[Key, Array]:
        """Return the squared moves of some resamples, and how many of these succeeded."""
        sums = {key: np.zeros((2, *np.shape(value))) for key, value in reference.items()}
        for index in indices:
            moved = estimate({name: groups.without(index) for name, groups in sections.items()})
            for key, square in _squared_distances(moved, reference):
                failed = np.isnan(square)
                sums[key][0] += np.where(failed, 0, square)
                sums[key][1] += ~failed
        return sums

    # The same batches on any number of cores, so that the sums are the same to the last bit.
    width = MOST_PROCESSES if sum(map(np.size, reference.values())) < _MOST_IN_BATCHES else 1
    batches = [range(first, count, width) for first in range(width)]
    parts = shared_map(summed, batches, [seconds * len(batch) for batch in batches])
    variances = {}
    for key in reference:
        squares, done = np.sum([part[key] for part in parts], axis=0)
        variances[key] = squares * count / np.where(done >= QUORUM * count, done, np.nan)
    for key in _resting_on_one_block(sections, estimate, reference):
        variances[key] = variances[key] * np.nan
    return {key: np.sqrt(variance) for key, variance in variances.items()}


def model_errors(
    reference: Estimates, sampling: Estimates, rivals: Iterable[tuple[float, Estimates]]
) -> Estimates:
    """Return √Σ w d² over other models, whose weights are w and whose estimates lie d away.

    Near a pole, as where a rival's friction all but cancels, d has no bound and no meaning. So it
    is scaled down as far as the rival exceeds the size that the sampling error allows.
    """
    variances = {key: np.zeros(np.shape(value)) for key, value in reference.items()}
    sizes = {
        key: np.nan_to_num(np.abs(value) + _SIZE_ERRORS * sampling[key]).max(initial=0)
        * (_CURVE_SIZE if np.ndim(value) > 2 else 1)
        for key, value in reference.items()
    }
    for weight, rival in rivals:
        for key, square in _squared_distances(rival, reference):
            excess = np.abs(np.nan_to_num(rival[key])) / (sizes[key] or np.inf)
            variances[key] += weight * np.nan_to_num(square / excess.clip(min=1) ** 2, posinf=0)
    return {key: np.sqrt(variance) for key, variance in variances.items()}


def _squared_distances(moved: Estimates, reference: Estimates) -> Iterator[tuple[Key, Array]]:
    for key, value in reference.items():
        if key in moved:
            with np.errstate(over="ignore", invalid="ignore"):
                square = np.square(moved[key] - value)
            yield key, square


def _resting_on_one_block(
    sections: Mapping[str, JackknifeGroups],
    estimate: Callable[[Means], Estimates],
    reference: Estimates,
) -> list[Key]:
    """Return the estimates that change when the sections without error bars are nudged."""
    single = [name for name, groups in sections.items() if len(groups.shares) < 2]
    if not single:
        return []
    means = {name: groups.mean for name, groups in sections.items()}
    for name in single:
        means[name] = {
            variable: mean * np.linspace(1.0001, 1.0002, mean.size).reshape(mean.shape)
            for variable, mean in means[name].items()
        }
    moved = estimate(means)
    return [
        key
        for key, value in reference.items()
        if key not in moved or not np.array_equal(moved[key], value, equal_nan=True)
    ]
