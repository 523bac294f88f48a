"""The shell scripts that start workers.

dask-jobqueue joins its settings into a script without quoting them, so the text is made here.
Every value is quoted, for bash and for sbatch alike. Only the prologue is shell.
"""

import hashlib
import shlex
from pathlib import Path

from hpccg.core.errors import InputError
from hpccg.core.version import __version__
from hpccg.workers.slurm.settings import Allocation, Jobs


def slurm_folder(folder: Path) -> Path:
    """Return where a run keeps its job script, its job logs and, while it lasts, its key."""
    path = folder.resolve() / "slurm"
    if not str(path).isprintable() or "\\" in str(path):
        raise InputError(
            f"SLURM cannot write logs under {str(folder)!r}; "
            "choose a folder whose path has no backslash or control character"
        )
    return path


def key_file(folder: Path) -> Path:
    """Return the file that holds a run's TLS key and certificate."""
    return slurm_folder(folder) / "tls.pem"


def job_log(folder: Path, job: str) -> Path:
    """Return the file that receives a job's output."""
    return slurm_folder(folder) / f"{job}.log"


def job_name(folder: Path) -> str:
    """Return the name of a run's jobs, by which a rerun finds those of a killed driver."""
    return "hpccg-" + hashlib.sha256(bytes(folder.resolve())).hexdigest()[:10]


def clock(seconds: int) -> str:
    """Return a duration as hours:minutes:seconds."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def batch_script(jobs: Jobs, folder: Path, address: str) -> str:
    """Return the script of one worker job, which connects to the scheduler at `address`."""
    logs = str(slurm_folder(folder)).replace("%", "%%")
    directives = {
        "--job-name": job_name(folder),
        "--output": f"{logs}/%j.log",
        "--partition": jobs.queue,
        "--account": jobs.account,
        "--nodes": "1",
        "--ntasks": "1",
        "--cpus-per-task": str(jobs.cores),
        "--mem": f"{jobs.job_memory}M",
        "--time": clock(jobs.walltime),
    }
    if any(d.startswith(("--mem-per-cpu", "--mem-per-gpu")) for d in jobs.extra_directives):
        del directives["--mem"]  # sbatch takes only one of them.
    header = [
        f"{option}={shlex.quote(value)}"
        for option, value in directives.items()
        if value is not None and option not in jobs.skip_directives
    ]
    lines = [f"#SBATCH {directive}" for directive in (*header, *jobs.extra_directives)]
    return _script(lines, jobs, folder, address, jobs.cores)


def step_script(allocation: Allocation, folder: Path, address: str) -> str:
    """Return the script that srun runs once for each worker of a fixed allocation."""
    return _script([], allocation, folder, address, 1)


def _script(
    header: list[str], launch: Jobs | Allocation, folder: Path, address: str, workers: int
) -> str:
    options = {
        "--scheduler": address,
        "--workers": workers,
        "--mebibytes": launch.worker_memory,
        "--driver-version": __version__,
        "--interface": launch.interface,
        "--key": key_file(folder) if launch.tls else None,
    }
    # -P keeps a stray hpccg/ or numpy.py in the working directory off the import path.
    command = [f"exec -- {shlex.quote(launch.python)} -P -m hpccg.workers.slurm.worker"]
    command += [f"{option}={shlex.quote(str(value))}" for option, value in options.items() if value]
    parts = (["#!/usr/bin/env bash", *header], launch.prologue, [" \\\n    ".join(command)])
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"
