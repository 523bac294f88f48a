"""Pools that need no batch system: worker processes on this machine, or the user's own client."""

import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import dask
from distributed import Client, LocalCluster

from hpccg.core.errors import RunError
from hpccg.workers.pool import QUIET, SINGLE_THREADED

log = logging.getLogger(__name__)

_MOST_FAILED_STARTS = 3
_SCHEDULER = QUIET | {
    # The driver counts lost workers itself.
    "distributed.scheduler.allowed-failures": 0,
    # A busy worker is not a dead one: that shows when its connection closes.
    "distributed.scheduler.worker-ttl": None,
}


class LocalPool:
    """A scheduler in this process, and one process for each worker, all on loopback.

    Workers are plain subprocesses. Dask's own would import the user's script again, which
    goes wrong unless that has a ``__main__`` guard.
    """

    client: Client

    def __init__(self, workers: int, log_file: Path) -> None:
        self.capacity = workers
        self._log_file = log_file
        self._processes: list[subprocess.Popen[bytes]] = []
        self._failed_starts = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="hpccg-", ignore_cleanup_errors=True)
            )
            stack.enter_context(dask.config.set(_SCHEDULER))
            stack.enter_context(_dask_silenced())
            stack.callback(self._stop_workers)
            for _ in range(self.capacity):
                self._processes.append(self._spawn())
            self._cluster = stack.enter_context(_scheduler())
            self.client = stack.enter_context(Client(self._cluster, set_as_default=False))
            stack.callback(self._stop_workers)
            for process in self._processes:
                self._introduce(process)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _spawn(self) -> subprocess.Popen[bytes]:
        environment = os.environ | SINGLE_THREADED
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        environment["DASK_LOGGING__DISTRIBUTED"] = "error"
        with self._log_file.open("ab") as output:
            return subprocess.Popen(
                [sys.executable, "-P", "-m", "hpccg.workers.local_worker", self._scratch],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                bufsize=0,
                env=environment,
                # Ctrl-C is for the driver, which then ends its workers. The second is for Windows.
                process_group=0,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )

    def _introduce(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        with suppress(BrokenPipeError):
            process.stdin.write(f"{self._cluster.scheduler_address}\n".encode())

    def _stop_workers(self) -> None:
        for process in self._processes:
            process.kill()
        while self._processes:
            self._processes.pop().communicate()

    def tend(self, remaining: int) -> None:
        """Replace workers that have ended."""
        for index, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            process.communicate()
            log.warning("worker %d ended with status %d", process.pid, process.returncode)
            self._failed_starts += process.returncode == 1
            if self._failed_starts >= _MOST_FAILED_STARTS * self.capacity:
                raise RunError(f"workers keep failing; their messages are in {self._log_file}")
            self._processes[index] = self._spawn()
            self._introduce(self._processes[index])

    def notices(self) -> list[str]:
        """Return the dashboard's link."""
        workers = f"{self.capacity} local worker{'s' * (self.capacity > 1)}"
        return [f"{workers}; dashboard: {self._cluster.dashboard_link}"]


def _scheduler() -> LocalCluster:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            silence_logs=False,
        )


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Keep Dask's chatter off the terminal. What matters of it, the driver logs."""
    loggers = [logging.getLogger(name) for name in ("distributed", "bokeh", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class ClientPool:
    """The user's own client, whose workers are theirs to start, replace and close."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.capacity = 0

    def __enter__(self) -> Self:
        self.tend(0)
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def tend(self, remaining: int) -> None:
        """Follow the cluster's size, with a backlog from which an adaptive one learns to grow."""
        self.capacity = 2 * sum(self.client.nthreads().values()) + 2

    def notices(self) -> list[str]:
        """Return the dashboard's link, if there is one."""
        link = self.client.dashboard_link
        return [f"dashboard: {link}"] if link else []
