"""How many workers a run can keep busy."""

from types import SimpleNamespace

import pytest

from hpccg.campaign import running
from hpccg.campaign.graph import TaskGraph


def task(name, *inputs):
    system = SimpleNamespace(index=0)
    return SimpleNamespace(name=name, inputs=inputs, urgency=0, bulk=0, seconds=1, system=system)


@pytest.mark.parametrize(
    ("stored", "workers"), [((), 3), (("learned", "0"), 2), (("0", "1", "2"), 1)]
)
def test_workers_are_started_for_the_tasks_that_wait_too(stored, workers, tmp_path, monkeypatch):
    """As when a run is resumed in the training of a closure, which all its trials wait for."""
    learned = task("learned", task("training"))
    graph = TaskGraph(set(stored))
    graph.require([task("analysis", *(task(str(n), learned) for n in range(3)))])
    driver = SimpleNamespace(graph=graph, open_questions=(), store=SimpleNamespace(folder=tmp_path))
    monkeypatch.setattr(running, "CPU_COUNT", 8)
    assert running._pool(driver, None, None).capacity == workers
