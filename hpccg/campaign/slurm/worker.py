"""What a worker job runs: one single-threaded Dask worker for each of its cores.

The process ends as soon as any of its workers has ended for good, as when the scheduler is gone.
That frees the cores of a driver that was killed, and lets a living one replace the whole job.
"""

import argparse
import asyncio
import fcntl
import itertools
import os
import socket
import sys
import tempfile
from pathlib import Path

from hpccg.campaign.pool import SINGLE_THREADED
from hpccg.version import __version__

_CONNECT_SECONDS = 120
_DASK_SETTINGS = {
    # Tasks leave nothing in memory to spill, so a paused worker would stay paused for ever.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask's profiler and watchdog would interrupt the kernel a hundred times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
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
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return False
    return True


async def _serve(options: argparse.Namespace) -> None:
    from distributed import Nanny
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    from hpccg.campaign.slurm.tls import security_from

    # The driver tells which job a worker belongs to by the part before the first dash.
    prefix = f"{os.environ.get('SLURM_JOB_ID', os.getpid())}-{os.environ.get('SLURM_PROCID', 0)}"
    # Unless told, listen only on the address that leads to the scheduler.
    host = None if options.interface else get_ip(get_address_host(options.scheduler))
    nannies = []
    for number in range(options.workers):
        scratch = claim_scratch()
        nannies.append(
            Nanny(
                options.scheduler,
                name=f"{prefix}-{number}",
                nthreads=1,
                memory_limit=options.mebibytes << 20,
                host=host,
                interface=options.interface,
                security=security_from(options.key),
                death_timeout=_CONNECT_SECONDS,
                local_directory=str(scratch),
                env={"NUMBA_CACHE_DIR": str(scratch / "numba")},
                config=_DASK_SETTINGS,
                # A worker always serves plain HTTP, by default on every interface.
                dashboard_address="127.0.0.1:0",
            )
        )
    await asyncio.gather(*nannies)
    endings = [asyncio.create_task(nanny.finished()) for nanny in nannies]
    await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)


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
    try:
        asyncio.run(_serve(options))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(
            f"no worker could join the scheduler at {options.scheduler} "
            f"({error.__cause__ or error}); check interface in the cluster file"
        )


if __name__ == "__main__":
    main()
