"""How lively the motion has lately been: running means of squares, which no linear filter holds.

A tracer among many neighbours is kicked harder, and for as long as they stay. So the size of the
past kicks tells the closure of a hidden state that lasts.
"""

import numpy as np

from hpccg.closure.memory import FILTERS, Floats, Memory
from hpccg.core.arrays import Array
from hpccg.models.simd import WIDTH, aligned, floats, fma, helper, load, store

#: All moods are advanced as one vector. It holds each kind over each of the memory's `times`.
MOODS = WIDTH
#: The kinds: the mean squares of the velocity, of what one earlier step does not foretell of it,
#: and of what two do not; and the square of the mean velocity.
HEAT, FORCE, KICKS, DRIFT = range(4)

# Among the filters of one component: the last three velocities, and the forces between them.
_TAPS = 0, 1, FILTERS + 1, 2, FILTERS + 2
# The rows of a table for each component.
_ROWS = 1 + len(_TAPS)


def mood_table(memory: Memory, products: Array, dimension: int) -> Array:
    """Return the table that `feel` takes, such that each mood is about 1 on average.

    `products` are the mean products of the inputs. The table's first row holds the rate of each
    mood. Then come, for each component, the share of its last value that the squared quantity
    keeps, and the weights of the taps in it.
    """
    decay = np.exp(-1 / memory.times)
    table = np.zeros((dimension, _ROWS, MOODS // len(decay), len(decay)))
    for alpha, rows in enumerate(table):
        own = products[2 * alpha * FILTERS :, 2 * alpha * FILTERS :][: 2 * FILTERS, : 2 * FILTERS]
        for kind in HEAT, FORCE, KICKS:
            taps = list(_TAPS[: 1 + 2 * kind])
            among = own[np.ix_(taps, taps)]
            size = np.sqrt(np.diag(among)).clip(min=1e-100)  # Forces come in other units.
            scaled = among / np.outer(size, size)
            fitted = np.linalg.lstsq(scaled[1:, 1:], scaled[1:, 0], rcond=1e-12)[0]
            form = np.append(1, -fitted) / size * (np.diag(among) > 0)
            rows[1 : 1 + len(taps), kind] = form[:, None] / np.sqrt(dimension * form @ among @ form)
        means = memory.running_means()
        sizes = np.einsum("ti,ij,tj->t", means, own[:FILTERS, :FILTERS], means)
        rows[:2, DRIFT] = decay, 1 / np.sqrt(dimension * sizes)
    rates = np.append(np.tile(1 - decay, DRIFT), np.ones_like(decay))
    return np.vstack([rates, table.reshape(-1, MOODS)])


def usual_moods(dimension: int) -> Floats:
    """Return a state for `feel`: the moods, and then each component of what is squared."""
    return aligned(np.pad(np.ones(MOODS), (0, dimension * MOODS)))


@helper
def feel(table: Floats, inputs: Floats, dimension: int, state: Floats) -> None:
    """Advance the moods, once the filters have taken a step."""
    squares = floats(0)
    for alpha in range(dimension):
        row, own = (1 + alpha * _ROWS) * MOODS, (1 + alpha) * MOODS
        value = load(table, row) * load(state, own)
        for index in range(len(_TAPS)):
            tap = inputs[np.uint64(2 * alpha * FILTERS + _TAPS[index])]
            value = fma(load(table, row + (1 + index) * MOODS), tap, value)
        store(state, own, value)
        squares = fma(value, value, squares)
    store(state, 0, fma(load(table, 0), squares - load(state, 0), load(state, 0)))
