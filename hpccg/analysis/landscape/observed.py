"""What the blocks of a landscape say directly: passages, the position correlation, local speeds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from hpccg.analysis.landscape.survey import along_first_axis
from hpccg.analysis.observed import Named, Observations
from hpccg.analysis.resampling import JackknifeGroups, Means
from hpccg.core.arrays import Array
from hpccg.core.splines import on_mesh
from hpccg.core.statistics import scatter_of
from hpccg.fitting.landscape.potential import PotentialFit, fit_potential
from hpccg.fitting.landscape.shutter import Shutter
from hpccg.measure.landscape import passages
from hpccg.measure.landscape.layout import CELLS, Layout
from hpccg.measure.measurements import Measurements
from hpccg.results import landscape as names
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Variable

Mean = dict[str, Array]

FEWEST_PASSAGES = 5  # independent ones, from which a level counts as reached
_FEWEST_ROWS = 20  # in a cell, from which a place counts as sampled
_PARTS = 6  # of an axis, in which speeds are compared
_TAILS = 0.005  # the share of the rows that this leaves out at each end
_SMALLEST_WELL = 0.03  # the share of the rows from which a well is compared with the others


@dataclass(frozen=True)
class Kinetics:
    """How the means of any path, measured or simulated, become the tests of a GLE."""

    lags: np.ndarray
    interval: float
    goal: int
    #: The levels and the number of durations that the results hold.
    kept: slice
    durations: int
    #: For each well, whether each cell belongs to it.
    basins: Array

    def of(self, mean: Mean, start: int, is_reached: np.ndarray) -> dict[Variable, Array]:
        """Return the tests, for the passages from one of the starts."""
        own = {name: mean[name][start] for name in passages.DIMENSIONS}
        times = np.where(is_reached, passages.passage_times(own) * self.interval, np.nan)
        real, imaginary, square = mean["moments"].T
        lost = mean["chord"] / mean["pairs"].sum() / (square - real**2 - imaginary**2)[:, None]
        lasting = passages.survival(own)[: self.durations]
        return {
            names.FIRST_PASSAGE: times[self.kept],
            names.PASSAGE_TIME: times[self.goal],
            names.SURVIVAL: lasting * (1 if is_reached[self.goal] else np.nan),
            names.POSITION_CORRELATION: 1
            - CubicSpline(self.lags, lost.T)(np.arange(self.lags[-1] + 1)),
            names.WELL_MOTION: self.basins
            @ mean["square"][:, 0, 0]
            / (self.basins @ mean["pairs"][:, None]),
        }


class LandscapeObservations(Observations):
    """The measurements of one point, with the histogram that tells where they were taken."""

    def __init__(self, measurements: Measurements, resamples: int) -> None:
        super().__init__(measurements, resamples)
        assert measurements.landscape is not None
        self.known = measurements.landscape
        self.layout: Layout = self.known.layout
        self.lags = self.layout.lags(len(self.time))
        mean = self.means["landscape"]
        self.rows = self.blocks["landscape"]["weight"].values.sum() / self.known.weight_of_row
        #: The root mean square step of each coordinate, which is the unit of length in all fits.
        self.step: Array = np.sqrt(2 * np.diag(self.displacement(mean)[1]))
        groups: JackknifeGroups = self.groups["landscape"]
        scatter = scatter_of(groups.values["density"], groups.shares)
        self.histogram: PotentialFit = fit_potential(self.layout.grid, mean["density"], scatter)
        self.profile = along_first_axis(self.histogram, self.layout)
        #: Which of the layout's starts is the deepest.
        self.start = int(np.argmin(self.profile[list(self.layout.starts)]))
        #: The independent passages from there to each level.
        self.passage_counts: Array = mean["journeys"][self.start] * self.rows

    @cached_property
    def response_sections(self) -> list[str]:
        return ["pushed"] if "pushed" in self.blocks else []

    @property
    def shutter(self) -> Shutter:
        """That of the rows, as far as it is given."""
        return Shutter(((self.known.exposure or 0.0) / self.interval) ** 2)

    @property
    def doubtful_exposure(self) -> tuple[str, ...]:
        """The field of the shutter that a fit may set, since a camera's is not given."""
        return ("exposure_square",) * (self.known.has_camera and self.known.exposure is None)

    @staticmethod
    def displacement(mean: Mean) -> Array:
        """Return <Δx Δxᵀ>/2 at the measured lags."""
        return np.moveaxis(mean["square"].sum(axis=0) / mean["pairs"].sum(), -1, 0)

    @cached_property
    def density(self) -> Array:
        """The histogram at the levels, relative to its peak."""
        values = on_mesh(self.layout.grid, self.histogram.coefficients, self.layout.levels)
        return np.asarray(np.exp(values.min() - values))

    @cached_property
    def is_sampled(self) -> np.ndarray:
        """Whether enough rows lie near each of the levels."""
        cell = self.density.size / (CELLS if self.dimension == 1 else CELLS**2 / 16)
        rows = self.density / self.density.sum() * cell * self.rows
        return np.asarray((rows >= _FEWEST_ROWS) | (self.density > 0.5))

    @cached_property
    def kept(self) -> tuple[slice, ...]:
        """The levels of each axis, from the first that is sampled to the last."""
        return tuple(slice(one.min(), one.max() + 1) for one in np.nonzero(self.is_sampled))

    @cached_property
    def kinetics(self) -> Kinetics:
        """The tests that a GLE has to pass."""
        mean = self.means["landscape"]
        seen = np.flatnonzero(mean["ended"][self.start] + mean["cut_off"][self.start])
        durations = min(seen.max(initial=0) + 2, len(passages.DURATIONS))
        goal = self.layout.goals[self.start]
        return Kinetics(self.lags, self.interval, goal, self.kept[0], durations, self._basins())

    def _basins(self) -> Array:
        """Give each cell to the well that it reaches over the lowest barrier."""
        count, is_periodic = len(self.profile), self.layout.grid[0].is_periodic
        levels = ((np.arange(CELLS) + 0.5) * self.layout.parts / CELLS).astype(int)

        def effort(start: int, level: int) -> float:
            ways = [level - start + turn * count for turn in (0, -1, 1)[: 1 + 2 * is_periodic]]
            paths = [start + np.arange(min(way, 0), max(way, 0) + 1) for way in ways]
            return min(self.profile[path % count].max() + 1e-6 * len(path) for path in paths)

        owner = np.argmin([[effort(s, level) for level in levels] for s in self.layout.starts], 0)
        basins = np.equal.outer(np.arange(len(self.layout.starts)), owner).astype(float)
        return np.asarray(basins[basins @ self.means["landscape"]["visits"][0] > _SMALLEST_WELL])

    @cached_property
    def _parts(self) -> Array:
        """For each axis and each of its equally long parts, whether each cell belongs to it."""
        found = []
        for visits in self.means["landscape"]["visits"]:
            ends = np.searchsorted(np.cumsum(visits) / visits.sum(), [_TAILS, 1 - _TAILS])
            part = np.floor((np.arange(CELLS) - ends[0]) / (np.ptp(ends) + 1) * _PARTS)
            own = np.equal.outer(np.arange(_PARTS), part) * 1.0
            found.append(np.where((own @ visits > _TAILS)[:, None], own, 1.0))
        return np.array(found)

    def estimate(self, means: Means) -> Estimates:
        mean = means["landscape"]
        found = self.kinetics.of(mean, self.start, self.passage_counts >= FEWEST_PASSAGES)
        speed = self._parts @ mean["speed"] / (self._parts @ mean["visits"][..., None])
        found[names.LOCAL_SPEED] = speed * mean["visits"][0].sum() / mean["speed"][0].sum(axis=0)
        return super().estimate(means) | {(name, MEASURED): value for name, value in found.items()}

    # Transport that is measured in the landscape is not that of the free particle.
    def _unforced(self, means: Means) -> Named:
        return (one for one in super()._unforced(means) if one[0] is not var.DIFFUSIVITY)

    def _pulled(self, means: Means) -> Named:
        return (one for one in super()._pulled(means) if one[0] is not var.MOBILITY)
