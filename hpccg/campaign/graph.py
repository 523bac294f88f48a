"""Which tasks are still needed, and which of them can run now."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from hpccg.campaign.tasks import Task
from hpccg.core.errors import RunError

_MOST_REPAIRS = 3
_Order = tuple[float, int, float, int]


@dataclass(slots=True)
class _Entry:
    task: Task
    order: _Order
    waiting: int = 0


class TaskGraph:
    """Like make: a task is needed if its shard is absent, and ready once its inputs are there."""

    def __init__(self, present: set[str]) -> None:
        self.present = present
        #: The count and the rough duration of all tasks that were ever needed.
        self.tasks, self.seconds = 0, 0.0
        self._needed: dict[str, _Entry] = {}
        self._dependents: dict[str, list[str]] = defaultdict(list)
        self._ready: list[tuple[_Order, str]] = []
        self._repairs: Counter[str] = Counter()
        self._serial = itertools.count()

    @property
    def ready(self) -> int:
        """How many tasks could start now."""
        return len(self._ready)

    def width(self) -> int:
        """Return the most tasks that could run side by side, if all took equally long."""
        waiting = {name: entry.waiting for name, entry in self._needed.items()}
        running, most = [name for _, name in self._ready], 0
        while running:
            most = max(most, len(running))
            freed = Counter(other for name in running for other in self._dependents.get(name, ()))
            for name, count in freed.items():
                waiting[name] -= count
            running = [name for name in freed if not waiting[name]]
        return most

    def require(self, tasks: Iterable[Task]) -> None:
        """Add tasks whose shards are absent, with all that they lack in turn."""
        stack = list(tasks)[::-1]  # A chain can be too long for recursion.
        while stack:
            task = stack.pop()
            if task.name not in self.present and task.name not in self._needed:
                # Finishing one point after another lets its analysis overlap the others' sampling.
                order = -task.urgency, task.system.index, -task.bulk, next(self._serial)
                self._needed[task.name] = _Entry(task, order)
                self.tasks += 1
                self.seconds += task.seconds
                stack += self._wait_for_inputs(task)[::-1]

    def _wait_for_inputs(self, task: Task) -> list[Task]:
        entry = self._needed[task.name]
        absent = [other for other in task.inputs if other.name not in self.present]
        for other in absent:
            self._dependents[other.name].append(task.name)
        entry.waiting = len(absent)
        if not absent:
            heapq.heappush(self._ready, (entry.order, task.name))
        return absent

    def pop(self) -> Task:
        """Hand out the most urgent task that is ready."""
        return self._needed[heapq.heappop(self._ready)[1]].task

    def finish(self, task: Task) -> None:
        """Note that a task's shard is stored."""
        del self._needed[task.name]
        self.present.add(task.name)
        for name in self._dependents.pop(task.name, ()):
            entry = self._needed[name]
            entry.waiting -= 1
            if not entry.waiting:
                heapq.heappush(self._ready, (entry.order, name))

    def retry(self, task: Task) -> None:
        """Take back a task that was handed out, to run once its inputs are there."""
        self.require(self._wait_for_inputs(task))

    def discard(self, name: str) -> None:
        """Note that a shard is unusable, so that whatever needs it has it computed again."""
        self._repairs[name] += name in self.present
        if self._repairs[name] > _MOST_REPAIRS:
            raise RunError(
                f"the shard {name} was written {_MOST_REPAIRS} times and cannot be read back; "
                "put the run folder on a sound file system that all workers share"
            )
        self.present.discard(name)
