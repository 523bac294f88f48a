"""The GLE of a particle without inertia, from its mobility and its velocity correlation.

In force units it is the embedding of `Embedding` with no mass, and with the friction γ = −Ω:

    γ V = −G u + H w + D ξ + F        du/dt = M u + E V        Γ(t) = G exp(M t) E
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag, null_space

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, decays
from hpccg.gle.embedding import Embedding, EmbeddingError, Memory, Stiffness
from hpccg.gle.motion import Motion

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
            "the fit gives the particle no instantaneous mobility, so it is not overdamped at this "
            "interval; treat it as inertial"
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
        raise EmbeddingError("the fit gives a friction kernel that does not decay")
    return Memory(-friction, kernel), stiffness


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
