"""Runs the tasks of a study as Dask futures. The store is the truth; Dask only schedules."""

import itertools
import logging
import pickle
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import replace
from typing import Any

import xarray as xr
from distributed import Future, KilledWorker
from distributed.comm import CommClosedError

from hpccg.campaign.bulletin import Bulletin
from hpccg.campaign.graph import TaskGraph
from hpccg.campaign.outcomes import Outcomes
from hpccg.campaign.plan import plan_sampling
from hpccg.campaign.progress import Progress
from hpccg.campaign.reduction import Reduction
from hpccg.campaign.remote import perform
from hpccg.campaign.series import Series
from hpccg.campaign.side_runs import PilotRun
from hpccg.campaign.store import MissingShards, Store
from hpccg.campaign.tasks import FILE_SECONDS, Receipt, Task
from hpccg.core.errors import Crash, DataWarning, InputError, RunError
from hpccg.core.version import __version__
from hpccg.study.study import Study
from hpccg.study.system import System
from hpccg.workers.local import LocalPool
from hpccg.workers.pool import Pool

log = logging.getLogger(__name__)

#: Walltimes and cancellations strike whichever task is running, so one that Dask gives up on is
#: sent again. Only a task that kills its workers itself is given up on this many times.
MOST_LOSSES = 4
_TEND_SECONDS = 1.0
_NAP_SECONDS = 0.01
# Each worker is given at least this much work at a time, which matters for tiny tasks only.
_BACKLOG_SECONDS = 0.5


class Driver:
    """Brings a store to the state that a study asks for, and collects each point's results.

    If `partial`, it samples nothing and analyses what is stored.
    """

    def __init__(self, study: Study, store: Store, partial: bool = False) -> None:
        self.study, self.store, self.partial = study, store, partial
        self.graph = TaskGraph(store.names())
        self.points: dict[int, xr.Dataset] = {}
        #: Seconds that this driver's tasks took, in all and inside the model.
        self.task_seconds = self.kernel_seconds = 0.0
        self.open_questions: set[str] = set()
        self._folder = str(store.folder.resolve())
        self._flying: dict[Any, tuple[Task, float]] = {}
        self._provisional: dict[int, list[Series]] = {}
        self._losses: Counter[str] = Counter()
        self._doubted: set[int] = set()
        self._keys = (f"{uuid.uuid4().hex[:8]}{n}" for n in itertools.count())
        for system in study.systems:
            self._plan(system)

    def _plan(self, system: System) -> None:
        """Require what a point is now known to need."""
        plan = plan_sampling(self.study.file, system, self._answer)
        self._provisional.pop(system.index, None)
        if plan.provisional and not self.partial:
            self._provisional[system.index] = plan.provisional
        if plan.questions and not self.partial:
            self.open_questions.update(question.name for question in plan.questions)
            self.graph.require([*plan.questions, *plan.shards()])
        else:
            self.graph.require([Reduction(plan, self.study.file.analysis, self.partial)])

    def _answer(self, question: Task) -> xr.Dataset | None:
        if question.name not in self.graph.present:
            return None
        answer = self.store.find(question.name)
        if answer is None:
            self._discard(question.name)
        return answer

    def _discard(self, name: str) -> None:
        log.warning("the shard %s is missing or damaged", name)
        self.graph.discard(name)

    def run(
        self, pool: Pool, progress: Progress, meanwhile: Callable[[], object] | None = None
    ) -> dict[int, xr.Dataset]:
        """Return the results of every point, by its index in the sweep.

        `meanwhile` is called once, when only the last analysis is left and cores fall idle.
        """
        tended = 0.0
        bulletin = Bulletin(progress, None if self.partial else self.store.folder)
        with closing(Outcomes(pool.client)) as outcomes:
            while self._flying or self.graph.ready:
                if time.monotonic() - tended > _TEND_SECONDS:
                    bulletin.update(pool.notices())
                    self._tend(pool)
                    tended = time.monotonic()
                outcomes.expect(self._submit(pool))
                if meanwhile and any(self._is_last(task) for task, _ in self._flying.values()):
                    meanwhile()
                    meanwhile = None
                # Workers that have a backlog can wait, and Dask handles a batch more cheaply.
                time.sleep(_NAP_SECONDS * (20 if len(self._flying) > 4 * pool.capacity else 1))
                for key, outcome in outcomes.take():
                    self._settle(self._flying.pop(key)[0], outcome, progress)
                self._show(progress)
        return self.points

    def _is_last(self, task: Task) -> bool:
        """Tell whether this is the only analysis left, beside which all other workers are idle."""
        return isinstance(task, Reduction) and len(self.points) == len(self.study.systems) - 1

    def _show(self, progress: Progress) -> None:
        """Count the work that awaits a pilot too, or the share done would fall once it has run."""
        awaited = [series for waiting in self._provisional.values() for series in waiting]
        progress.show(
            self.graph.tasks + sum(series.count for series in awaited),
            self.graph.seconds + sum(series.runs * series.cost for series in awaited),
            any(isinstance(task, PilotRun) for task, _ in self._flying.values()),
        )

    def _tend(self, pool: Pool) -> None:
        if pool.client.status not in ("running", "connecting"):
            raise RunError("the connection to the Dask scheduler is lost; run again to continue")
        width = len(self._flying) + self.graph.ready
        # An open question may bring much more work, for which the workers should stay.
        pool.tend(max(width, pool.capacity) if self.open_questions else width)

    def _submit(self, pool: Pool) -> list[Future]:
        """Send out as little as keeps the workers busy, so that urgent tasks never wait long."""
        capacity, keys, packed = max(1, pool.capacity), [], []
        backlog = sum(seconds for _, seconds in self._flying.values())
        while self.graph.ready and (
            len(self._flying) < 5 * capacity // 4 or backlog < _BACKLOG_SECONDS * capacity
        ):
            task = self.graph.pop()
            if self._is_last(task) and isinstance(task, Reduction) and isinstance(pool, LocalPool):
                task = replace(task, cores=capacity)
            # The dashboard groups tasks by what comes before the first hyphen.
            parts = task.label.replace("-", "−"), task.detail, next(self._keys)
            keys.append("-".join(filter(None, parts)))
            packed.append(pickle.dumps(task))
            self._flying[keys[-1]] = task, max(task.seconds, FILE_SECONDS)
            backlog += self._flying[keys[-1]][1]
        if not keys:
            return []
        same = [__version__] * len(keys), [self._folder] * len(keys)
        return pool.client.map(perform, *same, packed, key=keys, pure=False)

    def _settle(self, task: Task, outcome: Any, progress: Progress) -> None:
        if isinstance(outcome, Receipt):
            self._accept(task, outcome)
            progress.advance(task.seconds)
        elif isinstance(outcome, MissingShards):
            for name in outcome.args:
                self._discard(name)
            self.graph.retry(task)
        elif isinstance(outcome, KilledWorker | CancelledError | CommClosedError | Crash):
            self._lose(task, outcome)
        else:
            raise _failure(task, outcome)

    def _accept(self, task: Task, receipt: Receipt) -> None:
        log.info("%s: %.2f s", _described(task), receipt.seconds)
        if receipt.doubt and task.system.index not in self._doubted:
            self._doubted.add(task.system.index)
            warnings.warn(f"{task.system.label} {receipt.doubt}".strip(), DataWarning, stacklevel=2)
        self.task_seconds += receipt.seconds
        self.kernel_seconds += receipt.kernel_seconds
        self.graph.finish(task)
        self.graph.present.difference_update(receipt.removed)
        if receipt.results is not None:
            self.points[task.system.index] = receipt.results
        if task.name in self.open_questions:
            self.open_questions.remove(task.name)
            self._plan(task.system)

    def _lose(self, task: Task, cause: BaseException) -> None:
        log.warning("%s was lost: %s", _described(task), cause)
        self._losses[task.name] += 1
        if self._losses[task.name] < MOST_LOSSES:
            self.graph.retry(task)
        elif isinstance(cause, Crash):
            raise RunError(f"{_described(task)}: {cause}")
        elif not isinstance(cause, KilledWorker):
            raise RunError("the Dask scheduler keeps cancelling tasks; check it and run again")
        else:
            raise RunError(
                f"{_described(task)}: every worker that took this task died; check the model, "
                f"the workers' memory and their logs in {self.store.folder}"
            )


def _described(task: Task) -> str:
    return ", ".join(filter(None, (task.label, task.detail)))


def _failure(task: Task, error: BaseException) -> Exception:
    if isinstance(error, InputError | RunError):
        return type(error)(f"{_described(task)}: {error}")
    log.error("%s crashed", _described(task), exc_info=error)
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    return RunError(f"{_described(task)} crashed with {cause}; the traceback is in run.log")
