import pytest

from hpccg.campaign import tasks


@pytest.fixture
def narrow_tree(monkeypatch):
    """A reduction tree that has several levels already with few segments."""
    monkeypatch.setattr(tasks, "FAN_IN", 3)
