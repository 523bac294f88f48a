"""Short runs of their own beside a series: the excerpt, and the pilot."""

from dataclasses import asdict, dataclass
from typing import Any

import xarray as xr

from hpccg.campaign.store import (
    Store,
)
from hpccg.campaign.tasks import SeriesTask
from hpccg.measure.experiments import SETTLING_LAGS
from hpccg.measure.pilot import run_pilot
from hpccg.measure.trajectory import record
from hpccg.study.system import digest

EXCERPT_SAMPLES = 100_000


@dataclass(frozen=True)
class Excerpt(SeriesTask):
    """A stretch of the unperturbed trajectory, kept whole to reconstruct η(t) along it."""

    title = "excerpt"

    @property
    def samples(self) -> int:
        if self.system.model.tracer_count > 1:  # All would be run for the sake of one.
            return 20 * self.series.experiment.lags
        return max(40 * self.series.experiment.lags, min(EXCERPT_SAMPLES, self.series.length))

    @property
    def name(self) -> str:
        return f"excerpt-{digest(self.series.fingerprint, self.samples)}"

    @property
    def seconds(self) -> float:
        return (self.samples + self.series.settling) * self.series.cost

    @property
    def urgency(self) -> float:
        return 0

    def compute(self, store: Store) -> xr.Dataset:
        with self.system.opened() as model:
            state = self.series.experiment.prepare(model, self.system.stream("excerpt"))
            path = record(model, state, self.samples, self.series.experiment.stride, tracer=0)
        return path.drop_vars("position")


@dataclass(frozen=True)
class PilotRun(SeriesTask):
    """The trial, sampled like the correlation, that sizes the drive and the short twins.

    Its length is no part of its name, so a folder keeps its first pilot, and with it the drive's
    samples, when the study grows. What it finds enters the names of the tasks that it sizes.
    """

    heating: float
    #: The length of each trial, in units of the longest lag.
    length: int
    title = "pilot"

    @property
    def name(self) -> str:
        return f"pilot-{self.system.fingerprint(*self.series.experiment.identity, self.heating)}"

    @property
    def seconds(self) -> float:
        return (SETTLING_LAGS + 2 * self.length) * self.series.experiment.lags * self.series.cost

    def compute(self, store: Store) -> xr.Dataset:
        seed, experiment = self.system.stream("pilot"), self.series.experiment
        sizes = experiment.stride, experiment.lags, self.heating, self.length
        with self.system.opened() as model:
            pilot = run_pilot(model, seed, *sizes)
        values: dict[str, Any] = asdict(pilot)
        return xr.Dataset(values)
