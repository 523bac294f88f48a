"""`hpccg reconstruct`, with the commands of its page run as they are printed."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import hpccg
from benchmarks.beads import Bead, tracking_table
from hpccg.cli import app
from hpccg.core.storage import write_dataset
from tests.analysis.recordings import (
    DRIVE_LINES,
    EQUILIBRIUM,
    NON_RECIPROCAL,
    WHITE,
    assert_within_errors,
    quick_reducer,  # noqa: F401
)
from tests.pages import Page
from tests.readers.lammps import run_lammps

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

PAGE = Page("data")
COMMANDS = {shlex.split(line)[-1]: line for line in PAGE.commands}
ROWS = 20_000
TIME = 0.05 * np.arange(ROWS)
#: By output folder: the projector to look at, and its exact kernel.
EXPECTED = {
    "equilibrium": ("mori", EQUILIBRIUM.kernel),
    "tracked": ("mori", EQUILIBRIUM.kernel),
    "bead": ("mori", WHITE.kernel),
    "trapped": ("mori", EQUILIBRIUM.kernel),
    "driven": ("oblique", lambda t: np.zeros((len(t), 3, 3))),
    "gaussian": ("oblique", NON_RECIPROCAL.kernel),
    "curves": ("oblique", NON_RECIPROCAL.kernel),
    "noise": ("mori", EQUILIBRIUM.kernel),
}
BEAD = Bead(friction=1.5, trap=2.0)
#: By output folder, for overdamped motion: the projector whose friction is that of `BEAD`.
BEADS = {"beads": "mori", "pushed": "oblique", "swept": "oblique"}
#: Drawing takes seconds, so only these commands write their report.
WITH_REPORT = ("curves",)
LANGEVIN = f"""
atom_modify map yes
region box block 0 50 0 50 0 50
create_box 1 box
create_atoms 1 random 20 1 NULL
mass 1 2
group tracer type 1
timestep 0.01
fix move all nve
fix bath all langevin 1 1 0.5 7
{DRIVE_LINES}
run 5000
"""


def write_csv(path, **columns):
    pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}).to_csv(
        path, index=False
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name, seed, trap in ("run1", 1, 0), ("run2", 2, 0), ("trapped", 3, 1.5):
        run = EQUILIBRIUM.record(ROWS, 0.05, seed, trap=trap)
        write_csv(
            folder / f"{name}.csv",
            t=TIME,
            x=run["position"],
            vx=run["velocity"],
            fx=2 * run["force"],
        )
    particle, frame = np.divmod(np.arange(ROWS), 1000)
    path = EQUILIBRIUM.record(ROWS, 0.05, 4)["position"]
    write_csv(folder / "tracks.csv", frame=frame, particle=particle, x=path)
    np.savetxt(
        folder / "bead.txt", np.column_stack([TIME, WHITE.record(ROWS, 0.05, 5)["velocity"]])
    )
    run = NON_RECIPROCAL.record(ROWS, 0.05, 6)
    write_csv(folder / "state.csv", t=TIME, v0=run["velocity"], v1=run["hidden"])
    for name, curve in ("vacf", NON_RECIPROCAL.correlation), ("response", NON_RECIPROCAL.response):
        np.savetxt(folder / f"{name}.dat", np.column_stack([TIME[:200], curve(TIME[:200]).ravel()]))
    return folder


@pytest.fixture(autouse=True)
def in_folder(files, monkeypatch, request):
    monkeypatch.chdir(files)
    if not request.node.name.endswith(tuple(f"[{name}]" for name in WITH_REPORT)):
        monkeypatch.setattr("hpccg.report.page.write_report", lambda _, folder: folder)


def invoke(line):
    return CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)


def test_the_page_has_no_command_that_is_not_run():
    assert set(COMMANDS) == {*EXPECTED, *BEADS}
    assert len(PAGE.commands) == len(COMMANDS)


@pytest.mark.parametrize("name", BEADS)
def test_a_command_of_the_page_gives_the_friction_and_the_trap_of_a_bead(files, name):
    centre = np.random.default_rng(0).normal(0, 3, (1, ROWS, 1))
    tracking_table(BEAD.record(1000, 0.1, tracks=20, exposure=0.1), 0.05).to_csv("beads.csv")
    tracking_table(BEAD.record(ROWS, 0.1, force=2 * centre), trap=centre).to_csv("pushed.csv")
    tracking_table(BEAD.record(ROWS, 0.1)).to_csv("bead.csv")
    hertz = np.geomspace(0.02, 2, 10)
    chi = 1 / (2 - 2j * np.pi * hertz * 1.5)
    write_csv("sweep.csv", Hz=hertz, chi_re=chi.real, chi_im=chi.imag, err=0.01 * np.abs(chi))
    done = invoke(COMMANDS[name])
    assert done.exit_code == 0, done.output
    results = xr.load_dataset(files / name / "results.nc")
    assert_within_errors(results, "friction", 1.5, 0.1, projector=BEADS[name])
    assert_within_errors(results, "trap_stiffness", 2, 0.15)


def test_the_folder_is_named_after_the_file(files):
    assert invoke("hpccg reconstruct run1.csv --mass 2 --max-lag 2").exit_code == 0
    assert (files / "run1-gle" / "results.nc").exists()


@pytest.mark.parametrize("name", EXPECTED)
def test_a_command_of_the_page_gives_the_exact_kernel(files, name):
    if name == "driven":
        run_lammps(LANGEVIN, files)
    done = invoke(COMMANDS[name])
    assert done.exit_code == 0, done.output
    results = xr.load_dataset(files / name / "results.nc")
    assert results.attrs["understood"] in done.stdout
    if name in WITH_REPORT:
        assert (files / name / "report.html").stat().st_size > 10_000
    projector, kernel = EXPECTED[name]
    if name == "curves":
        found = results["kernel"].sel(projector=projector)
        np.testing.assert_allclose(found, kernel(found["time"]), atol=1e-3)
    else:
        assert_within_errors(results, "kernel", kernel, 0.3, 3, np.median, projector=projector)
    if name == "driven":
        assert_within_errors(results, "frequency_matrix", -2 * np.eye(3), 0.5, projector=projector)
    if name == "noise":
        eta = xr.load_dataset(files / name / "fluctuating_force.nc")["recorded_fluctuating_force"]
        assert eta.shape == (1, ROWS, 1)
        assert float(eta.var()) == pytest.approx(4, rel=0.15)


def test_a_gap_is_printed_as_a_warning(files, tmp_path):
    rows = (files / "run1.csv").read_text().splitlines(keepends=True)
    (tmp_path / "gap.csv").write_text("".join(rows[:1000] + rows[1010:]))
    done = invoke(f"hpccg reconstruct {tmp_path}/gap.csv --mass 2 --max-lag 2 --out {tmp_path}")
    assert f"warning: {tmp_path}/gap.csv, line 1001: time skips" in done.stderr


def test_the_python_of_the_page(capsys):
    names = PAGE.python()
    assert "velocity = vx; force = fx" in capsys.readouterr().out
    assert names["kernel"][0].item() == pytest.approx(4, rel=0.1)


def test_a_rerun_replaces_its_own_files_and_equals_python(files):
    command = "hpccg reconstruct run1.csv --mass 2 --max-lag 2 --out again"
    assert invoke(command + " --fluctuating-force").exit_code == 0
    assert invoke(command).exit_code == 0
    assert not (files / "again" / "fluctuating_force.nc").exists()
    stored = xr.load_dataset(files / "again" / "results.nc")
    direct = hpccg.reconstruct("run1.csv", mass=2, max_lag=2)
    xr.testing.assert_equal(stored[["kernel", "kernel_error"]], direct[["kernel", "kernel_error"]])


@pytest.mark.parametrize("name", ["study.json", "results.nc", "report.html", "figures"])
def test_nothing_foreign_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = invoke(f"hpccg reconstruct run1.csv --out {tmp_path}")
    assert done.exit_code == 2
    assert "give another folder" in done.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_the_results_of_a_study_are_not_overwritten(tmp_path):
    write_dataset(xr.Dataset(attrs={"study": '{"seed": 1}'}), tmp_path / "results.nc")
    before = (tmp_path / "results.nc").read_bytes()
    done = invoke(f"hpccg reconstruct run1.csv --out {tmp_path}")
    assert done.exit_code == 2 and "was not written by hpccg reconstruct" in done.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    "arguments",
    [
        "absent.csv --out o",
        "run1.csv --velocity vz --out o",
        "--out o",
        "run1.csv --out run2.csv/o",
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(files, arguments):
    done = invoke(f"hpccg reconstruct {arguments}")
    assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
    assert not (files / "o").exists()
