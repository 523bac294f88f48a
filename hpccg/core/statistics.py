"""Means, errors and significance, from independent blocks whose variance goes as 1/weight."""

import numpy as np
from scipy import special

from hpccg.core.arrays import Array

#: The chance that sound data fail one test of significance, or earn a term that is not there.
FALSE_ALARM = 1e-3


def significant(tests: int = 1, freedom: float = np.inf) -> float:
    """Return the multiple of a standard error that chance reaches at the rate `FALSE_ALARM`, in any
    of so many tests (Bonferroni), if the error rests on so many degrees of freedom (Student)."""
    return float(-special.stdtrit(min(freedom, 1e9), FALSE_ALARM / (2 * tests)))


def _shares(blocks: Array, weights: Array | None) -> Array:
    return np.full(len(blocks), 1 / len(blocks)) if weights is None else weights / weights.sum()


def mean_and_error(blocks: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the weighted mean over the first axis, and its standard error: NaN for one block."""
    shares = _shares(blocks, weights)
    mean = np.tensordot(shares, blocks, 1)
    scatter = np.tensordot(shares, (blocks - mean) ** 2, 1)
    return mean, np.sqrt(scatter / (len(blocks) - 1 or np.nan))


def scatter_of(blocks: Array, weights: Array | None = None) -> Array:
    """Return the blocks less their mean, scaled so that their squares add up to its variance."""
    shares = _shares(blocks, weights)
    moved = blocks - np.tensordot(shares, blocks, 1)
    return np.asarray((moved.T * np.sqrt(shares / (len(blocks) - 1))).T)


def trend(blocks: Array, weights: Array, age: Array) -> tuple[Array, Array]:
    """Return the linear change of the blocks from the least `age` to the most, and its error."""
    ramp = (age - np.average(age, weights=weights)) / np.ptp(age)
    length = weights @ ramp**2
    deviations = blocks - mean_and_error(blocks, weights)[0]
    change = np.tensordot(weights * ramp, deviations, 1) / length
    scatter = np.tensordot(weights, (deviations - np.multiply.outer(ramp, change)) ** 2, 1)
    return change, np.sqrt(scatter / (len(blocks) - 2) / length)


def largest_score(difference: Array, error: Array, blocks: int) -> float:
    """Return the largest ratio, as the Gaussian one that is as rare given how few blocks set the
    errors and how many ratios were looked at."""
    ratio = np.abs(difference / error.clip(min=1e-300)).max()
    chance = difference.size * special.stdtr(blocks - 1, -ratio)
    return float(abs(special.ndtri(np.clip(chance, 1e-300, 0.5))))
