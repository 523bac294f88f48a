"""From samples through the export command, with the commands of docs/export.md."""

import re

import numpy as np
import pytest
from scipy import constants
from scipy.linalg import expm
from typer.testing import CliRunner

from hpccg import LinearSDE, reconstruct
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.cli import app
from hpccg.core.storage import write_dataset
from hpccg.measure.experiments import Correlation, Twins
from hpccg.measure.measurements import Measurements
from tests.memory.exact import nonreciprocal
from tests.pages import Page
from tests.readers.lammps import run_lammps

PAGE = Page("export")
MASS_LINE, FIX_LINE = r"mass \* (\S+)", r"all gle \d+ (\S+)"


def analysed(folder, turning):
    """Two copies of the non-reciprocal model, with no symmetry declared, and a turning force."""
    drift = np.kron(nonreciprocal().drift, np.eye(2))
    drift[:2, :2] += turning * np.array([[0, -1], [1, 0]])
    model = LinearSDE(drift, np.kron(nonreciprocal().noise, np.eye(2)), [0, 1], dt=0.1)
    state = model.start(np.random.SeedSequence(1))
    blocks = {
        "correlation": Correlation(1, 150).run(model, state, 1_000_000, 32),
        "twins": Twins(1, 150, kick=0.1).run(model, state, 15_000, 32),
    }
    settings = Settings(resamples=8, simulation_length=0)
    (folder / "results").mkdir()
    results = reduce(Measurements(**blocks, linear=True), settings, 1)
    write_dataset(results, folder / "results" / "results.nc")
    return folder


@pytest.fixture(scope="module")
def isotropic(tmp_path_factory):
    return analysed(tmp_path_factory.mktemp("isotropic"), 0.0)


def test_the_commands_of_the_manual(isotropic, monkeypatch):
    monkeypatch.chdir(isotropic)
    printed = [PAGE.run(line) for line in PAGE.commands]
    folder = isotropic / "thermostat"
    assert (folder / "oblique.lmp").read_text() in printed[0]
    assert "hertz*rad" in (folder / "mori.xml").read_text()

    drift, covariance = (np.fromfile(folder / f"oblique.{name}", sep=" ") for name in "AC")
    size = round(len(drift) ** 0.5)
    kelvin = constants.atomic_mass * 1e4 / constants.k
    assert covariance[0] / kelvin == pytest.approx(1 / 6, rel=0.03)
    response = expm(-drift.reshape(size, size))[0, 0]
    assert response == pytest.approx(expm(nonreciprocal().drift)[0, 0], abs=1e-3)
    run_lammps(PAGE.blocks("lammps")[0], folder)


def test_a_chiral_gle_is_refused_unless_its_average_is_asked_for(tmp_path):
    folder = analysed(tmp_path, 1.0)
    command = ["export", str(folder / "results"), "--format", "ipi", "--out", str(folder / "out")]
    refused = CliRunner().invoke(app, command)
    assert refused.exit_code == 2
    assert "the GLE is chiral" in refused.stderr
    assert not (folder / "out").exists()
    averaged = CliRunner().invoke(app, [*command, "--average"])
    assert averaged.exit_code == 0
    assert "from the exported average" in averaged.stderr
    assert (folder / "out" / "oblique.xml").exists()


def test_tracks_of_a_bead_are_exported_with_a_mass_that_is_stated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = np.random.default_rng(1).normal(size=(20, 500, 2)) * (2 * 0.2e-12 * 0.1) ** 0.5
    results = reconstruct({"position": steps.cumsum(axis=1)}, dt=0.1, kT=4.1e-21, units="si")
    write_dataset(results, tmp_path / "bead" / "results.nc")
    for program, step in ("ipi", "time step of 4e+11 fs"), ("lammps", "timestep 0.0004\n"):
        done = CliRunner().invoke(app, f"export bead --format {program} --out out".split())
        assert done.exit_code == 0, done.output
        assert "The GLE is overdamped" in done.stdout and step in done.stdout
    mass, kelvin = (float(re.search(line, done.stdout)[1]) for line in (MASS_LINE, FIX_LINE))
    assert mass == pytest.approx(0.002 * 4.1e-21 / 0.2e-12, rel=0.05, abs=0)
    assert kelvin == pytest.approx(4.1e-21 / constants.k, rel=1e-3)
