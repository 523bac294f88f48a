"""A scheduler inside the driver's process, for workers that SLURM starts."""

import getpass
import logging
import os
import resource
import socket
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import dask
from distributed import Client, SchedulerPlugin, SpecCluster
from distributed.utils import get_ip_interface

from hpccg.core.errors import InputError, RunError
from hpccg.workers.pool import QUIET
from hpccg.workers.slurm.commands import own_grant
from hpccg.workers.slurm.roster import Crew
from hpccg.workers.slurm.script import key_file, slurm_folder
from hpccg.workers.slurm.settings import Launch
from hpccg.workers.slurm.tls import security_from, temporary_key

_LOOPBACK = ("127.", "localhost")


class _Watcher(SchedulerPlugin):
    """Notes which jobs get work done. Its methods run in the scheduler's thread."""

    name = "hpccg-watcher"

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._productive: set[str] = set()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if finish == "memory" and (worker := self._scheduler.workers.get(details.get("worker"))):
            self._productive.add(_job_of(worker))

    async def crew(self) -> Crew:
        connected, busy = defaultdict(list), set()
        for address, worker in self._scheduler.workers.items():
            connected[_job_of(worker)].append(address)
            if worker.processing:
                busy.add(_job_of(worker))
        productive, self._productive = self._productive, set()
        return Crew(dict(connected), busy, productive)


def _job_of(worker: Any) -> str:
    return str(worker.name).partition("-")[0]


class HostedPool(ABC):
    """What the two SLURM pools share: the scheduler, its key, its dashboard and the client."""

    client: Client

    def __init__(self, launch: Launch, folder: Path) -> None:
        self._launch = launch
        self._folder = folder
        self._host = _scheduler_host(launch)
        self._grant = own_grant()
        self._cleanup = ExitStack()

    @abstractmethod
    def _open(self, cleanup: ExitStack) -> None:
        """Call `_start_scheduler`, and leave on `cleanup` whatever ends the workers."""

    def __enter__(self) -> Self:
        slurm_folder(self._folder).mkdir(parents=True, exist_ok=True)
        with ExitStack() as cleanup:
            self._open(cleanup)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _start_scheduler(self, cleanup: ExitStack, make: Callable[..., SpecCluster]) -> None:
        _allow_many_connections()
        cleanup.enter_context(dask.config.set(QUIET))
        key = None
        if self._launch.tls:
            key = cleanup.enter_context(temporary_key(key_file(self._folder)))
        security = security_from(key)
        options = {
            "host": self._host,
            "port": 0,
            "protocol": "tls://" if key else "tcp://",
            "security": security,
            "dashboard": True,
            "dashboard_address": self._launch.dashboard,
        }
        with warnings.catch_warnings():
            # On a login node the usual port is often taken; the notices give the actual one.
            warnings.filterwarnings("ignore", "Port .* is already in use")
            try:
                self._cluster = make(options, security=security, silence_logs=logging.CRITICAL)
            except (OSError, RuntimeError) as error:
                raise RunError(
                    f"cannot start the scheduler on {self._host} ({error}); "
                    "check interface and dashboard in the cluster file"
                ) from error
        cleanup.callback(self._cluster.close)
        self._watcher = _Watcher(self._cluster.scheduler)
        self._cluster.scheduler.add_plugin(self._watcher)
        self.client = Client(self._cluster, set_as_default=False)
        cleanup.callback(self.client.close)

    def _crew(self) -> Crew:
        return self._cluster.sync(self._watcher.crew)

    def notices(self) -> list[str]:
        """Return the dashboard's link, the way to reach it, and anything left unprotected."""
        server = self._cluster.scheduler.http_server
        node, port = socket.gethostname(), server.port
        private = server.address.startswith(_LOOPBACK)
        shown = node if server.address == "0.0.0.0" else server.address
        lines = [f"Dashboard: http://{shown}:{port}/status"]
        if private:
            lines.append(f"From your own computer, first: {_tunnel(server.address, port)}")
        else:
            lines.append("As the cluster file asks, the dashboard is open to the whole network.")
        if not self._launch.tls:
            lines.append("TLS is off: whoever can reach the scheduler can run code as you.")
        if self._host.startswith(_LOOPBACK) and not _interface(self._launch):
            lines.append(
                f"The name {node} means {self._host} here, which other nodes cannot reach; "
                "for them, set interface in the cluster file."
            )
        return lines

    def _memory_notice(self, mebibytes: int, remedy: str) -> list[str]:
        """Warn of a job that asked for no memory, and got too little from the site's default."""
        granted = self._grant.mebibytes
        if granted is None or granted >= mebibytes:
            return []
        return [f"This job has {granted:.0f} MiB of memory and may need {mebibytes}; {remedy}."]


def _allow_many_connections() -> None:
    """Raise the limit on open files: the usual 1024 would do for only a few hundred workers."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _tunnel(host: str, port: int) -> str:
    """Return the ssh command that forwards the dashboard, through the login node from a job."""
    node, user = socket.gethostname(), getpass.getuser()
    login = os.environ.get("SLURM_SUBMIT_HOST", node)
    jump = "" if login.partition(".")[0] == node.partition(".")[0] else f" -J {user}@{login}"
    return f"ssh -L {port}:{host}:{port} -N{jump} {user}@{node}"


def _interface(launch: Launch) -> str | None:
    return launch.scheduler_interface or launch.interface


def _scheduler_host(launch: Launch) -> str:
    """Return the one address that the scheduler listens on: by default that of the node's name."""
    if interface := _interface(launch):
        try:
            return get_ip_interface(interface)
        except ValueError as error:
            raise InputError(
                f"the cluster file's interface is of no use on this node ({error}); "
                "correct it, or name this node's own as scheduler_interface"
            ) from None
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError:
        raise InputError(
            f"this node's name {socket.gethostname()} has no address; "
            "set interface in the cluster file"
        ) from None
