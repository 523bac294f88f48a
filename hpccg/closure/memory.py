"""The past of a series, in a bank of orthonormal filters (Takenaka–Malmquist).

The first few hold the last values themselves, and the others ever longer stretches of the past.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.models.simd import WIDTH, aligned, fma, helper, load, store

Floats = NDArray[np.float32]

#: The most filters of one series: they are advanced as one vector.
FILTERS = WIDTH
#: So many last values are held as they are. A mean over one step is a moving average of the noise,
#: which takes that many to undo.
PLAIN = 3
#: Running means are taken over so many lengths of time.
MEANS = 4

# The longest of them reaches back this part of the whole memory, and each other this part of the
# next.
_MEAN_RATIO = 3.0


@dataclass(frozen=True)
class Memory:
    """A bank of `count` filters, of which the slowest forgets within `reach` steps."""

    count: int
    reach: float

    @property
    def warm_up(self) -> int:
        """The steps after which the filters have forgotten that they started empty."""
        return PLAIN + math.ceil(2 * self._lives.sum() + 2 * self.reach * (self.count > PLAIN))

    @property
    def _lives(self) -> Array:
        return np.geomspace(1, self.reach, self.count - PLAIN)

    @property
    def times(self) -> Array:
        """The steps over which running means are taken."""
        return self.warm_up / _MEAN_RATIO ** np.arange(MEANS, 0, -1)

    @cached_property
    def recursion(self) -> Floats:
        """The matrix that takes (the filters, a new value) to the filters one step later."""
        matrix, passed = np.zeros((FILTERS + 1, FILTERS)), np.eye(FILTERS + 1)[FILTERS]
        for i, pole in enumerate([*[0.0] * PLAIN, *np.exp(-1 / self._lives)]):
            # Each filter is a rotation: what it does not keep, it passes on to the next.
            own, gain = np.eye(FILTERS + 1)[i], math.sqrt(1 - pole**2)
            matrix[:, i], passed = pole * own + gain * passed, gain * own - pole * passed
        return aligned(matrix)

    def running_means(self) -> Array:
        """Return the sums of the filters that come closest to the running sums of the series."""
        answers = [self.recursion[FILTERS].astype(float)]
        for _ in range(2 * self.warm_up):
            answers.append(answers[-1] @ self.recursion[:FILTERS])
        return np.asarray(np.exp(-np.outer(1 / self.times, range(len(answers)))) @ answers)


@helper
def feed(recursion: Floats, inputs: Floats, alpha: int, velocity: float, force: float) -> None:
    """Advance both banks of one component by a step."""
    one, two = np.uint64(2 * alpha * FILTERS), np.uint64((2 * alpha + 1) * FILTERS)
    even, odd = load(recursion, 0), load(recursion, FILTERS)
    a, b = even * inputs[one], odd * inputs[one + np.uint64(1)]
    c, d = even * inputs[two], odd * inputs[two + np.uint64(1)]
    for i in range(2, FILTERS, 2):
        even, odd = load(recursion, i * FILTERS), load(recursion, (i + 1) * FILTERS)
        n, m = np.uint64(i), np.uint64(i + 1)
        a, b = fma(even, inputs[one + n], a), fma(odd, inputs[one + m], b)
        c, d = fma(even, inputs[two + n], c), fma(odd, inputs[two + m], d)
    # The new values come last, so that all before need not wait for them.
    new = load(recursion, FILTERS * FILTERS)
    store(inputs, 2 * alpha * FILTERS, fma(new, velocity, a + b))
    store(inputs, (2 * alpha + 1) * FILTERS, fma(new, force, c + d))
