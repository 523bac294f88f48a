"""Particles along one axis: exact recordings and exact answers, with no code of hpccg.

Each obeys m x″ = F(x) − γ x′ − ∫Γ(t − s) x′(s) ds + η + f, with m ≥ 0 and a drive f.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numba import njit
from scipy import linalg, signal

from benchmarks.beads import covariance_root, propagated
from benchmarks.wells import Well

#: The fastest rate times the step of a double well's integrator, whose bias goes as its square.
INTEGRATOR_STEP = 0.05


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


@dataclass(frozen=True)
class System:
    """dz = drift z dt + dW, with V = z₀ and `intensity` the variance of dW per time."""

    drift: np.ndarray
    intensity: np.ndarray

    @classmethod
    def random(cls, rng: np.random.Generator, is_thermal: bool = False) -> "System":
        """A particle coupled to 1 to 12 hidden variables, half the time in ringing pairs. A quarter
        also feel a plain friction. Unless `is_thermal`, a quarter have unlike temperatures."""
        hidden, rings = rng.integers(1, 13), rng.random() < 0.5
        drift, index = np.zeros((hidden + 1, hidden + 1)), 1
        while index <= hidden:
            rate, strength = log_uniform(rng, 0.3, 15), log_uniform(rng, 0.5, 20) / hidden**0.5
            drift[0, index], drift[index, 0] = strength**0.5, -(strength**0.5)
            if rings and index < hidden and rng.random() < 0.7:
                turn = min(rate * log_uniform(rng, 1, 8), 20)
                drift[index : index + 2, index : index + 2] = [[-rate, turn], [-turn, -rate]]
                index += 2
            else:
                drift[index, index] = -rate
                index += 1
        drift[0, 0] = -log_uniform(rng, 0.2, 2) * (rng.random() < 0.25)
        hot = (
            log_uniform(rng, 0.5, 3, hidden + 1) if rng.random() < 0.25 and not is_thermal else 1.0
        )
        return cls(drift, np.diag(-2 * np.diag(drift) * hot))

    @property
    def covariance(self) -> np.ndarray:
        return linalg.solve_continuous_lyapunov(self.drift, -self.intensity)

    @property
    def mori(self) -> np.ndarray:
        """The drift once the hidden variables are orthogonal to V."""
        change = np.eye(len(self.drift))
        change[1:, 0] = -self.covariance[1:, 0] / self.covariance[0, 0]
        return change @ self.drift @ np.linalg.inv(change)

    def kernel(self, times: np.ndarray, is_oblique: bool = False) -> np.ndarray:
        """Return K(t) = −A₀ₐ exp(Aₐₐ t) Aₐ₀, where a are the hidden variables."""
        drift = self.drift if is_oblique else self.mori
        rates, modes = np.linalg.eig(drift[1:, 1:])
        weights = -(drift[0, 1:] @ modes) * np.linalg.solve(modes, drift[1:, 0])
        return (np.exp(np.outer(times, rates)) @ weights).real

    @property
    def mobility(self) -> float:
        """That of the Mori GLE, for unit mass."""
        return -np.linalg.inv(self.mori)[0, 0]

    def record(self, rng: np.random.Generator, shape: tuple[int, int], interval: float) -> dict:
        """Return exact samples of position, velocity and force, of shape (track, time, 1)."""
        size, (tracks, samples) = len(self.drift), shape
        step = linalg.expm(self.drift * interval)
        drift = linalg.block_diag(self.drift, 0)
        drift[size, 0] = 1
        noise = linalg.block_diag(self.intensity, 0)
        loan = linalg.expm(np.block([[-drift, noise], [0 * drift, drift.T]]) * interval)
        whole = loan[size + 1 :, size + 1 :].T
        root = _symmetric_root(whole @ loan[: size + 1, size + 1 :])
        factors, modes = np.linalg.eig(step)
        readouts = np.array([whole[size, :size], np.eye(size)[0], self.drift[0]]) @ modes
        to_modes, series = np.linalg.inv(modes), np.empty((3, tracks, samples))
        for track in range(tracks):
            kicks = root @ rng.standard_normal((size + 1, samples))
            kicks[:size, 0] = _symmetric_root(self.covariance) @ rng.standard_normal(size)
            inputs = to_modes @ kicks[:size]
            paths = [signal.lfilter([1], [1, -f], u) for f, u in zip(factors, inputs, strict=True)]
            series[:, track] = (readouts @ np.array(paths)).real
            series[0, track] = np.append(0, np.cumsum(series[0, track, :-1] + kicks[size, 1:]))
        return dict(zip(("position", "velocity", "force"), series[..., None], strict=True))


@dataclass(frozen=True)
class HeldForce:
    """A drive whose `values` (track, frame) each act from their frame to the next."""

    values: np.ndarray

    def at(self, frames: int, interval: float, delay: float = 0.0) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class Sines:
    """The drive Re Σ a exp(iνt), with complex `amplitudes` a of shape (track, sine)."""

    frequencies: np.ndarray
    amplitudes: np.ndarray

    def at(self, frames: int, interval: float, delay: float = 0.0) -> np.ndarray:
        """Return the force `delay` after each frame, of shape (track, frame)."""
        phases = np.outer(self.frequencies, interval * np.arange(frames) + delay)
        return self.amplitudes.real @ np.cos(phases) - self.amplitudes.imag @ np.sin(phases)

    def filtered(self, gain: np.ndarray) -> "Sines":
        return replace(self, amplitudes=self.amplitudes * gain)


Drive = HeldForce | Sines | None


@dataclass(frozen=True)
class Recording:
    """Exact data of shape (track, frame). Velocity and total force are there with inertia."""

    interval: float
    position: np.ndarray
    #: The mean position over the first half of each frame, and over all of it.
    blurred: dict[float, np.ndarray]
    drive: Drive = None
    velocity: np.ndarray | None = None
    force: np.ndarray | None = None


@dataclass(frozen=True)
class Answers:
    """One GLE of the free particle. With inertia the kernel is K = Γ/m, and there is no γ."""

    mobility: float
    kernel: Callable[[np.ndarray], np.ndarray]
    friction: float | None = None


@dataclass(frozen=True)
class Particle:
    """dz = (drift z + gain f) dt + dW, where z starts with x and then, with inertia, V."""

    drift: np.ndarray
    intensity: np.ndarray
    gain: np.ndarray
    mass: float
    kT: float
    trap: float
    #: Of an active bead only the oblique GLE is known.
    mori: Answers | None
    oblique: Answers
    kernel_rates: np.ndarray

    @classmethod
    def inertial(
        cls, system: System, mass: float = 1.0, kT: float = 1.0, trap: float = 0.0
    ) -> "Particle":
        """In a trap, Mori's answers hold only if `system` is in equilibrium."""
        drift, intensity = linalg.block_diag(0, system.drift), system.intensity * kT / mass
        drift = drift.astype(float)
        drift[0, 1], drift[1, 0] = 1, -trap / mass
        response = -np.linalg.inv(system.drift)[0, 0]
        mori = Answers(system.mobility / mass, system.kernel)
        oblique = Answers(response / mass, partial(system.kernel, is_oblique=True))
        rates = np.ravel([np.linalg.eigvals(one[1:, 1:]) for one in (system.drift, system.mori)])
        dynamics = drift, linalg.block_diag(0, intensity), np.eye(len(drift))[1] / mass
        return cls(*dynamics, mass, kT, trap, mori, oblique, rates)

    @classmethod
    def overdamped(
        cls,
        friction: float = 1.0,
        modes: tuple[tuple[float, float], ...] = (),
        kT: float = 1.0,
        trap: float = 0.0,
        active: tuple[float, float] | None = None,
    ) -> "Particle":
        """Each of the Maxwell `modes` (γᵢ, τᵢ) adds (γᵢ/τᵢ) exp(−t/τᵢ) to Γ. `active` is the
        variance and the time of an Ornstein–Uhlenbeck force. The state is x and these forces."""
        frictions, times = np.reshape(modes, (-1, 2)).T
        springs = frictions / times
        # A force of its own variance and time, which the bead's steps load through a spring.
        forces = [(kT * k, tau, k) for k, tau in zip(springs, times, strict=True)]
        variances, lifetimes, loads = np.reshape(
            forces + ([(*active, 0)] if active else []), (-1, 3)
        ).T
        gain = np.append(1, -loads) / friction
        drift = np.outer(gain, np.append(-trap, np.ones(len(loads))))
        drift -= np.diag(np.append(0, 1 / lifetimes))
        own = np.diag(np.append(0, variances / lifetimes))
        intensity = 2 * (kT * friction * np.outer(gain, gain) + own)
        exact = Answers(
            1 / (friction + frictions.sum()),
            lambda t: np.exp(-np.outer(t, 1 / times)) @ springs,
            friction,
        )
        mori = None if active else exact
        return cls(drift, intensity, gain, 0.0, kT, trap, mori, exact, -1 / times)

    @property
    def _stationary(self) -> tuple[slice, slice]:
        """The block of the variables that have a stationary distribution."""
        return (slice(0 if self.trap else 1, None),) * 2

    def _covariance(self, intensity: np.ndarray) -> np.ndarray:
        block, covariance = self._stationary, np.zeros_like(self.drift)
        if covariance[block].size:
            covariance[block] = linalg.solve_continuous_lyapunov(
                self.drift[block], -intensity[block]
            )
        return covariance

    @property
    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest of motion and kernel; 1 for plain diffusion."""
        rates = np.append(np.linalg.eigvals(self.drift[self._stationary]), self.kernel_rates)
        return (-rates.real.max(), np.abs(rates).max()) if rates.size else (1.0, 1.0)

    @property
    def noise_intensity(self) -> float:
        """That of a white force as strong as the noise: it doubles ⟨V²⟩, or else the steps'."""
        if not self.mass:
            return 2 * self.kT * self.oblique.friction
        own, added = map(self._covariance, (self.intensity, np.outer(self.gain, self.gain)))
        return own[1, 1] / added[1, 1]

    def record(
        self, rng: np.random.Generator, shape: tuple[int, int], interval: float, drive: Drive = None
    ) -> Recording:
        """Return `shape` = (tracks, frames) exact samples. A free particle starts at 0."""
        size, (tracks, frames) = len(self.drift), shape
        step, noise, gain = self._frame(interval)
        root, start = covariance_root(noise), covariance_root(self._covariance(self.intensity))
        # Rows for x, its two means, and with inertia V and the force.
        readout = np.eye(size + 2)[[0, size, size + 1]] / np.c_[[1, interval / 2, interval]]
        if self.mass:
            force = np.append(self.mass * self.drift[1], [0, 0])
            readout = np.vstack([readout, np.eye(size + 2)[1], force])
        series = np.empty((len(readout), tracks, frames))
        for track in range(tracks):
            kicks = rng.standard_normal((frames, size + 2)) @ root
            if isinstance(drive, HeldForce):
                kicks += np.outer(drive.values[track], gain)
            _iterate(step[:, :size].copy(), rng.standard_normal(size) @ start, kicks)
            series[:, track] = readout @ kicks.T
        if isinstance(drive, Sines):
            turn = 1j * drive.frequencies
            state = np.array(
                [np.linalg.solve(s * np.eye(size) - self.drift, self.gain) for s in turn]
            )
            integrals = [state[:, 0] * np.expm1(turn * interval * part) / turn for part in (0.5, 1)]
            for one, response in zip(
                series, readout @ np.vstack([state.T, *integrals]), strict=True
            ):
                one += drive.filtered(response).at(frames, interval)
        if self.mass and drive:
            series[4] += drive.at(frames, interval)
        return Recording(interval, series[0], {0.5: series[1], 1.0: series[2]}, drive, *series[3:])

    def _frame(self, interval: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one frame's propagator, noise covariance and gain of a held force, for the state
        followed by ∫x dt over the first half of the frame and over all of it."""
        size = len(self.drift)
        drift, intensity = np.pad(self.drift, (0, 3)), np.pad(self.intensity, (0, 3))
        drift[:size, -1], drift[size : size + 2, 0] = self.gain, 1
        first, early = propagated(drift, intensity, interval / 2)
        drift[size, 0] = 0
        second, late = propagated(drift, intensity, interval / 2)
        step, noise = second @ first, second @ early @ second.T + late
        return step[:-1, :-1], noise[:-1, :-1], step[:-1, -1]


@dataclass(frozen=True)
class DoubleWell:
    """A thermal `Well` with the interface of a `Particle`."""

    well: Well

    @property
    def harmonic(self) -> Particle:
        """The same particle at the bottom of a well."""
        well, curvature = self.well, 8 * self.well.barrier
        modes = tuple(zip(well.frictions, well.times, strict=True))
        if not well.mass:
            return Particle.overdamped(well.instant, modes, well.kT, curvature)
        drift = -np.diag([well.instant / well.mass, *(1 / tau for _, tau in modes)])
        drift[0, 1:] = [np.sqrt(friction / tau / well.mass) for friction, tau in modes]
        drift[1:, 0] = -drift[0, 1:]
        return Particle.inertial(System(drift, -drift - drift.T), well.mass, well.kT, curvature)

    def __getattr__(self, name: str):
        if name in ("mass", "kT", "mori", "oblique", "noise_intensity"):
            return getattr(self.harmonic, name)
        raise AttributeError(name)

    @property
    def rates(self) -> tuple[float, float]:
        """The slowest is an estimate: the correlation time of x under the Smoluchowski equation,
        ∫dx (∫ˣ δy ρ dy)² / (D ρ ⟨δx²⟩), plus that of transition state theory."""
        well, (x, dx) = self.well, np.linspace(-2, 2, 801, retstep=True)
        density = np.exp(-well.potential(x) / well.kT)
        density /= density.sum() * dx
        offset = x - x @ density * dx
        flux = np.cumsum(offset * density) * dx
        inside = density > 1e-6
        time = np.sum(flux[inside] ** 2 / density[inside]) / (offset**2 @ density)
        time *= well.total_friction / well.kT
        time += np.sqrt(2 * np.pi * well.mass / well.kT) / (4 * density[len(x) // 2])
        slowest, fastest = self.harmonic.rates
        return min(slowest, 1 / time), fastest

    def record(
        self, rng: np.random.Generator, shape: tuple[int, int], interval: float, drive: Drive = None
    ) -> Recording:
        """Return samples of the integrator, whose own steps give the means over a frame."""
        well, (tracks, frames) = self.well, shape
        half = max(2, int(np.ceil(self.harmonic.rates[1] * interval / INTEGRATOR_STEP / 2)))
        steps, step = 2 * half * frames, interval / (2 * half)
        series = np.empty((5, tracks, frames))
        for track in range(tracks):
            force = np.zeros(steps + 1)
            if isinstance(drive, HeldForce):
                force[:-1] = drive.values[track].repeat(2 * half)
            elif drive:
                own = replace(drive, amplitudes=drive.amplitudes[[track]])
                for part in range(2 * half):
                    force[part : -1 : 2 * half] = own.at(frames, interval, (part + 0.5) * step)[0]
            x, v, total = well.record(steps + 1, step, rng.integers(2**63), 1, force)
            means = ((x[1:] + x[:-1]) / 2).reshape(frames, 2, half).mean(axis=2)
            if not well.mass:  # Between two steps x is a Brownian bridge, whose mean has D h/6.
                variance = well.kT / well.instant * step / 6 / half
                means += np.sqrt(variance) * rng.standard_normal(means.shape)
            rows = slice(0, steps, 2 * half)
            series[:, track] = (
                x[rows],
                means[:, 0],
                means.mean(axis=1),
                v[rows],
                (total - force)[rows],
            )
        if drive:
            series[4] += drive.at(frames, interval)
        inertial = series[3:] if well.mass else ()
        return Recording(interval, series[0], {0.5: series[1], 1.0: series[2]}, drive, *inertial)


@njit(cache=True)
def _iterate(step, state, kicks):
    """Replace each row of `kicks` by the state at its frame and the integrals over that frame."""
    size = len(state)
    for row in kicks:
        for i in range(len(row)):
            for j in range(size):
                row[i] += step[i, j] * state[j]
        for j in range(size):
            row[j], state[j] = state[j], row[j]


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2)
    return axes * np.sqrt(variances.clip(min=0)) @ axes.T
