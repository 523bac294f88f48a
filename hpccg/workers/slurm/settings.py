"""The cluster file: where the workers run. It holds no physics, so it cannot change a result."""

import datetime
import math
import re
import shlex
import sys
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from hpccg.core.errors import suggest
from hpccg.core.wording import verbatim

_LEAST_MEBIBYTES = 512  # Python, Dask and the compiler take most of this before any task runs.
_SBATCH_WORDS = {"partition": "queue", "time": "walltime", "mem": "memory", "cpus": "cores"}
_SKIPPABLE = ("--nodes", "--ntasks", "--cpus-per-task", "--mem", "--time")
# These would hide the jobs or their logs from the driver, or submit something else.
_RESERVED = {
    "-J": "--job-name",
    "-o": "--output",
    "-e": "--error",
    "-a": "--array",
    "-M": "--clusters",
    "-W": "--wait",
    "--wrap": "--wrap",
    "--test-only": "--test-only",
}


def _matching(pattern: str, remedy: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text.strip(), re.ASCII):
            raise ValueError(remedy)
        return text.strip()

    return AfterValidator(check)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _spelt(value: Any) -> Any:
    """Accept an account number written without quotes."""
    return str(value) if type(value) is int else value


def _mebibytes(value: Any) -> int:
    """Read a size as SLURM does, in powers of two, so that SLURM and Dask agree on the limit."""
    size = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([MGT])(?:I?B)?", str(value).strip().upper())
    if not size:
        raise ValueError('write a size with its unit, like "2GiB" or "1500MiB"')
    return math.ceil(float(size[1]) * 1024 ** "MGT".index(size[2]))


def _seconds(value: Any) -> int:
    """Read a walltime. Two fields are refused: SLURM takes "04:00" for four minutes."""
    text = value.isoformat() if isinstance(value, datetime.time) else str(value).strip()
    clock = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", text)
    if not clock:
        raise ValueError('write hours:minutes:seconds like "04:00:00", or days like "2-00:00:00"')
    days, hours, minutes, seconds = (int(field or 0) for field in clock.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _directive(text: str) -> str:
    """Return one sbatch option, with its value quoted so that it stays one word."""
    parts = re.fullmatch(r"(--[a-z][a-z0-9-]*)(?:[= ](.+))?|(-[A-Za-z])(.+)?", text.strip())
    if not (parts and text.isprintable()):
        raise ValueError('give one sbatch option on one line, like "--qos=normal"')
    option, value = parts[1] or parts[3], (parts[2] or parts[4] or "").strip()
    # sbatch also takes any unambiguous beginning of a long option.
    if option in _RESERVED or any(name.startswith(option) for name in _RESERVED.values()):
        raise ValueError("hpccg could not keep track of such jobs; remove this option")
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    elif " -" in value:
        raise ValueError('give each option an entry of its own, like ["--qos=a", "--nice=5"]')
    if not value:
        return option
    return option + ("=" if parts[1] else " ") + shlex.quote(value)


def _skippable(text: str) -> str:
    option = "--" + text.strip().lstrip("-")
    if option not in _SKIPPABLE:
        raise ValueError(
            f"that directive cannot be skipped; {verbatim(suggest(option, _SKIPPABLE))}"
        )
    return option


def _one_line(text: str) -> str:
    if not (text and text.isprintable()):
        raise ValueError("give a path on one line")
    return text


def _endpoint(text: str) -> str:
    if not 0 <= int(text.rpartition(":")[2]) < 1 << 16:
        raise ValueError("give a port below 65536")
    return text


Count = Annotated[int, Field(ge=1, le=100_000)]
Name = Annotated[
    str,
    BeforeValidator(_spelt),
    _matching(r"\w[\w.,@:+/-]*", "write a name of letters, digits and _ . , @ : + / - only"),
]
File = Annotated[str, AfterValidator(_one_line)]
Mebibytes = Annotated[int, BeforeValidator(_mebibytes)]
Seconds = Annotated[int, BeforeValidator(_seconds)]
Dashboard = Annotated[
    str,
    _matching(r"[\w.-]+:\d{1,5}", 'write host:port, like "127.0.0.1:8787"'),
    AfterValidator(_endpoint),
]
Address = Annotated[
    str,
    _matching(
        r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):\d{1,5}",
        'write it as the scheduler prints it, like "tls://node17:8786"',
    ),
    AfterValidator(_endpoint),
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Launch(_Section):
    """How hpccg starts a scheduler and workers of its own."""

    prologue: Annotated[list[str], BeforeValidator(_listed)] = []
    python: File = sys.executable
    interface: Name | None = None
    scheduler_interface: Name | None = None
    tls: bool = True
    dashboard: Dashboard = "127.0.0.1:8787"


class Jobs(Launch):
    """``[slurm]``: worker jobs that the driver submits, replaces and releases."""

    jobs: Count
    walltime: Seconds
    cores: Count = 1
    memory: Mebibytes | None = None
    queue: Name | None = None
    account: Name | None = None
    extra_directives: Annotated[
        list[Annotated[str, AfterValidator(_directive)]], BeforeValidator(_listed)
    ] = []
    skip_directives: Annotated[
        list[Annotated[str, AfterValidator(_skippable)]], BeforeValidator(_listed)
    ] = []

    @property
    def job_memory(self) -> int:
        """The memory of one job, in MiB."""
        return 2048 * self.cores if self.memory is None else self.memory

    @property
    def worker_memory(self) -> int:
        """The memory of one worker, in MiB."""
        return self.job_memory // self.cores

    @model_validator(mode="before")
    @classmethod
    def _has_own_names(cls, table: Any) -> Any:
        for word, key in _SBATCH_WORDS.items():
            if isinstance(table, dict) and word in table:
                raise ValueError(f'has no key "{word}"; did you mean "{key}"?')
        return table

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.worker_memory < _LEAST_MEBIBYTES:
            raise ValueError(
                f"memory is for the whole job and leaves {self.worker_memory} MiB a core; "
                f'give at least "{_LEAST_MEBIBYTES * self.cores}MiB"'
            )
        return self


class Allocation(Launch):
    """``[allocation]``: workers started by srun inside the job that runs the driver."""

    workers: Count | None = None
    worker_memory: Mebibytes = 2048

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.worker_memory < _LEAST_MEBIBYTES:
            raise ValueError(
                f'worker_memory is {self.worker_memory} MiB; give at least "{_LEAST_MEBIBYTES}MiB"'
            )
        return self


class Scheduler(_Section):
    """``[scheduler]``: a Dask scheduler that someone else started, with its workers."""

    address: Address | None = None
    file: File | None = None
    tls_ca_file: File | None = None
    tls_cert: File | None = None
    tls_key: File | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.address is None) == (self.file is None):
            raise ValueError("needs either address or file; give exactly one of them")
        if any((self.tls_ca_file, self.tls_cert, self.tls_key)) and not (
            self.tls_ca_file and self.tls_cert
        ):
            raise ValueError("has only some of its TLS files; give tls_ca_file and tls_cert")
        return self


class ClusterFile(_Section):
    """A cluster file, which has exactly one of the three sections."""

    slurm: Jobs | None = None
    allocation: Allocation | None = None
    scheduler: Scheduler | None = None

    @model_validator(mode="after")
    def _has_one_section(self) -> Self:
        found = [f"[{name}]" for name, section in self if section is not None]
        if len(found) != 1:
            raise ValueError(
                f"it has {' and '.join(found) or 'no section'}; "
                "give exactly one of [slurm], [allocation] and [scheduler]"
            )
        return self
