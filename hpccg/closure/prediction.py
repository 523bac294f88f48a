"""The next velocity, compiled. `network.loss` is the same network, written for training."""

import math
from typing import NamedTuple

import numpy as np

from hpccg.closure.law import Law
from hpccg.closure.memory import FILTERS, Floats
from hpccg.closure.moods import MOODS
from hpccg.closure.network import CHANNELS, FEATURES, MOOD_GAIN, NETWORK, PRODUCTS, UNITS
from hpccg.core.arrays import Array
from hpccg.models.simd import (
    WIDTH,
    Vector,
    aligned,
    first_lanes,
    floats,
    fma,
    helper,
    load,
    maximum,
    sqrt,
    store,
    total,
)

#: The forms of each component: the linear part, those behind gates, and last the skew.
FORMS = 8
#: The skew saturates at this size of c, a skewness of 0.7.
MOST_SKEW = 0.12

# Each component of the channels is followed by its own start, so that a shifted load wraps around.
_LAP = 2 * CHANNELS
# Where the parts of one step lie in its scratch space. The network's outputs follow the forms.
_Z, _FEATURES = 0, 3 * _LAP
_HIDDEN = _FEATURES + FEATURES
_GATES = _HIDDEN + UNITS
_FORMS = _GATES + WIDTH


class Compiled(NamedTuple):
    """A closure as the kernel takes it. Layers are flat, in the order that `_packed` gives."""

    step: float
    #: The velocity is that at an instant, and not the last displacement over the step.
    is_instant: bool
    has_mass: bool
    #: The trap of the training's data, whose change within a step was learned, unless `is_instant`.
    trap: float
    #: An entry for each component, and for each that rotations mix. The length of a tuple is part
    #: of its type, so the compiler knows the length of every loop.
    axes: tuple[int, ...]
    rotated: tuple[int, ...]
    recursion: Floats
    chart: Array
    moods: Floats
    gates: Floats
    forms: Floats
    spread: Array
    tails: float
    #: What a unit of applied force adds to the next velocity.
    direct: Array
    #: The force for each unit of velocity gained, or without mass for each unit of the next.
    resistance: Array
    #: The size of each component of the velocity at which the simulation is given up.
    limit: Array
    mix: Floats
    first: Floats
    last: Floats

    @classmethod
    def of(cls, law: Law) -> "Compiled":
        """Lay a closure out for the kernel."""
        (dimension, inputs), rotated = law.linear.shape, law.symmetry.value
        forms = np.stack([law.linear, *law.gated, law.skew], axis=1).reshape(-1, inputs)
        gates = np.vstack([np.zeros(MOODS), law.gates, law.gates[0], np.zeros((FORMS, MOODS))])
        usual = law.linear + np.tensordot(1 / (1 + law.gates.sum(axis=1)), law.gated, 1)
        direct = usual[:, FILTERS : 2 * FILTERS * dimension : 2 * FILTERS]
        if law.is_instant and not len(law.chart):  # A landscape's mass may be a mere unit.
            direct = np.eye(dimension) * law.step / law.mass
        mix, first, last = (law.layers.get(name, np.zeros((0, 1))) for name in NETWORK)
        if law.width:
            # What acts on the first component tells all, in the plane with a second block.
            mix = mix[
                : {1: PRODUCTS, 2: 2 * CHANNELS, 3: CHANNELS}[rotated], : 1 + inputs // rotated
            ]
            spare = UNITS - law.width
            first, last = np.pad(first, ((0, spare), (0, 0))), np.pad(last, ((0, 0), (0, spare)))
        return cls(
            law.step,
            law.is_instant,
            law.mass > 0,
            law.trap,
            tuple(range(dimension)),
            tuple(range(rotated)),
            law.memory.recursion,
            law.chart,
            aligned(law.moods),
            _packed(np.pad(gates, ((0, 0), (1, 0)), constant_values=1)),
            _packed(np.pad(forms, ((0, 0), (1, 0)))),
            np.array(law.spread, order="C"),
            law.tails,
            np.array(direct, order="C"),
            np.eye(dimension) * law.mass / law.step if law.mass else np.linalg.pinv(direct).copy(),
            law.limits.fastest,
            *map(_packed, (mix, first, last)),
        )


def _packed(layer: Array) -> Floats:
    """Return a layer as vectors of WIDTH outputs: for each the bias, then input after input."""
    layer = np.pad(layer, ((0, -len(layer) % WIDTH), (0, 0)))
    return aligned(layer.reshape(-1, WIDTH, layer.shape[1]).transpose(0, 2, 1).ravel())


def scratch(dimension: int) -> Floats:
    """Return room for all that a step works out."""
    return aligned(np.zeros(_FORMS + WIDTH * (2 * dimension + 4)))


@helper
def _one(weights: Floats, block: int, values: Floats, start: int, count: int) -> Vector:
    """Return one vector of a layer's outputs. Four sums hide the latency of each."""
    at = block * (count + 1) * WIDTH
    a, b, c, d = load(weights, at), floats(0), floats(0), floats(0)
    for i in range(0, count, 4):
        a = fma(load(weights, at + (i + 1) * WIDTH), values[np.uint64(start + i)], a)
        b = fma(load(weights, at + (i + 2) * WIDTH), values[np.uint64(start + i + 1)], b)
        c = fma(load(weights, at + (i + 3) * WIDTH), values[np.uint64(start + i + 2)], c)
        d = fma(load(weights, at + (i + 4) * WIDTH), values[np.uint64(start + i + 3)], d)
    return (a + b) + (c + d)


@helper
def _two(
    weights: Floats, blocks: tuple[int, int], values: Floats, starts: tuple[int, int], count: int
) -> tuple[Vector, Vector]:
    """Return two vectors of outputs. Weights or values that they share are loaded once."""
    one, two = blocks[0] * (count + 1) * WIDTH, blocks[1] * (count + 1) * WIDTH
    a, b, c, d = load(weights, one), floats(0), load(weights, two), floats(0)
    for i in range(0, count, 2):
        a = fma(load(weights, one + (i + 1) * WIDTH), values[np.uint64(starts[0] + i)], a)
        c = fma(load(weights, two + (i + 1) * WIDTH), values[np.uint64(starts[1] + i)], c)
        b = fma(load(weights, one + (i + 2) * WIDTH), values[np.uint64(starts[0] + i + 1)], b)
        d = fma(load(weights, two + (i + 2) * WIDTH), values[np.uint64(starts[1] + i + 1)], d)
    return a + b, c + d


@helper
def _damped(x: Vector) -> Vector:
    return x / sqrt(maximum(x, x * -1.0) + 1.0)


@helper
def _input_count(law: Compiled) -> int:
    return 2 * FILTERS * len(law.axes) + WIDTH * (len(law.rotated) == 1)


@helper
def _products(law: Compiled, inputs: Floats, room: Floats) -> None:
    """Mix the inputs into the channels, and write their products."""
    rotated, count = len(law.rotated), 2 * FILTERS
    if rotated == 1:
        for block in range(PRODUCTS // WIDTH):
            mixed = _one(law.mix, block, inputs, 0, _input_count(law))
            store(room, _FEATURES + block * WIDTH, _damped(mixed))
        return
    x, y = _two(law.mix, (0, 0), inputs, (0, count), count)
    if rotated == 2:
        turned_x, turned_y = _two(law.mix, (1, 1), inputs, (0, count), count)
        x, y, z = x - turned_y, y + turned_x, floats(0)
    else:
        z = _one(law.mix, 0, inputs, 2 * count, count)
    for alpha in range(rotated):
        channels = x if alpha == 0 else y if alpha == 1 else z
        store(room, _Z + alpha * _LAP, channels)
        store(room, _Z + alpha * _LAP + CHANNELS, channels)
    own = fma(x, x, fma(y, y, -1.0))
    paired = fma(x, load(room, _Z + 1), y * load(room, _Z + _LAP + 1))
    if rotated == 2:
        other = y * load(room, _Z + 1) - x * load(room, _Z + _LAP + 1)
    else:
        own, paired = fma(z, z, own), fma(z, load(room, _Z + 2 * _LAP + 1), paired)
        other = fma(x, load(room, _Z + 2), y * load(room, _Z + _LAP + 2))
        other = fma(z, load(room, _Z + 2 * _LAP + 2), other)
    store(room, _FEATURES, _damped(own))
    store(room, _FEATURES + CHANNELS, _damped(paired))
    store(room, _FEATURES + 2 * CHANNELS, _damped(other))


@helper
def _hidden(law: Compiled, moods: Floats, room: Floats) -> None:
    store(room, _FEATURES + PRODUCTS, MOOD_GAIN / (load(moods, 0) + 1.0) - MOOD_GAIN / 2)
    low, high = _two(law.first, (0, 1), room, (_FEATURES, _FEATURES), FEATURES)
    store(room, _HIDDEN, low / sqrt(fma(low, low, 1.0)))
    store(room, _HIDDEN + WIDTH, high / sqrt(fma(high, high, 1.0)))


@helper
def _departure(law: Compiled, room: Floats, noise: Array) -> None:
    """Turn d + 1 Gaussian numbers into the step's departure from its linear prediction."""
    dimension, rotated, at = len(law.axes), len(law.rotated), _HIDDEN
    out = _FORMS + WIDTH * dimension
    _skew(law, room, noise)
    # As `network.output_count` has it.
    blocks = 2 * dimension // WIDTH + 1 if rotated == 1 else 3 if rotated == 2 else 2
    # The scale is the last output, and has the longest way still to go.
    for block in range(blocks - 1, 0, -2):
        low, high = _two(law.last, (block - 1, block), room, (at, at), UNITS)
        store(room, out + (block - 1) * WIDTH, low)
        store(room, out + block * WIDTH, high)
    if blocks % 2:
        store(room, out, _one(law.last, 0, room, at, UNITS))
    scale = room[out + blocks * WIDTH - 1] + law.tails * (noise[dimension] - law.tails)
    kept, length, along = out + blocks * WIDTH, 1.0, 0.0
    for alpha in range(dimension):
        axis = room[out + dimension + alpha]
        if rotated > 1:
            stretch = first_lanes(load(room, out + (blocks - 1) * WIDTH), CHANNELS - 1)
            axis = total(stretch * load(room, _Z + alpha * _LAP))
        room[kept + alpha] = axis
        length, along = length + axis * axis, along + axis * noise[alpha]
    size, along = math.exp(np.float32(scale)), along / (1 + math.sqrt(length))
    for alpha in range(dimension):
        mean = room[out + alpha]
        if rotated > 1:
            terms = load(room, out) * load(room, _Z + alpha * _LAP)
            if rotated == 2:
                turned = load(room, _Z + (1 - alpha) * _LAP) * (2.0 * alpha - 1)
                terms = fma(load(room, out + CHANNELS), turned, terms)
            mean = total(terms)
        noise[alpha] = mean + size * (noise[alpha] + along * room[kept + alpha])


@helper
def _skew(law: Compiled, room: Floats, noise: Array) -> None:
    """Add c (|ξ|² − d) to the first d numbers, and keep the sum of their variances."""
    gate, excess, square = room[_GATES + FORMS - 1], 0.0, 0.0
    for alpha in range(len(law.axes)):
        excess += noise[alpha] * noise[alpha] - 1
        square += (gate * room[_FORMS + (alpha + 1) * FORMS - 1]) ** 2
    saturation = 1 / (1 + square * (1 / MOST_SKEW**2))
    gain, kept = gate * math.sqrt(saturation), 1 - square * saturation
    for alpha in range(len(law.axes)):
        skew = gain * room[_FORMS + (alpha + 1) * FORMS - 1]
        noise[alpha] = kept * (noise[alpha] + excess * skew)


@helper
def predict(
    law: Compiled, inputs: Floats, moods: Floats, room: Floats, noise: Array, out: Array
) -> None:
    # The linear work is placed where the network waits for its roots and quotients.
    dimension, has_network = len(law.axes), len(law.first) > 0
    if has_network:
        _products(law, inputs, room)
    for block in range(-(-dimension * FORMS // WIDTH)):
        store(room, _FORMS + block * WIDTH, _one(law.forms, block, inputs, 0, _input_count(law)))
    if has_network:
        _hidden(law, moods, room)
    store(room, _GATES, 1.0 / _one(law.gates, 0, moods, 0, MOODS))
    if has_network:
        _departure(law, room, noise)
    for alpha in range(dimension):
        gated = load(room, _GATES) * load(room, _FORMS + alpha * FORMS)
        out[alpha] = total(first_lanes(gated, FORMS - 1))
        for beta in range(dimension):
            out[alpha] += law.spread[alpha, beta] * noise[beta]
