import pytest

from hpccg.workers.local import ClientPool


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    """A tutorial must bring all that it needs, since its reader has no clone."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unreported(monkeypatch):
    """Leave out the report, whose drawing takes as long as the analysis."""
    monkeypatch.setattr("hpccg.report.page.write_report", lambda _, folder: folder)


@pytest.fixture
def in_process(monkeypatch, client):
    """Run studies on the tests' client. Workers of their own would take longer to start."""
    monkeypatch.setattr("hpccg.campaign.running._pool", lambda *_: ClientPool(client))
