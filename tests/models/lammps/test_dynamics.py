"""Every experiment on LAMMPS scripts whose answers are exact."""

from copy import deepcopy

import numpy as np
import pytest

from hpccg.measure.blocks import average, standard_error
from hpccg.measure.experiments import Correlation, Drive, Pull, Trap, Twins
from hpccg.models.forcing import Forcing
from hpccg.models.lammps.model import opposed_signs
from tests.models.lammps import scripts
from tests.models.lammps.scripts import BEADS, GAS, LIQUID, model_of

SEED = np.random.SeedSequence(3)


def measure(model, experiment, steps):
    blocks = experiment.run(model, experiment.prepare(model, SEED), steps, 12)
    return average(blocks), standard_error(blocks)


def assert_near(found, name, exact, most, bias=0.0):
    """Compare the mean over directions within errors, and within `most` in any case."""
    mean, error = (one[name].values for one in found)
    if mean.ndim == 3:
        count = mean.shape[1]
        mean, error = np.einsum("taa->t", mean) / count, np.einsum("taa->t", error) / count**1.5
    assert np.all(np.abs(mean - exact) < np.minimum(5 * error + bias, most))


@pytest.fixture
def beads(tmp_path):
    with model_of(tmp_path, BEADS, {"beads.data": scripts.beads_data(60)}) as model:
        yield model


def test_tracers_on_beads_have_the_exact_correlation_and_response(beads):
    time, variance = 0.1 * np.arange(16), scripts.TEMPERATURE / scripts.TRACER_MASS
    response = scripts.exact_beads(time)[0]
    assert (beads.mass, beads.tracer_count, beads.smooth) == (2, 60, True)
    still = measure(beads, Correlation(10, 16), 12_000)
    assert_near(still, "velocity_correlation", variance * response, 0.02)
    assert still[0]["force_correlation"][0, 1, 1] == pytest.approx(1.3 * scripts.SPRING, rel=0.05)
    fine = scripts.exact_beads(0.01 * (np.arange(160) + 0.5))[0]
    driven = measure(beads, Drive(10, 16, 30.0), 12_000)
    assert_near(driven, "response", fine.reshape(16, 10).mean(axis=1), 0.02)
    twins = average(Twins(10, 16, 0.1, 0.01).run(beads, beads.start(SEED), 160, 1))
    assert beads.positional
    assert np.allclose(twins["shift_slope"], twins["response_slope"], atol=0.005)
    assert np.allclose(twins["shift_curvature"][0], -3 * np.eye(3), atol=1e-6)
    assert np.abs(twins["response"].values - response[:, None, None] * np.eye(3)).max() < 0.01


def test_tracers_on_beads_drift_and_are_trapped_as_they_must(beads):
    mobility = scripts.DAMPING / scripts.BEAD_MASS
    pulled = measure(beads, Pull(10, 16, (0.0, 3.0, 0.0)), 8000)
    assert_near(pulled, "drift_velocity", [0, 3 * mobility, 0], 0.06)
    assert pulled[0]["displacement"][-1, 1] == pytest.approx(1.5 * 3 * mobility, rel=0.05)
    assert_near(measure(beads, Trap(10, 16, 4.0), 8000), "position_variance", 1.3 / 4, 0.015)


@pytest.mark.parametrize("stride", [1, 3])
def test_a_drive_acts_from_its_row_to_the_next_in_real_units(tmp_path, stride):
    script = "units real\n" + GAS.replace("fix heat", "velocity all create 300 ${seed}\n#")
    script = script.replace("timestep 0.01", "timestep 2\nfix free all viscous 0")
    with model_of(tmp_path, script) as model:
        state = model.start(SEED)
        drive = 1e-3 * np.random.default_rng(1).normal(size=(2, 6, 40, 3))
        first, second = (model.advance(state, 6, stride, drive=part) for part in drive)
        pulled = model.advance(state, 2, stride, Forcing(force=(0.5, 0, 0)))
    velocity = np.concatenate([first.velocity, second.velocity])
    assert np.allclose(np.diff(velocity, axis=0), 2 * stride * np.vstack(drive)[:-1], atol=1e-12)
    # 1 kcal/mol/Å accelerates 1 g/mol by 4.184e-4 Å/fs².
    gain = np.diff(pulled.velocity[..., 0], axis=0)
    assert np.allclose(gain, 0.5 * 4.184e-4 / 2.0 * 2 * stride, rtol=1e-6)
    assert (model.units, model.mass) == ("real", pytest.approx(2 / 4.184e-4))


def test_a_langevin_thermostat_leaves_friction_in_the_force_and_no_imprint(tmp_path):
    with model_of(tmp_path, GAS) as model:
        path = model.advance(model.start(SEED), 20, 2)
        still = measure(model, Correlation(1, 8), 4000)[0]
        twins = average(Twins(2, 8, 0.1).run(model, model.start(SEED), 16, 1))
    rate = -np.log(1 - 0.01 / 0.5) / 0.01
    assert not (model.smooth or model.positional)
    assert np.allclose(path.force, -2.0 * rate * path.velocity, atol=1e-9)
    assert np.allclose(twins["response"][:, 0, 0], np.exp(-rate * twins["time"]), atol=1e-9)
    # LAMMPS's own velocities fall half as much in the first step as in the next.
    falls = -np.diff(np.log(np.einsum("taa->t", still["velocity_correlation"].values)))
    assert falls[0] == pytest.approx(falls[1], rel=0.02)


@pytest.mark.parametrize(
    "thermostat",
    ["all nve\nfix heat all temp/csld 1 1 0.5 ${seed}", "all gle 0 1 1 ${seed} rate.txt"],
    ids=["csld", "gle"],
)
def test_a_thermostat_between_the_steps_shifts_no_response(tmp_path, thermostat):
    script = GAS.partition("all nve")[0] + thermostat
    with model_of(tmp_path, script, {"rate.txt": "2.0\n"}) as model:
        state = model.start(SEED)
        twins = average(Twins(3, 8, 0.1).run(model, state, 24, 1))
        drive = np.zeros((3, 40, 3))
        drive[1] = 1.0
        pushed = model.advance(deepcopy(state), 3, 3, drive=drive).velocity
        change = (pushed - model.advance(state, 3, 3).velocity)[:, 0, 0]
    assert np.allclose(twins["response"][:, 0, 0], np.exp(-2 * twins["time"]), atol=1e-9)
    # Each step's impulse is damped for that whole step.
    assert np.allclose(change, [0, 0, 0.01 * np.exp(-0.02 * np.arange(1, 4)).sum()], atol=1e-4)
    assert not model.imprinted


@pytest.mark.parametrize("box", ["block 0 3 0 3 0 3", "prism 0 3 0 3 0 3 1.2 -0.7 0.4"])
def test_positions_are_unwrapped_while_atoms_are_sorted(tmp_path, box):
    script = LIQUID.replace("block 0 3 0 3 0 3", box).replace("fcc 0.7", "fcc 0.5")
    script = script.replace("pair_style", "delete_atoms random count 4 yes all NULL 9\npair_style")
    script = script.replace("timestep", "delete_atoms overlap 0.9 all all\ntimestep")
    with model_of(tmp_path, script) as model:
        state = model.start(SEED)
        paths = [model.advance(state, 400, 2) for _ in range(2)]
    position, velocity = (np.vstack([vars(p)[n] for p in paths]) for n in ("position", "velocity"))
    steps = 0.008 * (velocity[1:] + velocity[:-1]) / 2
    assert np.abs(np.diff(position, axis=0) - steps).max() < 2e-3
    assert np.abs(position).max() > 4


def test_brownian_tracers_in_a_plane_have_the_exact_mobility(tmp_path):
    script = """
    units metal
    dimension 2
    region box block 0 5 0 5 -1 1
    create_box 1 box
    create_atoms 1 random 30 ${seed} NULL
    set group all z 0
    mass 1 7
    group tracer type 1
    timestep 0.002
    fix hold all spring/self 0.1
    fix move all brownian 400 ${seed} gamma_t 900 rng gaussian
    """
    mobility, kT = 1 / 1.0364269e-4 / 900, 8.617343e-5 * 400
    with model_of(tmp_path, script) as model:
        assert (model.overdamped, model.dimension, model.kT) == (True, 2, pytest.approx(kT))
        still = measure(model, Correlation(25, 12), 30_000)
        driven = measure(model, Drive(25, 12, 0.05), 30_000)
        trapped = measure(model, Trap(25, 12, 0.3), 30_000)
    exact = mobility * np.exp(-0.1 * mobility * 0.05 * (np.arange(12) + 0.5))
    for found in still, driven:
        assert_near(found, "displacement_response", exact, 0.02 * mobility, bias=0.002 * mobility)
    assert_near(trapped, "position_variance", kT / 0.4, 0.05 * kT / 0.4)


def test_a_state_continues_with_its_thermostat_and_fresh_noise(tmp_path):
    with model_of(tmp_path, LIQUID) as model:
        state = model.start(SEED)
        copy = deepcopy(state)
        whole = model.advance(copy, 40, 2).velocity
        halves = np.vstack([model.advance(state, 20, 2).velocity for _ in range(2)])
    assert np.abs(whole - halves)[21:].max() < 1e-8
    with model_of(tmp_path, GAS) as model:
        state = model.start(SEED)
        copy = deepcopy(state)
        first, second = (model.advance(state, 50, 1).velocity for _ in range(2))
        assert np.array_equal(model.advance(copy, 50, 1).velocity, first)
    kicks = [np.diff(path, axis=0).ravel() for path in (first, second)]
    assert abs(np.corrcoef(*kicks)[0, 1]) < 0.06


def test_two_thermostats_with_one_seed_have_different_noise(tmp_path):
    halves = "group a id 1:20\ngroup b id 21:40\nfix a a langevin 1 1 1 ${seed}\n"
    halves += "variable next equal v_seed+1\nfix b b langevin 1 1 1 $(v_next-1)\n#"
    with model_of(tmp_path, "atom_modify sort 0 0\n" + GAS.replace("fix heat", halves)) as model:
        state = model.start(SEED)
        first, second = (np.diff(model.advance(state, 50, 1).velocity, axis=0) for _ in range(2))
    assert model.imprinted
    for other in first[:, :20], second[:, 20:]:
        assert abs(np.corrcoef(first[:, 20:].ravel(), other.ravel())[0, 1]) < 0.1


@pytest.mark.parametrize("tracers", ["type 1", "id 5"])
def test_pushes_leave_a_floating_liquid_at_rest(tmp_path, tracers):
    script = (
        LIQUID.replace("tracer type 1", f"tracer {tracers}")
        + "unfix move\nfix 1 all nve\ntimestep 0.001"
    )
    with model_of(tmp_path, script) as model:
        state = model.start(SEED)
        assert not model.start_doubt()
        still, kicked = deepcopy(state), deepcopy(state)
        drive = np.zeros((2, model.tracer_count, 3))
        drive[:, 0] = 4.0
        pushed = model.advance(deepcopy(state), 2, 1, drive=drive.squeeze()).velocity
        model.kick(kicked, drive[0], 0 * drive[0])
        base = model.advance(still, 2, 1).velocity
        assert (pushed - base)[1].flat[0] == pytest.approx(4.0 * 0.001, rel=1e-3)
        assert (model.advance(kicked, 2, 1).velocity - base).flat[0] == pytest.approx(4.0)
        path = model.advance(state, 100, 40, Forcing(force=(6.0, 0, 0)))
    assert np.abs(model.carried(state)).max() < 1e-9
    assert "without a thermostat" in model.start_doubt()
    assert 0.2 < path.velocity[..., 0].mean() < 4


def test_only_a_few_interacting_atoms_are_trapped(tmp_path):
    with model_of(tmp_path, LIQUID) as model:
        path = model.advance(model.start(SEED), 1500, 5, Forcing(trap=30.0))
    assert path.position.shape[1] == 108 // 16
    assert np.mean(path.position[100:] ** 2) == pytest.approx(1.4 / 30, rel=0.2)


@pytest.mark.parametrize("count", [2, 7, 600])
def test_opposed_signs_cancel(count):
    signs = opposed_signs(count)
    assert (len(signs), abs(signs.sum()), set(signs)) == (count, count % 2, {-1, 1})
    assert all(abs(signs[lag:] @ signs[:-lag]) < 10 for lag in range(1, min(count, 4)))


@pytest.mark.parametrize("constraint", ["shake 1e-8 50 0 b 1\nfix move all nve", "rigid molecule"])
def test_a_constrained_tracer_has_the_mass_that_it_drags(tmp_path, constraint):
    script = BEADS.replace("hybrid harmonic", "harmonic").replace("move all nve", "stiff all X")
    script = script.replace("stiff all X", f"stiff all {constraint}").replace("run 300", "run 10")
    apart = "bond_coeff 1 1.0 1.0\ngroup bead type 2\ndisplace_atoms bead move 0.6 0.8 0 units box"
    script = script.replace("group bead type 2", apart).replace("fix heat", "#")
    script = script.replace("tracer type 1", "tracer id 3")
    data = scripts.beads_data(30).replace("hybrid\n\n1 harmonic", "harmonic\n\n1")
    with model_of(tmp_path, script, {"beads.data": data}) as model:
        state = model.start(SEED)
        twins = average(Twins(1, 3, 1e-3).run(model, state, 3, 1))
    # Across the bond it moves alone, and along the bond with its bead.
    assert model.mass == pytest.approx(3 / (2 / 2.0 + 1 / 2.5), rel=0.005)
    assert np.allclose(np.einsum("taa->t", twins["response"].values) / 3, 1, atol=0.01)
