"""A linear model in the variables that are advanced, of which the position comes last."""

from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.models.linear_steps import noise_factor, propagator, step_covariance

# A rate that is this share of the fastest is zero but for rounding.
_ZERO_RATE = 1e-11
# A zero mode, of length 1, leaves the drift at rest and moves a position, to this precision.
_ZERO_MODE = 1e-8
# After so many relaxation times, only rounding tells a covariance from the stationary one.
_SETTLED = 40


class Advanced(NamedTuple):
    """dy = (drift · y + inputs · F_ext / mass) dt + noise · dW. The last entries of y are R."""

    drift: Array
    inputs: Array
    noise: Array
    mass: float = 1.0

    @classmethod
    def inertial(cls, drift: Array, noise: Array, coarse: list[int], mass: float) -> "Advanced":
        """Return the system of y = (z, R), where R = ∫V dt."""
        size, d = len(drift), len(coarse)
        whole, inputs = np.pad(drift, (0, d)), np.eye(size + d)[:, coarse]
        whole[size:] = inputs.T
        return cls(whole, inputs, np.pad(noise, ((0, d), (0, 0))), mass)

    @classmethod
    def overdamped(
        cls, drift: Array, noise: Array, coarse: list[int], mobility: Array, own: Array | None
    ) -> "Advanced":
        """Return the system of z with its positions moved last. Their places sum up `own` noise."""
        moving = positions_last(len(drift), coarse)
        shaken = moving @ noise
        shaken[coarse] = 0 if own is None else own
        return cls(moving @ drift @ moving.T, moving[:, coarse] @ mobility, shaken)

    def trapped(self, trap: float) -> Array:
        """Return the drift in a harmonic trap."""
        drift = self.drift.copy()
        drift[:, -self.inputs.shape[1] :] -= trap / self.mass * self.inputs
        return drift

    def step(self, interval: float, trap: float) -> Array:
        """Return the matrix that takes the row (y, F_ext / mass, noise) to the next y."""
        drift, (size, dimension) = self.trapped(trap), self.inputs.shape
        pushed = np.pad(np.hstack([drift, self.inputs]), ((0, dimension), (0, 0)))
        kicks = noise_factor(step_covariance(drift, self.noise, interval))
        return np.ascontiguousarray(np.hstack([propagator(pushed, interval)[:size], kicks]).T)

    def ramp(self, interval: float, trap: float) -> Array:
        """Return the change of y over a step in which each force rises evenly from 0 to 1."""
        size, dimension = self.inputs.shape
        rising = np.pad(self.trapped(trap) * interval, (0, 2 * dimension))
        rising[:size, size : size + dimension] = interval * self.inputs
        rising[size : size + dimension, size + dimension :] = np.eye(dimension)
        return np.ascontiguousarray(propagator(rising, 1)[:size, size + dimension :].T / self.mass)


def positions_last(size: int, coarse: list[int]) -> Array:
    """Return the matrix that moves z[coarse] behind z, and leaves zeros in their places."""
    moving = np.vstack([np.eye(size), np.eye(size)[coarse]])
    moving[coarse] = 0
    return moving


def comoving(drift: Array, noise: Array, coarse: list[int]) -> tuple[Array, Array]:
    """Return drift and noise of z as seen from positions that are free, which thus stay at 0."""
    rates = np.sort(np.abs(np.linalg.eigvals(drift)))
    if not (free := int((rates <= _ZERO_RATE * rates[-1]).sum())):
        return drift, noise
    slowest, fastest = rates[[free, -1]] if free < len(rates) else (1.0, 1.0)
    units = _typical_sizes(drift, noise, slowest, fastest)
    _, sizes, directions = np.linalg.svd(drift * units / units[:, np.newaxis])
    modes = directions[-free:].T
    moved = np.linalg.matrix_rank(modes[coarse], _ZERO_MODE)
    if sizes[-free] > _ZERO_MODE * sizes[0] or moved < free:
        raise InputError(
            "drift has a zero eigenvalue that is no free translation of the positions, so the "
            "steps are never stationary; let every other mode decay"
        )
    kept = np.eye(len(drift))
    kept[:, coarse] -= modes @ np.linalg.pinv(modes[coarse])
    # A free position must be 0 exactly, or its rounding would count as a fluctuation.
    kept[np.abs(kept).max(axis=1) < _ZERO_MODE] = 0
    kept *= units[:, np.newaxis] / units
    # Nothing excites the translations any more, so they may decay at any rate.
    return kept @ drift - fastest * (np.eye(len(drift)) - kept), kept @ noise


def _typical_sizes(drift: Array, noise: Array, slowest: float, fastest: float) -> Array:
    """Return how far each variable moves in the longest relaxation time: its natural unit."""
    sizes = np.sqrt(np.diag(step_covariance(drift, noise, 1 / slowest)).clip(min=0))
    # Where the terms of a drift cancel, the size of those terms counts.
    sizes = np.maximum(sizes, np.abs(drift) @ sizes / fastest)
    # A variable that no noise reaches gets the size at which it matters to the others.
    moves = sizes > 0
    effect = (np.abs(drift[moves]) / sizes[moves, np.newaxis]).max(axis=0, initial=0) / fastest
    return np.where(moves, sizes, 1 / np.where(effect > 0, effect, 1))


def stationary_covariance(drift: Array, noise: Array) -> Array:
    """Return the covariance that dz = drift · z dt + noise · dW settles to."""
    return step_covariance(drift, noise, _SETTLED / -np.linalg.eigvals(drift).real.max())
