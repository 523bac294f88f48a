import numpy as np
import pytest

import hpccg
from hpccg import InputError
from hpccg.analysis.checks.pushing import pushing_checks
from hpccg.campaign.plan import load_study
from hpccg.campaign.precision import sampling_error
from hpccg.campaign.reduction import Reduction, _measurements
from hpccg.campaign.store import Store
from hpccg.measure.blocks import average, standard_error
from tests.campaign.studies import sample, small
from tests.models.test_overdamped_linear import (
    GAMMA,
    HIDDEN,
    KT,
    ODD,
    jeffreys,
    jeffreys_response,
)

# dx/dt = a, where a has unit variance and relaxes in unit time. A force moves x by F / 2.
ACTIVE = hpccg.LinearSDE([[0, 1], [0, -1]], [[0], [2**0.5]], dt=0.1, overdamped=True, friction=2)


def study(model, **changes):
    return small(model=model, task_seconds=0.05, correlation__steps=400_000, **changes)


def measured(table, folder):
    merged, ran, plan = sample(table, folder)
    found = _measurements(plan, [(series, merged[series.title]) for series in plan.series], None)
    return found, {task.title for task in ran}


def assert_near(blocks, name, exact, most):
    miss = np.abs(average(blocks)[name].values.squeeze() - exact)
    assert np.all(miss < 4.5 * standard_error(blocks)[name].values.squeeze() + 1e-9)
    assert miss.max() < most


def window_means(curve, blocks):
    offsets = (np.arange(2000) / 2000 - 0.49975) * blocks.attrs["window"]
    return curve(blocks["time"].values[:, None] + offsets).mean(axis=1)


def test_one_unperturbed_run_gives_correlation_and_response(tmp_path):
    forced = {"pull": {"force": 2, "steps": 1e5}, "trap": {"stiffness": 3, "steps": 1e5}}
    table = study(jeffreys(0.1), response={"steps": 5e5, "max_lag": 2}, **forced)
    found, titles = measured(table, tmp_path)
    assert titles == {"correlation", "pull", "trap k=3"}
    assert found.overdamped.kT == pytest.approx(KT)
    assert (found.correlation["weight"].sum(), found.driven.sizes["time"]) == (5e5, 21)
    exact = window_means(jeffreys_response, found.driven)
    assert_near(found.driven, "displacement_response", exact, 0.005)
    # In equilibrium the steps' correlation is kT times the change of the response.
    steps = KT / 0.1 * np.diff(exact, prepend=-exact[0])
    assert_near(found.correlation.isel(time=slice(21)), "velocity_correlation", steps, 0.05)
    assert_near(found.pull, "drift_velocity", 2 / (GAMMA + HIDDEN), 0.02)
    assert_near(found.traps[3], "position_variance", KT / 3, 0.02)


@pytest.mark.parametrize("response", [None, {"steps": 4e5, "intensity": 5}])
def test_the_response_of_a_turning_bead_is_not_transposed(tmp_path, response):
    mobility, stiffness = np.linalg.inv(ODD), np.diag([1.0, 4.0])
    drift, noise = -mobility @ stiffness, [[1, 0], [0.5, 0.7]]
    model = hpccg.LinearSDE(drift, noise, [0, 1], 0.1, overdamped=True, friction=ODD)
    table = study(model, response=response, trap={"stiffness": 1, "steps": 1e4})
    found, titles = measured(table, tmp_path)
    assert ("drive" in titles) == bool(response)
    assert "winding_rate" not in found.traps[1]
    rates, modes = np.linalg.eig(drift)
    means = [window_means(lambda t, r=rate: np.exp(r * t), found.driven) for rate in rates]
    exact = np.einsum("am,mt,mb->tab", modes, means, np.linalg.solve(modes, mobility)).real
    assert_near(found.driven, "displacement_response", exact, 0.02)


def test_without_white_noise_the_pilot_sizes_a_weak_force(tmp_path):
    found, _ = measured(study(ACTIVE, response={"steps": 1e5, "heating": 0.03}), tmp_path)
    assert found.overdamped.kT is None
    assert_near(found.driven, "displacement_response", 0.5, 0.4)
    # The force adds σ² t / 4 to a mean square displacement of 2 (t − 1 + exp(−t)).
    time = 4.1
    heating = found.driven.attrs["intensity"] * time / 8 / (time - 1 + np.exp(-time))
    assert heating == pytest.approx(0.03, rel=0.3)


def test_a_force_that_heats_the_bath_too_much_fails_a_check(tmp_path):
    bath = hpccg.ChiralBath(overdamped=True, tracer_friction=6, tracer_temperature=1)
    table = study(bath, correlation__max_lag=0.5, response={"steps": 2e5, "intensity": 300})
    (check,) = pushing_checks(measured(table, tmp_path)[0], 0)
    assert not check.passed


def test_a_study_without_a_response_section_gives_both_gles(tmp_path):
    table = study(jeffreys(0.1))
    plan = sample(table, tmp_path)[2]
    results = Reduction(plan, load_study(table).file.analysis).compute(Store(tmp_path))
    for projector in "mori", "oblique":
        mobility = results["mobility"].sel(source=projector).item()
        assert mobility == pytest.approx(1 / (GAMMA + HIDDEN), rel=0.05)


def test_a_target_error_bounds_the_response_and_the_diffusivity(tmp_path):
    table = study(jeffreys(0.1), correlation={"target_error": 0.01, "max_lag": 4})
    merged, _, plan = sample(table | {"task_seconds": 0.004}, tmp_path)
    assert [check.passed for check in plan.diagnostics] == [True]
    blocks = merged["correlation"]
    assert 0.005 < sampling_error(blocks, overdamped=True) <= 0.01
    assert standard_error(blocks)["displacement_response"].max() < 0.01 / GAMMA


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"response": {"method": "twin", "runs": 100}}, "needs a velocity"),
        ({"response": {"method": "gaussian"}}, "needs a velocity"),
        ({"trap": {"stiffness": [0, 1], "steps": 1e5}}, "stiffness 0 measures nothing"),
    ],
)
def test_what_needs_a_velocity_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_study(study(jeffreys(0.1), **changes))


def test_a_plan_counts_neither_twins_nor_an_excerpt():
    rows = hpccg.plan(study(ACTIVE, response={"steps": 1e5})).rows
    tasks = {row.title: row.tasks for row in rows}
    assert "twins" not in tasks
    assert tasks["pilots and excerpts"] == 1
