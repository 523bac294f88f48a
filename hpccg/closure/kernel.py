"""The compiled steps of a closure. `network.loss` is the same network, written for training."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.closure.inputs import FILTERS, Floats, feed, place
from hpccg.closure.network import CHANNELS, PRODUCTS
from hpccg.core.arrays import Array
from hpccg.models.compiling import cached_njit
from hpccg.models.field import POINT, VALUE, Field, evaluate
from hpccg.models.gaussians import BATCH, fill
from hpccg.models.simd import (
    WIDTH,
    Vector,
    first_lanes,
    floats,
    fma,
    helper,
    load,
    sqrt,
    store,
    total,
)

#: Rows of a state's `motion`.
POSITION, VELOCITY, EARLIER = range(3)
#: Rows of what `advance` records.
POSITIONS, VELOCITIES, APPLIED = range(3)

# Each component of the channels is followed by its own start, so that a shifted load wraps around.
_LAP = 2 * CHANNELS


class Compiled(NamedTuple):
    """A closure as the kernel takes it. Layers are flat, in the order that `pack` gives."""

    step: float
    #: The velocity is that at an instant, and not the last displacement over the step.
    is_instant: bool
    #: The trap of the training's data, whose change within a step is part of what was learned.
    trap: float
    #: 1 without symmetry, and otherwise the dimension.
    rotated: int
    recursion: Floats
    chart: Array
    #: The linear part, and then both forms of each of the `gates`.
    forms: Floats
    gates: int
    spread: Array
    #: What a unit of applied force adds to the next velocity.
    direct: Array
    width: int
    outputs: int
    #: The size of each component of the velocity at which the simulation is given up.
    limit: Array
    mix: Floats
    first: Floats
    second: Floats
    last: Floats


def pack(layer: Array) -> Floats:
    """Return a layer as vectors of WIDTH outputs: for each the bias, then input after input."""
    values = layer.reshape(-1, WIDTH, layer.shape[1]).transpose(0, 2, 1).ravel()
    # A vector that lies across two lines of the cache takes twice as long to load.
    room = np.zeros(len(values) + WIDTH, np.float32)
    aligned = room[-room.ctypes.data // room.itemsize % WIDTH :][: len(values)]
    aligned[:] = values
    return aligned


@helper
def _layer(weights: Floats, block: int, values: Floats, count: int) -> Vector:
    """Return one vector of a layer's outputs. Four sums hide the latency of each."""
    at = block * (count + 1) * WIDTH
    a, b, c, d = load(weights, at), floats(0), floats(0), floats(0)
    for i in range(0, count, 4):
        n = np.uint64(i)
        a = fma(load(weights, at + (i + 1) * WIDTH), values[n], a)
        b = fma(load(weights, at + (i + 2) * WIDTH), values[n + np.uint64(1)], b)
        c = fma(load(weights, at + (i + 3) * WIDTH), values[n + np.uint64(2)], c)
        d = fma(load(weights, at + (i + 4) * WIDTH), values[n + np.uint64(3)], d)
    return (a + b) + (c + d)


@helper
def _damped(x: Vector) -> Vector:
    return x / sqrt(sqrt(fma(x, x, 1.0)))


@helper
def _products(law: Compiled, inputs: Floats, z: Floats, out: Floats) -> None:
    """Mix the inputs into the channels z, and write what the first layer takes."""
    if law.rotated == 1:
        for block in range(PRODUCTS // WIDTH):
            store(out, block * WIDTH, _damped(_layer(law.mix, block, inputs, len(inputs))))
        return
    for alpha in range(law.rotated):
        channels = _layer(law.mix, alpha, inputs, len(inputs))
        store(z, alpha * _LAP, channels)
        store(z, alpha * _LAP + CHANNELS, channels)
    own, paired, other = floats(-1), floats(0), floats(0)
    for at in range(0, law.rotated * _LAP, _LAP):
        channels = load(z, at)
        own, paired = fma(channels, channels, own), fma(channels, load(z, at + 1), paired)
        if law.rotated == 3:
            other = fma(channels, load(z, at + 2), other)
    if law.rotated == 2:
        other = load(z, _LAP) * load(z, 1) - load(z, 0) * load(z, _LAP + 1)
    store(out, 0, _damped(own))
    store(out, CHANNELS, _damped(paired))
    store(out, 2 * CHANNELS, _damped(other))


@helper
def _network(
    law: Compiled, inputs: Floats, z: Floats, one: Floats, two: Floats, noise: Array
) -> None:
    """Turn d + 1 Gaussian numbers into the step's departure from its linear prediction."""
    _products(law, inputs, z, one)
    for block in range(law.width // WIDTH):
        x = _layer(law.first, block, one, PRODUCTS)
        store(two, block * WIDTH, x / sqrt(fma(x, x, 1.0)))
    for block in range(law.width // WIDTH):
        x = _layer(law.second, block, two, law.width)
        store(one, block * WIDTH, x / sqrt(fma(x, x, 1.0)))
    for block in range(law.outputs // WIDTH):
        store(two, block * WIDTH, _layer(law.last, block, one, law.width))
    size, dimension = math.exp(two[law.outputs - 1]), len(noise) - 1
    shared = size * noise[dimension]
    for alpha in range(dimension):
        noise[alpha] *= size
        if law.rotated == 1:
            noise[alpha] += two[alpha] + shared * two[dimension + alpha]
            continue
        stretch = first_lanes(load(two, law.outputs - CHANNELS), CHANNELS - 1)
        terms = fma(stretch, shared, load(two, 0)) * load(z, alpha * _LAP)
        if law.rotated == 2:
            turned = load(z, (1 - alpha) * _LAP) * (2.0 * alpha - 1)
            terms = fma(load(two, CHANNELS), turned, terms)
        noise[alpha] += total(terms)


@helper
def _external(
    field: Field | None, trap: float, push: Array, where: Array, time: float, out: Array
) -> None:
    for alpha in range(len(out)):
        out[alpha] = push[alpha] - trap * where[alpha]
    if field is not None:
        for alpha in range(len(out)):
            field.slots[POINT, alpha] = where[alpha]
        evaluate(field, time)
        for alpha in range(len(out)):
            out[alpha] += field.slots[VALUE, alpha]


@helper
def _predict(law: Compiled, inputs: Floats, noise: Array, forms: Floats, out: Array) -> None:
    dimension = len(out)
    for block in range(-(-dimension * (1 + 2 * law.gates) // WIDTH)):
        store(forms, block * WIDTH, _layer(law.forms, block, inputs, len(inputs)))
    for alpha in range(dimension):
        out[alpha] = forms[alpha]
        for beta in range(dimension):
            out[alpha] += law.spread[alpha, beta] * noise[beta]
    for at in range(dimension, dimension * (1 + 2 * law.gates), 2 * dimension):
        square = 1.0
        for alpha in range(dimension):
            square += forms[at + alpha] * forms[at + alpha]
        for alpha in range(dimension):
            out[alpha] += forms[at + dimension + alpha] / square


@cached_njit(nogil=True, error_model="numpy")
def advance(
    law: Compiled,
    inputs: Floats,
    motion: Array,
    random: NDArray[np.uint32],
    push: Array,
    trap: float,
    field: Field | None,
    out: Array,
) -> int:
    """Take one step for each row of `push`, or until the limit is passed. Return their number."""
    steps, dimension = push.shape
    dt, room = law.step, max(PRODUCTS, law.width, law.outputs, len(law.forms) // len(inputs))
    z, one = np.zeros(3 * _LAP, np.float32), np.zeros(room, np.float32)
    two = np.zeros(room, np.float32)
    drawn, noise = np.empty(BATCH * (dimension + 1), np.float32), np.empty(dimension + 1)
    where, applied, later, following, own = np.zeros((5, dimension))
    x, v, earlier = motion[POSITION], motion[VELOCITY], motion[EARLIER]
    for step in range(steps):
        if step % BATCH == 0:
            fill(random, drawn, len(drawn))
        for i in range(dimension + 1):
            noise[i] = drawn[step % BATCH * (dimension + 1) + i]
        for alpha in range(dimension):
            # The mean position during the step, as far as it can be foreseen.
            where[alpha] = x[alpha] + law.is_instant * dt * (4 * v[alpha] - earlier[alpha]) / 6
        _external(field, trap, push[step], where, dt * (step + law.is_instant / 2), applied)
        if len(law.chart):
            place(law.chart, x, inputs, own)
        for alpha in range(dimension):
            feed(law.recursion, inputs, 2 * alpha * FILTERS, v[alpha])
            feed(law.recursion, inputs, (2 * alpha + 1) * FILTERS, applied[alpha] + own[alpha])
        if law.width:
            _network(law, inputs, z, one, two, noise)
        _predict(law, inputs, noise, one, following)
        if not law.is_instant:
            # Heun's method, since the noise of this very step moves the tracer through the force.
            for alpha in range(dimension):
                where[alpha] = x[alpha] + dt * following[alpha]
            _external(field, trap, push[step], where, dt * (step + 1), later)
            for beta in range(dimension):
                change = (later[beta] - applied[beta] + law.trap * (where[beta] - x[beta])) / 2
                applied[beta] += change
                inputs[(2 * beta + 1) * FILTERS] += change
                for alpha in range(dimension):
                    following[alpha] += law.direct[alpha, beta] * change
        for alpha in range(dimension):
            out[POSITIONS, step, alpha], out[APPLIED, step, alpha] = x[alpha], applied[alpha]
            out[VELOCITIES, step, alpha] = v[alpha]
        for alpha in range(dimension):
            if not abs(following[alpha]) < law.limit[alpha]:
                return step
            mean = following[alpha]
            if law.is_instant:  # Adams–Moulton, of third order.
                mean = (5 * mean + 8 * v[alpha] - earlier[alpha]) / 12
            x[alpha] += dt * mean
            earlier[alpha], v[alpha] = v[alpha], following[alpha]
    return steps
