"""When to submit, release and give up on worker jobs. It only decides, and calls nothing."""

import logging
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from pathlib import Path

from hpccg.core.errors import RunError
from hpccg.workers.slurm.commands import QueueEntry, log_ending
from hpccg.workers.slurm.reasons import is_failed_launch, obstacle
from hpccg.workers.slurm.script import job_log

log = logging.getLogger(__name__)

MOST_FAILURES = 3
_PAUSE_SECONDS = 60.0
_IDLE_SECONDS = 15.0
# Endings that say nothing about whether the next job will work.
_TAKEN_AWAY = ("CANCELLED", "PREEMPTED", "NODE_FAIL")
# A job without a worker for this long will hardly get one: a restart takes seconds, and a worker
# that cannot connect gives up sooner. SLURM may take far longer to notice a dead node.
_ABSENCE_SECONDS = 150.0


@dataclass(frozen=True)
class Crew:
    """The scheduler's view of the jobs, by job id."""

    connected: Mapping[str, list[str]] = field(default_factory=dict)  # with worker addresses
    busy: set[str] = field(default_factory=set)
    productive: set[str] = field(default_factory=set)  # finished a task since the last view


class Roster:
    """The living jobs of a run, and how many in a row have failed without finishing a task."""

    def __init__(self, folder: Path) -> None:
        self.jobs: dict[str, QueueEntry] = {}
        #: A line for each reason for which jobs do not work, as of squeue's last answer.
        self.delays: list[str] = []
        self._folder = folder
        self._last_seen: dict[str, float] = {}  # of the jobs whose workers have joined
        self._unchanged_since: dict[str, float] = {}
        self._hopeless = ""
        self._proven: set[str] = set()
        self._ever_accepted = False
        self._failures = 0
        self._last_failure = ""
        self._paused_until = float("-inf")
        self._surplus_since: float | None = None

    def accepted(self, job: str) -> None:
        """Note a job that sbatch took."""
        log.info("submitted job %s", job)
        self.jobs[job] = QueueEntry("PENDING")
        self._ever_accepted = True

    def rejected(self, error: RunError, now: float) -> None:
        """Note a job that sbatch refused. After an accepted one, the cause may well pass."""
        if not self._ever_accepted:
            raise RunError(f"{error}; correct the cluster file")
        log.warning("%s; trying again in %.0f s", error, _PAUSE_SECONDS)
        self._paused_until = now + _PAUSE_SECONDS
        if not self.jobs:
            self._fail(str(error), now)

    def credit(self, crew: Crew, now: float) -> None:
        """Note the jobs that have workers or finished tasks. A new one shows that jobs can work."""
        for job in crew.connected.keys() & self.jobs.keys():
            if job not in self._last_seen:
                self.jobs[job] = QueueEntry("RUNNING")
            self._last_seen[job] = now
        if self.jobs.keys() <= crew.connected.keys():
            self.delays, self._hopeless = [], ""
        if newcomers := (crew.productive & self.jobs.keys()) - self._proven:
            self._proven |= newcomers
            self._failures = 0

    def review(
        self, queue: Mapping[str, QueueEntry], now: float, too_brief: Set[str] = frozenset()
    ) -> list[str]:
        """Take in squeue's answer. Drop the jobs that are over, and return those to be cancelled.

        `too_brief` are the partitions that are known not to allow the walltime.
        """
        useless, delays, self._hopeless = [], set(), ""
        for job, before in list(self.jobs.items()):
            entry = self.jobs[job] = queue.get(job, QueueEntry("COMPLETED"))
            if entry != before or job not in self._unchanged_since:
                self._unchanged_since[job] = now
            lasted = now - self._unchanged_since[job]
            if entry.ended:
                self._bury(job, now)
            elif is_failed_launch(entry):
                log.warning("replacing job %s, which SLURM holds (%s)", job, entry.reason)
                self._fail(f"SLURM could not launch job {job} ({entry.reason})", now)
                useless.append(job)
            elif entry.pending:
                delays.add(self._waiting(job, lasted, too_brief))
            elif now - self._last_seen.get(job, now) > _ABSENCE_SECONDS:
                log.warning("replacing job %s, which is %s and has no worker", job, entry.state)
                useless.append(job)
            elif job not in self._last_seen and lasted > _ABSENCE_SECONDS:
                delays.add(f"Jobs are {entry.state}, but no worker has joined; see their logs.")
        self.delays = sorted(filter(None, delays))
        for job in useless:
            self._drop(job)
        return useless

    def _bury(self, job: str, now: float) -> None:
        state = self.jobs[job].state
        log.warning("job %s ended as %s", job, state)
        # Workers that have joined end without an error when the network fails them.
        was_cut_off = state == "COMPLETED" and job in self._last_seen
        if not (job in self._proven or state in _TAKEN_AWAY or was_cut_off):
            ending = log_ending(job_log(self._folder, job))
            self._fail(f"job {job} ended as {state} and {ending}", now)
        self._drop(job)

    def _waiting(self, job: str, lasted: float, too_brief: Set[str]) -> str:
        """Note a job that has waited for one reason for so long, and return what to say of it."""
        if self._last_seen.pop(job, None) is not None:
            log.warning("job %s was requeued", job)
            self._proven.discard(job)
        reason, found = self.jobs[job].reason, obstacle(self.jobs[job], too_brief)
        if lasted >= found.patience:
            self._hopeless = f"SLURM will never start job {job} ({reason}); {found.remedy}"
        if reason == "None":  # SLURM has not yet looked at it.
            return ""
        return "; ".join(filter(None, (f"Jobs wait in the queue ({reason})", found.remedy))) + "."

    def check(self) -> None:
        """Raise RunError once jobs cannot start or keep failing, and none is left to work."""
        if not all(job.pending for job in self.jobs.values()):
            return
        if self._hopeless:
            raise RunError(self._hopeless)
        if self._failures >= MOST_FAILURES:
            raise RunError(
                f"{self._failures} worker jobs in a row finished no task: {self._last_failure}; "
                "correct that and run again"
            )

    def vacancies(self, wanted: int, now: float) -> int:
        """Return how many jobs to submit now."""
        return 0 if now < self._paused_until else max(0, wanted - len(self.jobs))

    def release(self, wanted: int, crew: Crew, now: float) -> list[str]:
        """Drop and return the jobs that have not been needed for a while, waiting ones first."""
        surplus = len(self.jobs) - wanted
        if surplus <= 0:
            self._surplus_since = None
            return []
        if self._surplus_since is None:
            self._surplus_since = now
        # A place in the queue is dear, and the work often dips between two stages.
        if now - self._surplus_since < _IDLE_SECONDS:
            return []
        idle = [job for job in reversed(self.jobs) if job not in crew.busy]
        idle.sort(key=lambda job: (job in crew.connected, not self.jobs[job].pending))
        for job in idle[:surplus]:
            log.info("releasing job %s, as the work is running out", job)
            self._drop(job)
        return idle[:surplus]

    def _fail(self, cause: str, now: float) -> None:
        self._failures += 1
        self._last_failure = cause
        # One broken node among sound ones must neither end the run nor flood the queue.
        if self._failures >= MOST_FAILURES:
            self._paused_until = now + _PAUSE_SECONDS

    def _drop(self, job: str) -> None:
        del self.jobs[job]
        self._proven.discard(job)
        self._last_seen.pop(job, None)
        self._unchanged_since.pop(job, None)
