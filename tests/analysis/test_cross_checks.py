"""Kinds of data that must not get a confident wrong kernel, and the checks that guard them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal

from benchmarks import random_systems
from benchmarks.random_systems import System, averaged_curve
from hpccg import ChiralBath, reconstruct
from hpccg.analysis import with_mass
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.core.statistics import mean_and_error
from hpccg.measure.experiments import Correlation, Pull
from hpccg.measure.measurements import Measurements
from hpccg.measure.recordings.curve_noise import noisy_blocks
from tests.analysis import samples
from tests.analysis.recordings import EQUILIBRIUM, quick_reducer  # noqa: F401
from tests.analysis.samples import distance, failures
from tests.readers.lammps import run_lammps

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

FEWEST = Settings(resamples=8, simulation_length=0)


def molecule(*modes):
    """The equilibrium system with K(t) = Σ k exp(−g t) cos(w t), for modes (k, g, w)."""
    drift = linalg.block_diag(0, *([[-g, w], [-w, -g]] for _, g, w in modes)).astype(float)
    drift[0, 1::2] = np.sqrt([k for k, _, _ in modes])
    drift[1:, 0] = -drift[0, 1:]
    return System(drift, -drift - drift.T)


RINGING = molecule((50, 6, 14), (30, 2, 7), (20, 1.5, 22), (15, 3, 0))


def test_one_curve_gives_a_ringing_kernel_with_approximate_errors():
    velocity = RINGING.record(np.random.default_rng(1), (20, 40_000), 0.01)["velocity"][..., 0]
    results = reconstruct(correlation=averaged_curve(velocity, 1500, 0.01))
    exact = RINGING.kernel(results["time"].values)[:, None, None]
    for name in "kernel", "embedded_kernel":
        assert np.abs(results[name] - exact).max() < 0.03 * 115
    assert distance(results, "kernel", exact, 0.05) < 4
    assert results.attrs["approximate_errors"] == 1 and "approximate" in results.attrs["understood"]
    assert results["kernel_error"].attrs["long_name"].startswith("approximate")
    assert not failures(results)


@pytest.mark.parametrize("kind", ["time origins", "one origin", "white"])
def test_a_curve_shows_its_own_noise(kind):
    rng, lags = np.random.default_rng(2), 300
    exact = EQUILIBRIUM.correlation(0.1 * np.arange(lags)).ravel()

    def noisy(seed):
        velocity = EQUILIBRIUM.record(60_000, 0.1, seed)["velocity"].reshape(-1, lags)
        if kind == "time origins":
            return averaged_curve(velocity.reshape(1, -1), lags, 0.1)[:, 1]
        return (
            np.mean(velocity * velocity[:, :1], 0)
            if kind == "one origin"
            else exact + 0.002 * rng.normal(size=lags)
        )

    curves = np.array([noisy(seed) for seed in range(12)])
    true = np.sqrt(np.mean((curves - exact)[:, 20:] ** 2))
    told = [mean_and_error(noisy_blocks(one[None, :, None, None]))[1].mean() for one in curves]
    assert np.median(told) == pytest.approx(true, rel=0.3)
    assert 0.5 * true < min(told) and max(told) < 2 * true


def test_a_few_curves_that_disagree_get_the_error_of_their_scatter():
    time = 0.1 * np.arange(200)
    exact = EQUILIBRIUM.correlation(time)
    curves = np.array([exact, 1.2 * exact])
    expected = np.mean(mean_and_error(curves)[1] ** 2)
    assert np.mean(mean_and_error(noisy_blocks(curves))[1] ** 2) == pytest.approx(expected)


def test_a_curve_from_one_origin_has_no_invented_friction():
    velocity = EQUILIBRIUM.record(150 * 2000, 0.05, 3)["velocity"].reshape(-1, 150)
    results = reconstruct(correlation=np.mean(velocity * velocity[:, :1], axis=0), dt=0.05)
    assert abs(results["frequency_matrix"].item()) < 0.2
    assert distance(results.isel(time=0), "kernel", 4, share=0.06) < 4


def assert_no_memory(results, friction):
    assert distance(results, "frequency_matrix", -friction, 0.003 * friction, 0.015) < 4
    assert np.abs(results["kernel"]).max() < 0.1 * friction**2
    assert distance(results, "mobility", 1 / friction, source="mori") < 4
    assert not failures(results)


@pytest.mark.parametrize("every", [1, 10])
@pytest.mark.parametrize("scheme", ["BAOAB", "leapfrog", "velocity Verlet"])
def test_a_thermostatted_particle_has_no_memory(scheme, every):
    friction, step = 2.0, 0.01
    noise = np.random.default_rng(every).normal(size=400_000 * min(every, 5))
    kept = np.exp(-friction * step) if scheme == "BAOAB" else 1 - friction * step
    velocity = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise)[1000:]
    if scheme == "velocity Verlet":  # On the step, it is the mean of two half steps.
        velocity = (velocity[1:] + velocity[:-1]) / 2
    results = reconstruct({"velocity": velocity[::every]}, dt=every * step)
    assert_no_memory(results, friction)
    # Only the imprint could be memory that is over within a row, and only the first lag says so.
    errors = results["kernel_error"].values.ravel()
    assert (errors[0] > 100) == (scheme == "velocity Verlet") and errors[4:].max() < 0.3


def test_fix_langevin_has_no_memory(tmp_path):
    run_lammps(
        """
        region box block 0 20 0 20 0 20
        create_box 1 box
        create_atoms 1 random 30 7 NULL
        mass 1 1.0
        timestep 0.02
        fix move all nve
        fix heat all langevin 1.5 1.5 0.5 991
        run 500
        dump out all custom 1 v.dump id vx vy vz
        run 6000
        """,
        tmp_path,
    )
    results = reconstruct(tmp_path / "v.dump", dt=0.02, isotropic=True)
    assert_no_memory(results.isel(alpha=0, beta=0), 2.04)


def test_memory_that_is_over_within_a_row_is_within_the_errors():
    fast = System(np.array([[0, 20.0], [-20, -200]]), np.diag([0, 400.0]))
    record = fast.record(np.random.default_rng(4), (1, 600_000), 0.03)
    results = reconstruct({"velocity": record["velocity"]}, dt=0.03)
    start = results.isel(time=0)
    assert abs(start["kernel"].item() - 400) < 2 * start["kernel_error"].item()
    assert distance(results, "mobility", 0.5, source="mori") < 4


def test_leapfrog_velocities_are_moved_to_their_forces():
    record = EQUILIBRIUM.record(400_000, 0.02, 5)
    data = {"velocity": record["velocity"][:-1:2], "force": record["force"][1::2]}
    results = reconstruct(data, dt=0.04)
    assert "as under leapfrog" in results.attrs["understood"] and not results.attrs["warnings"]
    assert abs(results["frequency_matrix"].item()) < 0.01
    assert distance(results, "kernel", EQUILIBRIUM.kernel(results["time"].values), 0.02) < 4


@pytest.mark.parametrize("frames", [8, 15])
def test_thousands_of_short_tracks(frames):
    position = EQUILIBRIUM.record(5000 * 30, 0.15, frames)["position"].reshape(5000, 30, 1)
    results = reconstruct({"position": position[:, :frames]}, dt=0.15)
    assert distance(results.isel(time=0), "kernel", 4, 0.02, 0.04) < 4
    assert distance(results, "diffusivity", 0.5, share=0.05, source="mori") < 4
    assert "record tracks that are" in failures(results)["correlation decay"]


def test_a_faint_slow_tail_is_followed():
    # A weak, slow push holds a tenth of the diffusivity, and 0.5% of C(0).
    system = System(np.array([[-1.0, 0.07], [0, -0.04]]), np.diag([2.0, 0.08]))
    record = system.record(np.random.default_rng(6), (1, 2_000_000), 0.25)
    results = reconstruct({"velocity": record["velocity"]}, dt=0.25)
    assert results["time"][-1] > 30
    assert distance(results, "mobility", system.mobility, share=0.02, source="mori") < 3


def mori_only():
    return replace(samples.nonreciprocal_samples(), driven=None, twins=None, excerpt=None)


def test_a_kernel_that_is_off_fails_both_cross_checks(monkeypatch):
    right = with_mass.invert
    monkeypatch.setattr(with_mass, "invert", lambda *a: (right(*a)[0], 1.3 * right(*a)[1]))
    found = failures(reduce(mori_only(), FEWEST, 1))
    assert {"mori kernel routes", "kernel gives back C"} <= set(found)


def test_a_force_of_negative_variance_is_caught():
    blocks = mori_only().correlation
    flipped = blocks.assign(force_correlation=-blocks["force_correlation"])
    assert "positive K(0)" in failures(reduce(replace(mori_only(), correlation=flipped), FEWEST, 1))


def test_noise_leaves_a_check_undecided_and_not_passed():
    model = samples.as_model(samples.nonreciprocal(), 0.1)
    results = reduce(samples.sample(model, 101, 7000, drive=0), FEWEST, 1)
    for name in "correlation decay", "stationarity", "mori embedding":
        check = results.sel(diagnostic=name)
        assert check["diagnostic_passed"] == -1 and check["diagnostic_advice"].item()


def test_a_confined_particle_is_not_told_to_wait():
    record = EQUILIBRIUM.record(100_000, 0.05, 7, trap=1.5)
    results = reconstruct({name: record[name] for name in ("velocity", "force")}, dt=0.05)
    assert "confined" in failures(results)["mori kernel decay"]


@pytest.mark.parametrize(("force", "is_steady"), [(4.0, True), (25.0, False)])
def test_a_pull_that_runs_away_gives_no_mobility(force, is_steady):
    bath = ChiralBath(omega=10)
    measurements = Measurements(
        symmetry=bath.symmetry,
        correlation=samples.run(bath, Correlation(50, 81), 600_000, 1),
        pull=samples.run(bath, Pull(50, 81, (force, 0.0)), 300_000, 2),
    )
    results = reduce(measurements, Settings(resamples=4, simulation_length=0), 1)
    assert ("steady pull" not in failures(results)) == is_steady
    assert results["mobility"].sel(source="measured").notnull().all() == is_steady


def test_random_systems_are_right_where_their_checks_pass():
    """A small version of benchmarks/random_systems.py."""
    outcomes = [random_systems.run(seed, simulation_length=0) for seed in range(500, 520)]
    passing = [one for one in outcomes if not one.failed]
    assert len(passing) >= 5 and not any(one.is_wrong for one in passing)
    assert np.mean([not one.failed for one in outcomes if one.is_well_sampled]) >= 0.75


@pytest.mark.parametrize("decimals", [2, 3])
def test_a_curve_whose_tail_rounds_to_zero(decimals):
    system, time = molecule((20, 4, 0), (6, 1, 5)), 0.025 * np.arange(800)
    curve = np.round([3 * linalg.expm(system.drift * t)[0, 0] for t in time], decimals)
    results = reconstruct(correlation=(time, curve))
    assert results["mobility"].sel(source="mori").item() == pytest.approx(system.mobility, rel=0.02)
    miss = np.abs(results["kernel"].values.ravel() - system.kernel(results["time"].values))
    assert miss.max() < 0.05 * 26 and (miss < 4 * results["kernel_error"].values.ravel()).all()


def test_lags_in_a_pair_of_arrays_may_count_steps():
    system, steps = molecule((9, 3, 0)), 4 * np.arange(300)
    curve = np.array([2 * linalg.expm(system.drift * 0.01 * n)[0, 0] for n in steps])
    results = reconstruct(correlation=(steps, curve), dt=0.01)
    assert results["mobility"].sel(source="mori").item() == pytest.approx(1 / 3, rel=0.01)


def test_joined_velocities_and_a_missing_mass_are_named():
    velocity = molecule((9, 3, 0)).record(np.random.default_rng(3), (400, 60), 0.04)["velocity"]
    joined = reconstruct({"velocity": velocity.ravel()}, dt=0.04, units="metal")
    apart = reconstruct({"velocity": velocity}, dt=0.04, units="metal", mass=4)
    for words in "V jumps every 60 rows", "the mass is taken as 1":
        assert words in joined.attrs["warnings"] and words not in apart.attrs["warnings"]
