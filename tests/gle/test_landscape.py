"""A landscape's force, in the compiled table and in the real LAMMPS."""

import numpy as np
import pytest

from hpccg.core.splines import Axis
from hpccg.core.units import UNITS
from hpccg.gle.landscape import Landscape
from hpccg.gle.landscape_export import lammps_force
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import Forcing
from tests.readers.lammps import run_lammps

LINE, CIRCLE = Axis(-1.0, 2.0, 24, False), Axis(-2.0, 2.0, 24, True)


def landscape(grid):
    places = np.meshgrid(
        *(2 * np.pi * np.arange(a.size) / a.intervals for a in grid), indexing="ij"
    )
    force = np.stack([np.sin(sum(places) + alpha) for alpha in range(len(grid))], axis=-1)
    return Landscape(
        grid, force, np.full(len(grid), 0.3), np.zeros((2, len(grid))), np.eye(len(grid))
    )


def points_and_forces(one):
    points = np.random.default_rng(0).uniform(-1.9, 2.6, (12, len(one.grid)))
    return points, np.array([one.at(*point[:, None]).ravel() for point in points])


def test_the_table_adds_every_other_force_at_the_true_position():
    one = landscape((LINE, CIRCLE))
    added = Forcing(0.5, (1.0, -2.0), ForceFunction(lambda x, t: x * x * t, 2))
    points, own = points_and_forces(one)
    found = one.forcing(added).function(points - one.origin, np.full(len(points), 3.0))
    np.testing.assert_allclose(
        found, own + added.vector(2) - 0.5 * points + 3 * points**2, atol=1e-12
    )


@pytest.mark.parametrize("grid", [(LINE,), (CIRCLE,), (LINE, CIRCLE)])
def test_lammps_applies_the_exported_force(grid, tmp_path):
    one = landscape(grid)
    points, own = points_and_forces(one)
    for name, text in lammps_force(one, 1.0, UNITS["lj"], "a").items():
        (tmp_path / name).write_text(text)
    atoms = "".join(f"create_atoms 1 single {x[0]} {x[-1]} 0\n" for x in points)
    run_lammps(
        f"boundary f f p\nregion box block -3 4 -3 4 -1 1\ncreate_box 1 box\n{atoms}mass 1 1\n"
        "atom_modify sort 0 0\ninclude a.lmp\nrun 0\nwrite_dump all custom f.dump fx fy\n",
        tmp_path,
    )
    found = np.loadtxt(tmp_path / "f.dump", skiprows=9)[:, : len(grid)]
    np.testing.assert_allclose(found, own, atol=2e-3)
