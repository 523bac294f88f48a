"""Calls to SLURM's commands. No shell is involved."""

import math
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from hpccg.core.errors import RunError
from hpccg.core.wording import verbatim

_TIMEOUT = 120
# SLURM reads options from these: a job's own resources would pass to the jobs and steps that it
# starts, and a user's display filters would hide jobs from the driver. With those of PMI, a
# worker's MPI library would try to join the driver's step.
_OPTION_PREFIXES = ("SLURM_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_", "PMI_", "PMIX_")
# All commands read these alike.
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
# With these, sbatch would block, or put jobs or their logs where the driver does not look.
_STRAYING = ("SBATCH_CLUSTERS", "SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR")
# What srun needs to find its job, and what a prologue may use. None asks for a resource.
_JOB_VARIABLES = (
    "SLURM_JOB_ID",
    "SLURM_WORKING_CLUSTER",
    "SLURM_NETWORK",
    "SLURM_SUBMIT_DIR",
    "SLURM_SUBMIT_HOST",
    "SLURM_TMPDIR",
)
# What SLURM adds for each node of a failed step, and would bury the cause under.
_AFTERMATH = re.compile(
    r"^srun: .*(: tasks? [\d,-]+: (Exited|Terminated|Killed)|Terminating|step aborted)"
    r"|\*\*\* STEP .* CANCELLED AT \S+ \*\*\*"
)
_ENDED = [
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
]


@dataclass(frozen=True)
class QueueEntry:
    """What squeue says of one job."""

    state: str
    reason: str = "None"
    partitions: tuple[str, ...] = ()

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def pending(self) -> bool:
        return self.state == "PENDING"


@dataclass(frozen=True)
class Grant:
    """What a running job was given. None stands for what SLURM does not say."""

    seconds: float = math.inf
    tasks: int | None = None
    mebibytes: float | None = None


def require(*commands: str) -> None:
    """Raise RunError unless every command can be found."""
    for command in commands:
        if shutil.which(command) is None:
            raise RunError(
                f"{command} is not on PATH; run this on a SLURM login node, "
                "or leave out --cluster to use this machine"
            )


def outer_environment() -> dict[str, str]:
    """Return the environment as a login shell would have it, less what leads jobs astray."""
    return {
        name: value
        for name, value in os.environ.items()
        if name in _SITE_VARIABLES or not (name.startswith(_OPTION_PREFIXES) or name in _STRAYING)
    }


def step_environment() -> dict[str, str]:
    """Return the environment for srun, which then takes its resources from the job itself."""
    job = {name: os.environ[name] for name in _JOB_VARIABLES if name in os.environ}
    return outer_environment() | job


def submit(script: str) -> str:
    """Submit a batch script and return its job id, or raise RunError with sbatch's words."""
    # SBATCH_* variables outrank the script, and only the command line outranks them.
    directives = re.findall(r"^#SBATCH (.*)", script.partition("\n\n")[0], re.MULTILINE)
    output = _call(["sbatch", "--parsable", *shlex.split(" ".join(directives))], script)
    # Sites wrap sbatch in scripts that print notices of their own.
    for line in reversed(output.splitlines()):
        if (job := line.partition(";")[0].strip()).isdigit():
            return job
    raise RunError(f"sbatch gave no job id: {one_line(output)}")


def queue(name: str) -> dict[str, QueueEntry]:
    """Return this user's jobs of one name by id, with those that ended in the last minutes."""
    selection = ["--states=all", *_own(name)]
    return {
        job: QueueEntry(state, one_line(reason), tuple(partitions.split(",")))
        for job, state, partitions, reason in _rows("squeue", "%i|%T|%P|%r", selection)
    }


def time_limits() -> dict[str, float]:
    """Return the longest walltime, in seconds, of each partition for which SLURM tells it."""
    try:
        rows = _rows("sinfo", "%R|%l", [])
    except RunError:
        return {}
    return {partition: _seconds(limit) for partition, limit in rows}


def own_grant() -> Grant:
    """Return what the job that we run in was given. Its variables may be another job's."""
    if "SLURM_JOB_ID" not in os.environ:
        return Grant()
    selection = [f"--jobs={os.environ['SLURM_JOB_ID']}", "--all", "--noheader"]
    try:
        shown = _call(["squeue", *selection, "--Format=TimeLimit:30,NumTasks:30,tres-alloc:300"])
        limit, tasks, resources = shown.splitlines()[-1].split()
    except (RunError, IndexError, ValueError):
        return Grant()
    memory = re.search(r"(?:^|,)mem=([\d.]+)([MGT])", resources)
    return Grant(
        _seconds(limit),
        int(tasks) if tasks.isdigit() else None,
        float(memory[1]) * 1024 ** "MGT".index(memory[2]) if memory else None,
    )


def _rows(command: str, columns: str, selection: list[str]) -> list[list[str]]:
    # Without --all, whatever is in a hidden partition is left out.
    output = _call([command, "--all", "--noheader", f"--format={columns}", *selection])
    bars = columns.count("|")
    lines = (line.strip() for line in output.splitlines() if line.count("|") >= bars)
    return [line.split("|", bars) for line in lines]


def _seconds(shown: str) -> float:
    """Read a time limit as SLURM prints it. A word, such as UNLIMITED, counts as none."""
    fields = reversed(shown.replace("-", ":").split(":"))
    try:
        return sum(int(n) * unit for n, unit in zip(fields, (1, 60, 3600, 86400), strict=False))
    except ValueError:
        return math.inf


def cancel(*jobs: str) -> None:
    """Cancel jobs, in one call."""
    _call(["scancel", "--quiet", *jobs])


def cancel_all(name: str) -> None:
    """Cancel this user's jobs of one name."""
    _call(["scancel", "--quiet", *_own(name)])


def log_ending(log: Path) -> str:
    """Return a clause that quotes the last words of a job's log."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 4096))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return f"it wrote no {log}, so the run folder may not be on a shared file system"
    # The indented lines are a traceback's frames.
    telling = [line for line in lines if line.strip() and not line.startswith(" ")]
    telling = [line for line in telling if not _AFTERMATH.search(line)] or telling
    if not telling:
        return f"{log} is empty"
    return f'{log} ends with "{one_line(" | ".join(telling[-3:]))[-400:]}"'


def one_line(text: str) -> str:
    """Return another program's output as one printable line."""
    return verbatim(" ".join("".join(c if c.isprintable() else " " for c in text).split()))


def _own(name: str) -> list[str]:
    return [f"--user={os.getuid()}", f"--name={name}"]


def _call(command: list[str], script: str = "") -> str:
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            env=outer_environment(),
            timeout=_TIMEOUT,
            # Out of Ctrl-C's reach, so that a second one cannot stop scancel half way.
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} gave no answer in {_TIMEOUT} s") from None
    except OSError as error:
        raise RunError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        said = one_line(done.stderr or done.stdout).replace(f"{command[0]}: error: ", "")
        raise RunError(f"{command[0]} failed: {said or f'status {done.returncode}'}")
    return done.stdout
