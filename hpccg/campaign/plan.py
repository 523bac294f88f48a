"""From a study's sections to the series that one point of its sweep must sample."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from hpccg.campaign.closure import ClosurePilot
from hpccg.campaign.closure_plan import ClosurePlan
from hpccg.campaign.precision import CAP_SECONDS, ErrorCheck, next_round, verdict
from hpccg.campaign.series import PLANNED_BLOCKS, Series, run_cost
from hpccg.campaign.tasks import Excerpt, PilotRun, Task, roots
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.measure.experiments import Correlation, Drive, Experiment, Pull, Trap, Twins
from hpccg.measure.pilot import FEWEST_CROWD_LAGS, FEWEST_TRIAL_LAGS, TRIAL_LAGS, Pilot
from hpccg.models.user.model import UserModel
from hpccg.study.schema import ClosureSection, ResponseSection, Sampling, StudyFile, amount_at
from hpccg.study.scripts import flattened
from hpccg.study.study import Study, StudyLike, read_study
from hpccg.study.system import System

HEATING = 0.03
#: A strong drive does a linear model no harm, and lifts its response out of the noise.
LINEAR_HEATING = 10.0
PAPER_KICK = 0.5
#: The cost of short twins, relative to that of the drive.
TWIN_SHARE = 1 / 9
#: The steps of each of the pilot's two to four trials, relative to correlation and drive together.
TRIAL_SHARE = 1 / 12
# A trial may always take these nominal seconds, so that a light model has the same pilot in any
# study. A user's drift may cost far more than the nominal figure, which only counts variables.
_TRIAL_SECONDS, _USER_TRIAL_SECONDS = 3.0, 0.1

MOST_TASKS = 1_000_000
FEWEST_LAGS = 8
MOST_TENSOR_ENTRIES = 10**6
_BLOCKS_NEEDED = 4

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


def load_study(given: StudyLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Return a study, once it is known that every point of it can be sampled."""
    study, tasks = read_study(given, overrides), 0
    for system in study.systems:
        try:
            plan = plan_sampling(study.file, system)
        except InputError as error:
            where = f"at {system.label}, " if system.label else ""
            raise InputError(f"{study.origin}: {where}{error}") from None
        tasks += sum(series.count for series in plan.expected)
    if tasks > MOST_TASKS:
        raise InputError(
            f"{study.origin}: the study makes {tasks:.3g} tasks, and the limit is "
            f"{MOST_TASKS:.0e}; lower steps or replicas, or raise task_seconds"
        )
    return study


def plan_sampling(
    file: StudyFile, system: System, answers: Answers = lambda task: None
) -> SamplingPlan:
    """Return the plan of one point, or raise InputError if the study does not suit it."""
    planner = _Planner(file, system, answers)
    if file.analysis.landscape:
        planner.add_landscape()
    elif system.model.overdamped:
        planner.add_overdamped()
    else:
        planner.add_inertial()
    planner.add_forced()
    if file.closure:
        planner.add_closure(file.closure)
    return planner.plan


class _Planner:
    """Adds the sections of a study to the plan of one point."""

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

    def add_inertial(self) -> None:
        response = self.file.response
        if response and response.method == "gaussian":
            self._add_gaussian(response)
            return
        self._add("correlation", self.file.correlation, Correlation(self.stride, self.lags))
        if response and response.method == "driven":
            self._add_drive(response)
        if response and response.method == "twin":
            self._add_literal_twins(response)

    def add_overdamped(self) -> None:
        response, still = self.file.response, Correlation(self.stride, self.lags)
        if response and response.method != "driven":
            raise InputError(
                f'[response] method "{response.method}" needs a velocity, which an overdamped '
                'model lacks; use "driven"'
            )
        if self.model.drives_itself and not (response and response.intensity):
            self.plan.own_response_lags = self._response_lags(response) if response else self.lags
            self._add("correlation", self._serving_both(response), still)
            return
        self._add("correlation", self.file.correlation, still)
        if response:
            self._add_drive(response)

    def add_landscape(self) -> None:
        # Not at the top, since other studies should not wait for these.
        from hpccg.campaign import landscape
        from hpccg.measure.landscape.experiments import Pushed, Wandering

        response, plan = self.file.response, self.plan
        periods = landscape.periods_of(self.model, self.file.analysis.period)
        if response and response.method != "driven":
            raise InputError(
                f'[response] method "{response.method}" gives no landscape; use "driven"'
            )
        still = self._add("correlation", self.file.correlation, Correlation(self.stride, self.lags))
        survey = plan.survey = landscape.Survey(still, periods)
        if (answer := self.answers(survey)) is None:
            plan.questions.append(survey)
        where = (survey.guess(), ()) if answer is None else landscape.surveyed(answer)
        # A target error is met on the correlation, and these take as many steps.
        alike = self.file.correlation.model_copy(update={"steps": still.steps})
        wanted = [self._series("correlation", alike, Wandering(self.stride, self.lags, *where))]
        if response or self.model.drives_itself:
            intensity = (response and response.intensity) or 0.0
            if response and not (intensity or self.model.drives_itself):
                heating = response.heating or landscape.LANDSCAPE_HEATING
                trial = PilotRun(still, heating, self._trial_length(response))
                if (pilot := self.answers(trial)) is None:
                    plan.questions.append(trial)
                intensity = 1.0 if pilot is None else pilot["intensity"].item()
            lags = self._response_lags(response) if response else self.lags
            section = response if response and response.steps else alike
            wanted.append(
                self._series("response", section, Pushed(self.stride, lags, intensity, *where))
            )
        (plan.provisional if plan.questions else plan.series).extend(wanted)

    def _serving_both(self, response: ResponseSection | None) -> Sampling:
        """Return the section of an unperturbed run that gives the response too."""
        sections = [self.file.correlation, *([response] if response else [])]
        steps = [amount_at(s.steps, self.parameters) for s in sections if s.steps]
        targets = [s.target_error for s in sections if s.target_error]
        both = {"steps": max(steps, default=None), "target_error": min(targets, default=None)}
        return self.file.correlation.model_copy(update=both)

    def _add_gaussian(self, response: ResponseSection) -> None:
        if not self.model.has_hidden:
            raise InputError(
                '[response] method "gaussian" needs hidden variables, which this model does not '
                'offer; use "driven"'
            )
        experiment = Correlation(self.stride, self.lags, hidden=True)
        self._add("correlation", self._serving_both(response), experiment)

    def _add_drive(self, section: ResponseSection) -> None:
        lags = self._response_lags(section)
        heating = section.heating or (LINEAR_HEATING if self.model.linear else HEATING)
        trial = PilotRun(self.plan.series[0], heating, self._trial_length(section))
        answer = self.answers(trial)
        if answer is None:
            guess = Pilot(1.0, 1.0, float(self.model.positional), min(lags, 32))
            drive = self._series("response", section, Drive(self.stride, lags, guess.intensity))
            self.plan.provisional += [drive, *self._short_twins(section, guess, drive)]
            self.plan.questions.append(trial)
            return
        pilot = Pilot(**{str(key): value.item() for key, value in answer.items()})
        experiment = Drive(self.stride, lags, section.intensity or pilot.intensity)
        open_questions = len(self.plan.questions)
        drive = self._add("response", section, experiment)
        if len(self.plan.questions) == open_questions:
            self.plan.series += self._short_twins(section, pilot, drive)

    def _trial_length(self, response: ResponseSection) -> int:
        """Return how many times the longest lag a trial of the pilot lasts."""
        planned = 0.0
        for section in self.file.correlation, response:
            steps = amount_at(section.steps, self.parameters) if section.steps else math.inf
            # N times the longest lag give an error of roughly 1/√N.
            needed = max(section.target_error or 0, 1e-9) ** -2
            planned += min(steps / (self.lags * self.stride), needed)
        seconds = _USER_TRIAL_SECONDS if isinstance(self.model, UserModel) else _TRIAL_SECONDS
        cheap = seconds / (self.lags * self.plan.series[0].cost)
        count = self.model.tracer_count
        # Many tracers give as many samples in a shorter trial, and take twice as many trials.
        share = TRIAL_SHARE * planned / min(count, 2)
        length = min(TRIAL_LAGS / count, max(FEWEST_TRIAL_LAGS / count, share, cheap))
        return int(max(FEWEST_CROWD_LAGS, length))

    def _short_twins(self, section: ResponseSection, pilot: Pilot, drive: Series) -> list[Series]:
        if self.model.overdamped:
            return []
        lags = min(pilot.twin_lags, drive.experiment.lags)
        twins = Twins(self.stride, lags, section.kick or pilot.kick, pilot.shift)
        cost = run_cost(self.model, twins)
        if section.runs:
            runs = max(amount_at(section.runs, self.parameters), _BLOCKS_NEEDED)
        elif self.model.linear:  # Its twins are exact, so more would add nothing.
            runs = PLANNED_BLOCKS
        else:
            runs = max(round(TWIN_SHARE * drive.runs * drive.cost / cost), PLANNED_BLOCKS)
        return [Series(self.system, twins, runs, None, cost, self.file.task_seconds)]

    def _add_literal_twins(self, section: ResponseSection) -> None:
        lags = self._response_lags(section)
        twins = Twins(self.stride, lags, section.kick or PAPER_KICK, literal=True)
        if section.runs:
            runs = amount_at(section.runs, self.parameters)
            fewest = max(_BLOCKS_NEEDED, section.replicas or 1)
            if runs < fewest:
                raise InputError(f"[response] runs = {runs} is too few; give at least {fewest}")
            section = section.model_copy(update={"steps": runs * twins.steps_per_run})
        self._add("response", section, twins)

    def _response_lags(self, section: ResponseSection) -> int:
        lags = self._lags("response", section.max_lag)
        if lags > self.lags:
            raise InputError(
                f"[response] max_lag = {section.max_lag:g} is beyond that of [correlation]; "
                f"give at most {self.file.correlation.max_lag:g}"
            )
        return lags

    def add_forced(self) -> None:
        trap, pull, dimension = self.file.trap, self.file.pull, self.model.dimension
        if trap and trap.stiffness[0] == 0 and self.model.overdamped:
            raise InputError(
                "[trap] stiffness 0 measures nothing on overdamped motion, whose velocity has no "
                "winding; leave it out"
            )
        if trap and trap.stiffness[0] == 0 and dimension != 2 and trap.target_error:
            raise InputError(
                f"[trap] stiffness 0 measures nothing in {dimension} dimensions, so it cannot "
                "meet target_error; leave it out"
            )
        if trap:
            for stiffness in trap.stiffness:
                self._add("trap", trap, Trap(self.stride, self.lags, stiffness))
        if pull:
            given = pull.force
            force = given if isinstance(given, list) else [given, *[0.0] * (dimension - 1)]
            self._add("pull", pull, Pull(self.stride, self.lags, tuple(force)))
            for strength in pull.strengths or ():
                scaled = tuple(strength * (part / math.hypot(*force)) for part in force)
                self._add("pull", pull, Pull(self.stride, self.lags, scaled), strength)

    def add_closure(self, section: ClosureSection) -> None:
        plan, steps = self.plan, amount_at(section.steps, self.parameters)
        if plan.survey:
            raise InputError(
                "[closure] takes no position, and so cannot go with analysis.landscape; record "
                "the coordinate, and use hpccg reconstruct with --landscape and --closure"
            )
        answer = self.answers(pilot := ClosurePilot(plan.series[0]))
        plan.closure = ClosurePlan.of(section, steps, plan.series[0], answer)
        if answer is None:
            plan.provisional.append(plan.closure.exploration)
            plan.questions.append(pilot)
        if not plan.questions:
            plan.closure.add_trials(plan.series)

    def _series(self, name: str, section: Sampling, experiment: Experiment) -> Series:
        """Return the most that a section may sample."""
        try:
            self.model.check_forcing(experiment.forcing)
        except InputError as error:
            raise InputError(f"[{name}] {error}") from None
        cost, replicas = run_cost(self.model, experiment), section.replicas
        fewest = max(_BLOCKS_NEEDED, replicas or 1) * experiment.steps_per_block_min
        if section.steps is None:
            # Tiny tasks would reach the limit on their number long before the cap on time.
            seconds = min(CAP_SECONDS, 10_000 * self.file.task_seconds)
            steps = max(PLANNED_BLOCKS * fewest, round(seconds / cost) * experiment.steps_per_run)
        else:
            steps = amount_at(section.steps, self.parameters)
        if steps < fewest:
            raise InputError(
                f"[{name}] steps = {steps} is too few for max_lag"
                f"{f' and {replicas} replicas' if (replicas or 1) > _BLOCKS_NEEDED else ''}; "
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
