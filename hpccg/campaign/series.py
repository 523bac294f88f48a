"""How the steps of one experiment are cut into segments.

Segment lengths do not depend on the total, so a longer series starts with the segments of a
shorter one. Only a last segment that is not full is computed again when a series grows.

The numbers here, and each model's `step_cost`, decide where trajectories are cut, and so name
the tasks in users' folders. They are frozen, and tests/released holds them. Durations that are
shown to users are measured instead: by a trial in `estimate`, and by the pace in `progress`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from hpccg.measure.experiments import SETTLING_LAGS, Correlation, Drive, Experiment, Trap, Twins
from hpccg.measure.response import twin_offsets
from hpccg.models.base import Model
from hpccg.study.system import System

#: A series has at least this many blocks, where its length allows.
PLANNED_BLOCKS = 32

# Unless the study sets replicas, a trajectory ends once it is this many times its settling.
_SETTLINGS_PER_CHAIN = 50
# What the transforms cost for each component of a sample.
_SAMPLE_SECONDS = 8e-8


def run_cost(model: Model, experiment: Experiment) -> float:
    """Return the nominal seconds per run of an experiment, the same on every machine."""
    stepping = model.step_cost * experiment.steps_per_run
    if isinstance(experiment, Twins):
        kicks, _ = twin_offsets(model, experiment.kick, experiment.shift, experiment.literal)
        if model.call_cost:
            return (stepping + model.call_cost) * (1 + len(kicks))
        return stepping * (1 + 0.5 * len(kicks))
    return stepping + _SAMPLE_SECONDS * model.dimension * model.tracer_count


def blocks_for(ordinal: int) -> int:
    """Return how many blocks the n-th of many equal parts keeps: a power of two, ≥ 32/n."""
    return 1 << (-(-PLANNED_BLOCKS // ordinal) - 1).bit_length()


def _round_number(value: float) -> int:
    """Return the nearest of 1, 2, 5, 10, 20, ..., which divide the totals that people type."""
    decade = 10 ** max(0, math.floor(math.log10(value)))
    return min((decade * m for m in (1, 2, 5, 10)), key=lambda n: abs(math.log(n / value)))


@dataclass(frozen=True)
class Series:
    """All sampling of one experiment on one system.

    Lengths are counted in runs: single samples, or whole runs of twins. Segments are numbered
    by position. With `replicas`, positions go round the trajectories; without, each trajectory
    is finished before the next begins, so that their number grows with the total.
    """

    system: System
    experiment: Experiment
    runs: int
    replicas: int | None
    cost: float
    task_seconds: float
    #: The strength of a pull that is one of several.
    strength: float = 0.0

    @property
    def title(self) -> str:
        """The experiment, told apart from the others on this system."""
        if isinstance(self.experiment, Trap):
            return f"trap k={self.experiment.stiffness:.12g}"
        return f"pull f={self.strength:.12g}" if self.strength else self.experiment.kind

    @cached_property
    def fingerprint(self) -> str:
        """A hash of what all segments have in common."""
        return self.system.fingerprint(*self.experiment.identity, self.length)

    @property
    def steps(self) -> int:
        """The steps that are measured, on all trajectories together."""
        return self.runs * self.experiment.steps_per_run

    @property
    def shortest(self) -> int:
        """The fewest runs that make a block."""
        return self.experiment.steps_per_block_min // self.experiment.steps_per_run

    @cached_property
    def length(self) -> int:
        """The runs in a full segment."""
        return max(self.shortest, _round_number(self.task_seconds / self.cost))

    @property
    def settling(self) -> float:
        """The runs that a trajectory spends before it is measured."""
        experiment = self.experiment
        steps = SETTLING_LAGS * experiment.lags * experiment.stride + self.system.model.start_steps
        return steps / experiment.steps_per_run

    @cached_property
    def _chain_length(self) -> int:
        return math.ceil(_SETTLINGS_PER_CHAIN * self.settling / self.length)

    @cached_property
    def count(self) -> int:
        """The number of segments. A rest too short for a block joins the segment before it."""
        full, rest = divmod(self.runs // (self.replicas or 1), self.length)
        return (full + (rest >= self.shortest)) * (self.replicas or 1)

    @property
    def chains(self) -> int:
        """The number of independent trajectories."""
        return self.replicas or -(-self.count // self._chain_length)

    def place(self, position: int) -> tuple[int, int]:
        """Return a segment's trajectory, and how many segments of that come before it."""
        if self.replicas:
            return position % self.replicas, position // self.replicas
        return divmod(position, self._chain_length)

    def runs_at(self, position: int) -> int:
        """Return a segment's length."""
        width = self.replicas or 1
        if position + width < self.count:
            return self.length
        each, extra = divmod(self.runs, width)
        return each - position // width * self.length + (position % width < extra)

    def previous(self, position: int) -> int | None:
        """Return the segment that this one continues, if any."""
        return position - (self.replicas or 1) if self.place(position)[1] else None

    def successor(self, position: int) -> int | None:
        """Return the segment that continues this one, now or in a longer series."""
        following = position + (self.replicas or 1)
        continues = self.runs_at(position) == self.length and self.place(following)[1]
        return following if continues else None

    def first(self, segments: int) -> "Series":
        """Return the start of this series, with so many full segments on each replica."""
        runs = segments * self.length * (self.replicas or 1)
        return self if runs >= self.runs else replace(self, runs=runs)

    def block_bytes(self) -> int:
        """Return the rough size of one block."""
        d, experiment = self.system.model.dimension, self.experiment
        tensors = isinstance(experiment, Correlation | Drive | Twins)
        return 8 * experiment.lags * (3 * d * d if tensors else 2 * d)

    def row_bytes(self) -> int:
        """Return the size of all the rows that it keeps."""
        model = self.system.model
        return 8 * self.runs * model.dimension * model.tracer_count * self.experiment.keeps_rows
