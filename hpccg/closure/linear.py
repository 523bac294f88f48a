"""The linear part of a closure, by least squares, and the choice of its memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpccg.closure.examples import FOLDS, Lessons
from hpccg.closure.inputs import Senses, input_count, invariant
from hpccg.closure.memory import FILTERS, PLAIN, Memory
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry

# Combinations of inputs with less than this share of their variance hold only rounding errors.
_ROUNDING = 1e-10
# The memory is chosen on so many examples at most.
_CHOICE_EXAMPLES = 3e6
# The slowest filter forgets within this part of max_lag. All of them in a row reach much further.
_REACHES_IN_MAX_LAG = 8


@dataclass(frozen=True)
class Moments:
    """For each fold, the sum of the products of (inputs, next velocity), and its examples."""

    sums: Array
    counts: Array
    dimension: int
    symmetry: Symmetry

    @classmethod
    def of(cls, lessons: Lessons, memory: Memory, most: float = np.inf) -> "Moments":
        """Pass once over the lessons, or over their first `most` examples."""
        size = input_count(lessons.dimension, lessons.symmetry) + lessons.dimension
        sums, counts = np.zeros((FOLDS, size, size)), np.zeros(FOLDS)
        for chunk in lessons.all_chunks(Senses(memory), most):
            for fold in range(FOLDS):
                rows = chunk.rows([fold])
                both = np.hstack([chunk.inputs[rows], chunk.targets[rows]], dtype=float)
                sums[fold] += both.T @ both
                counts[fold] += len(rows)
        return cls(sums, counts, lessons.dimension, lessons.symmetry)

    def mean(self, folds: Sequence[int]) -> list[Array]:
        """Return the mean products of inputs, of velocity and inputs, and of the velocity."""
        mean = self.sums[list(folds)].sum(axis=0) / max(1, self.counts[list(folds)].sum())
        past, ahead = slice(-self.dimension), slice(-self.dimension, None)
        parts = mean[past, past], mean[ahead, past], mean[ahead, ahead]
        return [invariant(np.ascontiguousarray(part), self.symmetry) for part in parts]


def power(covariance: Array, exponent: float, least: float = _ROUNDING) -> Array:
    """Return a power of a covariance, without the directions in which nothing varies."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > least * values.max()
    return np.asarray(vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T)


def _sizes(covariance: Array) -> Array:
    return np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))


@dataclass(frozen=True)
class LinearFit:
    """next velocity = linear · inputs + spread · rest, where the rest has unit covariance."""

    #: Gives the inputs unit covariance.
    whitening: Array
    #: And takes that back.
    colouring: Array
    linear: Array
    spread: Array

    @classmethod
    def of(cls, moments: Moments, folds: Sequence[int]) -> "LinearFit":
        """Fit to some folds."""
        inputs, cross, _ = means = moments.mean(folds)
        size = _sizes(inputs)
        scaled = inputs / np.outer(size, size)
        whitening, colouring = power(scaled, -0.5) / size, size[:, None] * power(scaled, 0.5)
        linear = cross @ whitening.T @ whitening
        missed = _missed(linear, means)
        size = _sizes(missed)
        return cls(
            whitening, colouring, linear, size[:, None] * power(missed / np.outer(size, size), 0.5)
        )

    def surprise(self, moments: Moments, folds: Sequence[int]) -> float:
        """Return the mean of −ln p of the next velocity in some folds, less a constant."""
        inverse = np.linalg.pinv(self.spread)
        missed = inverse @ _missed(self.linear, moments.mean(folds)) @ inverse.T
        return float(np.trace(missed) / 2 + np.linalg.slogdet(self.spread)[1])


def _missed(linear: Array, means: list[Array]) -> Array:
    inputs, cross, own = means
    return np.asarray(own - linear @ cross.T - cross @ linear.T + linear @ inputs @ linear.T)


def memories(lessons: Lessons) -> list[Memory]:
    """Return the memory whose fit best predicts the folds it has not seen, and the shorter ones."""
    longest = max(4.0, lessons.max_lag / lessons.step / _REACHES_IN_MAX_LAG)
    offers = [Memory(PLAIN, 1), Memory(8, longest**0.5), Memory(FILTERS, longest)]
    # Filling the filters may take at most half of the stretch that a typical step lies in.
    lengths = np.array([len(rows) for rows in lessons.parts[0]()])
    typical = lengths @ lengths / lengths.sum()
    offers = [memory for memory in offers if memory.warm_up <= max(PLAIN, typical / 2)]
    # All are judged on the same examples.
    lessons = replace(lessons, skipped=max(memory.warm_up for memory in offers))
    surprises = []
    for memory in offers:
        moments = Moments.of(lessons, memory, _CHOICE_EXAMPLES)
        fits = [LinearFit.of(moments, [*range(f), *range(f + 1, FOLDS)]) for f in range(FOLDS)]
        surprises.append([fit.surprise(moments, [fold]) for fold, fit in enumerate(fits)])
    return offers[int(np.argmin(np.mean(surprises, axis=1))) :: -1]
