"""The commands of docs/landscapes.md, on a torsion in ps and kJ/mol."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from benchmarks.landscapes import misses
from benchmarks.wells import Well
from hpccg.cli import app

PAGE = (Path(__file__).parents[2] / "docs" / "landscapes.md").read_text(encoding="utf-8")
TORSION = Well(
    barrier=6, tilt=-1.5, periodic=True, mass=0.04, kT=2.494, frictions=(0.6,), times=(0.12,)
)
STEP, FRAMES = 0.01, 200_000


def write_colvar(frames=FRAMES):
    rows = np.column_stack([STEP * np.arange(frames), TORSION.record(frames, STEP, seed=8)[0]])
    header = "FIELDS time phi\nSET min_phi -pi\nSET max_phi pi"
    np.savetxt("COLVAR", rows, fmt="%.6f", header=header, comments="#! ")


def test_a_colvar_file_gives_a_rate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_colvar()
    texts = []
    for command in re.findall(r"```sh\nhpccg (.*)\n```", PAGE):
        done = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        texts.append(" ".join(done.output.split()))
    assert "The sampling sufficed" in texts[0] and "warning" not in texts[0]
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
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    x = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    weight = np.exp(-(TORSION.potential(x) - 2 * np.cos(x)) / TORSION.kT)
    mean = np.cos(names["tilted"].position.values).mean()
    assert mean == pytest.approx(np.average(np.cos(x), weights=weight), abs=0.12)
