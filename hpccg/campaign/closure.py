"""The tasks that learn a closure from the shards of an exploration, and put it to the test."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from hpccg.campaign.series import Series
from hpccg.campaign.store import Store
from hpccg.campaign.tasks import Segment, SeriesTask, Task, merge_shards, read_all, roots
from hpccg.closure.descent import MOST_EXAMPLES, ROUNDS
from hpccg.closure.examples import MEMBERS, Lessons
from hpccg.closure.holding import TRIAL_STEPS, holding
from hpccg.closure.inputs import Rows, chart_of
from hpccg.closure.law import Law
from hpccg.closure.training import Design, Training, designs_for, groundwork
from hpccg.closure.trials import Trial
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry
from hpccg.measure.experiments import SETTLING_LAGS
from hpccg.measure.exploration import Exploration, find_scales
from hpccg.study.system import digest

#: Enters the names of these tasks. Raise it whenever the same study gives another closure.
TRAINING_VERSION = 2

# Rough seconds for one example: in a pass that only reads it, and in training.
_READING_SECONDS, _TRAINING_SECONDS = 6e-7, 3e-6
# Rough seconds for one step of a closure, with its measurement; and the lags of a pilot.
_STEP_SECONDS, _PILOT_LAGS = 5e-7, 800
_CHART_ROWS = 1 << 18


@dataclass(frozen=True)
class ClosurePilot(SeriesTask):
    """The trial, sampled like the correlation, that sizes an exploration."""

    title = "pilot of the closure"

    @property
    def name(self) -> str:
        facts = TRAINING_VERSION, *self.series.experiment.identity[:3]
        return f"scales-{self.system.fingerprint(*facts)}"

    @property
    def seconds(self) -> float:
        lags = SETTLING_LAGS + _PILOT_LAGS / min(10, self.system.model.tracer_count)
        return lags * self.series.experiment.lags * self.series.cost

    def compute(self, store: Store) -> xr.Dataset:
        seed, still = self.system.stream("scales"), self.series.experiment
        with self.system.opened() as model:
            values: dict[str, Any] = asdict(find_scales(model, seed, still.stride, still.lags))
        return xr.Dataset(values)


def _stretches(store: Store, name: str, overdamped: bool) -> list[Rows]:
    """Return the motion of each tracer in a shard."""
    shard = store.read(name)
    velocity, applied = shard["velocity"].values, shard["applied"].values
    position, late = (
        shard[name].values if name in shard else None for name in ("position", "late")
    )
    if overdamped:  # A model's velocity is the step that follows its row.
        velocity, applied = velocity[:-1], applied[1:]
        position = None if position is None else position[1:]
    return [
        Rows(
            velocity[:, i], applied[:, i], *(x if x is None else x[:, i] for x in (position, late))
        )
        for i in range(shard.sizes["tracer"])
    ]


@dataclass(frozen=True)
class Stage(SeriesTask):
    """A stage of the training. Its series is the exploration."""

    @cached_property
    def segments(self) -> list[Task]:
        return [Segment(self.series, position) for position in range(self.series.count)]

    @property
    def examples(self) -> float:
        return min(self.series.runs * self.system.model.tracer_count, MOST_EXAMPLES)

    @property
    def designs(self) -> list[Design]:
        return designs_for(self.examples)

    def _chosen(self, store: Store) -> Design:
        return Design(*store.read(SizeChoice(self.series).name)["design"].values.tolist())

    def _named(self, *facts: Any) -> str:
        series = self.series
        rows = series.fingerprint, series.runs, series.replicas
        return f"closure-{digest(TRAINING_VERSION, *rows, *facts)}"

    def _lessons(self, store: Store) -> Lessons:
        model, exploration = self.system.model, self.series.experiment
        assert isinstance(exploration, Exploration)
        step, chart = exploration.stride * model.dt, self._chart(store)
        return Lessons(
            parts=[partial(_stretches, store, one.name, model.overdamped) for one in self.segments],
            step=step,
            dimension=model.dimension,
            symmetry=Symmetry.NONE if len(chart) else model.symmetry,
            is_instant=not model.overdamped,
            mass=0.0 if model.overdamped else model.mass,
            max_lag=(exploration.lags - 1) * step,
            strength=exploration.strength,
            chart=chart,
        )

    def _chart(self, store: Store) -> Array:
        """Return that of the positions which are inputs: none, except in a landscape."""
        roaming: Any = self.series.experiment
        if roaming.kind == Exploration.kind:
            return np.zeros((0, 3))
        shards = read_all(store, self.segments[: 1 + _CHART_ROWS // self.series.length])
        position = np.concatenate([shard["position"].values[:, 0] for shard in shards])
        pairs = zip(position.T, roaming.periods, strict=True)
        return np.array([chart_of(x, period, roaming.energy) for x, period in pairs])

    def _training(self, store: Store) -> Training:
        seed = int(self.system.stream("training").generate_state(1)[0])
        return Training(self._lessons(store), store.read(Groundwork(self.series).name), seed)


@dataclass(frozen=True)
class Groundwork(Stage):
    """The memory, the linear part and the limits."""

    title = "linear part of the closure"

    @property
    def name(self) -> str:
        return self._named("groundwork")

    @property
    def inputs(self) -> Sequence[Task]:
        return self.segments

    @property
    def seconds(self) -> float:
        return 2 * _READING_SECONDS * self.examples

    def compute(self, store: Store) -> xr.Dataset:
        return groundwork(self._lessons(store))


@dataclass(frozen=True)
class Round(Stage):
    """One round of training: of the whole closure in one design, or of a member in the best."""

    design: Design | None
    member: int | None
    number: int = ROUNDS - 1
    title = "training"

    @property
    def name(self) -> str:
        return self._named("round", self.design, self.member, self.number)

    @property
    def detail(self) -> str:
        whose = f"design {tuple(self.design)}" if self.design else f"member {self.member}"
        return f"{whose} round {self.number + 1}"

    @property
    def _before(self) -> "Round":
        return Round(self.series, self.design, self.member, self.number - 1)

    @property
    def inputs(self) -> Sequence[Task]:
        choice = [] if self.design else [SizeChoice(self.series)]
        before = [self._before] if self.number else []
        return [*before, *choice, Groundwork(self.series), *self.segments]

    @property
    def seconds(self) -> float:
        share = 1 if self.member is None else 1 / MEMBERS
        return self.examples * (share * _TRAINING_SECONDS + _READING_SECONDS) / ROUNDS

    def compute(self, store: Store) -> xr.Dataset:
        design = self.design or self._chosen(store)
        if not design.width:
            return xr.Dataset({"width": 0})
        before = store.read(self._before.name) if self.number else None
        return self._training(store).course(design, self.member).next_round(self.number, before)


@dataclass(frozen=True)
class SizeChoice(Stage):
    """The design that the held-out examples favour."""

    title = "size of the closure"

    @property
    def name(self) -> str:
        return self._named("size")

    @property
    def inputs(self) -> Sequence[Task]:
        offers = [Round(self.series, design, None) for design in self.designs]
        return [*offers, Groundwork(self.series), *self.segments]

    @property
    def seconds(self) -> float:
        return _READING_SECONDS * min(self.examples, 1e7)

    def compute(self, store: Store) -> xr.Dataset:
        trained = read_all(store, self.inputs[: len(self.designs)])
        design = self._training(store).choose(dict(zip(self.designs, trained, strict=True)))
        return xr.Dataset({"design": ("size", list(design))})


@dataclass(frozen=True)
class Learned(Stage):
    """The finished closure, or one of its members."""

    member: int | None = None
    title = "closure"

    @property
    def name(self) -> str:
        return self._named("law", self.member)

    @property
    def inputs(self) -> Sequence[Task]:
        designs = self.designs if self.member is None else [None]
        rounds = [Round(self.series, design, self.member) for design in designs]
        return [SizeChoice(self.series), Groundwork(self.series), *rounds, *self.segments]

    @property
    def seconds(self) -> float:
        return (2 if self.member is None else 1) * _READING_SECONDS * self.examples

    def compute(self, store: Store) -> xr.Dataset:
        design = self._chosen(store)
        last = Round(self.series, design if self.member is None else None, self.member)
        trained = store.read(last.name) if design.width else None
        return self._training(store).law(design, self.member, trained).to_dataset()


@dataclass(frozen=True)
class Held(Stage):
    """A closure that is held to the motion in the unperturbed series, `still`."""

    still: Series
    member: int | None = None
    title = "holding of the closure"

    @cached_property
    def name(self) -> str:
        return self._named("held", *(task.name for task in self.inputs))

    @property
    def inputs(self) -> Sequence[Task]:
        return [Learned(self.series, self.member), *roots(self.still)]

    @property
    def steps(self) -> int:
        # A trial need not be longer than the training.
        whole = min(TRIAL_STEPS, self.examples)
        return int(whole if self.member is None else whole / MEMBERS)

    @property
    def seconds(self) -> float:
        return 3 * _STEP_SECONDS * self.steps

    def compute(self, store: Store) -> xr.Dataset:
        learned, *shards = read_all(store, self.inputs)
        seed = self.system.stream("held", self.member)
        return holding(
            Law.from_dataset(learned), merge_shards(shards), self.steps, seed
        ).to_dataset()


@dataclass(frozen=True)
class ClosureTrial(Stage):
    """One of the study's experiments, made on the closure and on its members."""

    still: Series
    trial: Trial
    title = "test of the closure"

    @cached_property
    def name(self) -> str:
        return self._named("trial", self.inputs[0].name, *self.trial.identity)

    @property
    def detail(self) -> str:
        return self.trial.title

    @property
    def inputs(self) -> Sequence[Task]:
        return [Held(self.series, self.still, member) for member in (None, *range(MEMBERS))]

    @property
    def seconds(self) -> float:
        step = self.series.experiment.stride * self.system.model.dt
        return 2 * _STEP_SECONDS * self.trial.steps(step)

    def compute(self, store: Store) -> xr.Dataset:
        laws = [Law.from_dataset(shard) for shard in read_all(store, self.inputs)]
        seed: np.random.SeedSequence = self.system.stream("trial", *self.trial.experiment.identity)
        return self.trial.run(laws, seed)
