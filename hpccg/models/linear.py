"""A linear stochastic differential equation, propagated without discretisation error."""

import math
from copy import deepcopy
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statespace import decays
from hpccg.core.symmetry import Symmetry
from hpccg.models import gaussians
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.field import TOLERATED_ERROR, ForceFunction
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.linear_steps import noise_factor, propagate_in_field, propagator, step_covariance
from hpccg.models.linear_system import Advanced, comoving, positions_last, stationary_covariance
from hpccg.models.overdamped import (
    declared,
    inverse_friction,
    mean_rates,
    own_noise,
    thermal_energy,
)
from hpccg.models.recurrence import propagate

# Under a force function a step is divided until its error is this small,
_AIMED_ERROR = 0.002
# or merely tolerable once it has this many parts, since a force with jumps gains slowly,
_MANY_SUBSTEPS = 64
# or it has this many.
_MOST_SUBSTEPS = 1024


class LinearSDE(Model):
    """dz = drift · z dt + noise · dW, with V = z[coarse].

    Steps use the matrix exponential, so `dt` sets the sampling only. An embedded GLE is such a
    model. `isotropic` declares that V, in two or three dimensions, has no preferred direction.

    If `overdamped`, z[coarse] are positions x, and a force F adds friction⁻¹ F to dx/dt, where
    `friction` is a number or a matrix. The drift may then leave x free to diffuse.

    Examples
    --------
    The paper's non-reciprocal model, of whose two variables only the first is seen:

    >>> model = hpccg.LinearSDE(drift=[[-2, 1], [1, -1]], noise=[[0], [1]], dt=0.1)
    >>> round(hpccg.simulate(model, steps=1e6).velocity.var().item(), 2)  # 1/6
    0.17
    """

    version = "linear 1"
    linear = True

    def __init__(
        self,
        drift: ArrayLike,
        noise: ArrayLike,
        coarse: ArrayLike = (0,),
        dt: float = 0.01,
        mass: float = 1.0,
        isotropic: bool = False,
        overdamped: bool = False,
        friction: ArrayLike = 1.0,
    ) -> None:
        self.drift = validation.matrix("drift", drift)
        self.noise = validation.matrix("noise", noise)
        size = len(self.drift)
        if self.drift.shape != (size, size):
            raise InputError(f"drift has shape {self.drift.shape}; give a square matrix")
        if len(self.noise) != size:
            raise InputError(f"noise has {len(self.noise)} rows; give {size}, as drift has")
        self.coarse = validation.coarse_indices(coarse, size)
        self.dt = validation.time_step("dt", dt)
        self.mass = validation.number("mass", mass, "positive")
        self.isotropic = Symmetry.of(isotropic, self.dimension).is_isotropic
        self._hidden = [i for i in range(size) if i not in self.coarse]
        self.overdamped, indices = declared(overdamped, self.mass), list(self.coarse)
        self._mobility = inverse_friction(friction, self.dimension)
        self.friction = np.array(friction, dtype=float).tolist()
        if self.overdamped:
            self.kT = thermal_energy(self.noise[indices], self._mobility)
            own = own_noise(self.noise, indices)
            self._system = Advanced.overdamped(self.drift, self.noise, indices, self._mobility, own)
            self._stationary = comoving(self.drift, self.noise, indices)
        elif self.friction != 1:
            raise InputError(
                "friction is for overdamped motion; set overdamped = true, or put it into drift"
            )
        else:
            self._system = Advanced.inertial(self.drift, self.noise, indices, self.mass)
            self._stationary = self.drift, self.noise
        self._step = lru_cache(maxsize=8)(self._system.step)
        self._check_dynamics()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(self.parameters().values())

    def _check_dynamics(self) -> None:
        rates = np.linalg.eigvals(self._stationary[0])
        if rates.real.max() >= -1e-12 * np.abs(rates).max():
            raise InputError(
                f"drift is unstable: an eigenvalue has real part {rates.real.max():.3g}; "
                "make all of them negative (the convention is dz = +drift z dt)"
            )
        reached = np.asarray(self.noise.any(axis=1))
        for _ in self.drift:
            reached |= self.drift[:, reached].any(axis=1)
        if not reached[list(self.coarse)].all():
            raise InputError("no noise reaches a coarse variable; check noise, drift and coarse")
        if self.isotropic:
            for tensor in self._typical_tensors(np.abs(rates).mean()):
                if np.ptp(tensor - self.symmetry.averaged(tensor)) > 1e-5 * np.abs(tensor).max():
                    raise InputError("the model has a preferred direction; leave out isotropic")

    def _typical_tensors(self, rate: float) -> list[Array]:
        """Return what the coarse variables do at once, and within the time 1 / rate."""
        step, block = propagator(self.drift, 1 / rate), np.ix_(self.coarse, self.coarse)
        if not self.overdamped:
            return [x[block] for x in (self.covariance, step, step @ self.covariance)]
        change = step - np.eye(len(step))
        spread = step_covariance(self.drift, self.noise, 1 / rate)
        spread += change @ self.covariance @ change.T
        return [self._mobility, step[block], spread[block]]

    @cached_property
    def covariance(self) -> Array:
        """The stationary covariance of z; where positions are free, of z as seen from them."""
        return stationary_covariance(*self._stationary)

    @property
    def instant_mobility(self) -> Array:
        return self._mobility

    @property
    def drives_itself(self) -> bool:
        return self.overdamped and bool(self._system.noise[list(self.coarse)].any())

    @property
    def dimension(self) -> int:
        return len(self.coarse)

    @property
    def smooth(self) -> bool:
        return not self.noise[list(self.coarse)].any()

    @property
    def has_hidden(self) -> bool:
        return bool(self._hidden)

    @property
    def step_cost(self) -> float:
        return 8e-8 * self.dimension + 4e-10 * len(self.drift) ** 2

    def parameters(self) -> dict[str, Any]:
        return {
            "drift": self.drift.tolist(),
            "noise": self.noise.tolist(),
            "coarse": list(self.coarse),
            "dt": self.dt,
            "mass": self.mass,
            "isotropic": self.isotropic,
            "overdamped": self.overdamped,
            "friction": self.friction,
        }

    def check_forcing(self, forcing: Forcing) -> None:
        super().check_forcing(forcing)
        if not forcing.trap:
            return
        drift = self._system.trapped(forcing.trap)
        if self.overdamped:
            moving = positions_last(len(self.drift), list(self.coarse))
            stable = decays(moving.T @ drift @ moving)
        else:
            stable = np.linalg.eigvals(drift).real.max() < 0
        if not stable:
            raise InputError(
                f"the model is unstable in a trap of stiffness {forcing.trap:g}; use a weaker trap"
            )

    def start(self, seed: np.random.SeedSequence) -> State:
        random = gaussians.generator(seed)
        root = noise_factor(self.covariance)
        variables = root @ gaussians.normal(random, root.shape[1])
        if self.overdamped:
            variables = positions_last(len(variables), list(self.coarse)) @ variables
        else:
            variables = np.pad(variables, (0, self.dimension))
        return {"variables": variables, "random": random}

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        push = np.zeros((samples, self.dimension)) if drive is None else drive.copy()
        if forcing.force:
            push += forcing.vector(self.dimension) / self.mass
        if forcing.function is not None:
            path = self._in_field(state, stride, forcing, forcing.function, push)
        else:
            step = self._step(stride * self.dt, forcing.trap)
            noise = gaussians.normal(state["random"], samples, self._noises(step))
            path = propagate(step, state["variables"], push, noise)
        if self.overdamped:
            return self._stepped(path, state["variables"], stride * self.dt, drive)
        return self._labelled(path, drive, hidden)

    def _in_field(
        self, state: State, stride: int, forcing: Forcing, function: ForceFunction, push: Array
    ) -> Array:
        """Return the path under a force function, redone with more sub-steps as needed."""
        parts, before = state.setdefault("substeps", np.ones(1, np.int64)), deepcopy(state)
        size = len(self.drift)
        while True:
            count = int(parts[0])
            span = self.dt / count
            step, ramp = self._step(span, forcing.trap), self._system.ramp(span, forcing.trap)
            scheme = step, ramp, forcing.field(), self.mass, span, count * stride
            path, moves = propagate_in_field(*scheme, state["variables"], push, state["random"])
            error = math.inf
            if np.isfinite(state["variables"]).all():
                rough = function.roughness(
                    path[:, size:], moves, forcing.time, stride * self.dt, span, spacing=2
                )
                # A steady force goes twice as far as a rising one, and with a mass three times.
                rising = float(np.linalg.norm(ramp[:, size:], 2))
                error = rough.error(2 * rising, 2) if self.overdamped else rough.error(3 * rising)
            aim = _AIMED_ERROR if count < _MANY_SUBSTEPS else TOLERATED_ERROR
            if error <= aim or count == _MOST_SUBSTEPS:
                function.note_error(error, len(push))
                return path
            # Errors go as the square of the step, but a large one says little.
            growth = np.clip(np.nan_to_num(1.2 * math.sqrt(error / aim), nan=8), 1.5, 8)
            parts[0] = min(math.ceil(count * growth), _MOST_SUBSTEPS)
            state.update(deepcopy(before), substeps=parts)

    def _noises(self, step: Array) -> int:
        return step.shape[0] - step.shape[1] - self.dimension

    def _labelled(
        self, path: Array, drive: Array | None = None, hidden: bool = False
    ) -> Trajectory:
        size, coarse = len(self.drift), list(self.coarse)
        return Trajectory(
            velocity=path[:, coarse],
            position=path[:, size:],
            force=np.einsum("tj,aj->ta", path[:, :size], self.mass * self.drift[coarse]),
            drive=drive,
            hidden=path[:, self._hidden] if hidden else None,
        )

    def _stepped(self, path: Array, end: Array, interval: float, drive: Array | None) -> Trajectory:
        size, coarse = len(self.drift), list(self.coarse)
        forces = np.linalg.solve(self._mobility, self._system.drift[size:])
        white = mean_rates(path[:, coarse], end[coarse], interval) if self.drives_itself else None
        return Trajectory(
            velocity=mean_rates(path[:, size:], end[size:], interval),
            position=path[:, size:],
            force=np.einsum("tj,aj->ta", path, forces),
            drive=drive,
            white=white,
        )

    def twins(
        self, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
    ) -> tuple[Array, Array]:
        # Shared noise and the base both cancel in twin minus base, so one run stands for all.
        step = self._step(stride * self.dt, 0.0)
        push = np.zeros((lags, self.dimension))
        silence = np.zeros((lags, self._noises(step)), np.float32)
        offsets = np.hstack([np.zeros((len(kicks), len(self.drift))), shifts])
        offsets[:, self.coarse] = kicks
        paths = [self._labelled(propagate(step, offset, push, silence)) for offset in offsets]
        return np.array([p.velocity for p in paths]), np.array([p.force for p in paths])
