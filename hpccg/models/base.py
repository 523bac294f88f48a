"""What every model offers to the measurements."""

import time
from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry
from hpccg.models import gaussians
from hpccg.models.forcing import FREE, Forcing

# Everything needed to continue a trajectory bit for bit.
State = dict[str, NDArray[Any]]

#: Beyond this a square would overflow, long before the value itself does.
DIVERGED = 1e60


@dataclass(frozen=True)
class Trajectory:
    """Samples at equal intervals, of shape (time, alpha), or (time, tracer, alpha) for several.

    `force` is the systematic internal force: without trap, pull, drive and white noise.
    `drive` is the applied acceleration, which acts from its row until the next.

    Without inertia `velocity` is the step to the next row over the interval, and `drive` a force.
    `white` is the part of that velocity that is white noise and acts on nothing else.
    """

    velocity: Array
    position: Array | None = None
    force: Array | None = None
    drive: Array | None = None
    hidden: Array | None = None
    white: Array | None = None

    def tracers(self, together: int = 0) -> list["Trajectory"]:
        """Return the trajectory of each tracer, or of so many `together` with their axis kept.

        The estimators take them as further pieces.
        """
        if self.velocity.ndim == 2:
            return [self]
        firsts = range(0, self.velocity.shape[1], together or 1)
        return [
            Trajectory(*(None if part is None else part[:, i] for part in vars(self).values()))  # type: ignore[arg-type]
            for i in (slice(first, first + together) if together else first for first in firsts)
        ]


class Model(ABC):
    """Stochastic dynamics with a coarse variable V. Parameters are fixed; a `State` moves."""

    dt: float
    mass: float

    #: Enters the name of every task. Change it whenever the same seed gives other samples.
    version: str
    #: Steps between samples, unless the study says otherwise.
    stride: int = 1
    #: Unchanged by rotations of V, which has two or three components.
    isotropic: bool = False
    #: The force depends on positions only, so shifted twins measure χ' and χ''.
    positional: bool = False
    #: The response is linear at any strength, so heating by a drive does no harm.
    linear: bool = False
    #: How many equivalent copies of V the system holds. Every force acts on each of them.
    tracer_count: int = 1
    #: There is no inertia: the coarse variables are positions, and `mass` is 1.
    overdamped: bool = False
    #: The thermal energy of an overdamped model, if it knows one.
    kT: float | None = None
    #: The name of its system of units, if it has one. `mass` is always force over acceleration.
    units: str | None = None
    #: The steps that `start` takes, if they are so many that trajectories should be longer for it.
    start_steps: int = 0
    #: Rough seconds for each call of `advance`, if that counts. Its twins then run one by one.
    call_cost: float = 0.0
    #: Parameters that say where the model came from, and so name neither tasks nor streams.
    unnamed: tuple[str, ...] = ()
    #: Its integrator leaves white noise in lag 0 of the correlation.
    imprinted: bool = False
    #: The tracers' share of all that one thermostat holds at its temperature. Such a thermostat
    #: turns a drive's heat into friction.
    thermostat_share: float = 0.0

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of components of V."""

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The shape of one sample of V."""
        return (self.dimension,) if self.tracer_count == 1 else (self.tracer_count, self.dimension)

    @property
    def symmetry(self) -> Symmetry:
        """What `isotropic` declares."""
        return Symmetry.of(self.isotropic, self.dimension)

    @property
    def instant_mobility(self) -> Array:
        """The matrix γ⁻¹, by which a force adds to the velocity of an overdamped model."""
        raise NotImplementedError(f"{type(self).__name__} has no instantaneous friction")

    @property
    def drives_itself(self) -> bool:
        """Whether its trajectories have `white`, which then serves as a random drive."""
        return False

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether V is free of white noise."""

    @property
    @abstractmethod
    def has_hidden(self) -> bool:
        """Whether the other state variables can be recorded, for the Gaussian projector."""

    @property
    @abstractmethod
    def step_cost(self) -> float:
        """Rough seconds per step. It sizes tasks, so it must not depend on the machine."""

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Return every parameter as plain numbers, strings and lists."""

    @abstractmethod
    def start(self, seed: np.random.SeedSequence) -> State:
        """Return a state of the unforced stationary dynamics."""

    def start_ahead(self, seed: np.random.SeedSequence, steps: int) -> State:
        """Return a state that will be run for `steps` before it counts, and so may settle then."""
        return self.start(seed)

    def start_doubt(self) -> str:
        """Return why a started state may not be stationary, if there is a reason."""
        return ""

    def doubt(self, state: State) -> str:
        """Return why the motion that led to a state may be wrong, if there is a reason."""
        return ""

    @abstractmethod
    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        """Advance `state` in place by samples × stride steps. Row 0 is the state as it came."""

    def carried(self, state: State) -> Array | None:
        """Return how much of R is so far the motion of the whole system, if that can move."""
        return None

    def clock(self) -> float:
        """Return the processor time of this thread, and of any process that works for it."""
        return time.thread_time()

    def draw_normal(self, state: State, *shape: int) -> Array:
        """Return Gaussian numbers for an experiment; by default from the generator "random"."""
        return gaussians.normal(state["random"], *shape)

    def kick(self, state: State, velocity: Array, position: Array) -> None:
        """Add to V and R in place. A model that has its own `twins` needs no `kick`."""
        raise NotImplementedError(f"{type(self).__name__} must define kick or twins")

    def twins(
        self, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
    ) -> tuple[Array, Array | None]:
        """Return the mean of twin minus base, for velocity and force, shape (twin, time, alpha).

        Each run copies the base once per row of `kicks` and `shifts`, adds these to V and R,
        and advances all copies on the same noise. The next run starts where the base ended.
        """
        summed = np.zeros((2, len(kicks), lags, self.dimension))
        for _ in range(runs):
            # Under random signs, what one tracer's kick does to another averages out.
            signs = np.copysign(1.0, self.draw_normal(state, *self.sample_shape[:-1], 1))
            signs *= signs.flat[0]
            copies = [deepcopy(state) for _ in kicks]
            base = self.advance(state, lags, stride)
            for twin, copy in enumerate(copies):
                self.kick(copy, signs * kicks[twin], signs * shifts[twin])
                path = self.advance(copy, lags, stride)
                pull = 0 * base.velocity if path.force is None else path.force - base.force
                change = np.array([path.velocity - base.velocity, pull])
                each = (signs * change).reshape(2, lags, self.tracer_count, self.dimension)
                summed[:, twin] += each.mean(axis=2)
        return summed[0] / runs, None if base.force is None else summed[1] / runs

    def check_forcing(self, forcing: Forcing) -> None:
        """Refuse a trap or a force that this model cannot run under."""
        forcing.check(self.dimension)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:  # noqa: B027 - most models hold nothing
        """Close what `start` and `advance` need. Whoever builds a model does so in a `with`."""
