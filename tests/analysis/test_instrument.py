"""What the fit tells of white noise and of the camera, for motion with inertia."""

import numpy as np
import pytest

from hpccg import reconstruct
from tests.analysis.recordings import (
    EQUILIBRIUM,
    NON_RECIPROCAL,
    SKEWED,
    WHITE,
    assert_within_errors,
    only,
)

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

QUICK = {"max_lag": 3, "simulation_length": 0, "resamples": 16}


@pytest.mark.parametrize("interval", [0.02, 0.1])
@pytest.mark.parametrize(
    ("system", "smooth"), [(EQUILIBRIUM, True), (NON_RECIPROCAL, True), (WHITE, False)]
)
@pytest.mark.parametrize("kind", ["velocity", "position"])
def test_white_noise_is_told_from_the_data(system, smooth, interval, kind):
    data = only(system.record(40_000, interval, 2), kind)
    results = reconstruct(data, dt=interval, **QUICK | {"resamples": 4})
    assert (results["white_noise"].item() == 0) == smooth
    assert "each position has an error" not in results.attrs["understood"]


@pytest.mark.parametrize("system", [WHITE, SKEWED])
def test_differences_of_positions_lose_their_bias(system):
    position = system.record(400_000, 0.15, 3)["position"]
    results = reconstruct({"position": position}, dt=0.15, **QUICK)
    assert_within_errors(
        results, "velocity_correlation", system.correlation, 0.02, source="measured"
    )
    steps = np.diff(position, axis=0) / 0.15
    error = results["velocity_correlation_error"].sel(source="measured", time=0).values
    assert np.max(np.abs(steps.T @ steps / len(steps) - system.correlation([0])[0]) / error) > 6


def test_an_error_in_each_position_is_found_and_removed():
    position = EQUILIBRIUM.record(200_000, 0.1, 4)["position"]
    position = position + 0.03 * np.random.default_rng(0).normal(size=position.shape)
    results = reconstruct({"x": position}, dt=0.1, **QUICK)
    assert_within_errors(results, "localization_error", 0.03, 3e-4)
    exact = EQUILIBRIUM.correlation
    assert_within_errors(results, "velocity_correlation", exact, 0.02, source="measured")


def test_a_random_walk_that_is_called_inertial_is_flagged():
    walk = np.cumsum(np.random.default_rng(0).normal(size=20_000))
    results = reconstruct({"x": walk}, dt=0.1, inertial=True, **QUICK)
    assert results["diagnostic_passed"].sel(diagnostic="time resolution") == 0
