"""A study of a model's landscape."""

import numpy as np
import pytest

import hpccg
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
        ({"analysis": {"landscape": True, "period": [1, 2]}}, "has 2 values"),
        ({"analysis": {"landscape": True}, "response": {"method": "gaussian"}}, "no landscape"),
    ],
)
def test_unsuited_studies_are_refused(changes, words):
    model = {"name": "linear", "drift": [[-1, -1], [1, 0]], "noise": [[1], [0]]}
    with pytest.raises(InputError, match=words):
        hpccg.plan({"model": model, "correlation": {"steps": 1e5, "max_lag": 1}} | changes)
