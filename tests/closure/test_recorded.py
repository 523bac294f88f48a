"""Closures that are learned from recordings, against exact answers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hpccg
from hpccg.cli import app
from hpccg.closure.recorded import lessons_of
from hpccg.core.notes import Notes
from hpccg.core.storage import read_dataset, write_dataset
from hpccg.measure.recordings.preparation import bridged
from hpccg.measure.recordings.trajectories import Conditions, measure_recording
from tests.closure import systems

pytestmark = pytest.mark.xdist_group("closure")
INERTIAL = {"time": "t", "velocity": "v", "drive": "push"}


def reconstructed(columns, **options):
    with warnings.catch_warnings(action="ignore", category=hpccg.DataWarning):
        results = hpccg.reconstruct(pd.DataFrame(columns), closure=True, **options)
        return results, hpccg.Closure.load(results)


@pytest.fixture(scope="module")
def cubic():
    return reconstructed(systems.cubic_friction(200_000, 1), mass=2, max_lag=6, **INERTIAL)


@pytest.mark.parametrize("force", [0.0, 1.5, -4.0])
def test_cubic_friction_under_forces_that_it_has_never_felt(cubic, force):
    velocity = hpccg.simulate(cubic[1], 3e5, force=[force])["velocity"].values
    mean, variance = systems.cubic_moments(force)
    assert velocity.mean() == pytest.approx(mean, abs=0.04)
    # It falls fourfold with the force. The recording tells the slope of the friction to some 5%.
    assert velocity.var() == pytest.approx(variance, rel=0.15)


def test_errors_hold_the_training_and_the_linear_gle_misses(cubic):
    value, error = (
        cubic[0][name].sel(time=0, alpha=0, beta=0)
        for name in ("velocity_correlation", "velocity_correlation_error")
    )
    exact = systems.cubic_moments(0.0)[1]
    assert abs(value.sel(source="closure") - exact) < 3 * error.sel(source="closure")
    assert value.sel(source="closure").item() == pytest.approx(exact, rel=0.15)
    assert abs(value.sel(source="oblique") - exact) > 0.3 * exact


def test_it_warns_beyond_its_training_and_stops_far_beyond(cubic):
    with pytest.warns(hpccg.DataWarning, match="applied force, averaged over .* as strong and as"):
        hpccg.simulate(cubic[1], 1e4, force=[9.0])
    with pytest.raises(hpccg.RunError, match=r"stopped at t = .* use weaker forces"):
        hpccg.simulate(cubic[1], 1e4, force=[400.0])


def test_a_force_function_equals_the_trap_and_a_seed_repeats(cubic):
    trapped = hpccg.simulate(cubic[1], 2000, seed=3, trap=1.5)
    function = hpccg.simulate(cubic[1], 2000, seed=3, force=lambda x, t: -1.5 * x)
    assert function["position"].values == pytest.approx(trapped["position"].values, abs=1e-6)
    assert np.abs(trapped["position"]).max() > 0.5


def test_the_command_runs_a_stored_closure(cubic, tmp_path):
    write_dataset(cubic[0], tmp_path / "results.nc")
    words = ["simulate", str(tmp_path), "--steps", "2e4", "--out", str(tmp_path / "path.nc")]
    done = CliRunner().invoke(app, [*words, "--closure", "--force", "1.5"])
    assert "closure, simulated to t = " in done.output and "mean velocity 0: " in done.output
    expected = hpccg.simulate(cubic[1], 2e4, force=[1.5])["velocity"]
    assert (read_dataset(tmp_path / "path.nc")["velocity"] == expected).all()
    refused = CliRunner().invoke(app, [*words, "--closure", "--projector", "mori"])
    assert "give only one" in refused.output


def test_a_linear_bead_in_a_trap_gives_the_linear_answer_without_it():
    columns = systems.tied_bead(150_000, 2, trap=3.0)
    options = {"time": "t", "position": "x", "drive": "push", "trap": 3, "max_lag": 5}
    _, closure = reconstructed(columns, overdamped=True, **options)
    assert "linear" in repr(closure) and closure.mass == 0
    for trap in 1.5, 3.0:
        position = hpccg.simulate(closure, 5e5, trap=trap)["position"]
        assert position.var() == pytest.approx(1 / trap, rel=0.04)
    drift = hpccg.simulate(closure, 5e5, force=[1.0])["velocity"].mean()
    assert drift == pytest.approx(0.5, rel=0.05)


def lessons(columns):
    dataset, notes = hpccg.read(pd.DataFrame(columns), **INERTIAL), Notes([], [])
    plain, given = bridged(dataset.drop_vars("drive")), Conditions(mass=2, max_lag=2)
    return lessons_of(dataset, measure_recording(plain, given, notes)[0], notes)


@pytest.mark.parametrize("delay", [0, 1])
def test_the_drive_is_moved_to_the_step_in_which_it_acts(delay):
    columns = systems.cubic_friction(40_000, 3)
    taught = lessons(columns | {"push": np.roll(columns["push"], delay)})
    (rows,), every = taught.parts[0](), round(taught.step / 0.08)
    means = columns["push"][every : (len(rows) + 1) * every].reshape(-1, every).mean(axis=1)
    miss = rows.applied[:, 0] - means
    assert miss.std() < 0.05 * columns["push"].std()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda c: np.sin(c["t"]), "too weak or too regular"),
        (lambda c: c["push"][::-1], "too weak or too regular"),
        (lambda c: np.roll(c["push"], 2) + c["push"], "answers it before it acts"),
    ],
)
def test_a_drive_that_cannot_identify_it_is_refused(change, reason):
    columns = systems.cubic_friction(40_000, 4)
    with pytest.raises(hpccg.InputError, match=reason):
        lessons(columns | {"push": change(columns)})


def test_other_data_that_cannot_identify_it_are_refused():
    table = pd.DataFrame(systems.cubic_friction(10_000, 5))
    with pytest.raises(hpccg.InputError, match="needs a recorded drive"):
        hpccg.reconstruct(table, time="t", velocity="v", closure=True)
    with pytest.raises(hpccg.InputError, match="learns from trajectories"):
        hpccg.reconstruct(correlation=np.exp(-np.arange(50) / 5), dt=1, closure=True)
    with pytest.raises(hpccg.InputError, match="steps to learn from, and needs 20,000"):
        reconstructed(table, mass=2, max_lag=4, **INERTIAL)
