"""Landscapes with known forces and friction, from recordings."""

from dataclasses import replace

import numpy as np
import pytest

import hpccg
from benchmarks.degrading import degrade, sines
from benchmarks.landscapes import DT, misses, reconstruct, without_simulations
from benchmarks.particles import DoubleWell, Particle, System
from benchmarks.wells import Well
from hpccg.core.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

HEAVY = Well(barrier=1.5, tilt=0.2, mass=2.5, kT=0.7, frictions=(3.0,), times=(0.4,))


def assert_near(found, **bounds):
    for name, bound in bounds.items():
        miss, error = np.abs(found[name])
        assert (miss < 4 * error).all() and miss.max() < bound, name


def check(results, name):
    own = results.sel(diagnostic=name)
    return int(own.diagnostic_passed), own.diagnostic_advice.item()


def test_velocities_and_forces_in_coarse_frames_give_mass_and_kernel():
    series = HEAVY.record(60_000, 0.4, seed=1, substeps=20)
    data = dict(zip(("position", "velocity", "force"), np.array(series)[..., None], strict=True))
    with without_simulations():
        results = hpccg.reconstruct(data, dt=0.4, landscape=True, kT=HEAVY.kT)
    assert_near(misses(HEAVY, results), potential=0.2, kernel=0.3, total_friction=0.3)
    assert results.effective_mass.item() == pytest.approx(HEAVY.mass, rel=0.04)
    assert results.mobility.sel(source="mori").item() == pytest.approx(1 / 3, rel=0.1)
    assert check(results, "recorded force")[0] == check(results, "constant mass")[0] == 1


def test_a_stretched_coordinate_has_no_constant_mass():
    position = HEAVY.record(60_000, DT, seed=2)[0]
    with without_simulations():
        results = reconstruct(HEAVY, position + 0.12 * position**2)
    assert check(results, "constant mass")[0] == 0


def test_overdamped_wells_of_unequal_friction_are_told_apart():
    even = Well(barrier=2, mass=0, instant=1.5, frictions=(), times=())
    for contrast in 0, 0.4:
        position = replace(even, contrast=contrast).record(80_000, 0.02, seed=3)[0]
        results = hpccg.reconstruct(position[:, None], position=1, dt=0.02, landscape=True, kT=1)
        passed, advice = check(results, "friction across wells")
        assert (passed, "--closure" in advice) == ((0, True) if contrast else (1, False))
        if not contrast:
            assert results.coarse_mass == 0
            assert results.friction.item() == pytest.approx(1.5, rel=0.03)


def test_a_drive_gives_the_true_force_of_an_active_well():
    well = Well(barrier=4, kT=0.4, instant=1.2, frictions=(), times=(), activity=7, persistence=1.5)
    drive = 7 * np.random.default_rng(4).normal(size=200_000)
    position = well.record(len(drive), DT, seed=5, drive=drive)[0]
    with without_simulations():
        results = reconstruct(well, position, more={"drive": drive[:, None]}, max_lag=8)
    exact, weight = well.force(results.position.values), np.exp(-results.histogram_potential)
    true, naive = (
        np.sqrt((weight * (results[name] - exact) ** 2).sum() / (weight * exact**2).sum())
        for name in ("mean_force", "histogram_force")
    )
    assert true < 0.08 and naive > 0.15
    own = results.sel(projector="oblique", source="oblique").squeeze()
    for name, truth, share in ("total_friction", 1.2, 0.1), ("diffusivity", 10.98 / 1.44, 0.4):
        assert abs(own[name] - truth) < min(4 * own[f"{name}_error"], share * truth), name


def test_two_coordinates_keep_their_own_mass_and_friction():
    first = Well(barrier=2, instant=1.5, frictions=(), times=())
    second = replace(first, periodic=True, mass=2.0, instant=4.0)
    position = np.column_stack(
        [one.record(60_000, 0.08, i)[0] for i, one in enumerate([first, second])]
    )
    with without_simulations():
        results = hpccg.reconstruct(
            {"position": position}, dt=0.08, landscape=True, kT=1, period="0,2pi", max_lag=5
        )
    np.testing.assert_allclose(results.effective_mass, np.diag([1, 2]), atol=0.12)
    np.testing.assert_allclose(results.total_friction[0], np.diag([1.5, 4]), atol=0.3)
    exact = first.potential(results.position) + second.potential(results.position2)
    miss = (results.potential - exact).where(exact < 3)
    assert miss.std() < 0.2
    gle = hpccg.GLE.load(results)
    np.testing.assert_allclose(gle.mobility().real, results.mobility.sel(source="mori"), atol=1e-9)
    # A pull along the angle drags it as its own friction says, less what the wells hold back.
    run = hpccg.simulate(gle, 2e4, force=[0, 30.0])
    drift = 30 / results.total_friction.values[0, 1, 1]
    assert run.velocity.values[:, 1].mean() == pytest.approx(drift, rel=0.05)


def assert_within(results, name, exact, share):
    """Bound the miss by its error, and both by a share of the exact value."""
    value, error = (results[one].values.flat[0] for one in (name, f"{name}_error"))
    assert abs(value - exact) < min(3.5 * error, 2 * share * exact) and error < share * exact, name


def filmed_wells(mass, noise):
    well = Well(barrier=2, tilt=0.2, mass=mass, instant=2, frictions=(), times=())
    rng, dt = np.random.default_rng(7), 0.08 if mass else 0.02
    recording = DoubleWell(well).record(rng, (2, 40_000), dt)
    faults = {"blur": 1.0, "noise": noise, "gaps": 0.08, "drift": 1e-4 / dt}
    return well, degrade(recording, rng, **faults) | {"landscape": True, "kT": 1}


@pytest.mark.parametrize(("mass", "noise"), [(0, 0.1), (1, 0.01)])
def test_a_poor_film_gives_the_true_wells_and_friction(mass, noise):
    well, arguments = filmed_wells(mass, noise)
    with without_simulations():
        results = hpccg.reconstruct(**arguments)
    assert (results.coarse_mass > 0) == bool(mass)
    assert_within(results, "total_friction", 2, 0.05)
    exact = well.potential(results.position)
    miss = (results.potential - exact).where(exact < 3)
    assert miss.std() < 0.1 and results.potential_error.where(exact < 3).max() < 0.25


def test_metres_and_seconds_give_what_reduced_units_do():
    well = Well(barrier=2, mass=0, instant=2, frictions=(), times=())
    rng = np.random.default_rng(8)
    recording = DoubleWell(well).record(rng, (1, 20_000), 0.02)
    position = degrade(recording, rng, blur=1.0, noise=0.1, drift=0.005)["data"]["position"][0]
    position[rng.random(len(position)) < 0.05] = np.nan
    found = []
    for length, time, energy in (1, 1, 1), (3e-7, 2e-3, 4e-21):
        options = {"dt": 0.02 * time, "exposure": 0.02 * time, "kT": energy, "overdamped": True}
        with without_simulations():
            results = hpccg.reconstruct({"position": length * position}, landscape=True, **options)
        friction = np.ravel([results.total_friction, results.total_friction_error])
        found.append([*friction * length**2 / (energy * time), results.passage_time[0] / time])
    np.testing.assert_allclose(*found, rtol=0.02)


def test_sines_in_a_harmonic_well_give_both_projectors_the_true_kernel():
    particle = Particle.inertial(System(np.array([[-1, 2.0], [-2, -2]]), np.diag([2, 4.0])), trap=1)
    rng = np.random.default_rng(9)
    drive = sines(rng, 1, np.array([0.1, 0.3, 0.7, 1.5, 3, 6]), particle.noise_intensity)
    arguments = degrade(particle.record(rng, (1, 60_000), 0.1, drive), rng)
    with without_simulations():
        results = hpccg.reconstruct(**arguments, landscape=True, inertial=True, kT=1)
    assert_within(results, "effective_mass", 1, 0.05)
    for projector in "mori", "oblique":
        assert_within(results.sel(projector=projector), "kernel", 4, 0.2)
        assert_within(results.sel(projector=projector), "total_friction", 3, 0.2)


def test_a_mass_is_not_ignored_in_silence_without_inertia():
    position = Well(barrier=1, mass=0, instant=1, frictions=(), times=()).record(8000, 0.02, 1)[0]
    with without_simulations(), pytest.warns(hpccg.DataWarning, match="mass.* is not used"):
        hpccg.reconstruct({"position": position}, dt=0.02, landscape=True, overdamped=True, mass=7)


def test_without_the_option_the_confinement_is_named():
    position = HEAVY.record(60_000, 0.1, seed=6)[0]
    results = hpccg.reconstruct({"position": position[:, None]}, dt=0.1, max_lag=4)
    passed, advice = check(results, "confinement")
    assert not passed and "2 wells" in advice and "--landscape" in advice


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        (3, {"position": "1,2,3"}, "one or two coordinates"),
        (1, {"velocity": 1}, "name them with --position"),
        (1, {"position": 1, "response": np.ones(9)}, "does not tell a landscape"),
        (1, {"position": 1, "max_lag": 200}, "too few for a landscape"),
        (1, {"position": 1}, "exceeds variance / dt = 1; save it more often"),
    ],
)
def test_unsuited_data_are_refused(columns, options, words):
    data = np.random.default_rng(0).normal(size=(2000, columns))
    with pytest.raises(InputError, match=words):
        hpccg.reconstruct(data, dt=1, landscape=True, **options)
