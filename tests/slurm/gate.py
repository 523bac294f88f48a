"""A Dask preload that holds each task until a test lets it pass.

A test can then strike a run at a known point, however fast or loaded the machine is.
"""

import os
import time
from contextlib import suppress
from functools import wraps
from pathlib import Path


def dask_setup(worker):
    from hpccg.campaign import remote

    perform, gate = remote.perform, Path(os.environ["HPCCG_TEST_GATE"])
    only = os.environb.get(b"HPCCG_TEST_EXPERIMENT", b"")  # Hold only this kind, if given.

    @wraps(perform)
    def gated(version, folder, task):
        sign = gate / "held" / f"{os.environ['SLURM_JOB_ID']}-{os.getpid()}"
        while only in task and not _may_pass(gate):
            sign.touch()
            time.sleep(0.1)
        sign.unlink(missing_ok=True)
        return perform(version, folder, task)

    remote.perform = gated


def _may_pass(gate):
    for ticket in (gate / "tickets").iterdir():
        with suppress(FileNotFoundError):
            ticket.unlink()
            return True
    return (gate / "open").exists()
