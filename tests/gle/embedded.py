"""The exact embedding of a linear model."""

import numpy as np

from hpccg.core.statespace import StateSpace
from hpccg.gle.embedding import Embedding, Memory
from hpccg.gle.overdamped import OverdampedEmbedding


def embedded(model, mass=1.0):
    a, b, d = model.drift, model.noise, model.d
    memory = Memory(a[:d, :d], StateSpace(a[d:, d:], a[d:, :d], -a[:d, d:]))
    return Embedding(memory, StateSpace(a[d:, d:], b[d:], a[:d, d:]), b[:d], mass)


def overdamped(friction=((2.0,),), memory=3.0, kT=0.5, activity=0.0):
    """Return a bead with Γ(t) = memory · exp(−t) at kT, and an active force of this variance."""
    friction = np.array(friction)
    one = np.eye(len(friction))
    kernel = StateSpace(-one, one, memory * one)
    if not memory:
        kernel = StateSpace.empty(len(one), len(one))
    rates, variances = np.diag([1.0, 2.0]), np.diag([kT * memory, activity])
    noise = StateSpace(
        np.kron(-rates, one),
        np.kron(np.sqrt(2 * rates) @ np.eye(2, 3), one),
        np.kron(np.ones((1, 2)) @ np.sqrt(variances), one),
    )
    white = np.kron([[0, 0, 1]], np.sqrt(kT) * np.linalg.cholesky(friction + friction.T))
    return OverdampedEmbedding(Memory(-friction, kernel), noise, white)
