"""The exact embedding of a linear model."""

from hpccg.gle.embedding import Embedding, Memory
from hpccg.gle.statespace import System


def embedded(model, mass=1.0):
    a, b, d = model.drift, model.noise, model.d
    memory = Memory(a[:d, :d], System(a[d:, d:], a[d:, :d], -a[:d, d:]))
    return Embedding(memory, System(a[d:, d:], b[d:], a[:d, d:]), b[:d], mass)
