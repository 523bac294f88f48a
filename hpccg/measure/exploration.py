"""The strong and varied random drive from which a closure learns, and the pilot that sizes it."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError, RunError
from hpccg.measure.blocks import Block, Blocks, average
from hpccg.measure.displacements import running_diffusivity
from hpccg.measure.experiments import Correlation, Experiment
from hpccg.measure.pilot import rounded
from hpccg.measure.trajectory import advance_checked
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.forcing import Forcing

#: The drive keeps its strength and its colour for so many times the longest lag.
EPISODE_LAGS = 5
#: The stiffest spring turns the motion by this angle in one step.
SPRING_ANGLE = 0.45

#: The longest lag holds at least so many steps, unless the rows themselves are further apart.
FEWEST_STEPS = 16

# A step is so short that the velocity keeps all but this share of its correlation.
_STEP_DECAY = 1 / 30
# The strongest force moves the tracer so many times as fast as it moves by itself.
_DRIFT = 2.0
# The pilot raises the force by this factor, so many times at most.
_RUNG, _RUNGS = 1.4, 24
# Its trials last so many times the longest lag, summed over the tracers, and each at least a tenth.
_TRIAL_LAGS = 60
# Without inertia nothing decays to set a time, which is then this part of the longest lag.
_OVERDAMPED_TIME = 1 / 20


def generator(model: Model, state: State) -> np.random.Generator:
    """Return one whose seed comes from the model's own stream."""
    return np.random.default_rng(model.draw_normal(state, 4).astype(np.float32).view(np.uint32))


def _directions(random: np.random.Generator, *shape: int) -> Array:
    vectors = random.normal(size=shape)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _held(random: np.random.Generator, rows: int, shape: tuple[int, ...], hold: float) -> Array:
    """Return vectors no longer than 1, each of which is kept for `hold` rows on average."""
    which = np.cumsum(random.random(rows) * hold < 1)
    lengths = random.random((which[-1] + 1, *shape[:-1], 1))
    return np.asarray((lengths * _directions(random, len(lengths), *shape))[which])


def through_spring(
    position: Array, velocity: Array, stiffness: Array | float, mass: float, step: float
) -> tuple[Array, Array, Array]:
    """Return the velocity and the force of a spring as a closure takes them.

    The system feels the path alone, and a closure knows only forces that are steady within a step.
    So these are the steady forces that give the same path, with their velocities. They come in two
    parts: what can be foreseen, and the rest, which betrays the noise of its step.
    """

    def change(series: Array) -> Array:
        return np.diff(series, axis=0, append=series[-1:])

    def before(series: Array) -> Array:
        return np.concatenate([series[:1], series[:-1]])

    rise = -stiffness * change(position)
    steady = velocity - step / mass * before(rise) / 12
    foreseen = step * (4 * steady - before(steady)) / 6
    rest = change(position) / 2 - step * change(velocity) / 12 - foreseen
    return (
        steady,
        -stiffness * (position + foreseen),
        -stiffness * rest - (rise - before(rise)) / 12,
    )


@dataclass(frozen=True)
class Exploration(Experiment):
    """Motion under random forces of three colours, kept whole.

    In each episode they have new strengths, and are mostly weak. In half of the episodes they act
    through a spring of random stiffness: no blind drive would keep the tracer in one place.
    """

    #: The strongest slow force.
    strength: float
    #: The samples within which the motion answers a force.
    response_lags: float
    #: The stiffest spring.
    stiffness: float
    kind, keeps_rows = "exploration", True

    @property
    def steps_per_block_min(self) -> int:
        return 2 * EPISODE_LAGS * self.lags * self.stride

    def run(self, model: Model, state: State, steps: int, blocks: int) -> Blocks:
        start = time.perf_counter()
        try:
            episodes = list(self._episodes(model, state, steps // self.stride))
        except RunError as error:
            raise RunError(f"{error}; or lower closure.strength from {self.strength:g}") from None
        position, velocity, applied, trap = (
            np.concatenate(parts).reshape(-1, model.tracer_count, model.dimension)
            for parts in zip(*episodes, strict=True)
        )
        series = {"velocity": velocity, "applied": applied}
        if self.stiffness:
            velocity, pull, late = through_spring(
                position, velocity, trap, model.mass, self._interval(model)
            )
            series = {"velocity": velocity, "applied": applied + pull, "late": late}
        rows = {
            name: (("row", "tracer", "alpha"), values.astype(np.float32))
            for name, values in series.items()
        }
        attrs = {"kernel_seconds": time.perf_counter() - start}
        return xr.Dataset({**rows, "weight": ("block", [float(steps)])}, attrs=attrs)

    def _block(self, sampler: object, runs: int) -> Block:
        raise NotImplementedError("an exploration takes no averages")

    def _episodes(self, model: Model, state: State, samples: int) -> Iterator[list[Array]]:
        """Yield the position, the velocity, the force at the origin, and the spring's stiffness."""
        random, length = generator(model, state), EPISODE_LAGS * self.lags
        last: Trajectory | None = None
        for first in range(0, samples, length):
            has_spring = last is not None and self.stiffness > 0 and random.random() < 1 / 2
            force = self._force(
                random, min(length, samples - first), model.sample_shape, has_spring
            )
            trap = self.stiffness * random.random() ** 2 * has_spring
            if last is not None and last.position is not None:
                force += trap * last.position[-1]
            piece = advance_checked(
                model, state, len(force), self.stride, Forcing(trap), force / model.mass
            )
            assert piece.position is not None
            yield [piece.position, piece.velocity, force, np.full(force.shape, trap)]
            last = piece

    def _force(
        self, random: np.random.Generator, rows: int, shape: tuple[int, ...], has_spring: bool
    ) -> Array:
        loudness = random.random() ** (2 if self.stiffness else 1)
        force = _held(random, rows, shape, self.lags) * (
            loudness if has_spring else 1 - loudness / 2
        )
        holds = 1.0, max(1.0, self.response_lags * 4 ** random.uniform(-1, 1))
        for hold, share in zip(holds, random.dirichlet([1, 1]), strict=True):
            # A force that is over before the motion has answered must be stronger to do as much.
            gain = np.sqrt(share * (1 + self.response_lags / (hold - 1 / 2)))
            force += loudness * gain * _held(random, rows, shape, hold)
        return self.strength * force


@dataclass(frozen=True)
class Scales:
    """What the pilot of an exploration finds. Its stride is the closure's step."""

    stride: int
    strength: float
    response_time: float


def find_scales(model: Model, seed: np.random.SeedSequence, stride: int, lags: int) -> Scales:
    """Return the longest step that resolves the motion, and the force that doubles its speed."""
    still, interval = Correlation(stride, lags), stride * model.dt
    length = max(_TRIAL_LAGS // 10, _TRIAL_LAGS // model.tracer_count)
    state = still.prepare(model, seed)
    unforced = still.run(model, state, 4 * length * lags * stride, 1)
    tensors = average(unforced)["velocity_correlation"].values
    correlation = np.einsum("taa->ta", tensors)
    if not correlation[0].min() > 0:
        raise RunError("a coarse variable does not fluctuate; check the model's noise and coarse")
    if model.overdamped:
        window = max(1, round(_OVERDAMPED_TIME * lags))
        running = average(running_diffusivity(unforced))["diffusivity"]
        spread = 2 * np.einsum("taa->ta", running.transpose("time", ...))[:window].mean()
        speed = np.sqrt(spread / (window * interval))
        force = speed / np.linalg.norm(model.instant_mobility, 2)
    else:
        window = _lag_below(tensors, np.exp(-1))
        speed = np.sqrt(correlation[0].mean())
        force = model.mass * speed / (window * interval)
    strength = _doubling_force(model, state, still, length, window, _DRIFT * speed, force / 4)
    return Scales(step_multiple(tensors) * stride, rounded(strength), rounded(window * interval))


def _lag_below(correlation: Array, share: float) -> int:
    """Return the first lag at which a component has less than a share of its variance left."""
    diagonal = np.einsum("taa->ta", correlation)
    return int(np.argmax(np.append((diagonal / diagonal[0]).min(axis=1), 0) < share))


def step_multiple(correlation: Array) -> int:
    """Return the rows in the longest step that resolves motion with this correlation."""
    resolved = _lag_below(correlation, 1 - _STEP_DECAY) - 1
    return max(1, min(resolved, (len(correlation) - 1) // FEWEST_STEPS))


def _doubling_force(
    model: Model,
    state: State,
    still: Correlation,
    length: int,
    window: int,
    speed: float,
    force: float,
) -> float:
    """Return the force that adds speed² to the mean square of the velocity over `window` rows."""
    random, rows = generator(model, state), -(-still.lags // window) * window

    def mean_square(force: float) -> float:
        summed = 0.0
        for _ in range(length):
            push = force / model.mass * _directions(random, 1, *model.sample_shape)
            drive = push.repeat(rows, axis=0)
            velocity = advance_checked(model, state, rows, still.stride, drive=drive).velocity
            summed += np.square(velocity.reshape(-1, window, *model.sample_shape).mean(1)).mean()
        return summed * model.dimension / length

    own, before = mean_square(0.0), 0.0
    for _ in range(_RUNGS):
        try:
            added = np.sqrt(max(mean_square(force) - own, 0.0))
        except RunError:  # The model's own step bears no more.
            return force / _RUNG**2
        if added >= speed:
            return float(force * _RUNG ** ((speed - added) / (added - before)))
        before, force = added, force * _RUNG
    return force


def stiffest_spring(model: Model, step: float) -> float:
    """Return the stiffest spring that a step resolves and the model bears, or 0 for none.

    Without inertia a spring's force within a step would betray the noise of that step.
    """
    borne, stiffest = 0.0, model.mass * (SPRING_ANGLE / step) ** 2
    with suppress(InputError):
        for stiffness in () if model.overdamped else np.geomspace(stiffest / 1000, stiffest, 16):
            model.check_forcing(Forcing(rounded(stiffness)))
            borne = rounded(stiffness)
    return borne
