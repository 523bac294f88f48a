"""How often a large run calls on the controller, by a simulated clock."""

import itertools
import logging
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from hpccg.workers.slurm import batch, commands
from hpccg.workers.slurm.roster import Crew
from hpccg.workers.slurm.settings import Jobs

JOBS, STEP = 1000, 5
RUNNING = commands.QueueEntry("RUNNING")


class Simulation:
    """A pool whose jobs start at once, and a record of its calls."""

    def __init__(self, folder, monkeypatch):
        self.now, self.polls, self.running, self._ids = 0.0, [], {}, itertools.count()
        monkeypatch.setattr(batch, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(commands, "require", Mock())
        monkeypatch.setattr(commands, "cancel", Mock())
        monkeypatch.setattr(commands, "queue", self._queue)
        monkeypatch.delenv("SLURM_JOB_ID", raising=False)
        self.pool = batch.BatchPool(Jobs(jobs=JOBS, walltime="04:00:00"), folder)
        self.pool.client = Mock()
        self.pool._cluster = SimpleNamespace(add_job=self._add_job, keep_jobs=len)
        self.pool._crew = lambda: Crew(self.running, productive=set(self.running))

    def _add_job(self):
        self.running[job := str(next(self._ids))] = ["worker"]
        return job

    def _queue(self, name):
        self.polls.append(self.now)
        return dict.fromkeys(self.running, RUNNING)

    def step(self, remaining=JOBS):
        self.now += STEP
        self.pool.tend(remaining)


@pytest.fixture
def simulation(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.ERROR, "hpccg")
    return Simulation(tmp_path, monkeypatch)


def test_jobs_that_end_all_the_time_are_replaced_with_under_120_polls_an_hour(simulation):
    simulation.step()
    while simulation.now < 3600:
        simulation.running.pop(next(iter(simulation.running)))
        simulation.step()
        assert len(simulation.running) >= JOBS - 10
    assert len(simulation.polls) < 120
    late = [time for time in simulation.polls if time > 120]
    assert min(b - a for a, b in itertools.pairwise(late)) > 30


def test_working_jobs_need_no_polls_and_are_released_in_one_call(simulation):
    for _ in range(100):
        simulation.step()
    assert simulation.polls == []
    for _ in range(10):
        simulation.step(remaining=1)
    (call,) = commands.cancel.call_args_list
    assert len(call.args) == JOBS - 1
