"""A study of a model's landscape."""

import numpy as np
import pytest

import hpccg
from hpccg.campaign.plan import load_study
from hpccg.core.errors import InputError

MODEL = """
import hpccg
import numpy as np

class Ratchet(hpccg.UserModel):
    overdamped, friction, dt, stride, coarse = True, 2.0, 0.005, 4, (0,)

    def drift(self, v):
        return ((-3 * np.sin(2 * v[0]) + v[1]) / 2, -v[1])

    def noise(self):
        return [[0.8, 0], [0, 2.0]]
"""


@pytest.mark.filterwarnings("ignore::hpccg.DataWarning")
def test_an_active_overdamped_model_shows_its_force_by_its_own_noise(tmp_path):
    (tmp_path / "ratchet.py").write_text(MODEL)
    study = {
        "model": {"name": f"{tmp_path}/ratchet.py:Ratchet"},
        "correlation": {"steps": 1.6e6, "max_lag": 3},
        "analysis": {
            "landscape": True,
            "period": 2 * np.pi,
            "resamples": 8,
            "simulation_length": 100,
        },
    }
    results = hpccg.run(study, tmp_path / "run", workers=1)
    miss = np.abs(results.mean_force + 3 * np.sin(2 * results.position))
    assert miss.max() < 0.4 and (miss < 5 * results.mean_force_error + 0.01).all()
    assert results.mobility.sel(source="oblique").item() == pytest.approx(0.5, rel=0.05)
    measured, _, own = results.passage_time.values
    assert own == pytest.approx(measured, rel=0.35)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"analysis": {"period": 1.0}}, "landscape = true"),
        ({"analysis": {"landscape": True}, "closure": {"steps": 1e6, "interval": 9}}, "leave it"),
        ({"analysis": {"landscape": True, "period": [1, 2]}}, "has 2 values"),
        ({"analysis": {"landscape": True}, "response": {"method": "gaussian"}}, "no landscape"),
    ],
)
def test_unsuited_studies_are_refused(changes, words):
    model = {"name": "linear", "drift": [[-1, -1], [1, 0]], "noise": [[1], [0]]}
    with pytest.raises(InputError, match=words):
        hpccg.plan({"model": model, "correlation": {"steps": 1e5, "max_lag": 1}} | changes)


WELLS = """
import hpccg

class Wells(hpccg.UserModel):
    dt, stride, coarse = 0.02, 5, (0,)

    def drift(self, v):
        return (4 * v[1] * (1 - v[1] ** 2) - 2 * v[0], v[0])

    def noise(self):
        return [[2.0], [0]]

class Hopping(hpccg.UserModel):
    overdamped, friction, dt, stride, coarse = True, 2.0, 0.01, 5, (0,)

    def drift(self, v):
        return (2 * v[0] * (1 - v[0] ** 2),)

    def noise(self):
        return [[1.0]]
"""


@pytest.mark.filterwarnings("ignore::hpccg.DataWarning")
@pytest.mark.parametrize("name", ["Wells", "Hopping"])
def test_a_closure_in_a_landscape_makes_the_passages_of_the_model(tmp_path, name):
    (tmp_path / "model.py").write_text(WELLS)
    analysis = {"landscape": True, "resamples": 8, "simulation_length": 0, "max_order": 2}
    study = {
        "model": {"name": f"{tmp_path}/model.py:{name}"},
        "correlation": {"steps": 1e6, "max_lag": 3},
        "closure": {"steps": 1e6},
        "analysis": analysis,
    }
    results = hpccg.run(study, tmp_path / "run", workers=1)
    own = results.sel(source=["measured", "closure"])
    (measured, learned), error = own.passage_time.values, np.hypot(*own.passage_time_error.values)
    assert abs(learned - measured) < 3 * error and error < 0.25 * measured
    assert results.diagnostic_passed.sel(diagnostic="share of steps sampled") == 1
    assert np.isfinite(hpccg.simulate(hpccg.Closure.load(results), 100).position).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"analysis.fit": "blend"}, "analysis.fit .* is not used"),
        ({"analysis.embedding": "two-stage"}, "analysis.embedding .* is not used"),
        ({"response.target_error": 0.1}, "response.target_error is not used"),
        ({"response.steps": 1e5, "response.kick": 1}, "response.kick is not used"),
        ({"pull.steps": 1e5, "pull.force": 1}, "pull. is measured, but no GLE predicts"),
        ({"trap.steps": 1e5, "trap.stiffness": 1}, "trap. is measured, but no GLE predicts"),
    ],
)
def test_no_key_is_ignored_in_silence(tmp_path, changes, words):
    (tmp_path / "model.py").write_text(WELLS)
    model = {"name": f"{tmp_path}/model.py:Wells"}
    study = {"model": model, "correlation": {"steps": 1e5, "max_lag": 1}}
    with pytest.warns(hpccg.DataWarning, match=words):
        load_study(study, {"analysis.landscape": True} | changes)
