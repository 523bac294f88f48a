"""A study's landscape: the survey that lays it out, its closure, and its blocks for the reducer."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import xarray as xr

from hpccg.campaign.closure import Learned
from hpccg.campaign.closure_plan import ClosurePlan, Stored
from hpccg.campaign.series import Series
from hpccg.campaign.store import Store
from hpccg.campaign.tasks import SeriesTask, Task
from hpccg.closure.examples import MEMBERS
from hpccg.closure.law import Law
from hpccg.core.errors import InputError
from hpccg.core.splines import Axis
from hpccg.measure.blocks import Blocks
from hpccg.measure.landscape.experiments import Roaming, place_of, position_columns, unwound
from hpccg.measure.landscape.layout import INTERVALS, MOST_COORDINATES, Layout
from hpccg.measure.measurements import Coordinate
from hpccg.measure.pilot import rounded
from hpccg.measure.trajectory import advance_checked
from hpccg.models.base import Model
from hpccg.study.schema import ClosureSection, StudyFile

#: A drive that tells the force in every place may heat more than one that measures χ.
LANDSCAPE_HEATING = 0.5

# The survey has this share of the correlation's samples, but at most so many.
_SHARE, _MOST_SAMPLES, _PIECE = 0.5, 1 << 19, 1 << 14
# A longer or a driven run reaches further than the survey, by less than this share of its range.
_MARGIN = 0.2
_TILT = 2.0  # k_B T; the work of a closure's strongest slow force over the coordinate's spread
_RESPONSE_SHARE = 1 / 20  # of max_lag; the time for which its fast forces are held


def periods_of(model: Model, given: float | list[float] | None) -> tuple[float, ...]:
    """Return each coordinate's period or 0, and refuse a model that can have no landscape."""
    if model.dimension > MOST_COORDINATES:
        raise InputError(
            f"[analysis] landscape is for one or two coordinates, and the model has "
            f"{model.dimension}; shorten its coarse"
        )
    if model.tracer_count > 1 or not (model.overdamped or model.has_hidden):
        raise InputError(
            "[analysis] landscape needs the place of one particle among the model's variables; "
            "record the coordinate, and use hpccg reconstruct with --landscape"
        )
    if isinstance(given, list) and len(given) != model.dimension:
        raise InputError(
            f"[analysis] period has {len(given)} values; give {model.dimension}, with 0 for none"
        )
    return tuple(np.resize(given or 0.0, model.dimension).astype(float).tolist())


def unused_keys(file: StudyFile, model: Model) -> Iterator[str]:
    """Yield a sentence for each part of a study that a landscape does not use, or only measures."""
    analysis, response = file.analysis, file.response
    if analysis.fit == "blend":
        yield 'analysis.fit = "blend" is not used, since a landscape\'s kernel is a sum of modes'
    if analysis.embedding == "two-stage":
        yield 'analysis.embedding = "two-stage" is not used, since its modes embed a landscape'
    if response:
        reasons = {
            "runs": "a landscape has no twins",
            "kick": "a landscape has no twins",
            "target_error": "a landscape's drive lasts for its steps, or else the correlation's",
        }
        if response.intensity or model.drives_itself:
            reasons["heating"] = "the intensity, or the model's own noise, sets the drive"
        for key, reason in reasons.items():
            if getattr(response, key):
                yield f"response.{key} is not used, since {reason}"
    for name, option in ("trap", "--trap"), ("pull", "--force"):
        if getattr(file, name):
            yield (
                f"[{name}] is measured, but no GLE predicts it in a landscape; for that, use "
                f"hpccg simulate with {option}"
            )


@dataclass(frozen=True)
class Survey(SeriesTask):
    """A stretch of the unforced motion, and the layout that suits it.

    As with the pilot, its length is no part of its name, so a study that grows keeps its samples.
    """

    periods: tuple[float, ...]
    title = "survey"

    @property
    def samples(self) -> int:
        return max(
            40 * self.series.experiment.lags, min(int(_SHARE * self.series.runs), _MOST_SAMPLES)
        )

    @property
    def name(self) -> str:
        return f"survey-{self.system.fingerprint(*self.series.experiment.identity, self.periods)}"

    @property
    def seconds(self) -> float:
        return (self.samples + self.series.settling) * self.series.cost + 1

    def guess(self) -> Layout:
        """Return a layout that costs as much as the true one."""
        axis = Axis(-1.0, 1.0, INTERVALS[len(self.periods) - 1], False)
        return Layout((axis,) * len(self.periods), (1,), (2,))

    def compute(self, store: Store) -> xr.Dataset:
        # Not at the top, since the driver should not wait for it.
        from hpccg.analysis.landscape.survey import survey

        experiment, periods, places = self.series.experiment, np.array(self.periods), []
        with self.system.opened() as model:
            state = model.start(self.system.stream("survey", "start"))
            if model.overdamped and not np.any(model.advance(state, 1, 1).position):
                raise InputError(
                    "the model's position is free, or counts from its start, so it has no "
                    "landscape; leave analysis.landscape out"
                )
            state, columns = experiment.prepare(model, self.system.stream("survey")), None
            for _ in range(-(-self.samples // _PIECE)):
                hidden = not model.overdamped
                piece = advance_checked(model, state, _PIECE, experiment.stride, hidden=hidden)
                columns = position_columns(model, piece) if columns is None else columns
                places.append(place_of(piece, columns, 0 * periods))
        position = unwound(np.vstack(places), periods)
        layout = survey(position, self.periods, _MARGIN, -periods / 2)
        attrs = {"layout": json.dumps([layout, columns])}
        return xr.Dataset({"position": (("time", "alpha"), position)}, attrs=attrs)


def surveyed(answer: xr.Dataset) -> tuple[Layout, tuple[int, ...]]:
    """Return the layout that a survey found, and the hidden variables that are the position."""
    layout, columns = json.loads(answer.attrs["layout"])
    return Layout.from_plain(layout), tuple(columns)


class PlacedClosurePlan(ClosurePlan):
    """A closure that takes the position. The survey is its pilot, and the passages its trial."""

    @classmethod
    def after(
        cls, section: ClosureSection, steps: int, survey: Survey, answer: xr.Dataset | None
    ) -> ClosurePlan:
        """Return the plan that follows from the survey's answer. Each row is a step."""
        still, model = survey.series.experiment, survey.system.model
        interval = still.stride * model.dt
        if section.interval and not math.isclose(section.interval, interval, rel_tol=1e-6):
            raise InputError(
                f"[closure] interval = {section.interval:g} must in a landscape be that of "
                f"[correlation], {interval:g}; leave it out"
            )
        energy, spread, columns = 1.0, 1.0, tuple[int, ...]()
        if answer is not None:
            position, columns = answer["position"].values, surveyed(answer)[1]
            square = np.diff(position, axis=0).var(axis=0).sum() / interval
            if model.overdamped:  # Einstein's relation, and else equipartition.
                energy = square / (2 * np.trace(model.instant_mobility))
            else:
                energy = model.mass * square / (interval * model.dimension)
            radius = [period / (2 * np.pi) or np.inf for period in survey.periods]
            spread = np.minimum(position.std(axis=0), radius).max()
        scales = {
            "stride": still.stride,
            "strength": rounded(_TILT * energy / spread),
            "response_time": _RESPONSE_SHARE * still.lags * interval,
        }
        series = cls.of(section, steps, survey.series, xr.Dataset(scales)).exploration
        fields = asdict(series.experiment)
        fields["stiffness"] = 0.0
        roaming = Roaming(**fields, columns=columns, periods=survey.periods, energy=rounded(energy))
        return cls(replace(series, experiment=roaming), answer is not None)

    def add_trials(self, made: Sequence[Series]) -> None:
        """Plan none, since the analysis runs the closure as it does the GLEs."""

    def shards(self) -> list[Task]:
        return self.learned if self.is_sized else []

    @property
    def learned(self) -> list[Task]:
        return [Learned(self.exploration, member) for member in (None, *range(MEMBERS))]

    def laws(self, read: Callable[[str], xr.Dataset | None]) -> list[Law]:
        """Return the whole closure and its members, or none while any is missing."""
        found = [shard for task in self.shards() if (shard := read(task.name)) is not None]
        return list(map(Law.from_dataset, found)) if len(found) > MEMBERS else []

    def stored(self, read: Callable[[str], xr.Dataset | None]) -> Stored | None:
        return next(((law, []) for law in self.laws(read)), None)


def coordinate(
    model: Model, stride: int, survey: xr.Dataset, by_kind: Mapping[str, Blocks]
) -> Coordinate:
    """Return what a point has measured of its landscape."""
    return Coordinate(
        layout=surveyed(survey)[0],
        blocks=by_kind["landscape"],
        driven=by_kind.get("pushed"),
        has_mass=not model.overdamped,
        has_velocity=not model.overdamped,
        kT=(model.kT or None) if model.overdamped else None,
        mass=None if model.overdamped else model.mass,
        is_mass_exact=True,
        weight_of_row=stride,
        paths=[(survey["position"].values, None)],
    )
