"""One round of a network's training. All that the next round needs is returned as a dataset."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from hpccg.closure import network
from hpccg.closure.examples import HELD_OUT, Chunk, Lessons, folds_of
from hpccg.closure.inputs import Senses, invariant
from hpccg.closure.linear import LinearFit
from hpccg.closure.memory import FILTERS, MEANS, Floats
from hpccg.closure.network import Batch, Weights
from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error

ROUNDS = 8
#: A training sees at most so many examples, which takes a few minutes.
MOST_EXAMPLES = 1e8

# Few examples are seen again, until there have been so many, but at most so many times.
_ENOUGH, _MOST_PASSES = 4e6, 4
# Batches have a size between these, such that there are so many of them.
_BATCHES, _UPDATES = (512, 2048), 4000
# The largest step of a matrix, and of any other weight; and the updates until they are reached.
_MATRIX_RATE, _RATE, _RAMP = 0.01, 0.005, 50
# A short training takes larger steps, so that they add up to this, but none larger than that.
_TRAVEL, _HIGHEST_RATE = 90.0, 0.08
# With each further pass, a network on all filters shrinks by so many factors of e, unless the data
# resist. One on fewer has less to overfit.
_DECAY = 0.7
# The shares of a new gradient in its running mean, and in that of its square.
_NEW, _NEW_SQUARE = 0.1, 0.01
# A round is judged on the held-out part of so many examples.
_JUDGED = 1e6
# Training ends after so many rounds in a row that are so many errors worse than an earlier one.
_PATIENCE, _WORSE = 2, 2.0
# Held-out examples are averaged in groups of so many, whose scatter gives the error.
_GROUP = 1024


@dataclass(frozen=True)
class Course:
    """A network of one `width`, on top of a linear fit, for one member or the whole closure."""

    lessons: Lessons
    senses: Senses
    fit: LinearFit
    width: int
    member: int | None
    #: The examples that its folds hold.
    examples: float
    seed: int

    @property
    def _passes(self) -> float:
        return min(max(_ENOUGH / self.examples, 1), _MOST_PASSES)

    def _random(self, *purpose: int) -> np.random.Generator:
        member = 0 if self.member is None else 1 + self.member
        return np.random.default_rng([self.seed, self.width, member, *purpose])

    @cached_property
    def _means(self) -> Array:
        """The running means of the velocity, each of mean square 1, from the whitened inputs.

        The shape is (mean, alpha, input).
        """
        dimension, size = self.fit.linear.shape
        forms = np.zeros((MEANS, dimension, size))
        for alpha in range(dimension):
            forms[:, alpha, 2 * alpha * FILTERS :][:, :FILTERS] = self.senses.memory.running_means()
        forms = forms @ self.fit.colouring
        return np.asarray(forms / np.linalg.norm(forms, axis=2, keepdims=True) / np.sqrt(dimension))

    def _initial(self) -> Weights:
        dimension, symmetry = self.lessons.dimension, self.lessons.symmetry
        sizes = len(self.fit.whitening), self.width, dimension
        weights = network.initial(*sizes, symmetry, self._random(0))
        # Gradients are too noisy to find the slow means, so some channels start as these.
        channels = weights["mix"].reshape(symmetry.value, -1, sizes[0])
        means = self._means.swapaxes(0, 1).reshape(symmetry.value, -1, sizes[0])[
            :, : network.CHANNELS
        ]
        channels[:, : means.shape[1]] = np.sqrt(dimension) * means
        # And those that see the position, as its own functions.
        placed = self.fit.colouring[2 * FILTERS * dimension + 1 :]
        for index, form in enumerate(placed[np.linalg.norm(placed, axis=1) > 1e-6]):
            weights["mix"][-1 - index] = 2 * form / np.linalg.norm(form)
        return weights

    def weights(self, flat: Floats) -> Weights:
        """Return views of a flat array, one for each part of the network."""
        shapes = {name: values.shape for name, values in self._initial().items()}
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def batches(self, chunk: Chunk, rows: Array, size: int) -> Iterator[Batch]:
        """Yield some rows of a chunk, as the network takes them."""
        matrices = self.fit.whitening, self.fit.linear, np.linalg.inv(self.fit.spread)
        whitening, linear, shrinking = (matrix.astype(np.float32) for matrix in matrices)
        for first in range(0, len(rows) - size + 1, size):
            some = rows[first : first + size]
            inputs, moods, targets = (
                a.take(some, 0).T for a in (chunk.inputs, chunk.moods, chunk.targets)
            )
            yield Batch(
                whitening @ inputs,
                np.ascontiguousarray(moods),
                shrinking @ (targets - linear @ inputs),
            )

    def surprises(self, flat: Floats | None, most: float) -> Array:
        """Return the mean of −ln p in each group of held-out examples. None is no network."""
        weights, found = None if flat is None else self.weights(flat), []
        size = int(np.clip(self.examples // 400, 1, _GROUP))
        for chunk in self.lessons.all_chunks(self.senses, most):
            for batch in self.batches(chunk, chunk.rows(HELD_OUT), size):
                if weights is None:
                    found.append(np.square(batch.rest).sum(axis=0).mean() / 2)
                else:
                    found.append(
                        network.loss(weights, batch, self.lessons.symmetry).surprise.mean()
                    )
        return np.array(found, dtype=float) + np.linalg.slogdet(self.fit.spread)[1]

    def next_round(self, number: int, before: xr.Dataset | None) -> xr.Dataset:
        """Train up to the end of a round, counted from 0. `best` holds the weights to use."""
        if before is None:
            flat = np.concatenate([values.ravel() for values in self._initial().values()])
            state, visits, updates, worse = np.stack([flat, 0 * flat, 0 * flat]), 0, 0, 0
        else:
            state = before["state"].values.copy()
            visits, updates, worse = before["counters"].values.tolist()
        wanted = min(self._passes * self.examples, MOST_EXAMPLES)
        size = int(np.clip(wanted // _UPDATES, *_BATCHES))
        total = max(1, int(wanted // size))
        if before is not None and (worse >= _PATIENCE or updates * ROUNDS >= (number + 1) * total):
            return before.drop_attrs()
        weights, mean, square = map(self.weights, state)
        while updates * ROUNDS < (number + 1) * total:
            for batch in itertools.islice(self._visit(visits, size), total - updates):
                gradient = network.loss(weights, batch, self.lessons.symmetry).gradient()
                updates += 1
                self._update(weights, mean, square, gradient, updates, total)
            visits += 1
        best, surprises = state[0], self.surprises(state[0], _JUDGED)
        if before is not None and is_worse(surprises, before["surprises"].values, _WORSE):
            best, surprises, worse = before["best"].values, before["surprises"].values, worse + 1
        else:
            worse = 0
        return xr.Dataset(
            {
                "state": (("moment", "weight"), state),
                "counters": ("counter", [visits, updates, worse]),
                "best": ("weight", best),
                "surprises": ("group", surprises),
            }
        )

    def _visit(self, visit: int, size: int) -> Iterator[Batch]:
        """Yield the batches of one part. Each pass takes the parts in another order."""
        passes, place = divmod(visit, len(self.lessons.parts))
        part = self._random(1, passes).permutation(len(self.lessons.parts))[place]
        random = self._random(2, visit)
        for chunk in self.lessons.chunks(self.senses, part):
            rows = random.permutation(chunk.rows(folds_of(self.member)))
            yield from self.batches(chunk, rows, max(1, min(size, len(rows))))

    def _update(
        self,
        weights: Weights,
        mean: Weights,
        square: Weights,
        new: Weights,
        count: int,
        total: int,
    ) -> None:
        """Take a step of Muon (Jordan and others) in the matrices, and of Adam elsewhere."""
        pace = min(count / _RAMP, 1 - count / total)
        rate = min(max(_MATRIX_RATE, _TRAVEL / total), _HIGHEST_RATE)
        past = (1 + self.senses.memory.count / FILTERS) / 2
        decay = float(2 * _DECAY * (self._passes - 1) * past / total)
        for name, gradient in new.items():
            mean[name] += _NEW * (gradient - mean[name])
            if name in network.NETWORK:
                step = rate * _orthogonal(mean[name]) + decay * weights[name]
            else:
                square[name] += _NEW_SQUARE * (gradient**2 - square[name])
                size = np.sqrt(square[name] / (1 - (1 - _NEW_SQUARE) ** count))
                step = _RATE * mean[name] / (size + 1e-9)
            # Rounding must not wear away the symmetry.
            weights[name] -= pace * (
                invariant(step, self.lessons.symmetry) if name == "mix" else step
            )


def _orthogonal(matrix: Floats) -> Floats:
    """Return a matrix with its singular values raised to about 1, by Newton–Schulz iteration."""
    matrix = matrix / (np.linalg.norm(matrix) + np.float32(1e-20))
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * square @ square - 4.775 * square) @ matrix
    return matrix


def is_worse(surprises: Array, others: Array, errors: float) -> bool:
    """Return whether one prediction is so many errors worse than another, or not finite."""
    difference, error = mean_and_error(surprises - others)
    return not difference <= errors * error
