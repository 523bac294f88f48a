"""Short, pure pieces of work. Each is named by a hash of all that its result depends on."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import xarray as xr

from hpccg.campaign.clearing import freed
from hpccg.campaign.series import Series, blocks_for
from hpccg.campaign.store import (
    MissingShards,
    Store,
    checkpoint,
    with_checkpoint,
    without_checkpoint,
)
from hpccg.measure.blocks import MAX_BLOCKS, Blocks, merge
from hpccg.study.system import System, digest

#: How many shards one node of the reduction tree merges.
FAN_IN = 64
#: Roughly what it takes to read a shard, and half of what it takes to write one.
FILE_SECONDS = 0.01


@dataclass(frozen=True)
class Receipt:
    """All that the driver hears of a finished task."""

    seconds: float
    kernel_seconds: float = 0.0
    removed: list[str] = field(default_factory=list)
    results: xr.Dataset | None = None
    doubt: str = ""


class Task(ABC):
    """Work that turns the shards of its `inputs` into a shard of its own."""

    @property
    @abstractmethod
    def system(self) -> System:
        """The point of the sweep that this task belongs to."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of its shard."""

    @property
    @abstractmethod
    def title(self) -> str:
        """What it does, in a physicist's words."""

    @property
    def detail(self) -> str:
        """What tells it from other tasks of that title."""
        return ""

    @property
    def label(self) -> str:
        """The title and the point of the sweep."""
        return f"{self.title} {self.system.label}".strip()

    @property
    def inputs(self) -> Sequence["Task"]:
        """The tasks whose shards it reads."""
        return ()

    @property
    def seconds(self) -> float:
        """A rough duration."""
        return FILE_SECONDS * len(self.inputs)

    @property
    def urgency(self) -> float:
        """Among tasks that are ready, the most urgent runs first."""
        return math.inf

    @property
    def bulk(self) -> float:
        """Within a point the longest kind of task starts first, so that workers end together."""
        return 0.0

    @abstractmethod
    def compute(self, store: Store) -> xr.Dataset:
        """Return the content of its shard."""

    def spent_inputs(self, store: Store) -> list[str]:
        """Return the shards that nothing needs once this one is stored."""
        return []

    def perform(self, store: Store) -> Receipt:
        """Compute and store the shard, unless a worker that was then lost already has."""
        start, kernel_seconds, doubt = time.perf_counter(), 0.0, ""
        if store.find(self.name) is None:
            shard = self.compute(store)
            doubt = shard.attrs.pop("doubt", "")
            if "sampling_seconds" not in shard.attrs:
                kernel_seconds = shard.attrs.get("kernel_seconds", 0.0)
                shard.attrs["sampling_seconds"] = time.perf_counter() - start
            store.write(self.name, shard)
        spent = self.spent_inputs(store)
        for name in spent:
            store.remove(name)
        return Receipt(time.perf_counter() - start, kernel_seconds, spent, doubt=doubt)


@dataclass(frozen=True)
class SeriesTask(Task):
    """A task that belongs to one experiment."""

    series: Series

    @property
    def system(self) -> System:
        return self.series.system


@dataclass(frozen=True)
class Segment(SeriesTask):
    """A stretch of one trajectory, which starts from the checkpoint of the stretch before."""

    position: int

    @property
    def runs(self) -> int:
        return self.series.runs_at(self.position)

    @property
    def blocks(self) -> int:
        # A series that holds this segment holds at least (chain + 1)(index + 1) of them.
        chain, index = self.series.place(self.position)
        return blocks_for((chain + 1) * (index + 1))

    @cached_property
    def name(self) -> str:
        series = self.series
        resumable = series.successor(self.position) is not None
        facts = series.fingerprint, *series.place(self.position), self.runs, resumable
        return f"{series.experiment.kind}-{digest(*facts)}"

    @property
    def title(self) -> str:
        return self.series.title

    @property
    def detail(self) -> str:
        chain, index = self.series.place(self.position)
        return f"replica {chain + 1} segment {index + 1}"

    @property
    def inputs(self) -> Sequence[Task]:
        previous = self.series.previous(self.position)
        return () if previous is None else (Segment(self.series, previous),)

    @property
    def seconds(self) -> float:
        fresh = self.series.previous(self.position) is None
        return (self.runs + fresh * self.series.settling) * self.series.cost + 2 * FILE_SECONDS

    @property
    def urgency(self) -> float:
        # A long unbroken trajectory cannot be shared out, so it must not be left for the end.
        series = self.series
        return (series.count - 1 - self.position) // series.replicas if series.replicas else 0

    @property
    def bulk(self) -> float:
        return min(self.series.runs, self.series.length) * self.series.cost

    def compute(self, store: Store) -> xr.Dataset:
        series, experiment = self.series, self.series.experiment
        chain, index = series.place(self.position)
        with self.system.opened() as model:
            if index:
                state = checkpoint(store.read(self.inputs[0].name))
            else:
                state = experiment.prepare(model, self.system.stream(*experiment.identity, chain))
            blocks = experiment.run(model, state, self.runs * experiment.steps_per_run, self.blocks)
            if not self.position:
                blocks.attrs["doubt"] = model.start_doubt()
        return blocks if series.successor(self.position) is None else with_checkpoint(blocks, state)


@dataclass(frozen=True)
class MergedSegments(SeriesTask):
    """A node of the reduction tree: FAN_IN ** level consecutive segments, merged."""

    level: int
    index: int

    @cached_property
    def name(self) -> str:
        parts = digest(self.index, *(node.name for node in self.inputs))
        return f"{self.series.experiment.kind}-merged-{parts}"

    @property
    def title(self) -> str:
        return f"merge {self.series.title}"

    @property
    def inputs(self) -> Sequence[Task]:
        return [_node(self.series, self.level - 1, n) for n in self._children]

    @property
    def _children(self) -> range:
        return range(self.index * FAN_IN, (self.index + 1) * FAN_IN)

    @property
    def seconds(self) -> float:
        return FILE_SECONDS * FAN_IN

    def compute(self, store: Store) -> xr.Dataset:
        return merge_shards(read_all(store, self.inputs), 2 * blocks_for(self.index + 1))

    def spent_inputs(self, store: Store) -> list[str]:
        def is_stored(index: int) -> bool:
            return store.path(MergedSegments(self.series, 1, index).name).exists()

        spent = freed(self.series, FAN_IN, self.index, is_stored) if self.level == 1 else []
        return [Segment(self.series, position).name for position in spent]


def _node(series: Series, level: int, index: int) -> Task:
    return MergedSegments(series, level, index) if level else Segment(series, index)


def roots(series: Series) -> list[Task]:
    """Return the fewest nodes that hold a whole series, in order.

    Like the digits of a number, they are the complete bundles of each level. The tree is
    therefore the same on any number of workers, and a longer series only adds to it.
    """
    if series.experiment.keeps_rows:
        return [Segment(series, position) for position in range(series.count)]
    nodes: list[Task] = []
    level, count = 0, series.count
    while count:
        nodes[:0] = [_node(series, level, n) for n in range(count - count % FAN_IN, count)]
        level, count = level + 1, count // FAN_IN
    return nodes


def read_all(store: Store, tasks: Sequence[Task]) -> list[xr.Dataset]:
    """Return the shards of some tasks, or raise MissingShards with every one that is unusable."""
    shards = {task.name: store.find(task.name) for task in tasks}
    if missing := [name for name, shard in shards.items() if shard is None]:
        raise MissingShards(*missing)
    return [shard for shard in shards.values() if shard is not None]


def merge_shards(shards: Sequence[xr.Dataset], limit: int = MAX_BLOCKS) -> Blocks:
    """Return the blocks of several shards as one set, with the time they took in all."""
    merged = merge([without_checkpoint(shard) for shard in shards], limit)
    return merged.assign_attrs(sampling_seconds=sum(s.attrs["sampling_seconds"] for s in shards))
