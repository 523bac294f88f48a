"""The network that corrects the linear prediction of a step, and the gradient of its likelihood.

It mixes its inputs into CHANNELS vectors, and passes their products, which no rotation changes,
through a hidden layer, together with the moods. That gives the weights with which the vectors add
up to the `mean` of the step and to the `axis` along which its noise is stronger. The noise has the
covariance exp(2·scale) (1 + axis axisᵀ). Without symmetry the layer gives all three directly.

Arrays have the examples along their last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpccg.closure.inputs import invariant
from hpccg.closure.memory import Floats
from hpccg.closure.moods import MOODS
from hpccg.core.symmetry import Symmetry
from hpccg.models.simd import WIDTH

CHANNELS = WIDTH
#: The first layer takes three products of each channel.
PRODUCTS = 3 * CHANNELS
#: And then the moods, each as MOOD_GAIN · (1 / (1 + mood) − 1/2), which is near −2 ln(mood).
FEATURES, MOOD_GAIN = PRODUCTS + MOODS, 8.0
#: The most units in the hidden layer. With more, the weights outgrow a core's first cache.
UNITS = 2 * WIDTH
#: The layers that have a bias, and all of them in their order.
LAYERS = ("first", "last")
NETWORK = ("mix", *LAYERS)
#: Outputs are small, in units of the linear prediction's miss, and this keeps their weights near 1.
OUTPUT_SIZE = 0.1

Weights = dict[str, Floats]


@dataclass(frozen=True)
class Batch:
    """Whitened inputs, moods, and what the linear fit leaves of the next velocity."""

    inputs: Floats
    moods: Floats
    rest: Floats

    def __len__(self) -> int:
        return int(self.rest.shape[1])


class Loss(NamedTuple):
    """How well a batch of examples is predicted."""

    #: −ln p of each example, less a constant.
    surprise: Floats
    #: Returns the gradient of their mean.
    gradient: Callable[[], Weights]
    miss: Floats
    axis: Floats
    scale: Floats

    def noise(self) -> Floats:
        """Return the miss over the root of its covariance."""
        length = 1 + np.square(self.axis).sum(axis=0)
        along = (self.axis * self.miss).sum(axis=0) / (length + np.sqrt(length))
        return np.asarray(np.exp(-self.scale) * (self.miss - along * self.axis))


def output_count(dimension: int, symmetry: Symmetry) -> int:
    """Return the size of the last layer, in whole vectors. Its last entry is the scale."""
    if symmetry.is_isotropic:
        return (3 if symmetry.is_complex else 2) * CHANNELS
    return -(-(2 * dimension + 1) // WIDTH) * WIDTH


def initial(
    inputs: int, width: int, dimension: int, symmetry: Symmetry, random: np.random.Generator
) -> Weights:
    """Return a network that adds next to nothing to the linear prediction."""

    def drawn(rows: int, columns: int) -> np.ndarray:
        return random.normal(size=(rows, columns)) / np.sqrt(columns)

    mixed = dimension * CHANNELS if symmetry.is_isotropic else PRODUCTS
    weights = {
        "skip": np.zeros((dimension, inputs)),
        "mix": invariant(drawn(mixed, inputs), symmetry),
        "first": drawn(width, FEATURES),
        # Not zero, since the likelihood is flat in an axis of length zero.
        "last": 0.1 * drawn(output_count(dimension, symmetry), width),
    }
    weights |= {f"{name}_bias": np.zeros((len(weights[name]), 1)) for name in LAYERS}
    return {name: values.astype(np.float32) for name, values in weights.items()}


def _turned(vectors: Floats) -> Floats:
    """Return vectors of the plane, turned by a right angle."""
    return np.stack([-vectors[1], vectors[0]])


def _products(z: Floats, symmetry: Symmetry) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return the products of each channel with itself and two others, and their backward pass."""
    next_one = np.roll(z, -1, axis=1)
    third = _turned(next_one) if symmetry.is_complex else np.roll(z, -2, axis=1)

    def backward(slope: Floats) -> Floats:
        own, paired, other = slope.reshape(3, CHANNELS, -1)
        total = 2 * own * z + paired * next_one + other * third
        if symmetry.is_complex:
            return total + np.roll(paired * z - _turned(other * z), 1, axis=1)
        return total + np.roll(paired * z, 1, axis=1) + np.roll(other * z, 2, axis=1)

    products = np.concatenate([np.einsum("acn,acn->cn", z, one) for one in (z, next_one, third)])
    products[:CHANNELS] -= 1
    return products, backward


def _gated(out: Floats, z: Floats, symmetry: Symmetry) -> tuple[Floats, Floats, Callable]:
    """Return the mean and the axis as sums of the channels, and their backward pass."""
    along, across, stretch = out[:CHANNELS], out[CHANNELS:-CHANNELS], out[-CHANNELS:-1]
    mean = np.einsum("cn,acn->an", along, z)
    if symmetry.is_complex:
        mean += _turned(np.einsum("cn,acn->an", across, z))

    def backward(by_mean: Floats, by_axis: Floats, by_out: Floats) -> Floats:
        by_out[:CHANNELS] = np.einsum("an,acn->cn", by_mean, z)
        by_out[-CHANNELS:-1] = np.einsum("an,acn->cn", by_axis, z[:, :-1])
        by_z = along * by_mean[:, None]
        by_z[:, :-1] += stretch * by_axis[:, None]
        if symmetry.is_complex:
            back = -_turned(by_mean)
            by_out[CHANNELS:-CHANNELS] = np.einsum("an,acn->cn", back, z)
            by_z += across * back[:, None]
        return by_z

    return mean, np.einsum("cn,acn->an", stretch, z[:, :-1]), backward


def _surprise(miss: Floats, axis: Floats, scale: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return −ln p of each miss, less a constant, and its slopes by mean, axis and scale."""
    length, precision = 1 + (axis * axis).sum(axis=0), np.exp(-2 * scale)
    along = (axis * miss).sum(axis=0) / length
    pull = precision * (miss - along * axis)
    square = (miss * pull).sum(axis=0)
    surprise = square / 2 + len(miss) * scale + np.log(length) / 2
    return surprise, -pull, axis / length - along * pull, len(miss) - square


def loss(weights: Weights, batch: Batch, symmetry: Symmetry) -> Loss:
    """Return how well the network predicts what the linear part leaves of each example."""
    inputs, (dimension, count) = batch.inputs, batch.rest.shape
    products = z = weights["mix"] @ inputs
    if symmetry.is_isotropic:
        z = z.reshape(dimension, CHANNELS, count)
        products, through_products = _products(z, symmetry)
    # The root keeps large products apart without letting them rule.
    damping = 1 / (1 + np.abs(products))
    root, felt = np.sqrt(damping), MOOD_GAIN / (1 + batch.moods) - MOOD_GAIN / 2
    features, through_root = np.vstack([products * root, felt]), root * (1 + damping) / 2
    summed = weights["first"] @ features + weights["first_bias"]
    damping = 1 / (1 + summed * summed)
    root = np.sqrt(damping)
    hidden, through_hidden = summed * root, root * damping
    out = OUTPUT_SIZE * (weights["last"] @ hidden + weights["last_bias"])
    mean, axis = out[:dimension], out[dimension : 2 * dimension]
    if symmetry.is_isotropic:
        mean, axis, through_gates = _gated(out, z, symmetry)
    miss = batch.rest - mean - OUTPUT_SIZE * (weights["skip"] @ inputs)
    surprise, by_mean, by_axis, by_scale = _surprise(miss, axis, out[-1])

    def gradient() -> Weights:
        slope, by_z = np.zeros_like(out), np.zeros((), np.float32)
        slope[-1] = by_scale
        if symmetry.is_isotropic:
            by_z = through_gates(by_mean, by_axis, slope)
        else:
            slope[: 2 * dimension] = np.concatenate([by_mean, by_axis])
        slope *= OUTPUT_SIZE
        found = {"skip": OUTPUT_SIZE * invariant(by_mean @ inputs.T, symmetry)}
        for name, before, steepness in (
            ("last", hidden, through_hidden),
            ("first", features, through_root),
        ):
            found[name], found[f"{name}_bias"] = slope @ before.T, slope.sum(axis=1, keepdims=True)
            slope = (weights[name].T[: len(steepness)] @ slope) * steepness
        if symmetry.is_isotropic:
            slope = (through_products(slope) + by_z).reshape(-1, count)
        found["mix"] = invariant(slope @ inputs.T, symmetry)
        return {name: total / count for name, total in found.items()}

    return Loss(surprise, gradient, miss, axis, out[-1])
