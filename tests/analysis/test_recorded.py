"""`reconstruct` from end to end, for each kind of data that a user may have."""

import warnings

import numpy as np
import pytest

import hpccg
from hpccg import DataWarning, InputError, read, reconstruct
from tests.analysis.recordings import (
    EQUILIBRIUM,
    NON_RECIPROCAL,
    SKEWED,
    WHITE,
    assert_within_errors,
    only,
    quick_reducer,  # noqa: F401
)

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

LAGS = 0.05 * np.arange(161)


def table(curve):
    return np.column_stack([LAGS, curve(LAGS).reshape(len(LAGS), -1)])


@pytest.mark.parametrize("kinds", [["position"], ["velocity"], ["velocity", "force"]], ids=str)
def test_equilibrium_data_give_the_kernel_and_say_what_to_record(kinds):
    results = reconstruct(only(EQUILIBRIUM.record(200_000, 0.05, 1), *kinds), dt=0.05)
    assert_within_errors(results, "kernel", EQUILIBRIUM.kernel, 0.1, projector="mori")
    assert results["projector"].values.tolist() == ["mori"]
    assert "assumes equilibrium" in results.attrs["understood"]
    assert "--drive" in results.attrs["understood"]
    assert results.attrs["warnings"] == ""


def test_units_and_mass_only_scale_the_results():
    record = EQUILIBRIUM.record(20_000, 0.05, 2)
    plain = reconstruct(only(record, "velocity", "force"), dt=0.05, max_lag=3)
    second, speed, mass = 1e-13, 400.0, 6.6e-26
    data = {"v": speed * record["velocity"], "f": mass * speed / second * record["force"]}
    scaled = reconstruct(data, dt=0.05 * second, mass=mass, max_lag=3 * second)
    units = {"kernel": second**-2, "noise_correlation": (speed / second) ** 2}
    for name, unit in units.items():
        np.testing.assert_allclose(scaled[name] / unit, plain[name], atol=1e-6)
    mobility = scaled["mobility"].sel(source="mori") * mass / second
    np.testing.assert_allclose(mobility, plain["mobility"].sel(source="mori"), rtol=1e-2)


def test_an_observable_with_white_noise():
    results = reconstruct(
        {"q": 7 + WHITE.record(200_000, 0.05, 3)["velocity"]}, observable="q", dt=0.05
    )
    assert_within_errors(results, "kernel", WHITE.kernel, 0.4, projector="mori")
    assert_within_errors(results, "frequency_matrix", -1, 0.05, projector="mori")
    assert_within_errors(results, "white_noise", 2, 0.05, projector="mori")


@pytest.mark.parametrize("kinds", [["position"], ["position", "velocity", "force"]], ids=str)
def test_a_known_trap_is_taken_out_of_the_kernel(kinds):
    record = EQUILIBRIUM.record(200_000, 0.05, 4, trap=1.5)
    record["force"] = 2 * record["force"]
    results = reconstruct(only(record, *kinds), dt=0.05, mass=2, trap=3)
    assert_within_errors(results, "kernel", EQUILIBRIUM.kernel, 0.15, until=5, projector="mori")


def test_hidden_variables_give_the_oblique_kernel_in_two_dimensions():
    results = reconstruct(only(SKEWED.record(200_000, 0.05, 5), "velocity", "hidden"), dt=0.05)
    assert_within_errors(results, "kernel", SKEWED.kernel, 0.3, projector="oblique")
    assert_within_errors(
        results, "frequency_matrix", SKEWED.drift[:2, :2], 0.1, projector="oblique"
    )


def test_a_recorded_drive_gives_both_kernels_of_the_undriven_system():
    drive = 3 * np.random.default_rng(0).normal(size=(200_000, 1))
    velocity = NON_RECIPROCAL.record(200_000, 0.05, 6, drive)["velocity"]
    results = reconstruct({"v": velocity, "drive": 2 * drive}, dt=0.05, mass=2)
    # With no force, the choice of the fit's order widens the errors of the first lags.
    assert_within_errors(
        results, "kernel", NON_RECIPROCAL.kernel, 0.03, size=np.median, projector="oblique"
    )
    assert results["kernel"].sel(projector="oblique")[0].item() == pytest.approx(-1, abs=0.15)
    assert_within_errors(
        results, "kernel", lambda t: np.exp(-3 * t)[:, None, None], 0.1, projector="mori"
    )


def test_broken_time_reversal_is_a_warning():
    with pytest.warns(DataWarning, match="break time reversal.*--drive"):
        reconstruct(only(SKEWED.record(20_000, 0.1, 7), "velocity"), dt=0.1)


def test_exact_curves_give_the_kernel_and_small_errors():
    results = reconstruct(correlation=table(SKEWED.correlation), response=table(SKEWED.response))
    kernel = results["kernel"].sel(projector="oblique")
    np.testing.assert_allclose(kernel, SKEWED.kernel(LAGS), atol=2e-3)
    assert results["kernel_error"].max() < 0.01


def test_a_normalised_correlation_has_the_same_kernel():
    with pytest.warns(DataWarning, match=r"normalised to C\(0\) = 1.*no scale"):
        results = reconstruct(correlation=table(lambda t: 6 * NON_RECIPROCAL.correlation(t)))
    np.testing.assert_allclose(results["kernel"].values.ravel(), np.exp(-3 * LAGS), atol=2e-3)


def test_a_simulation_in_a_trap_is_taken_as_it_comes():
    model = hpccg.LinearSDE(EQUILIBRIUM.drift, EQUILIBRIUM.noise, dt=0.05, mass=2.0)
    results = reconstruct(hpccg.simulate(model, 100_000, trap=3.0))
    assert "leaves out the trap's" in results.attrs["understood"]
    assert_within_errors(results, "kernel", EQUILIBRIUM.kernel, 0.15, until=5, projector="mori")


def test_a_dataset_thinned_after_reading_gets_its_new_interval():
    data = read(only(EQUILIBRIUM.record(20_000, 0.05, 8), "velocity"), dt=0.05)
    results = reconstruct(data.isel(sample=slice(None, None, 2)), max_lag=3)
    assert results["time"][1] == pytest.approx(0.1)


VELOCITY = only(EQUILIBRIUM.record(3000, 0.1, 0), "velocity") | {"dt": 0.1}
CORRELATION = table(EQUILIBRIUM.correlation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either trajectories or --correlation"),
        ({"data": VELOCITY, "correlation": CORRELATION}, "not both"),
        ({"data": VELOCITY, "mass": 0}, "--mass is 0"),
        ({"data": VELOCITY, "trap": -1}, "--trap is -1"),
        ({"data": VELOCITY, "max_lag": np.inf}, "--max-lag is inf"),
        ({"data": VELOCITY, "maxlag": 1}, 'did you mean "max_lag"'),
        ({"data": VELOCITY, "isotropic": True}, "for 2 or 3 components, not 1"),
        ({"data": VELOCITY, "observable": "velocity", "trap": 1}, "leave --trap out"),
        ({"data": VELOCITY, "response": table(SKEWED.response)}, "2 components, and V has 1"),
        ({"data": VELOCITY, "response": CORRELATION * [1, 3]}, "starts at the identity"),
        ({"correlation": CORRELATION, "velocity": "2"}, "--velocity is for trajectories"),
        ({"correlation": CORRELATION, "max_lag": 9}, "ends at 8"),
        ({"correlation": CORRELATION * [1, -1]}, "not a covariance"),
        ({"correlation": [CORRELATION, CORRELATION]}, "repeats another"),
        ({"correlation": table(lambda t: 0.1 + t)}, "mean square displacement that starts at 0"),
    ],
)
def test_refusals(options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        reconstruct(**options)
