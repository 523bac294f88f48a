import pytest
from distributed import Client

from hpccg.campaign import tasks


@pytest.fixture(scope="module")
def client():
    """A user's own client: one worker with two threads, inside this process."""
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
def narrow_tree(monkeypatch):
    """A reduction tree that has several levels already with few segments."""
    monkeypatch.setattr(tasks, "FAN_IN", 3)
