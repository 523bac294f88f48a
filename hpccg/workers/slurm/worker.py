"""What a worker job runs: one single-threaded Dask worker for each of its cores.

The process ends as soon as the driver is gone, or any of its workers has ended for good.
That frees the cores of a driver that was killed, and lets a living one replace the whole job.
"""

import argparse
import asyncio
import itertools
import os
import shutil
import socket
import sys
import tempfile
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import lock_descriptor

from hpccg.core.version import __version__
from hpccg.workers.pool import QUIET, SINGLE_THREADED

if TYPE_CHECKING:
    from distributed import Security

_CONNECT_SECONDS = 120
_DASK_SETTINGS = QUIET | {
    # Tasks leave nothing in memory to spill, so a paused worker would stay paused for ever.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
}


def claim_scratch() -> Path:
    """Return a folder on this node that no other living worker uses, for numba's cache.

    Two writers can corrupt a numba cache, and an empty one costs a compilation. So the folders
    are numbered and outlive the job, and a lock that ends with this process marks each as taken.
    """
    root = Path(tempfile.gettempdir(), f"hpccg-{os.getuid()}-{socket.gethostname()}")
    try:
        root.mkdir(mode=0o700, exist_ok=True)
        found = root.lstat()
        # The cache holds code, so nobody else may have a way to write to it.
        if found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return next(filter(_lock, (root / str(number) for number in itertools.count())))
    except OSError:
        pass  # A file system without locks.
    return Path(tempfile.mkdtemp(prefix="hpccg-"))


def _lock(folder: Path) -> bool:
    folder.mkdir(exist_ok=True)
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT)
    if not (locked := lock_descriptor(descriptor, blocking=False)):
        os.close(descriptor)
    return locked


async def _serve(options: argparse.Namespace) -> None:
    import dask
    from distributed.comm import CommClosedError, connect

    from hpccg.workers.slurm.tls import security_from

    dask.config.set(_DASK_SETTINGS)
    security = security_from(options.key)
    # Nothing is ever sent on this line, but it closes with the driver. Left to themselves, the
    # workers would first finish their tasks and then wait to say goodbye.
    line = await connect(
        options.scheduler, _CONNECT_SECONDS, **security.get_connection_args("worker")
    )
    watched = [line.read(), *(_work(options, security, n) for n in range(options.workers))]
    ended, _ = await asyncio.wait(
        list(map(asyncio.create_task, watched)), return_when=asyncio.FIRST_COMPLETED
    )
    line.abort()
    try:
        ended.pop().result()
    except CommClosedError:
        print("the driver has gone or cannot be reached, so this job ends", file=sys.stderr)


async def _work(options: argparse.Namespace, security: "Security", number: int) -> None:
    """Run one worker, under a nanny that restarts it when it is killed."""
    from distributed import Nanny
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    job, task = os.environ.get("SLURM_JOB_ID", os.getpid()), os.environ.get("SLURM_PROCID", 0)
    scratch = claim_scratch()
    shutil.rmtree(scratch / "dask", ignore_errors=True)  # What a killed worker left.
    nanny = await Nanny(
        options.scheduler,
        # The driver reads the job from this. A requeued job's dead workers may still be listed.
        name=f"{job}-{task}-{number}-{uuid.uuid4().hex[:6]}",
        nthreads=1,
        memory_limit=options.mebibytes << 20,
        interface=options.interface,
        # Unless told, listen only on the address that leads to the scheduler.
        host=None if options.interface else get_ip(get_address_host(options.scheduler)),
        # A worker always serves plain HTTP, by default on every interface.
        dashboard_address="127.0.0.1:0",
        security=security,
        death_timeout=_CONNECT_SECONDS,
        local_directory=str(scratch / "dask"),
        env={"NUMBA_CACHE_DIR": str(scratch / "numba")},
        config=_DASK_SETTINGS,
    )
    await nanny.finished()


def main() -> None:
    """Check that this is the driver's hpccg, then work until the scheduler is gone."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", required=True)
    parser.add_argument("--workers", type=int, required=True)
    parser.add_argument("--mebibytes", type=int, required=True, help="memory of each worker")
    parser.add_argument("--driver-version", required=True)
    parser.add_argument("--interface")
    parser.add_argument("--key", type=Path)
    # Another version may pass other options, and the version is the better thing to report.
    options, _ = parser.parse_known_args()
    if options.driver_version != __version__:
        sys.exit(
            f"this worker has hpccg {__version__} and the driver has {options.driver_version}; "
            "install the same version for both"
        )
    if options.key and not os.access(options.key, os.R_OK):
        sys.exit(
            f"cannot read {options.key}: the run has ended, "
            "or its folder is not on a shared file system"
        )
    os.environ.update(SINGLE_THREADED)
    # Or a remark on leaked semaphores would follow, and hide, SLURM's reason for ending a job.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker:UserWarning")
    try:
        asyncio.run(_serve(options))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(
            f"no worker could join the scheduler at {options.scheduler} "
            f"({error.__cause__ or error}); check interface in the cluster file"
        )


if __name__ == "__main__":
    main()
