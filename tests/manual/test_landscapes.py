"""The tutorial on a reaction coordinate, against the exact answers for its torsion."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from benchmarks.landscapes import misses
from benchmarks.wells import Well
from tests.pages import Page

PAGE = Page("landscapes")
TORSION = Well(
    barrier=6, tilt=-1.5, periodic=True, mass=0.04, kT=2.494, frictions=(0.6,), times=(0.12,)
)


def test_a_colvar_file_gives_a_rate():
    texts = [" ".join(PAGE.run(line).split()) for line in PAGE.commands]
    assert "The sampling sufficed" in texts[2] and "warning" not in texts[2]
    assert Path("phi/figures/passages.png").exists() and Path("phi-lammps/mori.table").exists()
    results = xr.load_dataset("phi/results.nc")
    found = misses(TORSION, results)
    for name, bound in ("potential", 0.3), ("kernel", 0.06 * 125):
        miss, error = np.abs(found[name])
        assert (miss < 4 * error).all() and miss.max() < bound
    assert results.effective_mass.item() == pytest.approx(TORSION.mass, rel=0.04)
    assert abs(results.passage_start) < 1.2
    measured, own = results.passage_time.values
    assert own == pytest.approx(measured, rel=0.2)
    names = PAGE.python()
    x = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    weight = np.exp(-(TORSION.potential(x) - 2 * np.cos(x)) / TORSION.kT)
    mean = np.cos(names["tilted"].position.values).mean()
    assert mean == pytest.approx(np.average(np.cos(x), weights=weight), abs=0.12)
