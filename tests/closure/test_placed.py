"""A closure that takes the position, on wells whose friction differs."""

import numpy as np
import pytest

import hpccg
from benchmarks.wells import Well

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")


def contrast(path):
    left, right = (np.diff(path)[side * path[:-1] > 0.7].var() for side in (-1, 1))
    return left / right


def test_it_holds_the_friction_of_each_well_and_refuses_a_force():
    well = Well(barrier=2, mass=0, instant=1.5, frictions=(), times=(), contrast=0.5)
    position = well.record(80_000, 0.02, seed=3)[0][:, None]
    options = {"position": 1, "dt": 0.02, "kT": 1, "overdamped": True}
    results = hpccg.reconstruct(position, landscape=True, closure=True, **options)
    passed = results["diagnostic_passed"].to_series()
    assert passed["friction across wells"] == 0 and passed["closure range"] == 1
    time, error = (
        results[name].sel(source=["measured", "closure"]).values
        for name in ("passage_time", "passage_time_error")
    )
    assert abs(time[1] - time[0]) < min(3 * np.hypot(*error), 0.2 * time[0])
    closure = hpccg.Closure.load(results)
    path = hpccg.simulate(closure, 3e5)["position"].values[:, 0]
    assert contrast(path) == pytest.approx(contrast(position[:, 0]), rel=0.1)
    assert contrast(path) > 2
    with pytest.warns(hpccg.DataWarning, match="applied force.* lies outside"):
        hpccg.simulate(closure, 1e4, force=[0.5])
