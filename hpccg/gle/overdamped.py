"""The GLE of a particle without inertia, from its mobility and its velocity correlation.

In force units it is the embedding of `Embedding` with no mass, and with the friction γ = −Ω:

    γ V = −G u + H w + D ξ + F        du/dt = M u + E V        Γ(t) = G exp(M t) E
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, balancing_scale, decays, square_root
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.filters.realize import lifted_floor, spectral_factor
from hpccg.gle.embedding import Embedding, EmbeddingError, Memory, Stiffness

if TYPE_CHECKING:
    from hpccg.models.linear import LinearSDE


@dataclass(frozen=True, eq=False)
class OverdampedEmbedding(Embedding):
    """An embedding whose velocity follows the force at once, and so has a white part."""

    mass: float = 0.0

    @property
    def instant_mobility(self) -> Array:
        return np.asarray(np.linalg.inv(-self.memory.frequency))

    def mobility(self, stiffness: Stiffness = 0.0) -> StateSpace:
        """Return the smooth part of V per unit impulse. The states are u and, in a trap, x."""
        drift, inputs, outputs = self.memory.kernel
        if np.any(stiffness):
            one = np.eye(self.dimension)
            drift, inputs = block_diag(drift, 0 * one), np.vstack([inputs, one])
            outputs = np.hstack([outputs, np.dot(stiffness, one)])
        pushed, held = inputs @ self.instant_mobility, -self.instant_mobility @ outputs
        return StateSpace(drift + inputs @ held, pushed, held)

    def response(self, stiffness: Stiffness = 0.0) -> StateSpace:
        return self.mobility(stiffness)

    def as_model(self, dt: float) -> "LinearSDE":
        from hpccg.models.linear import LinearSDE

        # In the variables x, u − E x and w, a force acts on x alone.
        (memory, into, out), noise, d = self.memory.kernel, self.noise, self.dimension
        drift = block_diag(np.zeros((d, d)), memory, noise.drift)
        drift[:d] = self.instant_mobility @ np.hstack([-out @ into, -out, noise.outputs])
        drift[d : d + len(memory), :d] = memory @ into
        silent = np.zeros((len(memory), self.white.shape[1]))
        inputs = np.vstack([self.instant_mobility @ self.white, silent, noise.inputs])
        friction = -self.memory.frequency
        return LinearSDE(drift, inputs, list(range(d)), dt, overdamped=True, friction=friction)


class Motion(NamedTuple):
    """V = filter + direct · ξ for unit white noise ξ, and the position among the same states."""

    filter: StateSpace
    direct: Array
    position: Array


def memory_of(instant: Array, smooth: StateSpace, is_confined: bool) -> tuple[Memory, Array]:
    """Return the memory whose mobility is instant · δ(t) + smooth, and the trap that it was in.

    The inverse of that mobility is γ + Γ^(s) + k/s.
    """
    spread = np.sqrt(np.abs(np.diag(instant)))
    if (
        not spread.all()
        or np.linalg.eigvalsh((instant + instant.T) / np.outer(spread, spread))[0] <= 0
    ):
        raise EmbeddingError(
            "the particle does not follow a force at once, so it is not overdamped at this "
            "interval; sample faster, or treat it as inertial"
        )
    friction = np.linalg.inv(instant)
    drift, inputs, outputs = smooth.balanced()
    kernel = StateSpace(drift - inputs @ friction @ outputs, inputs @ friction, -friction @ outputs)
    stiffness = 0 * friction
    if is_confined:  # The modes that stand still are the trap.
        still, seen = np.linalg.solve(drift, inputs), np.linalg.solve(drift.T, outputs.T).T
        held = still @ np.linalg.solve(seen @ still, seen @ kernel.inputs)
        rest = null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True))
        stiffness = kernel.outputs @ held
        kernel = StateSpace(
            rest.T @ kernel.drift @ rest, rest.T @ (kernel.inputs - held), kernel.outputs @ rest
        )
    if not decays(kernel.drift):
        raise EmbeddingError("the friction kernel does not decay; sample for longer")
    return Memory(-friction, kernel), stiffness


def motion_of(instant: Array, correlation: ExponentialSum, is_confined: bool) -> Motion:
    """Return a filter with the correlation 2 · instant · δ(t) + correlation, by factorising its
    spectrum. Where noise has made that negative, white noise is added."""
    d, white = len(instant), instant + instant.T
    if not len(correlation.poles):
        none = StateSpace.empty(d, d)
        return Motion(none, square_root(white), none.outputs)
    rate = float(np.exp(np.log(np.abs(correlation.poles)).mean()))
    if is_confined:  # The spectrum of V vanishes at ν = 0, and that of V + rate · x does not.
        correlation = correlation.scaled(1 - (rate / correlation.poles) ** 2)
    size = np.sqrt(np.abs(np.diag(white)))
    scaled = correlation.system().rescaled(rate, 1 / size / rate, 1 / size)
    whole = np.block([[scaled.drift, scaled.inputs], [scaled.outputs, np.eye(d)]])
    scale = balancing_scale(whole)[:-d]
    scaled = StateSpace(
        scaled.drift * scale / scale[:, None],
        scaled.inputs / scale[:, None],
        scaled.outputs * scale,
    )
    white = white / np.outer(size, size)
    drift, inputs, outputs = spectral_factor(scaled, white).rescaled(
        1 / rate, size, np.full(d, rate)
    )
    direct = size[:, None] * square_root(lifted_floor(scaled, white))
    if not is_confined:
        return Motion(StateSpace(drift, inputs, outputs), direct, 0 * outputs)
    velocity = np.hstack([outputs, -rate * np.eye(d)])
    drift = np.vstack([np.pad(drift, ((0, 0), (0, d))), velocity])
    position = np.eye(d, len(drift), len(drift) - d)
    return Motion(StateSpace(drift, np.vstack([inputs, direct]), velocity), direct, position)


def overdamped_gle(memory: Memory, motion: Motion, stiffness: Array) -> OverdampedEmbedding:
    """Return the GLE with this memory that moves so in that trap: η = γ V + ∫Γ V + k x."""
    (drift, noise, velocity), friction, kernel = motion.filter, -memory.frequency, memory.kernel
    joint = np.block(
        [
            [drift, np.zeros((len(drift), len(kernel.drift)))],
            [kernel.inputs @ velocity, kernel.drift],
        ]
    )
    inputs = np.vstack([noise, kernel.inputs @ motion.direct])
    outputs = np.hstack([friction @ velocity + stiffness @ motion.position, kernel.outputs])
    return OverdampedEmbedding(memory, StateSpace(joint, inputs, outputs), friction @ motion.direct)
