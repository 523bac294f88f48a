"""What the statistics must see, from the first lag to a twentieth of the record."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import jv

from hpccg import InputError, reconstruct
from hpccg.results.variables import ERRORS

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

QUICK = {"simulation_length": 0, "resamples": 16}


def relaxing(rng, time, shape):
    """Return stationary Ornstein–Uhlenbeck samples of unit variance."""
    kept, noise = np.exp(-1 / time), rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], noise, axis=0)


@pytest.fixture(scope="module")
def slow_trap():
    """Variances of 1 and 4, which relax in 3 and in 1500 frames: a trap of kT/5."""
    rng = np.random.default_rng(0)
    position = relaxing(rng, 3, 300_000) + 2 * relaxing(rng, 1500, 300_000)
    return reconstruct({"position": position}, dt=1, kT=1, exposure=0, **QUICK)


def test_a_trap_that_relaxes_beyond_the_results_is_seen(slow_trap):
    assert slow_trap["time"][-1] < 1500 and "is confined" in slow_trap.attrs["understood"]
    miss, error = abs(slow_trap["trap_stiffness"] - 0.2), slow_trap["trap_stiffness_error"]
    assert miss < min(3 * error, 0.06) and error < 0.05


def test_an_error_is_the_total_of_its_two_parts(slow_trap):
    for name in "mobility", "friction_kernel", "trap_stiffness":
        total, sampling, model = (slow_trap[name + ending] for ending in ERRORS)
        np.testing.assert_allclose(np.hypot(sampling, model), total, rtol=1e-9)
        assert sampling.max() > 0 and model.max() > 0


def test_a_precise_curve_gets_the_kernel_that_no_few_modes_give():
    """C = J₁(2t)/t, that of a chain's end, has the kernel J₁(2t)/t as well (Rubin's model)."""
    time = 0.1 * np.arange(400)
    curve = jv(0, 2 * time) + jv(2, 2 * time)
    results = reconstruct(correlation=(time, 3 * curve), max_order=4, **QUICK)
    assert "inverted from C itself" in results.attrs["understood"]
    np.testing.assert_allclose(results["kernel"].values.ravel()[:100], curve[:100], atol=2e-3)
    assert results["kernel_error"][0, :100].max() < 5e-3


def test_uncorrelated_positions_are_refused_with_a_bound():
    position = 0.025 * np.random.default_rng(0).normal(size=20_000)
    with pytest.raises(InputError, match=r"D is above .* 0\.0003\d.* more often"):
        reconstruct({"position": position}, dt=2, kT=2.5)


def test_many_components_get_the_lags_and_the_order_of_one():
    velocity = relaxing(np.random.default_rng(1), 10, (20_000, 14))
    results = reconstruct({"velocity": velocity}, dt=1, simulation_length=0, resamples=4)
    assert results["time"][-1] < 150 and results["correlation_order"] == 1
    np.testing.assert_allclose(results["frequency_matrix"][0], -0.1 * np.eye(14), atol=0.02)
    assert results["embedding_white"].notnull().all()


def test_the_keys_of_the_analysis_are_checked_and_none_is_ignored_in_silence():
    rng = np.random.default_rng(2)
    data = {"position": relaxing(rng, 10, 5000), "force": rng.normal(size=5000)}
    with pytest.raises(InputError, match="--resamples is 2, and should be greater than or equal"):
        reconstruct(data, dt=0.1, resamples=2)
    results = reconstruct(data, dt=0.1, force="force", mass=2, embedding="two-stage", **QUICK)
    for option in "force", "mass", "embedding":
        assert f"--{option} is not used, since it is for inertial" in results.attrs["warnings"]
    assert "simulated_diffusivity" not in results
