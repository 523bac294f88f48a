"""Beads under a camera, sampled and solved by `benchmarks.beads`, from tracks to the GLE."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import hpccg
from benchmarks import beads
from benchmarks.colloids import EXPERIMENTS, RADIUS, Experiment, misses, reconstruct


def first(results):
    best = results["projector"].values[-1]
    return results.sel(source=best, projector=best, alpha=0, beta=0)


def assert_matches(results, name, exact, share, errors=4):
    miss = np.abs(results[name] - exact)
    assert (miss <= share * np.abs(exact)).all(), name
    assert (miss <= errors * results[f"{name}_error"]).all(), name


def assert_no_check_fails(results):
    assert not list(results["diagnostic_advice"].values[results["diagnostic_passed"] == 0])


@pytest.fixture(scope="module")
def jeffreys():
    """3·10⁵ frames, a fully open shutter, and a position error of half a step."""
    return reconstruct(Experiment(beads.JEFFREYS, 30_000, 10), 1)


@pytest.fixture(scope="module")
def active():
    return reconstruct(Experiment(beads.TRAPPED_ACTIVE, 30_000, 10, drive=1.0), 2)


def test_a_bead_in_a_jeffreys_fluid_gives_its_diffusivity_and_moduli(jeffreys):
    assert_no_check_fails(jeffreys)
    assert_matches(first(jeffreys), "diffusivity", beads.JEFFREYS.diffusivity, 0.05)
    decade = jeffreys.sel(angular_frequency=slice(0.5, 5))
    assert decade.sizes["angular_frequency"] >= 8
    exact = beads.JEFFREYS.modulus(decade["angular_frequency"].values, RADIUS)
    assert_matches(decade, "storage_modulus", exact.real, 0.1)
    assert_matches(decade, "loss_modulus", exact.imag, 0.1)
    assert "assume equilibrium" in jeffreys.attrs["understood"]


def test_the_mean_square_displacement_is_that_without_the_camera(jeffreys):
    early = jeffreys.isel(time=slice(2, 50))
    exact = beads.JEFFREYS.mean_square_displacement(early["time"].values)
    for source in "measured", "mori":
        np.testing.assert_allclose(
            early["mean_square_displacement"].sel(source=source), exact, rtol=0.04
        )


def test_a_driven_active_bead_gives_mobility_temperature_and_dissipation(active):
    bead, found = beads.TRAPPED_ACTIVE, first(active)
    assert_no_check_fails(active)
    assert_matches(found, "mobility", 1 / bead.friction, 0.03)
    assert_matches(found, "trap_stiffness", bead.trap, 0.05)
    assert_matches(found, "dissipation_rate", bead.dissipation, 0.1)
    exact = bead.effective_temperature(found["angular_frequency"].values)
    assert_matches(found, "effective_temperature", exact, 0.1)
    assert "assume no equilibrium" in active.attrs["understood"]


def test_mori_misses_the_mobility_of_the_active_bead(active):
    assert (
        abs(active["mobility"].sel(source="mori").item() * beads.TRAPPED_ACTIVE.friction - 1) > 0.2
    )


def test_the_measured_mobility_is_right_up_to_the_frame_rate(active):
    fast = active.sel(source="measured", alpha=0, beta=0, angular_frequency=slice(5, 25))
    measured = fast["complex_mobility_real"] + 1j * fast["complex_mobility_imag"]
    np.testing.assert_allclose(measured, 1 / beads.TRAPPED_ACTIVE.friction, atol=0.04)


@pytest.mark.parametrize("seed", [1, 7])
def test_a_mode_slower_than_the_lags_is_no_trap(seed):
    bead = beads.Bead(friction=0.2, kT=0.00411, slow_friction=0.8)
    position = bead.record(
        2000, 0.04, tracks=50, dimension=2, seed=seed, exposure=0.02, error=0.015
    )
    results = hpccg.reconstruct(beads.tracking_table(position, 0.01), dt=0.04, isotropic=True)
    assert "the particle is free" in results.attrs["understood"]
    assert_matches(first(results), "diffusivity", bead.diffusivity, 0.08)


def test_nothing_is_dissipated_in_equilibrium():
    bead = replace(beads.JEFFREYS, trap=2.0)
    results = reconstruct(Experiment(bead, 30_000, 10, drive=1.0), 3)
    rate, error = results["dissipation_rate"].item(), results["dissipation_rate_error"].item()
    # A trap of this stiffness moves kT · k/γ = 2 in and out in a unit of time.
    assert abs(rate) < min(3 * error, 0.5)
    np.testing.assert_allclose(results["effective_temperature"], bead.kT, rtol=0.12)


def test_a_passive_trap_has_a_stiffness_for_each_axis():
    stiff, soft = (beads.Bead(trap=k, kT=2.0) for k in (3.0, 1.0))
    position = np.dstack(
        [b.record(20_000, 0.04, tracks=5, seed=s) for s, b in enumerate([stiff, soft])]
    )
    results = hpccg.reconstruct({"position": position}, dt=0.04, kT=2.0)
    assert_matches(results, "trap_stiffness", 2.0, 0.05)
    said = re.search(r"each axis is (\S+) ± \S+, (\S+) ±", results.attrs["understood"])
    np.testing.assert_allclose([float(one) for one in said.groups()], [3, 1], rtol=0.08)
    assert "confined" in results.attrs["understood"]


def test_a_circling_swimmer_has_an_odd_diffusivity():
    rng, dt, rate = np.random.default_rng(4), 0.05, 0.5 - 1j
    angle = np.cumsum(
        -rate.imag * dt + np.sqrt(2 * rate.real * dt) * rng.normal(size=(50, 4000)), 1
    )
    swum = 2 * dt * np.exp(1j * (angle + rng.uniform(0, 2 * np.pi, (50, 1))))
    steps = np.dstack([swum.real, swum.imag]) + np.sqrt(0.4 * dt) * rng.normal(size=(50, 4000, 2))
    with pytest.warns(hpccg.DataWarning, match="time reversal"):
        results = hpccg.reconstruct({"position": steps.cumsum(axis=1)}, dt=dt, isotropic=True)
    exact, found = 0.2 + 2 / rate, results.sel(source="mori", beta=0)
    assert_matches(found, "diffusivity", np.array([exact.real, exact.imag]), 0.08)


@pytest.mark.parametrize("error", [2, 4])
def test_position_errors_above_the_step_leave_the_diffusivity(error):
    experiment = Experiment(beads.BROWNIAN, 100, 100, error=error, dimension=2)
    results = first(reconstruct(experiment, 5))
    assert_matches(results, "diffusivity", beads.BROWNIAN.diffusivity, 0.15)
    assert_matches(results, "localization_error", experiment.position_error, 0.03)


def test_results_do_not_depend_on_the_units():
    experiment, metre, second, joule = Experiment(beads.JEFFREYS, 5000, 10), 1e-7, 1e-3, 4e-21
    own, given = first(reconstruct(experiment, 6)), experiment.arguments(6)
    with warnings.catch_warnings(action="ignore", category=hpccg.DataWarning):
        si = hpccg.reconstruct(
            {"position": metre * given["data"]["position"]},
            dt=second * given["dt"],
            exposure=second * given["exposure"],
            radius=metre * RADIUS,
            kT=joule,
        )
    units = {"diffusivity": metre**2 / second, "loss_modulus": joule / metre**3}
    for name, unit in (units | {"friction_kernel": joule / metre**2}).items():
        for one in name, f"{name}_error":
            np.testing.assert_allclose(first(si)[one].values / unit, own[one], rtol=1e-2, atol=1e-4)


def test_intervals_cover_in_a_short_study():
    found = [misses(EXPERIMENTS["Brownian, 500 short tracks"], seed)[0] for seed in range(12)]
    scores = [float(one[name]) for one in found for name in ("diffusivity", "localization_error")]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_the_gle_survives_a_file_and_has_the_exact_curves(jeffreys, tmp_path):
    jeffreys.to_netcdf(tmp_path / "results.nc")
    gle, bead, at = hpccg.GLE.load(tmp_path / "results.nc"), beads.JEFFREYS, np.array([0.5, 2, 8])
    assert gle.mass == 0 and "γ V = " in repr(gle)
    np.testing.assert_allclose(np.ravel(gle.mobility(at)), bead.mobility(at), rtol=0.05)
    np.testing.assert_allclose(np.ravel(gle.kernel([0, 1])), 4 * np.exp([0, -1]), rtol=0.05)
    trapped = replace(bead, trap=3.0).mean_square_displacement(at)
    np.testing.assert_allclose(gle.mean_square_displacement(at, trap=3.0), trapped, rtol=0.05)
    assert "The GLE is overdamped" in gle.export(tmp_path / "thermostat")[0].read_text()


def test_a_passive_gle_is_boltzmann_distributed_in_a_double_well(jeffreys):
    gle = hpccg.GLE.load(jeffreys)
    path = hpccg.simulate(gle, steps=1_000_000, force=lambda x, t: x - x**3, seed=7)
    grid = np.linspace(-5, 5, 1001)
    exact = np.average(grid**2, weights=np.exp(grid**2 / 2 - grid**4 / 4))
    assert float(np.square(path["position"]).mean()) == pytest.approx(exact, rel=0.04)


def test_the_gle_of_an_active_bead_predicts_a_trap_that_it_never_felt(active):
    gle, stiffer = hpccg.GLE.load(active), replace(beads.TRAPPED_ACTIVE, trap=6.0)
    path = hpccg.simulate(gle, steps=400_000, trap=stiffer.trap, seed=8)
    exact = stiffer.mean_square_displacement(50.0) / 2
    assert float(np.square(path["position"]).mean()) == pytest.approx(exact, rel=0.05)


@pytest.mark.filterwarnings("ignore::hpccg.DataWarning")
def test_a_simulated_gle_is_reconstructed_as_overdamped(jeffreys):
    path = hpccg.simulate(hpccg.GLE.load(jeffreys), steps=100_000, seed=9)
    assert_matches(first(hpccg.reconstruct(path, kT=1)), "friction", beads.JEFFREYS.friction, 0.05)


def test_a_trap_that_relaxes_within_a_frame_is_right_or_fails_a_check():
    stiff, stiffer = (
        reconstruct(Experiment(beads.Bead(trap=rate / 0.04), 50_000, 1, error=0), 10)
        for rate in (1.5, 4)
    )
    assert_matches(stiff, "trap_stiffness", 1.5 / 0.04, 0.15)
    assert stiffer["diagnostic_passed"].sel(diagnostic="time resolution") == 0


def test_one_sine_is_no_response():
    bead, force = replace(beads.JEFFREYS, trap=2.0), 8 * np.sin(0.13 * np.arange(20_000))
    data = {"drive": force[None, :, None]}
    data["position"] = bead.record(20_000, 0.04, seed=11, force=data["drive"])
    with pytest.warns(hpccg.DataWarning) as caught:
        hpccg.reconstruct(data, dt=0.04)
    assert any("too few frequencies" in str(one.message) for one in caught)


def test_no_memory_is_not_claimed_with_certainty():
    results = first(reconstruct(Experiment(beads.BROWNIAN, 2000, 10), 12))
    fast = results.sel(angular_frequency=slice(1, None))
    assert not fast["storage_modulus"].any() and (fast["storage_modulus_error"] > 0).all()
    assert re.search(r"memory that is slower than \S+ would not show", results.attrs["understood"])


def test_memory_that_a_trap_hides_is_within_the_errors():
    bead = beads.Bead(slow_friction=1.2, relaxation=6.0, trap=4.0)
    found = first(reconstruct(Experiment(bead, 40_000, 5, dt=0.02), 13))
    assert abs(found["mobility"] - bead.mobility().real) < 4 * found["mobility_error"]
    assert_matches(found, "friction", bead.friction, 0.05)


@pytest.mark.filterwarnings("ignore::hpccg.DataWarning")
def test_the_measured_mobility_of_a_ringing_memory():
    rng, dt, rate = np.random.default_rng(14), 0.04, 1 + 4j
    force = 10 * rng.normal(size=60_000)
    time = dt * np.arange(1, 300)
    # The steps after a force that is held for one frame, for μ(t) = δ(t) − Re exp(−rate t).
    smooth = -dt * (np.exp(-rate * time) * np.sinc(0.5j * rate * dt / np.pi) ** 2).real
    velocity = np.convolve(force, [1 - dt / 2, *smooth])[: len(force)] + 3 * rng.normal(size=60_000)
    position = dt * np.append(0, velocity[:-1].cumsum())
    results = hpccg.reconstruct({"position": position, "drive": force}, dt=dt, max_lag=8)
    found = results.sel(source="measured", alpha=0, beta=0, angular_frequency=slice(1, 20))
    turn = 1j * found["angular_frequency"].values
    exact = 1 - (1 / (turn + rate) + 1 / (turn + np.conj(rate))) / 2
    measured = found["complex_mobility_real"] + 1j * found["complex_mobility_imag"]
    np.testing.assert_allclose(measured, exact, atol=0.05)
