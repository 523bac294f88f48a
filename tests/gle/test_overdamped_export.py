"""An overdamped GLE with its stand-in mass, by itself and in the real LAMMPS."""

import re

import numpy as np
import pytest
from scipy.linalg import expm

import hpccg
from hpccg.core.splines import Axis
from hpccg.core.statespace import StateSpace
from hpccg.gle import predictions
from hpccg.gle.embedding import Memory
from hpccg.gle.export import matrices, with_inertia
from hpccg.gle.landscape import Landscape
from hpccg.gle.overdamped import OverdampedEmbedding
from tests.gle.embedded import overdamped
from tests.gle.test_rescaled import UNITS, random_gle
from tests.readers.lammps import run_lammps

DT, ATOMS = 0.1, 150


def as_gle(embedding, **more):
    return hpccg.GLE(embedding, "mori", DT * np.arange(30), **more)


def exported_motion(embedding, interval, time):
    """Return the mobility and the mean square displacement that the matrices stand for."""
    light = with_inertia(embedding, interval).gle
    drift, energy = matrices(light)
    inverse, one = np.linalg.inv(drift), np.eye(len(drift))
    twice = [inverse * t - inverse @ inverse @ (one - expm(-drift * t)) for t in time]
    return inverse[0, 0] / light.mass, 2 * (np.array(twice) @ energy)[:, 0, 0] / light.mass


EMBEDDINGS = {
    "thermal": overdamped(),
    "active in a plane": overdamped(2 * np.eye(2), activity=4),
    "no memory": overdamped(memory=0),
    "no white noise": OverdampedEmbedding(
        overdamped().memory, overdamped(activity=4).noise, np.zeros((1, 3))
    ),
    "nothing but white noise": OverdampedEmbedding(
        Memory(-np.eye(1), StateSpace.empty(1, 1)), StateSpace.empty(1, 1), np.eye(1)
    ),
    "fast memory": overdamped(memory=400),
}


@pytest.mark.parametrize("gle", EMBEDDINGS.values(), ids=EMBEDDINGS)
def test_the_mass_changes_no_mobility_and_hardly_the_first_step(gle):
    time = DT * np.array([1, 10, 100])
    mobility, squares = exported_motion(gle, DT, time)
    exact = predictions.mean_square_displacement(gle, time) / gle.dimension
    assert mobility == pytest.approx(predictions.mobility(gle)[0, 0], rel=1e-5)
    assert (np.abs(squares / exact - 1) < [0.0201, 0.002, 0.0003]).all()


@pytest.mark.parametrize("case", [0, 2, 4, 6])
def test_the_export_is_the_same_in_all_units(case):
    (length, time, mass), lags = UNITS[case], np.array([3.0, 30.0])
    expected = exported_motion(random_gle(case, True)._embedding, DT, lags)
    gle = random_gle(case, True, length, time, mass, 15)._embedding
    mobility, squares = exported_motion(gle, DT * time, lags * time)
    assert mobility * mass / time == pytest.approx(expected[0], rel=1e-5)
    # τ is a round number in each system of units, and so differs a little.
    assert squares / length**2 == pytest.approx(expected[1], rel=2e-3)


def positions_in_lammps(folder, units, lines, start, rows):
    """Return positions (time, atom, axis) at intervals of DT, after an equilibration."""
    stride = round(DT / float(re.search(r"timestep (\S+)", (folder / "mori.lmp").read_text())[1]))
    script = f"""
        units {units}
        atom_modify sort 0 0
        region box block -400 400 -400 400 -400 400
        create_box 1 box
        region start block {start} {start + 0.01} 0 1 0 1
        create_atoms 1 random {ATOMS} 1 start
        neighbor 100 nsq
        include mori.lmp
        {lines}
        run {30 * stride}
        dump out all custom {stride} positions xu yu zu
        dump_modify out header no format float %.9g
        run {rows * stride}
    """
    run_lammps(script, folder)
    return np.loadtxt(folder / "positions").reshape(-1, ATOMS, 3)


def assert_mean(samples, exact, precision, bias=0.0):
    """Compare the mean of independent samples, which must be so precise."""
    error = samples.std(ddof=1) / samples.size**0.5
    assert abs(samples.mean() - exact) < 4 * error + bias * abs(exact)
    assert error < precision * abs(exact)


@pytest.mark.parametrize("units", ["lj", "real", "metal"])
def test_lammps_reproduces_the_displacements_and_the_mobility(units, tmp_path):
    gle = as_gle(overdamped(activity=4))
    gle.export(tmp_path, units=units)
    assert "The GLE is overdamped" in (tmp_path / "mori.lmp").read_text()
    # Forces are in the system's own unit, as the friction is.
    position = positions_in_lammps(tmp_path, units, "fix pull all addforce 0 0 10", 0, 60)
    for lag in 1, 4, 15:
        squares = ((position[lag:] - position[:-lag])[..., :2] ** 2).mean(axis=0)
        exact = gle.mean_square_displacement(lag * DT).item()
        assert_mean(squares, exact, 0.04, bias=0.02 / lag)
    assert_mean((position[-1] - position[0])[:, 2] / (60 * DT), 10 * gle.mobility().real, 0.03)


def test_lammps_gives_a_landscape_its_boltzmann_distribution(tmp_path):
    circle = Axis(-1.0, 1.0, 32, True)
    force = -2 * np.sin(2 * np.pi * np.arange(32) / 32)[:, None]
    landscape = Landscape((circle,), force, np.zeros(1), np.array([[-1.0], [1.0]]), np.eye(1))
    assert landscape.stiffness() == pytest.approx(2 * np.pi, rel=0.02)
    assert with_inertia(overdamped([[0.01]], 0), DT, landscape).time == 2e-5
    as_gle(overdamped(memory=0.5), landscape=landscape).export(tmp_path, units="real")
    x = np.linspace(-1, 1, 1000, endpoint=False)
    energy = -np.cumsum(landscape.at(x)[:, 0]) * 0.002
    lowest = x[energy.argmin()]
    found = positions_in_lammps(tmp_path, "real", "", lowest, 30)[..., 0]
    exact = np.average(np.cos(np.pi * (x - lowest)), weights=np.exp(-energy / 0.5))
    assert_mean(np.cos(np.pi * (found - lowest)).mean(axis=0), exact, 0.05)


@pytest.mark.parametrize(
    ("friction", "kind"), [([[2, 0], [0, 3]], "anisotropic"), ([[2, 1], [-1, 2]], "chiral")]
)
def test_a_direction_is_refused_or_averaged_with_a_warning(friction, kind, tmp_path):
    gle = as_gle(overdamped(np.array(friction, float)))
    with pytest.raises(hpccg.InputError, match=f"is {kind} .* of its friction"):
        gle.export(tmp_path)
    with pytest.warns(hpccg.DataWarning, match="from the exported average"):
        assert gle.export(tmp_path, average=True)[0].is_file()
