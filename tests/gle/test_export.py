"""Exported matrices, by themselves and in the real LAMMPS and i-PI."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import constants
from scipy.linalg import expm

from hpccg.core.errors import InputError
from hpccg.gle import predictions
from hpccg.gle.construct import mori_gle, oblique_gle
from hpccg.gle.correlation import fit_correlation_model
from hpccg.gle.export import export, matrices
from hpccg.gle.scalar import require_scalar
from tests.gle.embedded import embedded, overdamped
from tests.memory.exact import Exact, chiral, nonreciprocal, random_model
from tests.readers.lammps import run_lammps

TIME = 0.25 * np.arange(9)
MASS = 3.0


def fitted_gle(model, projector="oblique"):
    """A GLE as the analysis builds it, with more variables than it needs."""
    fit = fit_correlation_model(model.correlation(0.02 * np.arange(500)), 0.02, smooth=True)
    if projector == "mori":
        return mori_gle(fit, MASS)
    return oblique_gle(embedded(model).memory, fit, MASS)


def copies(model, d):
    return Exact(np.kron(model.drift, np.eye(d)), np.kron(model.noise, np.eye(d)), d)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(
    "model",
    [nonreciprocal(), random_model(1, 1), Exact(-np.eye(1), np.eye(1), 1)],
    ids=["negative kernel", "white noise", "no memory"],
)
def test_matrices_hold_the_correlation_and_the_response(model, d):
    drift, energy = matrices(embedded(copies(model, d), MASS))
    assert len(drift) <= len(model.drift)
    propagator = np.array([expm(-drift * t) for t in TIME])
    truth = MASS * model.correlation(TIME)[0].ravel()
    np.testing.assert_allclose((propagator @ energy)[:, 0, 0], truth, atol=1e-4 * truth[0])
    np.testing.assert_allclose(propagator[:, 0, 0], model.response(TIME)[0].ravel(), atol=1e-5)
    assert np.linalg.eigvalsh(drift @ energy + energy @ drift.T).min() > 0


def test_chirality_and_anisotropy_are_refused_unless_the_errors_cover_them():
    turning = chiral().correlation(TIME)[0]
    stretched = np.exp(-TIME)[:, None, None] * np.diag([1.0, 1.1])
    for kind, curve in ("chiral", turning), ("anisotropic", stretched):
        with pytest.raises(InputError, match=f"is {kind}"):
            require_scalar("correlation", curve, np.full_like(curve, np.nan))
        require_scalar("correlation", curve, np.full_like(curve, 0.2 * curve.max()))


def test_other_files_are_never_overwritten(tmp_path):
    gle = embedded(nonreciprocal())
    assert export(gle, "lammps", tmp_path, "a") == export(gle, "lammps", tmp_path, "a")
    (tmp_path / "b.C").write_text("mine")
    with pytest.raises(InputError, match="exists and differs"):
        export(gle, "lammps", tmp_path, "b")
    assert [path.read_text() for path in tmp_path.glob("b.*")] == ["mine"]
    with pytest.raises(InputError, match="is a file"):
        export(gle, "ipi", tmp_path / "b.C", "b")


def assert_correlation(velocity, truth):
    """Compare with velocities of shape (time, independent component), sampled at TIME's step."""
    origins = len(velocity) - len(TIME)
    each = np.array([(velocity[n : n + origins] * velocity[:origins]).mean(0) for n in range(9)])
    error = each.std(axis=1, ddof=1) / np.sqrt(each.shape[1])
    assert (np.abs(each.mean(axis=1) - truth) < 4 * error).all()
    assert error.max() < 0.015 * truth[0]


@pytest.mark.parametrize(
    ("projector", "units", "style"),
    [("oblique", "lj", "lj"), ("oblique", "real", "real"), ("mori", "metal", "metal")],
)
def test_lammps_reproduces_the_correlation_and_the_mobility(tmp_path, projector, units, style):
    gle = fitted_gle(random_model(1, 1, smooth=True), projector)
    export(gle, "lammps", tmp_path, "model", units)
    # A force of this size gives the mass a unit acceleration, from SI constants.
    speed, energy = {
        "lj": (1, constants.atomic_mass),
        "real": (1e5, 4184 / constants.N_A),
        "metal": (1e2, constants.e),
    }[style]
    push = MASS * constants.atomic_mass * speed**2 / energy
    script = f"""
        units {style}
        atom_modify sort 0 0
        region box block 0 1000 0 1000 0 1000
        create_box 1 box
        create_atoms 1 random 200 1 NULL
        mass 1 {MASS}
        timestep 0.05
        include model.lmp
        fix push all addforce 0 0 {push}
        run 400
        dump out all custom 5 velocities id vx vy vz
        dump_modify out header no sort id
        run 2000
    """
    run_lammps(script, tmp_path)
    velocity = np.loadtxt(tmp_path / "velocities")[:, 1:].reshape(-1, 200, 3)
    assert_correlation(
        velocity[..., :2].reshape(-1, 400), predictions.correlation(gle, TIME).ravel()
    )
    drift = velocity[..., 2].mean(axis=0)
    assert abs(drift.mean() - MASS * predictions.mobility(gle).item()) < 4 * drift.std() / 200**0.5


IPI_INPUT = """<simulation verbosity='quiet' threading='false'>
<output prefix='out'>
<trajectory filename='v' stride='1' format='xyz'>velocities</trajectory>
</output>
<total_steps>280</total_steps>
<prng><seed>1</seed></prng>
<ffdirect name='gas'><pes>gas</pes></ffdirect>
<system>
<initialize nbeads='1'>
<file mode='xyz'>start.xyz</file>
<cell mode='abc'>[100, 100, 100]</cell>
<masses mode='manual' units='{mass_unit}'>{masses}</masses>
</initialize>
<forces><force forcefield='gas'/></forces>
<ensemble><temperature units='kelvin'>300</temperature></ensemble>
<motion mode='dynamics'><fixcom>False</fixcom>
<dynamics mode='nvt'><timestep units='{time_unit}'>0.25</timestep>{thermostat}</dynamics>
</motion>
</system>
</simulation>
"""


def run_ipi(folder):
    command = [sys.executable, Path(sys.executable).with_name("i-pi"), "input.xml"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


@pytest.mark.parametrize("units", ["lj", "metal"])
def test_ipi_loads_the_export_and_reproduces_the_correlation(tmp_path, units):
    pytest.importorskip("ipi")
    gle = fitted_gle(random_model(1, 1, smooth=True))
    (path,) = export(gle, "ipi", tmp_path, "model", units)
    mass_unit, time_unit, speed = "atomic_unit", "atomic_unit", 1.0
    if units == "metal":
        mass_unit, time_unit = "dalton", "picosecond"
        speed = constants.value("atomic unit of velocity") / 100
    (tmp_path / "start.xyz").write_text("150\n\n" + "H 0 0 0\n" * 150)
    (tmp_path / "input.xml").write_text(
        IPI_INPUT.format(
            thermostat=path.read_text(),
            masses=[MASS] * 150,
            mass_unit=mass_unit,
            time_unit=time_unit,
        )
    )
    run_ipi(tmp_path)
    rows = (line.split() for line in (tmp_path / "out.v_0.xyz").read_text().splitlines())
    velocity = np.array([row[1:] for row in rows if row[0] == "H"], float).reshape(-1, 450)
    assert_correlation(speed * velocity[40:], predictions.correlation(gle, TIME).ravel())


def test_ipi_gives_an_overdamped_gle_its_first_step(tmp_path):
    pytest.importorskip("ipi")
    gle, count = overdamped(), 400
    text = export(gle, "ipi", tmp_path, "model", "metal", interval=0.1)[0].read_text()
    mass, step = (float(re.search(rf"(\S+) {unit}", text)[1]) for unit in ("dalton", "fs"))
    (tmp_path / "start.xyz").write_text(f"{count}\n\n" + "H 0 0 0\n" * count)
    names = {"mass_unit": "dalton", "time_unit": "femtosecond", "masses": [mass] * count}
    text = IPI_INPUT.format(thermostat=text, **names).replace(">0.25<", f">{step}<")
    text = text.replace("stride='1'", "stride='25'").replace(">velocities", ">positions{angstrom}")
    (tmp_path / "input.xml").write_text(text)
    run_ipi(tmp_path)
    rows = (line.split() for line in (tmp_path / "out.v_0.xyz").read_text().splitlines())
    position = np.array([row[1:] for row in rows if row[0] == "H"], float).reshape(-1, 3 * count)
    squares = (position[-1] - position[1]) ** 2
    exact = predictions.mean_square_displacement(gle, np.array([250 * step / 1000])).item()
    assert abs(squares.mean() - exact) < 4 * squares.std() / len(squares) ** 0.5
