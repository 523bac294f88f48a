"""What a point of a sweep must sample, and how one section's lengths become a series."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import xarray as xr

from hpccg.campaign.closure_plan import ClosurePlan
from hpccg.campaign.precision import CAP_SECONDS, ErrorCheck, next_round, verdict
from hpccg.campaign.series import PLANNED_BLOCKS, Series, run_cost
from hpccg.campaign.side_runs import Excerpt
from hpccg.campaign.tasks import Task, roots
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.measure.experiments import Experiment
from hpccg.study.schema import Sampling, StudyFile, amount_at
from hpccg.study.scripts import flattened
from hpccg.study.system import System

FEWEST_LAGS = 8
MOST_TENSOR_ENTRIES = 10**6
BLOCKS_NEEDED = 4

#: Returns the shard of a pilot or an error check, if that has been computed.
Answers = Callable[[Task], xr.Dataset | None]


@dataclass
class SamplingPlan:
    """What a point needs, as far as is known.

    While `questions` (pilots and error checks) are open, their answers will add to it.
    `provisional` series stand in for those that a pilot has yet to define.
    """

    system: System
    series: list[Series] = field(default_factory=list)
    provisional: list[Series] = field(default_factory=list)
    questions: list[Task] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    #: The lags of the response that the unperturbed run gives, if the model drives itself.
    own_response_lags: int = 0
    closure: ClosurePlan | None = None
    #: What lays out a landscape, if one is measured.
    survey: Task | None = None

    @property
    def expected(self) -> list[Series]:
        """All series, in the order that they have once the pilot has run."""
        explored = [self.closure.exploration] if self.closure and self.closure.is_sized else []
        return [*self.series[:1], *self.provisional, *self.series[1:], *explored]

    @property
    def excerpts(self) -> list[Excerpt]:
        """One, or none for overdamped motion, whose η(t) is white, and in a landscape."""
        return [] if self.system.model.overdamped or self.survey else [Excerpt(self.series[0])]

    def shards(self) -> list[Task]:
        """Return the tasks whose shards the analysis reads."""
        stretches = [self.survey] if self.survey else self.excerpts
        nodes = (node for series in self.series for node in roots(series))
        # The training can overlap the other sampling only if its own comes first.
        return [*(self.closure.shards() if self.closure else ()), *nodes, *stretches]


class SeriesPlanner:
    """Adds series to the plan of one point, each as long as its section asks."""

    def __init__(self, file: StudyFile, system: System, answers: Answers) -> None:
        self.file, self.system, self.answers = file, system, answers
        self.model = system.model
        self.parameters = flattened(json.loads(system.parameters))
        self.plan = SamplingPlan(system)
        self.stride = self._stride()
        self.lags = self._lags("correlation", file.correlation.max_lag)

    def _stride(self) -> int:
        interval, dt = self.file.correlation.interval, self.model.dt
        if interval is None:
            return self.model.stride
        stride = round(min(interval / dt, 1e15))
        if not math.isclose(stride * dt, interval, rel_tol=1e-6):
            raise InputError(
                f"[correlation] interval = {interval:g} is not a multiple of dt = {dt:g}; "
                f"use {max(1, stride) * dt:g}"
            )
        return stride

    def _lags(self, name: str, max_lag: float | None) -> int:
        if max_lag is None:
            return self.lags
        interval = self.stride * self.model.dt
        most = MOST_TENSOR_ENTRIES // self.model.dimension**2
        if not FEWEST_LAGS - 0.5 < max_lag / interval <= most:
            raise InputError(
                f"[{name}] max_lag = {max_lag:g} is {max_lag / interval:.3g} sampling intervals "
                f"of {interval:g}; change it or the interval to give {FEWEST_LAGS} to {most}"
            )
        return round(max_lag / interval) + 1

    def _series(self, name: str, section: Sampling, experiment: Experiment) -> Series:
        """Return the most that a section may sample."""
        try:
            self.model.check_forcing(experiment.forcing)
        except InputError as error:
            raise InputError(f"[{name}] {error}") from None
        cost, replicas = run_cost(self.model, experiment), section.replicas
        fewest = max(BLOCKS_NEEDED, replicas or 1) * experiment.steps_per_block_min
        if section.steps is None:
            # Tiny tasks would reach the limit on their number long before the cap on time.
            seconds = min(CAP_SECONDS, 10_000 * self.file.task_seconds)
            steps = max(PLANNED_BLOCKS * fewest, round(seconds / cost) * experiment.steps_per_run)
        else:
            steps = amount_at(section.steps, self.parameters)
        if steps < fewest:
            raise InputError(
                f"[{name}] steps = {steps} is too few for max_lag"
                f"{f' and {replicas} replicas' if (replicas or 1) > BLOCKS_NEEDED else ''}; "
                f"give at least {fewest}, or a shorter max_lag"
            )
        runs = steps // experiment.steps_per_run
        return Series(self.system, experiment, runs, replicas, cost, self.file.task_seconds)

    def _add(
        self, name: str, section: Sampling, experiment: Experiment, strength: float = 0.0
    ) -> Series:
        series = replace(self._series(name, section, experiment), strength=strength)
        if section.target_error:
            series = self._current_round(name, series, section.target_error)
        self.plan.series.append(series)
        return series

    def _current_round(self, name: str, whole: Series, target: float) -> Series:
        """Return the start of a series that has met the target, or is to be checked next."""
        # The first round must hold enough blocks for its error to be believed.
        segments = -(-PLANNED_BLOCKS * whole.shortest // (whole.length * (whole.replicas or 1)))
        while True:
            series = whole.first(segments)
            if (answer := self.answers(check := ErrorCheck(series))) is None:
                self.plan.questions.append(check)
                return series
            error = float(answer["error"])
            if error <= target or series is whole:
                self.plan.diagnostics.append(verdict(name, series, error, target))
                return series
            segments = next_round(segments, error, target)
