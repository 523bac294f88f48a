"""``[slurm]``: a pool of worker jobs that are replaced when lost and released when idle."""

import logging
import math
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from hpccg.core.errors import RunError
from hpccg.workers.slurm import commands
from hpccg.workers.slurm.hosted import HostedPool
from hpccg.workers.slurm.jobqueue import WorkerCluster
from hpccg.workers.slurm.roster import Crew, Roster
from hpccg.workers.slurm.script import batch_script, job_name, slurm_folder
from hpccg.workers.slurm.settings import Jobs

log = logging.getLogger(__name__)

# The least time between two calls of squeue, which burdens a controller that everyone shares.
# It grows from the first value to the second as the run ages, whatever happens: 90 calls an hour.
_POLL_SECONDS = (1.0, 40.0)
# SLURM learns that a job has ended a moment after the scheduler does.
_SETTLE_SECONDS = 3.0
_DRIVER_MEBIBYTES = 1024  # for the scheduler, the results and their figures
_SUBMIT_SECONDS = 2.0
_SILENCE_SECONDS = 1800.0
_DRAIN_SECONDS = 20.0


class BatchPool(HostedPool):
    """Up to `jobs.jobs` SLURM jobs at a time, each with one worker a core."""

    _cluster: WorkerCluster

    def __init__(self, jobs: Jobs, folder: Path) -> None:
        commands.require("sbatch", "squeue", "scancel")
        super().__init__(jobs, folder)
        self.capacity = jobs.jobs * jobs.cores
        self._jobs = jobs
        self._name = job_name(folder)
        self._roster = Roster(folder)
        self._opened = self._polled = self._answered = self._all_present = time.monotonic()
        self._time_limits: dict[str, float] | None = None

    def _open(self, cleanup: ExitStack) -> None:
        self._cancel_all()  # The jobs of a driver that was killed.
        # Cleanup runs backwards: cancel, close the scheduler, catch a submission in progress.
        cleanup.callback(self._drain)
        self._start_scheduler(cleanup, self._make_cluster)
        cleanup.callback(self._cancel_all)
        (slurm_folder(self._folder) / "job.sh").write_text(self._cluster.job_script(), "utf-8")
        self._submit(1)

    def _make_cluster(self, scheduler: dict[str, Any], **options: Any) -> WorkerCluster:
        return WorkerCluster(
            script=partial(batch_script, self._jobs, self._folder),
            cores=self._jobs.cores,
            processes=self._jobs.cores,
            memory=f"{self._jobs.job_memory}MiB",
            scheduler_options=scheduler,
            **options,
        )

    def notices(self) -> list[str]:
        """Return the dashboard's link, how to find the jobs and their logs, and why any wait."""
        return [
            *super().notices(),
            f"Worker jobs: squeue --all --name={self._name}; logs in {slurm_folder(self._folder)}",
            *self._memory_notice(_DRIVER_MEBIBYTES, "give it --mem=2G"),
            *self._roster.delays,
        ]

    def tend(self, remaining: int) -> None:
        """Keep as many jobs as `remaining` tasks can use; raise RunError if none can work."""
        now, crew = time.monotonic(), self._crew()
        self._roster.credit(crew, now)
        self._poll(crew, now)
        self._roster.check()
        wanted = min(self._jobs.jobs, math.ceil(remaining / self._jobs.cores))
        self._release(self._roster.release(wanted, crew, now), crew)
        self._cluster.keep_jobs(set(self._roster.jobs))
        self._submit(self._roster.vacancies(wanted, now))

    def _poll(self, crew: Crew, now: float) -> None:
        """Ask SLURM about the jobs, if any has no worker and the last call is long enough ago."""
        if self._roster.jobs.keys() <= crew.connected.keys():
            self._answered = self._all_present = now
        soonest, latest = _POLL_SECONDS
        pause = min(max(soonest, (self._polled - self._opened) / 2), latest)
        if now < max(self._polled + pause, self._all_present + _SETTLE_SECONDS):
            return
        self._polled = now
        try:
            queue = commands.queue(self._name)
        except RunError as error:
            # Jobs outlive a controller that is down, so none is taken for lost.
            log.warning("%s", error)
            if not crew.connected and now - self._answered > _SILENCE_SECONDS:
                raise RunError(f"{error}; run the same command again when SLURM is back") from None
        else:
            self._answered = now
            self._release(self._roster.review(queue, now, self._too_brief(queue)), crew)

    def _too_brief(self, queue: dict[str, commands.QueueEntry]) -> set[str]:
        """Return the partitions too brief for the walltime, once SLURM blames one of several."""
        for job in queue.values():
            is_unclear = job.reason == "PartitionTimeLimit" and len(job.partitions) > 1
            if is_unclear and self._time_limits is None:
                self._time_limits = commands.time_limits()
        limits = self._time_limits or {}
        return {partition for partition in limits if limits[partition] < self._jobs.walltime}

    def _submit(self, count: int) -> None:
        """Submit up to `count` jobs, leaving the rest to the next call if that takes long."""
        start = time.monotonic()
        for _ in range(count):
            try:
                self._roster.accepted(self._cluster.add_job())
            except RunError as error:
                self._roster.rejected(error, start)
                return
            if time.monotonic() - start > _SUBMIT_SECONDS:
                return

    def _release(self, jobs: list[str], crew: Crew) -> None:
        if not jobs:
            return
        if workers := [worker for job in jobs for worker in crew.connected.get(job, ())]:
            # Moves any result that only these workers hold.
            self.client.retire_workers(workers, close_workers=False)
        try:
            commands.cancel(*jobs)
        except RunError as error:
            log.warning("%s", error)

    def _cancel_all(self) -> None:
        try:
            commands.cancel_all(self._name)
        except RunError as error:
            log.warning("%s; jobs named %s may be left, to end by themselves", error, self._name)

    def _drain(self) -> None:
        """Cancel what is left, and give SLURM a moment to clear it from the queue."""
        self._cancel_all()
        start = time.monotonic()
        with suppress(RunError):
            while not all(job.ended for job in commands.queue(self._name).values()):
                if (waited := time.monotonic() - start) > _DRAIN_SECONDS:
                    return
                time.sleep(0.2 + waited / 2)
