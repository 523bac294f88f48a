"""``[scheduler]``: the workers of a Dask scheduler that is already running."""

import json
import ssl
from pathlib import Path
from typing import Self

from distributed import Client, Security

from hpccg.core.errors import InputError, RunError
from hpccg.study.toml import read_text
from hpccg.workers.slurm.commands import one_line
from hpccg.workers.slurm.settings import Scheduler

_CONNECT_SECONDS = 10


class AttachedPool:
    """Borrowed workers: their owner replaces and ends them, and they are left running."""

    client: Client

    def __init__(self, scheduler: Scheduler) -> None:
        self._address = scheduler.address or _address_in(Path(str(scheduler.file)))
        self._security = _security(scheduler)
        certificate = self._security.get_tls_config_for_role("client")["cert"]
        if self._address.startswith("tls://") and not certificate:
            raise InputError(
                f"the scheduler at {self._address} uses TLS; "
                "give tls_ca_file, tls_cert and tls_key in [scheduler]"
            )
        if self._address.startswith("tcp://") and scheduler.tls_cert:
            raise InputError(
                f"the scheduler at {self._address} does not use TLS; "
                "give its tls:// address, or remove the TLS files from [scheduler]"
            )
        if "://" not in self._address:
            self._address = ("tls://" if scheduler.tls_cert else "tcp://") + self._address

    def __enter__(self) -> Self:
        try:
            self.client = Client(
                self._address,
                security=self._security,
                timeout=_CONNECT_SECONDS,
                set_as_default=False,
            )
        except OSError as error:
            raise RunError(
                f"cannot connect to the scheduler at {self._address} "
                f"({one_line(str(error.__cause__ or error))}); "
                "check that it runs, and that the address and TLS files are its own"
            ) from None
        self._count_threads()
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close()

    def tend(self, remaining: int) -> None:
        """Follow the number of workers; raise RunError if the scheduler is gone."""
        try:
            if self.client.status == "running":
                self._count_threads()
                return
        except OSError:
            pass
        raise RunError(
            f"lost the scheduler at {self._address}; start it and run the same command again"
        )

    def notices(self) -> list[str]:
        """Return the scheduler's dashboard link, and say so if it has no workers."""
        lines = [f"Scheduler: {self._address}", f"Dashboard: {self.client.dashboard_link}"]
        if not self._threads:
            lines.append("The scheduler has no workers yet; the run waits for them.")
        return lines

    def _count_threads(self) -> None:
        self._threads = sum(self.client.nthreads().values())
        self.capacity = max(1, self._threads)


def _address_in(file: Path) -> str:
    """Read a scheduler file. Dask would wait for ever for one that is missing."""
    text = read_text(file)
    try:
        return str(json.loads(text)["address"])
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(
            f"{file} holds no scheduler address; give the file that "
            "dask scheduler --scheduler-file wrote"
        ) from None


def _security(scheduler: Scheduler) -> Security:
    if not scheduler.tls_cert:
        return Security()  # From the user's Dask configuration.
    security = Security(
        require_encryption=True,
        tls_ca_file=scheduler.tls_ca_file,
        tls_client_cert=scheduler.tls_cert,
        tls_client_key=scheduler.tls_key,
    )
    try:
        security.get_connection_args("client")
    except (ssl.SSLError, OSError) as error:
        raise InputError(
            f"the TLS files in [scheduler] cannot be used ({error}); "
            "give PEM files, with the key that belongs to the certificate"
        ) from None
    return security
