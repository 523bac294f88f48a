"""Overdamped beads as a camera sees them, sampled exactly and with no code of hpccg.

Each component obeys γ dx/dt = −∫ Γ(t − s) dx(s) − k x + a + f + η, with Γ(t) = (γ₁/τ) exp(−t/τ),
thermal noise η, an active Ornstein–Uhlenbeck force a, and a drive f. Exact answers are those of one
component.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, signal


@dataclass(frozen=True)
class Bead:
    """A bead's fluid, trap and active force."""

    friction: float = 1.0
    kT: float = 1.0
    #: γ₁ and τ of a Jeffreys fluid.
    slow_friction: float = 0.0
    relaxation: float = 1.0
    trap: float = 0.0
    #: The variance and the time of the active force.
    activity: float = 0.0
    persistence: float = 1.0

    def impedance(self, frequency):
        """Return γ + Γ^(iν)."""
        return self.friction + self.slow_friction / (
            1 + 1j * np.asarray(frequency) * self.relaxation
        )

    def mobility(self, frequency=0.0, trapped=False):
        """Return μ(ν) = ∫ μ(t) exp(−iνt) dt, of the free bead or in its trap."""
        spring = self.trap / (1j * np.asarray(frequency)) if trapped and self.trap else 0
        return 1 / (self.impedance(frequency) + spring)

    def modulus(self, frequency, radius):
        """Return G′ + iG″."""
        return 1j * np.asarray(frequency) * self.impedance(frequency) / (6 * np.pi * radius)

    def effective_temperature(self, frequency):
        """Return the spectrum of V over twice the real part of the mobility."""
        active = self.activity * self.persistence / (1 + (frequency * self.persistence) ** 2)
        return self.kT + active / self.impedance(frequency).real

    def spectrum(self, frequency, trapped=False):
        """Return S_V(ν) = ∫ C(t) exp(−iνt) dt. That of the position is S_V/ν²."""
        return 2 * self.effective_temperature(frequency) * self.mobility(frequency, trapped).real

    @property
    def diffusivity(self):
        """That of the free bead at long times."""
        return float(self.spectrum(0.0)) / 2

    @property
    def dissipation(self):
        """The power of the active force, in the trap."""
        return self.activity * float(self.mobility(-1j / self.persistence, trapped=True).real)

    def mean_square_displacement(self, time):
        """Return it in the trap, if there is one."""
        drift, diffusion, _ = self._dynamics()
        start, squares = self._stationary(), []
        for t in np.ravel(time):
            step, noise = propagated(drift, diffusion, abs(t))
            change = (step - np.eye(3))[0]
            squares.append(change @ start @ change + noise[0, 0])
        return np.reshape(squares, np.shape(time))

    def step_correlation(self, lags, dt, exposure=0.0, error=0.0):
        """Return the correlation of (x[n + 1] − x[n]) / dt between frames of a camera."""
        time = dt * np.arange(-1, lags + 1)
        nodes, weights = np.polynomial.legendre.leggauss(8 if exposure else 1)
        shifts, weights = exposure * (1 + nodes) / 2, weights * (1 - nodes)
        both = sum(self.mean_square_displacement(time[:, None] + s * shifts) for s in (1, -1))
        squares = both @ weights / (2 * weights.sum()) + 2 * error**2 * (time != 0)
        return np.diff(squares, 2) / (2 * dt**2)

    def record(
        self, frames, dt, *, tracks=1, dimension=1, seed=0, exposure=0.0, error=0.0, force=None
    ):
        """Return positions of shape (track, frame, component).

        The shutter opens at each frame's time. `force` has the same shape and acts after its frame,
        or it has a multiple of the frames, and is then held for that fraction of `dt`. A trap whose
        centre is at c gives the force k c.
        """
        rng = np.random.default_rng(seed)
        parts = 1 if force is None else force.shape[1] // frames
        step, noise, gains = self._frame(dt, exposure, parts)
        kicks = rng.normal(size=(tracks, dimension, frames, 4)) @ covariance_root(noise)
        if force is not None:
            kicks += force.transpose(0, 2, 1).reshape(-1, dimension, frames, parts) @ gains
        start = rng.normal(size=(tracks, dimension, 1, 3)) @ covariance_root(self._stationary())
        state = _iterated(step[:3, :3], np.concatenate([start, kicks[..., :-1, :3]], axis=2))
        seen = (state @ step[3, :3] + kicks[..., 3]) / exposure if exposure else state[..., 0]
        return (seen + error * rng.normal(size=seen.shape)).transpose(0, 2, 1)

    def _dynamics(self):
        """Return drift, diffusion and the gain of a force, for x, the elastic force and a."""
        spring = self.slow_friction / self.relaxation
        gain = np.array([1, -spring, 0]) / self.friction
        drift = np.outer(gain, [-self.trap, 1, 1])
        drift -= np.diag([0, 1 / self.relaxation, 1 / self.persistence])
        own = [0, self.kT * spring / self.relaxation, self.activity / self.persistence]
        return drift, 2 * (self.kT * self.friction * np.outer(gain, gain) + np.diag(own)), gain

    def _stationary(self):
        """Return the covariance of the state. A free bead starts at 0."""
        drift, diffusion, _ = self._dynamics()
        kept, covariance = (slice(0 if self.trap else 1, 3),) * 2, np.zeros((3, 3))
        covariance[kept] = linalg.solve_continuous_lyapunov(drift[kept], -diffusion[kept])
        return covariance

    def _frame(self, dt, exposure, parts):
        """Return one frame's map, noise and gains, with the exposed integral of x as entry 3."""
        drift, diffusion, gain = self._dynamics()
        drift, diffusion = np.pad(drift, (0, 2)), np.pad(diffusion, (0, 2))
        drift[:3, 4] = gain
        step, noise, gains = np.eye(4), np.zeros((4, 4)), np.zeros((parts, 4))
        for part in range(parts):
            exposed = np.clip(exposure - part * dt / parts, 0, dt / parts)
            for is_open, duration in (1, exposed), (0, dt / parts - exposed):
                drift[3, 0] = is_open
                held, fresh = propagated(drift, diffusion, duration)
                own = held[:4, :4]
                step, noise, gains = own @ step, own @ noise @ own.T + fresh[:4, :4], gains @ own.T
                gains[part] += held[:4, 4]
        return step, noise, gains


BROWNIAN = Bead(friction=2.0)
JEFFREYS = Bead(friction=1.0, slow_friction=4.0, relaxation=1.0)
ACTIVE = Bead(friction=2.0, activity=8.0, persistence=1.5)
TRAPPED_ACTIVE = Bead(friction=1.0, trap=2.0, activity=6.0, persistence=0.5)


def active_brownian(frames, dt, *, speed, rotation, diffusivity, tracks=1, seed=0, substeps=8):
    """Return positions (track, frame, 2) of swimmers whose direction diffuses at `rotation`.

    C(t) = speed²/2 · exp(−rotation t) for t > 0, and D = diffusivity + speed²/(2 rotation).
    """
    rng, h = np.random.default_rng(seed), dt / substeps
    turns = np.sqrt(2 * rotation * h) * rng.normal(size=(tracks, frames * substeps))
    angle = rng.uniform(0, 2 * np.pi, (tracks, 1)) + turns.cumsum(axis=1)
    swum = speed * h * np.exp(1j * angle).reshape(tracks, frames, substeps).sum(axis=2)
    thermal = np.sqrt(2 * diffusivity * dt) * rng.normal(size=(tracks, frames, 2))
    return np.cumsum(np.stack([swum.real, swum.imag], axis=2) + thermal, axis=1)


def tracking_table(position, missed=0.0, seed=0, **others):
    """Return the columns particle, frame, x, y, ..., less the share `missed` of the rows.

    Another array of that shape, such as drive=, gives the columns drive_x, drive_y, ...
    """
    tracks, frames, dimension = position.shape
    particle, frame = np.divmod(np.arange(tracks * frames), frames)
    table = {"particle": particle, "frame": frame}
    for name, values in {"": position, **others}.items():
        columns = np.broadcast_to(values, position.shape).reshape(-1, dimension).T
        table |= {f"{name}_{'xyz'[a]}".lstrip("_"): column for a, column in enumerate(columns)}
    return pd.DataFrame(table)[np.random.default_rng(seed).random(tracks * frames) >= missed]


def propagated(drift, diffusion, duration):
    """Return the propagator and the noise's covariance, by Van Loan's method and doubling."""
    size, halvings = len(drift), int(np.log2(1 + duration * np.abs(drift).max())) + 1
    loan = linalg.expm(
        np.block([[-drift, diffusion], [0 * drift, drift.T]]) * duration / 2**halvings
    )
    step = loan[size:, size:].T
    noise = step @ loan[:size, size:]
    for _ in range(halvings):
        step, noise = step @ step, step @ noise @ step.T + noise
    return step, noise


def covariance_root(covariance):
    """Return a square root R, with Rᵀ R the covariance, that is the same on every processor."""
    scale = np.sqrt(np.diag(covariance).clip(min=0))
    safe = np.where(scale > 0, scale, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(safe, safe))
    return axes * np.sqrt(variances.clip(min=0)) @ axes.T * scale


def _iterated(step, kicks):
    """Return z[n] = step z[n − 1] + kicks[n]. Real rates make the Schur form triangular."""
    triangle, axes = linalg.schur(step)
    state = kicks @ axes
    for row in reversed(range(len(step))):
        state[..., 1:, row] += state[..., :-1, row + 1 :] @ triangle[row, row + 1 :]
        state[..., row] = signal.lfilter([1], [1, -triangle[row, row]], state[..., row])
    return state @ axes.T
