"""Small LAMMPS scripts, and ways to make models and studies of them."""

import numpy as np
import pytest
from scipy.linalg import expm

from hpccg.study.study import read_study

pytest.importorskip("lammps")

# Each tracer hangs by a spring of no length on a bead, and only the beads have a thermostat.
TRACER_MASS, BEAD_MASS, SPRING, DAMPING, TEMPERATURE = 2.0, 0.5, 6.0, 0.25, 1.3
BEADS = """\
units lj
atom_style bond
bond_style hybrid harmonic
read_data beads.data
comm_modify cutoff 6
group tracer type 1
group bead type 2
timestep 0.01
velocity all create 1.3 ${seed}
fix move all nve
fix heat bead langevin 1.3 1.3 0.25 ${seed}
run 300
"""

# Atoms that feel nothing but their thermostat, in a box that they soon leave.
GAS = """\
variable temperature index 1.5
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 random 40 77 NULL
mass 1 2.0
group tracer type 1
timestep 0.01
fix move all nve
fix heat all langevin ${temperature} ${temperature} 0.5 ${seed}
run 200
"""

LIQUID = """\
lattice fcc 0.7
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 1.0
group tracer type 1
pair_style lj/cut 1.122
pair_modify shift yes
pair_coeff * * 1 1
neigh_modify every 1 delay 0
atom_modify sort 7 0.9
timestep 0.004
velocity all create 2.0 ${seed}
fix move all nvt temp 1.4 1.4 0.4
run 400
"""


def beads_data(count):
    """Return a data file of `count` tracers with their beads, and the springs between them."""
    places = np.random.default_rng(5).uniform(0, 40, (count, 3))
    atoms = [
        f"{2 * n + kind} {n + 1} {kind} {x} {y} {z}"
        for n, (x, y, z) in enumerate(places)
        for kind in (1, 2)
    ]
    parts = [
        "Beads",
        f"{2 * count} atoms\n{count} bonds\n2 atom types\n1 bond types",
        "\n".join(f"0 40 {axis}lo {axis}hi" for axis in "xyz"),
        f"Masses\n\n1 {TRACER_MASS}\n2 {BEAD_MASS}",
        f"Bond Coeffs # hybrid\n\n1 harmonic {SPRING / 2} 0",
        "Atoms\n\n" + "\n".join(atoms),
        "Bonds\n\n" + "\n".join(f"{n + 1} 1 {2 * n + 1} {2 * n + 2}" for n in range(count)),
    ]
    return "\n\n".join(parts) + "\n"


def exact_beads(time, step=0.01):
    """Return the response and the kernel of a tracer on its bead.

    LAMMPS takes the friction at the half step before, and so lightens the bead.
    """
    friction = BEAD_MASS / DAMPING
    mass = BEAD_MASS - friction * step / 2
    drift = np.array(
        [[0, -SPRING / TRACER_MASS, 0], [1, 0, -1], [0, SPRING / mass, -friction / mass]]
    )
    response = [expm(drift * t)[0, 0] for t in time]
    kernel = [SPRING / TRACER_MASS * expm(drift[1:, 1:] * t)[0, 0] for t in time]
    return np.array(response), np.array(kernel)


def study_of(folder, script, files=(), **sections):
    """Write a script with its files, and return a study of it."""
    for name, content in {"system.in": script, **dict(files)}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    model = {"name": "lammps", "input": str(folder / "system.in"), **sections.pop("model", {})}
    return {"model": model, "correlation": {"steps": 10**6, "max_lag": 1}} | sections


def model_of(folder, script, files=(), **model):
    """Return the model of a script, to be closed by `with`."""
    correlation = {"steps": 1e9, "max_lag": 1}
    study = study_of(folder, script, files, model=model, correlation=correlation)
    return read_study(study).systems[0].opened()
