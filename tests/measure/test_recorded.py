"""The block averages of recordings against exact curves, before any fit."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from hpccg import DataWarning, InputError, read
from hpccg.core.notes import Notes
from hpccg.measure.blocks import average, standard_error
from hpccg.measure.recordings.preparation import as_recording
from hpccg.measure.recordings.trajectories import Conditions, measure_recording
from tests.analysis.recordings import EQUILIBRIUM, NON_RECIPROCAL, SKEWED, WHITE, System, only

pytestmark = pytest.mark.filterwarnings("error")


def measure(data, dt, mass=1.0, trap=0.0, max_lag=3.0):
    account = Notes()
    recording = as_recording(read(data, dt=dt), trap, None, account)
    given = Conditions(mass=mass, trap=trap, max_lag=max_lag)
    measured, _, checks = measure_recording(recording, given, account)
    return SimpleNamespace(**vars(measured), diagnostics=checks), "\n".join(account.facts)


def score(blocks, name, exact):
    """Return the largest deviation in standard errors."""
    deviation = average(blocks)[name].values - exact(blocks["time"].values)
    return np.abs(deviation / standard_error(blocks)[name].values).max()


def passed(measured, name):
    return next(check.passed for check in measured.diagnostics if check.name == name)


def white_drive(samples, size, strength, seed=9):
    return strength * np.random.default_rng(seed).choice([-1.0, 1.0], (samples, size))


def test_the_correlation_is_not_transposed_and_loses_its_mean():
    velocity = SKEWED.record(100_000, 0.05, 1)["velocity"] + [5.0, -3.0]
    measured, notes = measure({"v": velocity}, 0.05)
    blocks = measured.correlation
    assert score(blocks, "velocity_correlation", SKEWED.correlation) < 4
    assert score(blocks, "velocity_correlation", lambda t: SKEWED.correlation(t).mT) > 10
    assert f"the mean of V, {velocity[:, 0].mean():.4g} ±" in notes


def test_no_pair_spans_two_segments_or_wraps_around():
    signs = [{"v": np.full(50, sign)} for sign in [1.0, -1.0] * 8]
    measured, _ = measure(signs, 1.0, max_lag=40)
    np.testing.assert_allclose(measured.correlation["velocity_correlation"], 1)


def test_errors_are_honest_for_correlated_samples_in_ragged_tracks():
    rng, scores = np.random.default_rng(0), []
    for seed in range(40):
        velocity = EQUILIBRIUM.record(8000, 0.1, seed)["velocity"]
        tracks = np.split(velocity, np.sort(rng.choice(np.arange(40, 7960, 40), 6, replace=False)))
        blocks = measure([{"v": track} for track in tracks], 0.1)[0].correlation
        mean, error = (
            f(blocks)["velocity_correlation"][0].item() for f in (average, standard_error)
        )
        scores.append((mean - 1) / error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_wrapped_positions_are_refused():
    walk = np.cumsum(np.random.default_rng(0).normal(size=20_000))
    with (
        pytest.raises(InputError, match="unwrap periodic positions"),
        pytest.warns(DataWarning, match="jumps"),
    ):
        measure({"x": walk % 100}, 0.1)


def test_a_true_force_is_used():
    record = EQUILIBRIUM.record(20_000, 0.05, 5)
    measured, _ = measure({"v": record["velocity"], "f": 3 * record["force"]}, 0.05, mass=3.0)
    # F = 3 × 2 s, and the hidden variable s has unit variance.
    assert score(measured.correlation.isel(time=[0]), "force_correlation", lambda _: 36) < 4


@pytest.mark.parametrize(
    ("system", "change", "message"),
    [
        (WHITE, lambda r: r["force"] + r["velocity"], "a thermostat's part may be missing"),
        (EQUILIBRIUM, lambda r: 4.184 * r["force"], r"is 4\.1\d+ times m dV/dt \(--mass 4\.1"),
        (EQUILIBRIUM, lambda r: r["force"] + 0.2 * r["velocity"], "leaves out a friction"),
    ],
)
def test_a_force_that_is_not_mass_times_acceleration_is_set_aside(system, change, message):
    record = system.record(20_000, 0.05, 6)
    with pytest.warns(DataWarning, match=message + ".*the velocities alone are used"):
        measured, _ = measure({"v": record["velocity"], "f": change(record)}, 0.05)
    assert "force_correlation" not in measured.correlation


@pytest.mark.parametrize("kind", ["velocity", "position"])
@pytest.mark.parametrize(
    ("rows", "timing"), [(0, "after its row"), (1, "centred on its row"), (2, "before its row")]
)
def test_the_drive_may_act_after_before_or_around_its_row(kind, rows, timing):
    drive = white_drive(60_000, 2, 6.0)
    record = SKEWED.record(120_000, 0.025, 7, np.repeat(drive, 2, axis=0))
    data = {kind: record[kind][rows::2][:59_000], "drive": 2.5 * drive[:59_000]}
    measured, notes = measure(data, 0.05, mass=2.5)
    assert f"the drive acts {timing}" in notes
    assert score(measured.driven, "response", SKEWED.response) < 4.5
    assert score(measured.driven, "response", lambda t: SKEWED.response(t).mT) > 10


@pytest.mark.parametrize(
    ("late", "note"), [(0, "0.2[456] of an interval before"), (1, "0.7[456] of an interval after")]
)
def test_a_drive_at_any_other_phase_is_timed_from_the_data(late, note):
    drive = white_drive(40_000, 1, 10.0)
    velocity = EQUILIBRIUM.record(160_000, 0.01, 7, np.repeat(drive, 4, axis=0))["velocity"]
    measured, notes = measure({"v": velocity[1::4], "drive": np.roll(drive, -late)}, 0.04)
    assert re.search(f"the drive starts {note} its row", notes)
    assert score(measured.driven, "response", EQUILIBRIUM.response) < 4


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_a_white_or_coloured_drive_gives_the_response_and_its_heating_is_removed(memory):
    mixed = white_drive(100_000, 2, 4.0 * (1 - memory)) @ [[1, 0.5], [0, 1]]
    drive = signal.lfilter([1], [1, -memory], mixed, axis=0)
    drive[1:, 0] += memory * drive[:-1, 1]
    velocity = SKEWED.record(100_000, 0.05, 8, drive)["velocity"]
    assert velocity[:, 0].var() > 1.3 * SKEWED.covariance[0, 0]
    measured, notes = measure({"v": velocity, "drive": drive}, 0.05)
    assert ("coloured" if memory else "white") in notes.partition("the drive is ")[2][:8]
    assert "the drive raises C(0) by" in notes
    assert score(measured.driven, "response", SKEWED.response) < 4.5
    assert standard_error(measured.driven)["response"].max() < 0.05
    assert score(measured.correlation, "velocity_correlation", SKEWED.correlation) < 4


def test_the_force_gives_the_slope_of_the_response():
    drive = white_drive(400_000, 1, 3.0)
    record = NON_RECIPROCAL.record(400_000, 0.02, 9, drive)
    data = {"v": record["velocity"], "f": 2 * record["force"], "drive": 2 * drive}
    driven = measure(data, 0.02, mass=2.0)[0].driven
    response = NON_RECIPROCAL.response
    slope = lambda t: (response(t + 1e-5) - response(t - 1e-5)) / 2e-5  # noqa: E731
    assert np.abs(average(driven)["response_slope"] - slope(driven["time"].values)).max() < 0.1
    assert score(driven.isel(time=slice(10, None)), "response_slope", slope) < 4


def test_a_drive_in_other_units_or_along_one_axis_is_refused():
    drive = white_drive(20_000, 2, 6.0)
    velocity = SKEWED.record(20_000, 0.05, 1, drive)["velocity"]
    with pytest.raises(InputError, match=r"changes V by 0\.(49|5).* correct --mass"):
        measure({"v": velocity, "drive": 2 * drive}, 0.05)
    with pytest.raises(InputError, match="leaves a direction unpushed"):
        measure({"v": velocity, "drive": drive * [1, 0]}, 0.05)


def test_drifting_statistics_are_noticed():
    velocity = EQUILIBRIUM.record(40_000, 0.1, 10)["velocity"]
    ramp = np.linspace(0, 1, 1000)[:, None]
    ageing = [{"v": track * (1 + 0.5 * ramp)} for track in np.split(velocity, 40)]
    assert passed(measure({"v": velocity}, 0.1)[0], "drift")
    assert not passed(measure(ageing, 0.1)[0], "drift")
    assert not passed(measure({"v": velocity + np.repeat(ramp, 40, axis=0)}, 0.1)[0], "drift")


def test_broken_time_reversal_is_noticed_and_equilibrium_is_not_accused():
    round_ = System(np.diag([-1.0, -2.0]), np.eye(2), 2)
    for seed in range(5):
        measured, _ = measure(only(round_.record(20_000, 0.05, seed), "velocity"), 0.05)
        assert passed(measured, "time reversal")
    measured, _ = measure(only(SKEWED.record(20_000, 0.05, 0), "velocity"), 0.05)
    assert not passed(measured, "time reversal")
    # One component that jumps at once and relaxes slowly.
    jumps = np.random.default_rng(0).poisson(0.03, 50_000)
    measured, _ = measure({"observable": signal.lfilter([1], [1, -0.9], jumps)}, 0.1)
    assert not passed(measured, "time reversal")


def test_the_automatic_lag_follows_the_decay_in_any_units():
    velocity = System(np.array([[-1.0]]), np.eye(1)).record(200_000, 0.05, 0)["velocity"]
    for unit in 1.0, 1e-12:
        blocks = measure({"v": velocity / unit}, 0.05 * unit, max_lag=None)[0].correlation
        assert 5 < blocks["time"][-1] / unit < 12


@pytest.mark.parametrize(
    ("columns", "max_lag", "message"),
    [
        (lambda v: v[:6], None, "longest unbroken stretch has 6 samples"),
        (lambda v: v[:40], None, "too few for errors"),
        (lambda v: v, 500.0, "lower --max-lag"),
        (lambda v: v, 1e9, "above the limit of 100,000"),
        (lambda v: v, 0.2, "give at least 0.6"),
        (lambda v: np.hstack([0 * v + 0.1, v]), None, "component 1 of V is constant"),
        (lambda v: np.hstack([v, 2 * v]), None, "repeats the others"),
        (lambda v: 1e200 * v, None, "diverged"),
    ],
)
def test_refusals(columns, max_lag, message):
    velocity = EQUILIBRIUM.record(2000, 0.1, 0)["velocity"]
    with pytest.raises(InputError, match=message):
        measure({"v": columns(velocity)}, 0.1, max_lag=max_lag)
