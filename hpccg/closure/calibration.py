"""The last stage of a training: least squares for the slow motion, which gradients hardly see.

A tracer that has stayed in one place meets its own past again, and one that has moved on does not.
That changes a single step by next to nothing, but the drift and the diffusivity by several percent.
So the linear part is fitted again, with weights that follow the recent mean speed.
"""

import numpy as np

from hpccg.closure import network
from hpccg.closure.descent import MOST_EXAMPLES, Course
from hpccg.closure.examples import folds_of
from hpccg.closure.inputs import Floats, invariant
from hpccg.closure.linear import power
from hpccg.core.arrays import Array

# Each gate is 1 / (1 + sharpness · |mean|²): its running mean, and its sharpness. The pulled
# episodes set the size of the means, so it takes sharp gates to tell a trap from free motion.
_GATES = ((0, 0.2), (1, 1.2), (2, 1.2), (2, 7.0), (3, 1.2), (3, 16.0))
_BATCH = 2048
# The products of the terms with each other are taken from about so many examples.
_PRODUCT_EXAMPLES = 4e5
# Combinations of terms with less than this share of the largest variance are left alone.
_FAINT = 1e-4


def calibrated(course: Course, flat: Floats) -> tuple[Array, Array]:
    """Return what to add to the linear part of a trained network, and its `Law.gated`."""
    fit, symmetry = course.fit, course.lessons.symmetry
    means = np.array([np.sqrt(sharpness) * course.means[index] for index, sharpness in _GATES])
    slopes, products = _normal_equations(course, flat, means.astype(np.float32))
    # As everywhere, all first components come before all second ones.
    ordered = slopes.reshape(-1, len(fit.linear), symmetry.value, slopes.shape[1] // symmetry.value)
    ordered = ordered.transpose(1, 2, 0, 3)
    slopes = invariant(ordered.reshape(len(fit.linear), -1), symmetry)
    products = invariant(products, symmetry)
    inverse = power(products, -1, _FAINT)
    change = slopes @ inverse
    # By chance each free weight explains one unit, and James and Stein shrink by that share.
    free = np.sum(inverse * products) * len(fit.linear) * (1 + symmetry.is_complex)
    change *= max(0.0, 1 - free / symmetry.value**2 / np.sum(change * slopes))
    change = change.reshape(ordered.shape).transpose(2, 0, 1, 3).reshape(-1, *fit.linear.shape)
    change = fit.spread @ change @ fit.whitening
    return change[0], np.stack([means @ fit.whitening, change[1:]], axis=1)


def _normal_equations(course: Course, flat: Floats, means: Floats) -> tuple[Array, Array]:
    """Return the sums of each gated input times the miss, and times each other."""
    symmetry, weights = course.lessons.symmetry, course.weights(flat)
    every = max(1, round(min(course.examples, MOST_EXAMPLES) / _PRODUCT_EXAMPLES))
    slopes, products, count, sampled = np.zeros(1), np.zeros(1), 0, 0
    for chunk in course.lessons.all_chunks(course.memory, MOST_EXAMPLES):
        rows, kept = chunk.rows(folds_of(course.member)), []
        for inputs, rest in course.batches(chunk, rows, max(1, min(_BATCH, len(rows)))):
            found, size = network.loss(weights, inputs, rest, symmetry), rest.shape[1]
            speeds = np.square(means.reshape(-1, len(inputs)) @ inputs).reshape(
                len(means), -1, size
            )
            weight = np.exp(-found.scale)
            gates = np.vstack([weight, weight / (1 + speeds.sum(axis=1))])
            slopes = slopes + (gates[:, None] * (weight * found.miss)).reshape(-1, size) @ inputs.T
            # Neighbouring examples are alike, so a few of each batch tell more than a whole one.
            few = inputs.reshape(symmetry.value, 1, -1, size)[..., ::every]
            kept.append((few * gates[:, None, ::every]).reshape(-1, few.shape[-1]))
            count, sampled = count + size, sampled + few.shape[-1]
            if len(kept) == every:
                products, kept = products + _square(kept), []
        products = products + _square(kept)
    return slopes, products * (count / sampled)


def _square(parts: list[Floats]) -> Array | float:
    if not parts:
        return 0.0
    terms = np.hstack(parts)
    return np.asarray(terms @ terms.T, dtype=float)
