"""A study's landscape: the survey that lays it out, and its blocks as the reducer takes them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpccg.campaign.store import Store
from hpccg.campaign.tasks import SeriesTask
from hpccg.core.errors import InputError
from hpccg.core.splines import Axis
from hpccg.measure.blocks import Blocks
from hpccg.measure.landscape.layout import INTERVALS, MOST_COORDINATES, Layout
from hpccg.measure.measurements import Coordinate
from hpccg.measure.trajectory import advance_checked
from hpccg.models.base import Model

#: A drive that tells the force in every place may heat more than one that measures χ.
LANDSCAPE_HEATING = 0.5

# The survey has this share of the correlation's samples, but at most so many.
_SHARE, _MOST_SAMPLES, _PIECE = 0.5, 1 << 19, 1 << 14
# A longer or a driven run reaches further than the survey, by less than this share of its range.
_MARGIN = 0.2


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
        # Not at the top, since the driver should not wait for these.
        from hpccg.analysis.landscape.survey import survey
        from hpccg.measure.landscape.experiments import place_of, position_columns, unwound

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
