"""A Dask preload that holds each task until a test lets it pass.

A test can then strike a run at a known point, however fast or loaded the machine is.
It also spares the runs what takes most of their time and has nothing to do with SLURM.
"""

import gc
import os
import socket
import time
from contextlib import suppress
from functools import wraps
from pathlib import Path

from distributed import Worker


def dask_setup(server):
    if not isinstance(server, Worker):
        from hpccg.campaign.driver import Driver
        from hpccg.cli import studies

        # No figures are prepared or drawn.
        Driver._is_on_last_analysis = studies._conclude = lambda *_: None
    elif "SLURM_JOB_ID" in os.environ:
        gc.set_threshold(50_000)
        os.environ["NUMBA_CACHE_DIR"] = os.environ["HPCCG_TEST_CACHE"]
        _close(Path(os.environ["HPCCG_TEST_GATE"]))


def _close(gate):
    from hpccg.campaign import remote

    perform = remote.perform
    sign = gate / "held" / f"{os.getpid()}-{os.environ['SLURM_JOB_ID']}-{socket.gethostname()}"

    @wraps(perform)
    def gated(version, folder, task):
        while not _may_pass(gate, task):
            sign.touch()
            time.sleep(0.3)
        sign.unlink(missing_ok=True)
        return perform(version, folder, task)

    remote.perform = gated


def _may_pass(gate, task):
    for ticket in (gate / "tickets").iterdir():
        if ticket.suffix in ("", f".{socket.gethostname()}"):
            with suppress(FileNotFoundError):
                ticket.unlink()
                return True
    return (gate / "open").exists() or ((gate / "open-but-pull").exists() and b"Pull" not in task)
