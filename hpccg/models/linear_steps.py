"""The steps of a linear model: exact ones, and those under a force function."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, matrix_balance, orthogonal_procrustes

from hpccg.core.arrays import Array
from hpccg.models import gaussians
from hpccg.models.compiling import cached_njit
from hpccg.models.field import POINT, VALUE, Field, evaluate


def step_covariance(drift: Array, intensity: Array, interval: float) -> Array:
    """Return ∫₀^interval e^(As) Q e^(Aᵀs) ds.

    Van Loan's block exponential grows where A decays, so it serves a short step that is doubled.
    """
    size = len(drift)
    rate = np.linalg.norm(matrix_balance(drift, permute=False)[0], 1)
    doublings = math.ceil(math.log2(max(rate * interval, 1)))
    scale = np.abs(intensity).max()
    block = np.block([[-drift, intensity / scale], [np.zeros_like(drift), drift.T]])
    exponential = expm(block * (interval / 2**doublings))
    propagator = exponential[size:, size:].T
    covariance = scale * propagator @ exponential[:size, size:]
    for _ in range(doublings):
        covariance = covariance + propagator @ covariance @ propagator.T
        propagator = propagator @ propagator
    return covariance


def noise_factor(covariance: Array) -> Array:
    """Return L with L Lᵀ = covariance, without the directions that hold only rounding error."""
    spread = np.sqrt(np.diag(covariance).clip(min=0))
    scale = np.where(spread > 0, spread, 1.0)
    weights, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = weights > 1e-13
    root = directions[:, kept] * np.sqrt(weights[kept])
    # Rounding decides the signs and pairs of eigenvectors, and with them the whole trajectory of a
    # seed. The L that lies closest to a fixed matrix is the same on every processor.
    anchor = np.cos(np.outer(1 + np.arange(len(root)), 1 + np.arange(root.shape[1])))
    return spread[:, np.newaxis] * root @ orthogonal_procrustes(root, anchor)[0]


@cached_njit(nogil=True)
def propagate_in_field(
    step: Array,
    ramp: Array,
    field: Field,
    mass: float,
    span: float,
    substeps: int,
    variables: Array,
    push: Array,
    random: NDArray[np.uint32],
) -> tuple[Array, Array]:
    """Return the path, with `substeps` steps of length `span` between rows, and R's first moves.

    The force is taken as linear in time within a step, and all else is exact, however stiff. `step`
    holds the force at its first value, and `ramp` adds the effect of its change. The path is NaN
    from where the function fails.
    """
    size, (samples, dimension), slots = len(variables), push.shape, field.slots
    first, noises = size - dimension, len(step) - size - dimension
    path, moves = np.full((samples, size), np.nan), np.zeros((samples, dimension))
    noise = np.empty(gaussians.BATCH * noises, np.float32)
    source, following, force = np.empty(len(step)), np.empty(size), np.empty(dimension)
    for alpha in range(dimension):
        slots[POINT, alpha] = variables[first + alpha]
    evaluate(field, 0.0)
    done = np.int64(0)
    for sample in range(samples):
        for i in range(size):
            path[sample, i] = variables[i]
        for substep in range(substeps):
            if math.isnan(slots[VALUE, 0]):
                variables[:] = np.nan
                return path, moves
            drawn = done % gaussians.BATCH
            if drawn == 0:
                gaussians.fill(random, noise, len(noise))
            done += 1
            for i in range(size):
                source[i], following[i] = variables[i], 0.0
            for alpha in range(dimension):
                force[alpha] = slots[VALUE, alpha]
                source[size + alpha] = push[sample, alpha] + force[alpha] / mass
            for j in range(noises):
                source[size + dimension + j] = noise[drawn * noises + j]
            for j in range(len(step)):
                for i in range(size):
                    following[i] += step[j, i] * source[j]
            # The last force depends on where the step ends. With one round only, an oscillator
            # with little friction would not keep its energy.
            for _ in range(2):
                for alpha in range(dimension):
                    slots[POINT, alpha] = following[first + alpha]
                evaluate(field, done * span)
                for alpha in range(dimension):
                    change, force[alpha] = slots[VALUE, alpha] - force[alpha], slots[VALUE, alpha]
                    for i in range(size):
                        following[i] += ramp[alpha, i] * change
            if substep == 0:
                for alpha in range(dimension):
                    moves[sample, alpha] = following[first + alpha] - variables[first + alpha]
            for i in range(size):
                variables[i] = following[i]
    return path, moves
