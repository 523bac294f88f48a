"""From a study's sections to the series that one point of its sweep must sample."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from hpccg.campaign.closure import ClosurePilot
from hpccg.campaign.closure_plan import ClosurePlan
from hpccg.campaign.sampling import BLOCKS_NEEDED, Answers, SamplingPlan, SeriesPlanner
from hpccg.campaign.series import PLANNED_BLOCKS, Series, run_cost
from hpccg.campaign.side_runs import PilotRun
from hpccg.core.errors import DataWarning, InputError
from hpccg.measure.experiments import Correlation, Drive, Pull, Trap, Twins
from hpccg.measure.pilot import FEWEST_CROWD_LAGS, FEWEST_TRIAL_LAGS, TRIAL_LAGS, Pilot
from hpccg.models.user.model import UserModel
from hpccg.study.schema import ClosureSection, ResponseSection, Sampling, StudyFile, amount_at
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
    warn_of_unused(study)
    return study


def warn_of_unused(study: Study) -> None:
    """Warn of the keys that a study's landscape does not use."""
    if study.file.analysis.landscape:
        from hpccg.campaign.landscape import unused_keys

        for doubt in unused_keys(study.file, study.systems[0].model):
            warnings.warn(f"{study.origin}: {doubt}", DataWarning, stacklevel=2)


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
    if file.closure and not file.analysis.landscape:
        planner.add_closure(file.closure)
    return planner.plan


class _Planner(SeriesPlanner):
    """Adds the sections of a study to the plan of one point."""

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
        if closure := self.file.closure:
            steps = amount_at(closure.steps, self.parameters)
            plan.closure = landscape.PlacedClosurePlan.after(closure, steps, survey, answer)
            plan.provisional += [plan.closure.exploration] * (answer is None)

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
            runs = max(amount_at(section.runs, self.parameters), BLOCKS_NEEDED)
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
            fewest = max(BLOCKS_NEEDED, section.replicas or 1)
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
        answer = self.answers(pilot := ClosurePilot(plan.series[0]))
        plan.closure = ClosurePlan.of(section, steps, plan.series[0], answer)
        if answer is None:
            plan.provisional.append(plan.closure.exploration)
            plan.questions.append(pilot)
        if not plan.questions:
            plan.closure.add_trials(plan.series)
