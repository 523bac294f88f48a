"""From the [closure] section of a study to the tasks that one point of its sweep needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import xarray as xr

from hpccg.campaign.closure import ClosureTrial, Learned, Stage
from hpccg.campaign.series import Series, run_cost
from hpccg.campaign.tasks import Task
from hpccg.closure.law import Law
from hpccg.closure.training import FEWEST_EXAMPLES
from hpccg.closure.trials import Trial, weak_trials
from hpccg.core.errors import InputError
from hpccg.measure.experiments import Pull, Trap
from hpccg.measure.exploration import (
    EPISODE_LAGS,
    FEWEST_STEPS,
    Exploration,
    Scales,
    stiffest_spring,
)
from hpccg.measure.pilot import rounded
from hpccg.study.schema import ClosureSection

# Up to half of the rows may only fill the filters.
_SPARE = 2
# A shard holds about so many values of each series at most.
_SHARD_VALUES = 1 << 20

#: A closure, and the outcome of each trial.
Stored = tuple[Law, list[tuple[Trial, xr.Dataset]]]


@dataclass
class ClosurePlan:
    """What a point needs for its closure. Until the pilot has run, the exploration is a guess."""

    exploration: Series
    is_sized: bool
    #: They are known once the system's own experiments are.
    trials: list[ClosureTrial] = field(default_factory=list)

    @classmethod
    def of(
        cls, section: ClosureSection, steps: int, still: Series, answer: xr.Dataset | None
    ) -> "ClosurePlan":
        """Return the plan that follows from a pilot's answer, given the unperturbed series."""
        model, (stride, lags) = still.system.model, (still.experiment.stride, still.experiment.lags)
        max_lag = (lags - 1) * stride * model.dt
        scales = Scales(stride, 1.0, max_lag)
        if answer is not None:
            scales = Scales(**{str(key): value.item() for key, value in answer.items()})
        if section.interval:
            stride = _stride(section.interval, model.dt, stride, max_lag)
        else:
            stride = scales.stride
        step = stride * model.dt
        exploration = Exploration(
            stride,
            math.ceil(max_lag / step - 1e-6) + 1,
            strength=section.strength or scales.strength,
            response_lags=rounded(scales.response_time / step),
            stiffness=stiffest_spring(model, step),
        )
        rows = max(
            FEWEST_EXAMPLES * _SPARE / model.tracer_count, 4 * EPISODE_LAGS * exploration.lags
        )
        fewest = max(
            math.ceil(rows) * stride, (section.replicas or 1) * exploration.steps_per_block_min
        )
        if steps < fewest:
            raise InputError(
                f"[closure] steps = {steps} is too few to learn from; give at least {fewest}"
            )
        # A shard holds its rows, and so must not grow with task_seconds or on a cheap model.
        least = still.task_seconds * model.tracer_count * model.dimension / _SHARD_VALUES
        cost = max(run_cost(model, exploration), least)
        sizes = steps // stride, section.replicas, cost, still.task_seconds
        return cls(Series(still.system, exploration, *sizes), answer is not None)

    def add_trials(self, made: Sequence[Series]) -> None:
        """Plan the experiments of these series, the first of which is the unperturbed one."""
        model, still = self.exploration.system.model, made[0].experiment
        interval, per_step = still.stride * model.dt, model.dt * model.tracer_count
        trials = weak_trials(interval, still.lags, made[0].steps * per_step)
        trials += [
            Trial(series.experiment, interval, series.steps * per_step, series.strength)
            for series in made
            if isinstance(series.experiment, Trap | Pull)
        ]
        self.trials = [ClosureTrial(self.exploration, made[0], trial) for trial in trials]

    def shards(self) -> list[Task]:
        """Return the tasks whose shards the analysis reads."""
        if self.trials:
            return [self.trials[0].inputs[0], *self.trials]
        return [Learned(self.exploration)] if self.is_sized else []

    @property
    def learned(self) -> list[Task]:
        """The tasks that give a finished closure."""
        return [Learned(self.exploration), *self.trials]

    def stages(self) -> list[Task]:
        """Return every task after the exploration, once."""
        found: dict[str, Task] = {}
        pending = self.learned
        while pending:
            if isinstance(task := pending.pop(), Stage) and task.name not in found:
                found[task.name] = task
                pending += task.inputs
        return list(found.values())

    def stored(self, read: Callable[[str], xr.Dataset | None]) -> Stored | None:
        """Return the closure with those of its trials that are stored, if it is itself."""
        if not self.trials or (stored := read(self.shards()[0].name)) is None:
            return None
        found = ((task.trial, read(task.name)) for task in self.trials)
        outcomes = [(trial, shard) for trial, shard in found if shard is not None]
        return Law.from_dataset(stored), outcomes


def _stride(interval: float, dt: float, finest: int, max_lag: float) -> int:
    stride = round(min(interval, max_lag) / (finest * dt)) * finest
    if not math.isclose(stride * dt, interval, rel_tol=1e-6) or FEWEST_STEPS * interval > max_lag:
        raise InputError(
            f"[closure] interval = {interval:g} does not suit [correlation]; give a multiple of "
            f"its interval, {finest * dt:g}, that is at most {max_lag / FEWEST_STEPS:g}"
        )
    return stride
