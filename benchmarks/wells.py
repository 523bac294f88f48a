"""Coordinates in known landscapes, sampled by an integrator that shares no code with hpccg."""

from dataclasses import dataclass

import numpy as np
from numba import njit


@dataclass(frozen=True)
class Well:
    """m ẍ = −U' − γ ẋ − ∫Γ ẋ + noise, with Γ(t) = Σ (γᵢ/τᵢ) exp(−t/τᵢ). Mass 0 is overdamped.

    U is barrier · (x² − 1)² + tilt · x, or if periodic barrier · (1 + cos 3x)/2 + tilt · cos x.
    """

    barrier: float = 3.0
    tilt: float = 0.0
    periodic: bool = False
    mass: float = 1.0
    kT: float = 1.0
    instant: float = 0.0
    frictions: tuple[float, ...] = (2.0,)
    times: tuple[float, ...] = (0.5,)
    #: The variance and the time of an active force.
    activity: float = 0.0
    persistence: float = 1.0
    #: The instantaneous friction is 1 + contrast · tanh(4x) times `instant`.
    contrast: float = 0.0

    def potential(self, x):
        if self.periodic:
            return self.barrier * (1 + np.cos(3 * x)) / 2 + self.tilt * np.cos(x)
        return self.barrier * (x**2 - 1) ** 2 + self.tilt * x

    def force(self, x):
        return _force(x, self.barrier, self.tilt, self.periodic)

    def kernel(self, time):
        """Return Γ(t), in force units."""
        pairs = zip(self.frictions, self.times, strict=True)
        return sum((size / tau * np.exp(-time / tau) for size, tau in pairs), 0 * time)

    @property
    def total_friction(self):
        return self.instant + sum(self.frictions)

    def record(self, frames, dt, seed, substeps=4, drive=None):
        """Return the position, the velocity and the force of each frame; angles are wrapped."""
        pushes = np.zeros(frames) if drive is None else drive
        settling = 200 + frames // 100
        shape = float(self.barrier), float(self.tilt), self.periodic
        bath = np.array(self.frictions, float), np.array(self.times, float)
        rest = self.mass, self.kT, self.instant, self.contrast, self.activity, self.persistence
        random, pushes = np.random.default_rng(seed), np.append(pushes[:settling], pushes)
        found = _run(shape, *bath, *map(float, rest), dt / substeps, substeps, pushes, random)
        position, velocity, force = found[:, settling:]
        if self.periodic:
            position = (position + np.pi) % (2 * np.pi) - np.pi
        return position, velocity, force


@njit(cache=True)
def _force(x, barrier, tilt, periodic):
    if periodic:
        return 1.5 * barrier * np.sin(3 * x) + tilt * np.sin(x)
    return -4 * barrier * x * (x * x - 1) - tilt


@njit(cache=True)
def _run(
    shape, frictions, times, mass, kT, instant, contrast, activity, persistence, h, substeps, drive,
    random,
):  # fmt: skip
    """Each memory is a spring to a bead. BAOAB with inertia, and else Heun's method."""
    found, springs = np.empty((3, len(drive))), frictions / times
    x, v, active, beads = 1.0, 0.0, 0.0, np.ones(len(times))
    kept, lasting = np.exp(-h / times), np.exp(-h / persistence)
    shaken = np.sqrt(kT / springs * (1 - kept**2))
    force = _force(x, *shape)
    for frame in range(len(drive)):
        found[0, frame], found[1, frame], found[2, frame] = x, v, force + drive[frame]
        for _ in range(substeps):
            friction = instant * (1 + contrast * np.tanh(4 * x)) if contrast else instant
            if mass:
                v += h / 2 * (force + drive[frame]) / mass
                x += h / 2 * v
                middle = x
                if friction:
                    damped = np.exp(-h * friction / mass)
                    v = damped * v + np.sqrt(kT / mass * (1 - damped**2)) * random.normal()
                x += h / 2 * v
            else:
                before, kick = x, np.sqrt(2 * kT * h / friction) * random.normal()
                x += h * (force + drive[frame]) / friction + kick
                middle = (before + x) / 2
            for i in range(len(times)):
                beads[i] = middle + kept[i] * (beads[i] - middle) + shaken[i] * random.normal()
            if activity:
                active = lasting * active + np.sqrt(activity * (1 - lasting**2)) * random.normal()
            for stage in range(1 if mass else 2):
                earlier, force = force, _force(x, *shape) + active
                for i in range(len(times)):
                    force += springs[i] * (beads[i] - x)
                if not mass and not stage:
                    x += h / 2 * (force - earlier) / friction
            if mass:
                v += h / 2 * (force + drive[frame]) / mass
    return found
