"""The closure of a study: its tasks, its results, and its report."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import hpccg
from hpccg.campaign.store import Store
from hpccg.closure.law import Law
from hpccg.measure.exploration import Exploration, find_scales
from hpccg.report.sweep import Sweep
from hpccg.report.verdict import verdict
from hpccg.results.points import combine, select_point

pytestmark = pytest.mark.xdist_group("closure")

# A thermal tracer in a magnetic field. Its drift is F (1, −1/2) / (5/4), and <x²> is 1/k.
MODEL = {"name": "linear", "drift": [[-1, 0.5], [-0.5, -1]], "noise": np.sqrt(2) * np.eye(2)}
STUDY = {
    "task_seconds": 1e6,
    "model": MODEL | {"coarse": [0, 1], "dt": 0.05, "isotropic": True},
    "correlation": {"steps": 4e5, "max_lag": 5},
    "response": {"steps": 2e5},
    "closure": {"steps": 3e5, "replicas": 2},
    "trap": {"stiffness": [2], "steps": 2e5},
    "pull": {"force": 0.5, "strengths": [1.5, 12], "steps": 2e5},
    "analysis": {"resamples": 8, "simulation_length": 0},
}


def run(study, folder, client):
    with warnings.catch_warnings(action="ignore", category=hpccg.DataWarning):
        return hpccg.run(study, out=folder, client=client)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("closure")
    run(STUDY, path, client)
    return path


@pytest.fixture(scope="module")
def results(folder):
    return xr.load_dataset(folder / "results.nc")


def test_a_linear_model_gets_the_linear_answer(results):
    assert "closure_first" not in results
    own = results.sel(source="closure")
    decay = np.exp(-own["time"]) * np.cos(own["time"] / 2)
    for name, place, exact, most in (
        ("drift_curve", {"strength": 1.5}, [1.2, -0.6], 0.04),
        ("hall_curve", {"strength": 1.5}, 0.5, 0.04),
        ("position_variance", {"stiffness": 2}, 0.5, 0.02),
        ("trapped_position_kurtosis", {"stiffness": 2}, 3, 0.1),
        ("velocity_correlation", {"alpha": 0, "beta": 0}, decay, 0.03),
        ("response", {"alpha": 0, "beta": 0}, decay, 0.03),
    ):
        miss = abs(own[name].sel(place) - np.array(exact))
        assert miss.max() < most, name
        assert np.mean((miss / own[f"{name}_error"].sel(place)) ** 2) < 3**2, name


def test_the_system_and_the_gles_have_the_curve_and_the_distributions_too(results):
    for source in "measured", "oblique", "mori":
        own = results.sel(source=source)
        assert own["drift_curve"].sel(strength=12).values == pytest.approx([9.6, -4.8], rel=0.05)
        density = own["trapped_velocity_distribution"].sel(stiffness=2, alpha=0)
        gaussian = np.exp(-(density["deviation"] ** 2) / 2) / np.sqrt(2 * np.pi)
        assert abs(density - gaussian).max() < 0.015


def test_a_pull_beyond_the_training_is_left_out_and_flagged(results):
    assert results["drift_curve"].sel(source="closure", strength=12).isnull().all()
    check = results.sel(diagnostic="closure range")
    assert check["diagnostic_passed"] == 0 and check["diagnostic_subject"] == "closure"
    assert "pull of 12" in check["diagnostic_advice"].item()
    assert "closure.strength = " in check["diagnostic_advice"].item()
    assert "The closure fails a check." in verdict(Sweep(results)).headline
    with pytest.warns(hpccg.DataWarning, match="this closure comes from results with a failed"):
        hpccg.Closure.load(results)


def learned_shards(folder):
    store = Store(folder)
    names = [name for name in store.names() if name.startswith(("closure", "exploration"))]
    return {name: store.read(name).drop_attrs() for name in names}


def test_training_is_blind_to_the_tests_and_to_the_number_of_workers(folder, tmp_path):
    blind = {key: value for key, value in STUDY.items() if key not in ("trap", "pull", "response")}
    with warnings.catch_warnings(action="ignore", category=hpccg.DataWarning):
        hpccg.run(blind, out=tmp_path, workers=1)
    first, second = learned_shards(folder), learned_shards(tmp_path)
    assert sum("best" in shard for shard in second.values()) == 24
    assert all(shard.equals(first[name]) for name, shard in second.items())


def test_an_interrupted_training_goes_on_to_the_same_closure(folder, results, client, tmp_path):
    store, before = Store(shutil.copytree(folder, tmp_path / "run")), learned_shards(folder)
    rounds = {name: int(one["counters"][1]) for name, one in before.items() if "best" in one}
    early = {name for name, updates in rounds.items() if updates < max(rounds.values()) / 2}
    for name in before.keys() - early:
        if name.startswith("closure"):
            store.remove(name)
    stamps = {name: store.path(name).stat().st_mtime_ns for name in early}
    assert run(STUDY, store.folder, client)["drift_curve"].equals(results["drift_curve"])
    assert all(shard.equals(before[name]) for name, shard in learned_shards(store.folder).items())
    assert early and stamps == {name: store.path(name).stat().st_mtime_ns for name in early}


def test_the_figures_show_it(results):
    for name in "overview", "drift_curve", "distributions", "traps", "correlations":
        legend = hpccg.figure(results, name).legends[0]
        assert "closure" in [text.get_text() for text in legend.get_texts()], name


def test_the_points_of_a_sweep_may_have_networks_of_different_sizes(results):
    law = Law.from_dataset(results)
    laws = [replace(law, layers={"first": np.ones((n, 3))}) for n in (2, 5)]
    plain = results.drop_vars([name for name in results.variables if "closure" in name])
    points = [plain, *(plain.assign(one.to_dataset()) for one in (law, *laws))]
    swept = combine([({"omega": index}, point) for index, point in enumerate(points)])
    assert [Law.from_dataset(select_point(swept, {"omega": n})).width for n in (1, 2, 3)] == [
        0,
        2,
        5,
    ]
    with pytest.raises(hpccg.InputError, match="hold no closure"):
        hpccg.Closure.load(swept, omega=0)


@pytest.mark.parametrize(
    ("section", "value", "message"),
    [
        ("closure", {"steps": 100}, r"\[closure\] steps = 100 is too few to learn from; give at"),
        ("closure", {"steps": 1e6, "interval": 0.07}, "give a multiple of its interval, 0.05"),
        ("closure", {"target_error": 0.1}, "closure"),
        ("pull", {"steps": 1e6, "force": 1, "strengths": [2, -1]}, "only those above 0"),
    ],
)
def test_bad_sections_are_refused_before_sampling(section, value, message):
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.plan(STUDY | {section: value})


@pytest.mark.parametrize("mass", [0.01, 50.0])
def test_the_pilot_finds_the_force_that_doubles_the_speed_in_any_units(mass):
    model = hpccg.LinearSDE([[-1.0]], [[np.sqrt(2)]], [0], dt=0.005, mass=mass)
    scales = find_scales(model, np.random.SeedSequence(1), 1, 2000)
    assert scales.strength == pytest.approx(2.3 * mass, rel=0.2)
    assert scales.stride in (5, 6, 7) and scales.response_time == pytest.approx(1, rel=0.2)


def test_the_stored_force_is_all_that_was_applied_even_through_a_spring():
    model = hpccg.LinearSDE([[-1.0]], [[1e-6]], [0], dt=0.02, mass=3.0)
    exploration = Exploration(1, 50, strength=2.0, response_lags=50.0, stiffness=100.0)
    rows = exploration.run(model, model.start(np.random.SeedSequence(1)), 5000, 1)
    velocity, applied = rows["velocity"].values.ravel(), rows["applied"].values.ravel()
    balance = 3.0 * (np.diff(velocity) / 0.02 + (velocity[1:] + velocity[:-1]) / 2)
    assert np.std(balance - applied[:-1]) < 0.01 * applied.std()
