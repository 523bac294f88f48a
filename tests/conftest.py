import gc
import os

import pytest

from hpccg.core.wording import command_line
from hpccg.workers.pool import SINGLE_THREADED

# Before NumPy loads. On our small matrices, further threads only spin on the other tests' cores.
os.environ.update(SINGLE_THREADED)
# With one rank MPI needs no network, yet `lmp` would listen on every interface.
os.environ.update(UCX_TLS="self", OMPI_MCA_btl="self")
# As in the command: the libraries' objects need not be searched for garbage again and again.
gc.set_threshold(10_000)


@pytest.fixture(autouse=True, scope="session")
def messages_as_written():
    """Let tests quote messages as the source has them. test_wording.py has Python's words."""
    with command_line():
        yield


@pytest.fixture(scope="module")
def client():
    """A user's own client: one worker with two threads, inside this process."""
    from distributed import Client

    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=2,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as client:
        yield client


@pytest.fixture
def undrawn(monkeypatch):
    """Leave out the drawing, which takes nearly all the time of a report."""
    monkeypatch.setattr("hpccg.report.figures.render", lambda _: {".png": b""})
