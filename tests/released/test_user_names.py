"""A user's class may have taken any name that `Model` has gained since a release."""

import numpy as np
import pytest
import xarray as xr

import hpccg
from hpccg.campaign.plan import load_study
from hpccg.models.base import Model
from tests.campaign.studies import sample, small

# All that `Model` had at 14dc31a.
RELEASED = (
    "dt mass version stride isotropic positional linear dimension smooth has_hidden step_cost "
    "parameters start advance twins check_forcing"
)
GAINED = {name for name in dir(Model) if name[0] != "_"} - set(RELEASED.split())

MODELS = f"""
import hpccg

class Plain(hpccg.UserModel):
    dt, overdamped, kick = 0.05, 1, 0.5

    def drift(self, v):
        return -self.overdamped * v[0] + self.kick * v[1], -v[1]

    def noise(self):
        return [[0], [1]]

class Greedy(Plain):
    {" = ".join(sorted(GAINED - {"overdamped", "kick", "units", "doubt"}))} = 3
    units = "furlongs"

    def doubt(self):
        return self.clock / self.tracer_count

    def noise(self):
        return [[0], [self.doubt()]]
"""


@pytest.fixture(scope="module")
def models():
    exec(MODELS, names := {})
    return names


def test_they_stay_the_users_own_and_change_no_trajectory(models):
    greedy = models["Greedy"](kick=0.7, symmetry=5)
    found, expected = (hpccg.simulate(one, 500) for one in (greedy, models["Plain"](kick=0.7)))
    xr.testing.assert_equal(found, expected)
    assert "overdamped" not in found.attrs and '"kick": 0.7' in found.attrs["model"]
    assert (greedy.kick, greedy.symmetry, greedy.units) == (0.7, 5, "furlongs")


def test_a_study_sweeps_them_and_runs_one_tracer_with_inertia(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    model = {"name": f"{tmp_path}/models.py:Greedy", "kick": [0.5, 1.0]}
    study = small(model=model, response={"steps": 20_000}, pull={"force": 2.0, "steps": 50_000})
    system = load_study(study).systems[-1]
    assert system.label == "kick=1" and system.model.units is None
    blocks = sample(study, tmp_path / "run")[0]
    assert set(blocks) == {"correlation", "drive", "twins", "pull"}
    np.testing.assert_allclose(blocks["pull"]["drift_velocity"].mean(), 2, atol=0.1)
