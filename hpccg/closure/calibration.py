"""The last stage of a training: least squares for the slow motion, which gradients hardly see.

A tracer that has stayed in one place meets its own past again, and one that has moved on does not.
That changes a single step by next to nothing, but the drift and the diffusivity by several percent.
So the linear part is fitted again, with weights that follow the moods. The same pass finds how far
the noise is from Gaussian.
"""

from typing import NamedTuple

import numpy as np

from hpccg.closure import network
from hpccg.closure.descent import MOST_EXAMPLES, Course
from hpccg.closure.examples import folds_of
from hpccg.closure.inputs import invariant
from hpccg.closure.linear import power
from hpccg.closure.memory import MEANS, Floats
from hpccg.closure.moods import DRIFT, HEAT, MOODS
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry

# Each gate is 1 / (1 + sharpness · mood): the mood's kind and time, and the sharpness. The pulled
# episodes set the size of the drift, so it takes sharp gates to tell a trap from free motion. The
# first also keeps the skew from growing with the speed.
_GATES = (
    (HEAT, 0, 0.2),
    (DRIFT, 1, 1.2),
    (DRIFT, 2, 1.2),
    (DRIFT, 2, 7),
    (DRIFT, 3, 1.2),
    (DRIFT, 3, 16),
)
_BATCH = 2048
# The products of the terms with each other are taken from about so many examples.
_PRODUCT_EXAMPLES = 4e5
# Combinations of terms with less than this share of the largest variance are left alone.
_FAINT = 1e-4
# Tails this long give a kurtosis of 5. Longer ones are rather a recording's outliers.
_LONGEST_TAILS = 0.36


class Calibration(NamedTuple):
    """What to add to the linear part, and the fields of a `Law` that have these names."""

    added: Array
    gates: Array
    gated: Array
    skew: Array
    tails: float

    @classmethod
    def none(cls, linear: Array) -> "Calibration":
        """Return the calibration that changes nothing."""
        nothing = np.zeros_like(linear)
        return cls(nothing, _gates(), np.stack([nothing] * len(_GATES)), nothing, 0.0)


def _gates() -> Array:
    gates = np.zeros((len(_GATES), MOODS))
    for gate, (kind, time, sharpness) in zip(gates, _GATES, strict=True):
        gate[kind * MEANS + time] = sharpness
    return gates


class _Sums(NamedTuple):
    """Sums over the examples of the gated inputs, times the miss, its skew, and each other."""

    slopes: Array
    skews: Array
    products: Array
    #: The mean second, fourth and sixth powers of the miss's length.
    powers: Array
    examples: int


def calibrated(course: Course, flat: Floats) -> Calibration:
    """Return the calibration of a trained network."""
    fit, symmetry, dimension = course.fit, course.lessons.symmetry, course.lessons.dimension
    sums = _sums(course, flat, _gates().astype(np.float32))
    products = invariant(sums.products, symmetry)
    # As everywhere, all first components come before all second ones.
    ordered = sums.slopes.reshape(1 + len(_GATES), dimension, symmetry.value, -1)
    ordered = ordered.transpose(1, 2, 0, 3)
    change = _shrunk(ordered.reshape(dimension, -1), products, 1.0, symmetry)
    change = change.reshape(ordered.shape).transpose(2, 0, 1, 3).reshape(-1, *fit.linear.shape)
    change = fit.spread @ change @ fit.whitening

    own = np.arange(len(products)).reshape(ordered.shape[1:])[:, 1].ravel()
    second, fourth, sixth = sums.powers
    scatter = (sixth - 2 * (dimension + 2) * fourth + (dimension + 2) ** 2 * second) / dimension
    skew = _shrunk(sums.skews, products[np.ix_(own, own)], scatter, symmetry)
    # The noise ξ + c (|ξ|² − d) has a mean ξ|ξ|² of 2(d + 2) c, and a kurtosis of its own.
    skewed = np.sum(skew * sums.skews) / sums.examples / (2 * (dimension + 2)) ** 2
    excess = fourth / second**2 * dimension / (dimension + 2) - 16 * skewed / dimension
    tails = min(float(np.sqrt(np.log(max(excess, 1)) / 4)), _LONGEST_TAILS)
    skew = skew @ fit.whitening / (2 * (dimension + 2) * np.exp(1.5 * tails**2))
    return Calibration(change[0], _gates(), change[1:], skew, tails)


def _shrunk(slopes: Array, products: Array, scatter: float, symmetry: Symmetry) -> Array:
    """Return the solution of normal equations, less the share of it that is chance."""
    slopes, inverse = invariant(slopes, symmetry), power(products, -1, _FAINT)
    solution = slopes @ inverse
    # By chance each free weight explains the scatter of one example (James and Stein).
    free = np.sum(inverse * products) * len(slopes) * (1 + symmetry.is_complex) / symmetry.value**2
    return np.asarray(solution * max(0.0, 1 - free * scatter / np.sum(solution * slopes)))


def _sums(course: Course, flat: Floats, sharpness: Floats) -> _Sums:
    symmetry, weights = course.lessons.symmetry, course.weights(flat)
    every = max(1, round(min(course.examples, MOST_EXAMPLES) / _PRODUCT_EXAMPLES))
    slopes, skews, products, powers = np.zeros((4, 1))
    count = sampled = 0
    for chunk in course.lessons.all_chunks(course.senses, MOST_EXAMPLES):
        rows, kept = chunk.rows(folds_of(course.member)), []
        for batch in course.batches(chunk, rows, max(1, min(_BATCH, len(rows)))):
            found, inputs, size = network.loss(weights, batch, symmetry), batch.inputs, len(batch)
            weight = np.exp(-found.scale)
            gates = np.vstack([weight, weight / (1 + sharpness @ batch.moods)])
            slopes = slopes + (gates[:, None] * (weight * found.miss)).reshape(-1, size) @ inputs.T
            noise = found.noise()
            square = np.square(noise).sum(axis=0)
            # Weighted as the products are.
            skewed = noise * ((square - len(noise) - 2) * weight * gates[1])
            skews = skews + skewed @ inputs.T
            powers = powers + np.array([square.sum(), square @ square, square**2 @ square])
            # Neighbouring examples are alike, so a few of each batch tell more than a whole one.
            few = inputs.reshape(symmetry.value, 1, -1, size)[..., ::every]
            kept.append((few * gates[:, None, ::every]).reshape(-1, few.shape[-1]))
            count, sampled = count + size, sampled + few.shape[-1]
            if len(kept) == every:
                products, kept = products + _square(kept), []
        products = products + _square(kept)
    return _Sums(slopes, skews, products * (count / sampled), powers / count, count)


def _square(parts: list[Floats]) -> Array | float:
    if not parts:
        return 0.0
    terms = np.hstack(parts)
    return np.asarray(terms @ terms.T, dtype=float)
