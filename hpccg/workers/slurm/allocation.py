"""``[allocation]``: workers as one srun step inside the job that runs the driver."""

import logging
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from distributed import Scheduler, SpecCluster

from hpccg.core.errors import InputError, RunError
from hpccg.workers.slurm import commands
from hpccg.workers.slurm.hosted import HostedPool
from hpccg.workers.slurm.roster import MOST_FAILURES
from hpccg.workers.slurm.script import job_log, slurm_folder, step_script
from hpccg.workers.slurm.settings import Allocation

log = logging.getLogger(__name__)

_STOP_SECONDS = 20


class AllocationPool(HostedPool):
    """One worker for each task of the allocation. Nothing is submitted, and nothing released."""

    def __init__(self, allocation: Allocation, folder: Path) -> None:
        if "SLURM_JOB_ID" not in os.environ:
            raise InputError(
                "the cluster file has [allocation], and this is not a SLURM job; "
                "start it with sbatch or salloc, or use [slurm]"
            )
        commands.require("srun")
        super().__init__(allocation, folder)
        self.capacity = allocation.workers or _allocated_tasks(self._grant)
        self._allocation = allocation
        self._script = slurm_folder(folder) / "job.sh"
        self._log = job_log(folder, os.environ["SLURM_JOB_ID"])
        self._failures = 0
        self._proven = False

    def _open(self, cleanup: ExitStack) -> None:
        self._start_scheduler(cleanup, _bare_cluster)
        script = step_script(self._allocation, self._folder, self._cluster.scheduler_address)
        self._script.write_text(script, "utf-8")
        self._start_step()
        cleanup.callback(self._stop_step)

    def notices(self) -> list[str]:
        """Return the dashboard's link, and say so if the workers may outgrow the job's memory."""
        each = self._allocation.worker_memory
        remedy = f"give it --mem-per-cpu={each}M, or lower worker_memory in [allocation]"
        return [*super().notices(), *self._memory_notice(each * self.capacity, remedy)]

    def tend(self, remaining: int) -> None:
        """Start the workers again if their step has ended; raise RunError if it keeps failing."""
        if self._crew().productive:
            self._failures, self._proven = 0, True
        if (status := self._step.poll()) is None:
            return
        log.warning("srun ended with status %d", status)
        if not self._proven:
            self._failures += 1
        if self._failures >= MOST_FAILURES:
            raise RunError(
                f"srun started the workers {self._failures} times and they finished no task: "
                f"{commands.log_ending(self._log)}; correct that and run again"
            )
        self._start_step()

    def _start_step(self) -> None:
        command = [
            "srun",
            f"--ntasks={self.capacity}",
            "--job-name=hpccg-workers",
            "--overlap",  # with the driver, which may itself be a step
            "--kill-on-bad-exit=1",  # so that one lost worker shows, and all start again
            "--mpi=none",
            "--export=ALL",
            "--quiet",
            "bash",
            str(self._script),
        ]
        log.info("starting %d workers with srun", self.capacity)
        with self._log.open("ab") as output:
            self._step = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=commands.step_environment(),
                start_new_session=True,
            )
        self._proven = False

    def _stop_step(self) -> None:
        self._step.terminate()
        try:
            self._step.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._step.kill()
            self._step.wait()


def _bare_cluster(scheduler: dict[str, Any], **options: Any) -> SpecCluster:
    return SpecCluster(scheduler={"cls": Scheduler, "options": scheduler}, **options)


def _allocated_tasks(grant: commands.Grant) -> int:
    tasks = os.environ.get("SLURM_NTASKS", "")
    if not tasks.isdigit():
        raise InputError(
            "this job did not ask for a number of tasks; "
            "give sbatch --ntasks, or set workers in [allocation]"
        )
    # The variable may be that of the driver's own step, or of the job that submitted this one.
    return grant.tasks or int(tasks)
