"""The steps of a linear model: exact ones, and those under a force function."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hilbert, orthogonal_procrustes

from hpccg.core.arrays import Array
from hpccg.models import gaussians
from hpccg.models.compiling import cached_njit
from hpccg.models.field import POINT, VALUE, Field, evaluate

# Terms of the Taylor series of e^(Ah). With rates up to 1/(2h), the rest is below 10⁻²⁴.
_TERMS = 20


def _taylor(drift: Array, interval: float) -> tuple[Array, int]:
    """Return the terms (Ah)ᵏ/k! of a short step h, and how many doublings make it the interval.

    Sums and products are equally precise in all units of the variables. A norm or a linear solve,
    as in Padé's method, is not, and balancing leaves the units of a one-way coupling open. The
    spectral radius of |A| is the least norm that A has in any units.
    """
    rate = np.abs(np.linalg.eigvals(np.abs(drift))).max()
    doublings = math.ceil(math.log2(max(2 * rate * interval, 1)))
    short, terms = drift * (interval / 2**doublings), [np.eye(len(drift))]
    for order in range(1, _TERMS):
        terms.append(terms[-1] @ short / order)
    return np.array(terms), doublings


def _doubled(change: Array) -> Array:
    """Return P² − 1 from P − 1. In P itself, the 1 would round a slow rate away."""
    return np.asarray(2 * change + change @ change)


def propagator(drift: Array, interval: float) -> Array:
    """Return e^(A · interval)."""
    terms, doublings = _taylor(drift, interval)
    change = terms[1:].sum(axis=0)
    for _ in range(doublings):
        change = _doubled(change)
    return np.asarray(terms[0] + change)


def step_covariance(drift: Array, noise: Array, interval: float) -> Array:
    """Return ∫₀^interval e^(As) B Bᵀ e^(Aᵀs) ds, from the series of a short step, doubled."""
    terms, doublings = _taylor(drift, interval)
    kicks, change = terms @ noise, terms[1:].sum(axis=0)
    # ∫₀ʰ (s/h)ʲ (s/h)ᵏ ds = h / (j + k + 1)
    weighted = np.tensordot(hilbert(_TERMS) * (interval / 2**doublings), kicks, 1)
    covariance = np.tensordot(weighted, kicks, ([0, 2], [0, 2]))
    for _ in range(doublings):
        step = terms[0] + change
        covariance, change = covariance + step @ covariance @ step.T, _doubled(change)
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
