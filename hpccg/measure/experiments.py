"""Experiments on a model: how it is forced, and which block averages are taken."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.measure.blocks import Block, Blocks, stack
from hpccg.measure.correlation import correlation_block, piece_length
from hpccg.measure.displacements import pushed_block, step_block
from hpccg.measure.response import drive_block, twin_block, twin_offsets
from hpccg.measure.trajectory import advance_checked, crowd_samples
from hpccg.measure.transport import pull_block, trap_block
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.forcing import FREE, Forcing

#: An experiment starts after this many times its longest lag under its own forcing.
SETTLING_LAGS = 10
# The samples of several tracers that are transformed in one call, which stay within the cache.
_BATCH_SAMPLES = 1 << 14


def piece_samples(model: Model, lags: int) -> int:
    """Return the most samples in a piece. Even half of them give every lag enough pairs."""
    return min(piece_length(lags), max(4 * lags, crowd_samples(model)))


@dataclass
class _Sampler:
    """A model in motion, and the time spent inside it."""

    model: Model
    state: State
    seconds: float = 0.0


def _shares(total: int, parts: int) -> list[int]:
    """Split a whole number as evenly as possible."""
    return [(total + part) // parts for part in range(parts)]


@dataclass(frozen=True)
class Experiment(ABC):
    """Samples are `stride` steps apart, and curves have `lags` points from t = 0."""

    stride: int
    lags: int

    #: Names its tasks and random streams, and so never changes.
    kind: ClassVar[str]
    #: The fields that format 1 hashes by position. Any other counts only away from its default.
    released: ClassVar[tuple[str, ...]] = ()
    #: It stores its trajectory in place of averages, so its shards cannot be merged.
    keeps_rows: ClassVar[bool] = False

    @property
    def identity(self) -> tuple[Any, ...]:
        """The physics as plain values, which stay the same when a field is added or moved."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        first = [given.pop(name) for name in ("stride", "lags", *self.released)]
        defaults = {field.name: field.default for field in fields(self)}
        return self.kind, *first, *sorted((k, v) for k, v in given.items() if v != defaults[k])

    @property
    def forcing(self) -> Forcing:
        """The steady external force."""
        return FREE

    @property
    def steps_per_run(self) -> int:
        """The steps that cannot be divided: one sample, or one run of twins."""
        return self.stride

    @property
    def steps_per_block_min(self) -> int:
        """The fewest steps from which a block can be made."""
        return 4 * self.lags * self.stride

    def prepare(self, model: Model, seed: np.random.SeedSequence) -> State:
        """Return a state that has settled under this experiment's forcing."""
        samples = SETTLING_LAGS * self.lags
        if isinstance(self, Correlation | Twins):  # They go on as the model's own start did.
            samples = max(self.lags, samples - model.start_steps // self.stride)
        sampler = _Sampler(model, model.start_ahead(seed, samples * self.stride))
        for _ in self._pieces(sampler, samples, batched=True):
            pass
        return sampler.state

    def run(self, model: Model, state: State, steps: int, blocks: int) -> Blocks:
        """Advance `state` by `steps`, and return `blocks` blocks, or as many as fit."""
        sampler = _Sampler(model, state)
        count = max(1, min(blocks, steps // self.steps_per_block_min))
        shares = _shares(steps // self.steps_per_run, count)
        measured = [self._block(sampler, share) for share in shares]
        attrs = {**self._attrs(model), "kernel_seconds": sampler.seconds}
        weights = [share * self.steps_per_run for share in shares]
        return stack(measured, weights, self._times(model), attrs)

    @abstractmethod
    def _block(self, sampler: _Sampler, runs: int) -> Block:
        """Measure one block over runs × steps_per_run steps."""

    def _interval(self, model: Model) -> float:
        return self.stride * model.dt

    def _times(self, model: Model) -> Array:
        return np.arange(self.lags, dtype=np.float64) * self._interval(model)

    def _attrs(self, model: Model) -> dict[str, Any]:
        return {}

    def _drive(self, sampler: _Sampler, samples: int) -> Array | None:
        return None

    def _pieces(
        self, sampler: _Sampler, samples: int, hidden: bool = False, batched: bool = False
    ) -> Iterator[Trajectory]:
        """Yield the trajectory of every tracer in pieces of bounded length.

        If `batched`, a piece may hold several tracers, which spares a call for each.
        """
        for share in _shares(samples, -(-samples // piece_samples(sampler.model, self.lags))):
            drive = self._drive(sampler, share)
            start = time.perf_counter()
            piece = advance_checked(
                sampler.model, sampler.state, share, self.stride, self.forcing, drive, hidden
            )
            sampler.seconds += time.perf_counter() - start
            yield from piece.tracers(max(1, _BATCH_SAMPLES // share) if batched else 0)


@dataclass(frozen=True)
class Correlation(Experiment):
    """Unperturbed correlations; with `hidden`, also those that the Gaussian projector needs.

    An overdamped model that drives itself gives its response too.
    """

    hidden: bool = False
    kind, released = "correlation", ("hidden",)

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        pieces = self._pieces(sampler, runs, self.hidden, batched=True)
        if sampler.model.overdamped:
            return step_block(pieces, self.lags, sampler.model.instant_mobility)
        return correlation_block(pieces, self.lags)


@dataclass(frozen=True)
class Drive(Experiment):
    """The response to an acceleration of ±a, redrawn each interval Δ: `intensity` is a²Δ.

    On an overdamped model that is a force.
    """

    intensity: float
    kind, released = "drive", ("intensity",)

    def _drive(self, sampler: _Sampler, samples: int) -> Array:
        signs = sampler.model.draw_normal(sampler.state, samples, *sampler.model.sample_shape)
        return np.copysign(np.sqrt(self.intensity / self._interval(sampler.model)), signs)

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        model = sampler.model
        pieces = self._pieces(sampler, runs, batched=True)
        if model.overdamped:
            return pushed_block(pieces, self.lags, model.instant_mobility)
        return drive_block(pieces, self.lags, self._interval(model), model.mass)

    def _times(self, model: Model) -> Array:
        return (np.arange(self.lags) + 0.5) * self._interval(model)

    def _attrs(self, model: Model) -> dict[str, Any]:
        return {"intensity": self.intensity, "window": self._interval(model)}


@dataclass(frozen=True)
class Twins(Experiment):
    """The response of copies that share their noise with a base and start kicked or shifted.

    Steps count those of the base. `literal` gives the paper's single kick of one sign.
    """

    kick: float
    shift: float = 0.0
    literal: bool = False
    kind, released = "twins", ("kick", "shift", "literal")

    @property
    def steps_per_run(self) -> int:
        return self.lags * self.stride

    @property
    def steps_per_block_min(self) -> int:
        return self.steps_per_run

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        model = sampler.model
        kicks, shifts = twin_offsets(model, self.kick, self.shift, self.literal)
        start = time.perf_counter()
        with np.errstate(invalid="ignore", over="ignore"):
            block = twin_block(model, sampler.state, runs, self.lags, self.stride, kicks, shifts)
        sampler.seconds += time.perf_counter() - start
        if not all(np.isfinite(values).all() for _, values in block.values()):
            raise RunError(
                f"a twin diverged after a kick of {self.kick:g}; "
                f"lower the kick, or dt from {model.dt:g}"
            )
        return block

    def _attrs(self, model: Model) -> dict[str, Any]:
        return {"kick": self.kick, "shift": self.shift}


@dataclass(frozen=True)
class Trap(Experiment):
    """Spread in a harmonic trap, and the winding of the velocity averaged over `smoothing`."""

    stiffness: float
    smoothing: float = 0.25
    kind, released = "trap", ("stiffness", "smoothing")

    @property
    def forcing(self) -> Forcing:
        return Forcing(trap=self.stiffness)

    def _window(self, model: Model) -> int:
        """Return the smoothing in whole samples, at most the longest lag.

        It is 0 without inertia, where white noise makes the winding meaningless.
        """
        if model.overdamped:
            return 0
        return min(max(1, round(self.smoothing / self._interval(model))), self.lags)

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        model, pieces = sampler.model, self._pieces(sampler, runs)
        interval, window = self._interval(model), self._window(model)
        return trap_block(pieces, self.lags, interval, window, self.stiffness > 0)

    def _attrs(self, model: Model) -> dict[str, Any]:
        smoothing = self._window(model) * self._interval(model)
        return {"stiffness": self.stiffness, "smoothing": smoothing}


@dataclass(frozen=True)
class Pull(Experiment):
    """Drift under a constant force."""

    force: tuple[float, ...]
    kind, released = "pull", ("force",)

    @property
    def forcing(self) -> Forcing:
        return Forcing(force=self.force)

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        model, state = sampler.model, sampler.state
        before = model.carried(state)
        block = pull_block(self._pieces(sampler, runs, batched=True), self.lags)
        if before is not None:
            duration = runs * self._interval(model)
            block["carried_velocity"] = (("alpha",), (model.carried(state) - before) / duration)
        return block

    def _attrs(self, model: Model) -> dict[str, Any]:
        return {"force": np.array(self.force, dtype=float)}
