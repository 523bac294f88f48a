import numpy as np
import pytest

import hpccg
from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.campaign.progress import Progress
from hpccg.campaign.side_runs import PilotRun
from hpccg.measure.pilot import FEWEST_TRIAL_LAGS, TRIAL_LAGS, run_pilot
from tests.campaign.studies import sample, small


class Heavy(hpccg.UserModel):
    dt = 0.1

    def drift(self, v):
        return -v

    def noise(self):
        return np.ones((100, 1))


def pilot(study, overrides=None):
    loaded = load_study(study, overrides)
    questions = plan_sampling(loaded.file, loaded.systems[0]).questions
    return next(task for task in questions if isinstance(task, PilotRun))


def heavy(**amount):
    return small(
        model=Heavy, task_seconds=3, correlation={"max_lag": 100} | amount, response=amount
    )


def test_only_a_heavy_model_in_a_short_study_has_its_pilot_cut():
    assert pilot("quick", {"correlation.steps": 1e6, "response.steps": 1e6}).length == TRIAL_LAGS
    assert pilot(heavy(steps=1e7)).length == TRIAL_LAGS
    for amount in {"steps": 1001 * 625}, {"target_error": 0.04}:
        assert pilot(heavy(**amount)).length == 2 * 625 // 12
    assert pilot(heavy(steps=20_000)).length == FEWEST_TRIAL_LAGS


def test_a_study_that_grows_keeps_its_pilot(tmp_path, monkeypatch):
    monkeypatch.setattr("hpccg.campaign.plan._TRIAL_SECONDS", 0)
    studies = [small(correlation__steps=2000, response={"steps": n}) for n in (2000, 30_000)]
    assert pilot(studies[0]).length < pilot(studies[1]).length
    (_, ran, short), (_, more, longer) = (sample(study, tmp_path) for study in studies)
    assert [sum(isinstance(task, PilotRun) for task in tasks) for tasks in (ran, more)] == [1, 0]
    assert short.series[1].fingerprint == longer.series[1].fingerprint


@pytest.mark.parametrize("seed", range(10))
def test_the_shortest_pilot_finds_the_drive_within_a_factor_of_two(seed):
    # A drive of intensity σ² raises this model's C(0) by the fraction σ².
    model = hpccg.LinearSDE([[-1.0]], [[1.0]], dt=0.1)
    found = run_pilot(model, np.random.SeedSequence(seed), 1, 100, 0.03, FEWEST_TRIAL_LAGS)
    assert 0.5 < found.intensity / 0.03 < 2


def test_the_progress_line_tells_of_the_pilot_once(capsys):
    with Progress() as progress:
        for running in False, True, True, False:
            progress.show(10, 5.0, running)
    assert capsys.readouterr().err.count("0 of 10 tasks  0:00:00 elapsed  pilot") == 1
