"""From a cluster file to a pool of workers. Dask is imported only when a pool is opened."""

import math
import os
from pathlib import Path
from typing import Any

from hpccg.core import validation
from hpccg.core.errors import InputError, suggest
from hpccg.study.shipped import shipped_clusters
from hpccg.study.toml import read_toml, validate
from hpccg.workers.pool import Pool
from hpccg.workers.slurm.commands import own_grant
from hpccg.workers.slurm.script import batch_script, clock, step_script
from hpccg.workers.slurm.settings import ClusterFile

_START_SECONDS = 30  # to import, connect and compile
_TASKS_PER_JOB = 3  # A task's time is a rough estimate, and the last task of a job is lost.
_SCHEDULER_FILES = ("file", "tls_ca_file", "tls_cert", "tls_key")


def load_cluster(source: str | os.PathLike[str]) -> ClusterFile:
    """Read and check a cluster file, given its path or the name of a shipped one."""
    path, shipped = validation.path("cluster", source), shipped_clusters()
    if not path.is_file() and str(source) in shipped:
        path = shipped[str(source)]
    elif not path.exists():
        raise InputError(
            f'"{source}" is no cluster file, nor the name of a shipped one; '
            + suggest(path.stem, shipped)
        )
    cluster = validate(ClusterFile, read_toml(path), str(source))
    return _with_absolute_paths(cluster, path)


def _with_absolute_paths(cluster: ClusterFile, origin: Path) -> ClusterFile:
    """Read the file's paths as relative to the file itself, wherever the command is run."""

    def located(name: str) -> str:
        # Links are kept: a virtual environment's python is one.
        return os.path.abspath(origin.parent / os.path.expanduser(name))

    ((kind, section),) = ((kind, section) for kind, section in cluster if section is not None)
    paths: dict[str, Any] = {}
    if cluster.scheduler:
        paths = {key: located(name) for key, name in section if name and key in _SCHEDULER_FILES}
        for key, name in paths.items():
            if key != "file" and not Path(name).is_file():
                raise InputError(f"{origin}: [scheduler] {key} is {name}, which is no file; fix it")
    elif "/" in section.python:
        paths = {"python": located(section.python)}
    return cluster.model_copy(update={kind: section.model_copy(update=paths)})


def check_cluster(cluster: ClusterFile, longest_task_seconds: float) -> None:
    """Refuse a walltime so short that a task might be cut off again and again."""
    needed = _START_SECONDS + _TASKS_PER_JOB * longest_task_seconds
    enough = clock(60 * math.ceil(needed / 60))
    if cluster.slurm:
        walltime: float = cluster.slurm.walltime
        remedy = f'set walltime = "{enough}" or more in the cluster file'
    elif cluster.allocation:
        walltime, remedy = own_grant().seconds, f"start this job with --time={enough} or more"
    else:
        return
    if walltime < needed:
        raise InputError(
            f"a walltime of {clock(int(walltime))} is too short for tasks of about "
            f"{longest_task_seconds:.0f} s; {remedy}"
        )


def job_script(cluster: ClusterFile, folder: Path) -> str:
    """Return the script that starts the workers, but for the scheduler's address and port."""
    if cluster.slurm:
        return batch_script(cluster.slurm, folder, _unknown_address(cluster.slurm.tls))
    if cluster.allocation:
        return step_script(cluster.allocation, folder, _unknown_address(cluster.allocation.tls))
    return ""


def _unknown_address(tls: bool) -> str:
    return f"{'tls' if tls else 'tcp'}://DRIVER:PORT"


def open_pool(cluster: ClusterFile, folder: Path) -> Pool:
    """Return the cluster's pool, to be entered while the run folder's lock is held."""
    if cluster.slurm:
        from hpccg.workers.slurm.batch import BatchPool

        return BatchPool(cluster.slurm, folder)
    if cluster.allocation:
        from hpccg.workers.slurm.allocation import AllocationPool

        return AllocationPool(cluster.allocation, folder)
    from hpccg.workers.attached import AttachedPool

    assert cluster.scheduler is not None
    return AttachedPool(cluster.scheduler)
