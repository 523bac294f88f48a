"""What each release stored, in format 1, opens and goes on. `record.py` says how it was made."""

import hashlib
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import hpccg
from hpccg.campaign.folder import continued
from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.campaign.running import reduce_run
from hpccg.cli import app
from hpccg.core.storage import read_dataset, read_results
from tests.released.record import RELEASES, STUDIES, later_recordings

pytestmark = [
    pytest.mark.xdist_group("released"),
    pytest.mark.filterwarnings("ignore::hpccg.DataWarning"),
]

# Results that follow from the samples with no fit, so that no better method can change them.
UNFITTED = ["velocity_correlation", "drift_velocity", "position_variance", "chiral_frequency"]


# Results of a fit, or of any later estimator, which must stay within the stored errors.
ESTIMATED = [
    *UNFITTED,
    *("mobility", "diffusivity", "drift_curve", "mean_force"),
    *("kernel", "friction_kernel", "total_friction"),
]

RUNS = {name: study for release in RELEASES.values() for name, study in release.studies.items()}
EXTENSIONS = {name: more for one in RELEASES.values() for name, more in one.extensions.items()}
SIMULATIONS = {name: line for one in RELEASES.values() for name, line in one.simulations.items()}
LATER_RUNS = list(RELEASES["8a7b043"].studies)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The files of all releases, whose names differ."""
    folder = tmp_path_factory.mktemp("released")
    for name in RELEASES:
        with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
            archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def here(released, tmp_path, monkeypatch):
    shutil.copytree(released, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def need_engine(name):
    if name == "lammps":
        pytest.importorskip("lammps")


def command(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def shards(folder):
    return {path.name: path for path in Path(folder).glob("shards/*/*.nc")}


def assert_same_measurements(new, old):
    for name in (name for name in UNFITTED if name in old):
        for variable in name, f"{name}_error":
            now, before = (one[variable].sel(source="measured") for one in (new, old))
            xr.testing.assert_allclose(now, before, rtol=1e-9, atol=1e-12)


def assert_consistent(new, old):
    """Assert that no variable is lost, and that the estimates agree within their errors."""
    assert set(old.variables) <= set(new.variables)
    compared = 0
    for name in (name for name in ESTIMATED if name in old):
        # A landscape's points may be laid out anew, and the sources may have become more.
        places = {axis: old[axis] for axis in old[name].dims if axis in old.coords}
        between = {axis: places.pop(axis) for axis in {"position"} & places.keys()}
        now = new[[name, f"{name}_error"]].reindex(places)
        now = now.interp(between, kwargs={"fill_value": "extrapolate"}) if between else now
        error = np.hypot(old[f"{name}_error"], now[f"{name}_error"].fillna(0))
        # 8a7b043 lifted each fitted spectrum by 10⁻⁶ of its peak, and so missed exact values.
        is_kept = abs(now[name] - old[name]) <= 3 * error + 3e-6 * abs(old[name]).max()
        assert (is_kept | error.isnull()).all(), name
        compared += int(is_kept.sum())
    assert compared > 10


@pytest.mark.parametrize(
    ("release", "study", "count", "digest"),
    [
        ("14dc31a", "quick", 9, "ec5f2085b7696f8b"),
        ("14dc31a", "nonreciprocal", 3, "2889ea315fe3d88e"),
        ("14dc31a", "paper", 195, "5da64f392fd1ed09"),
        ("14dc31a", "paper-literal", 292, "5cef08edcb8816a5"),
        ("8a7b043", "quick", 7, "00deb6a0d7f9527f"),
        ("8a7b043", "nonlinear", 25, "7553f5a8de9000c9"),
        ("8a7b043", "nonreciprocal", 3, "2889ea315fe3d88e"),
        ("8a7b043", "overdamped", 13, "69c784eeb732e2ce"),
        ("8a7b043", "paper", 70, "4bb7c145e6cd1b44"),
        ("8a7b043", "paper-literal", 1127, "1edfc50c8635fd95"),
    ],
)
def test_shipped_studies_keep_the_names_of_their_tasks(release, study, count, digest):
    *_, loaded = load_study(study).editions()
    if release == "14dc31a":
        # `paper` has since been given more steps.
        steps = {"correlation": 2e8, "response": 6e8, "trap": 5e7, "pull": 3e8}
        released = {f"{name}.steps": value for name, value in steps.items() if study == "paper"}
        *_, loaded = load_study(study, released).editions()
        loaded = loaded.continuing({"model": {"scheme": "multirate"}})
    plans = [plan_sampling(loaded.file, system) for system in loaded.systems]
    names = sorted(task.name for one in plans for task in (*one.questions, *one.shards()))
    assert len(names) == count
    assert hashlib.sha256(" ".join(names).encode()).hexdigest()[:16] == digest


def test_every_file_opens_whole(released):
    for path in released.rglob("*.nc"):
        stored, opened = xr.load_dataset(path, decode_timedelta=False), read_dataset(path)
        for name, variable in stored.variables.items():
            assert opened.variables[name].identical(variable), (path, name)


def test_no_file_names_a_folder_of_the_machine_that_wrote_it(released):
    for path in filter(Path.is_file, released.rglob("*")):
        assert not re.search(rb"/(tmp|home|root|work)/", path.read_bytes()), path


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_with_no_new_sampling(name, here, client):
    need_engine(name)
    old = read_results(Path(name))
    before = {key: path.stat().st_mtime_ns for key, path in shards(name).items()}
    new = hpccg.run(RUNS[name], name, client)
    assert {key: path.stat().st_mtime_ns for key, path in shards(name).items()} == before
    assert set(old.variables) <= set(new.variables)
    (assert_consistent if name in LATER_RUNS else assert_same_measurements)(new, old)


@pytest.mark.parametrize("name", LATER_RUNS)
def test_a_run_is_reduced_again_from_its_folder_alone(name, here, client):
    need_engine(name)
    old = read_results(Path(name))
    for file in *RELEASES["8a7b043"].files, f"{name}/results.nc":
        Path(file).unlink()
    assert_consistent(reduce_run(Path(name), client=client), old)


def test_the_recordings_of_a_release_give_its_results_again(released):
    for name, (position, options) in later_recordings().items():
        new = hpccg.reconstruct({"position": position}, **options)
        assert_consistent(new, read_results(released / name))


@pytest.mark.parametrize("name", [*LATER_RUNS, "bead", "well"])
def test_stored_results_get_a_report(name, here, undrawn):
    stored = Path(name, "results.nc").read_bytes()
    command(f"report {name}")
    assert "data:image/png" in Path(name, "report.html").read_text()
    assert Path(name, "results.nc").read_bytes() == stored


@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_stored_model_gives_the_trajectory_of_its_release(name, here):
    old = read_dataset(Path(name))
    command(f"simulate {SIMULATIONS[name]} --out {name}")
    new = read_dataset(Path(name))
    assert set(old.variables) <= set(new.variables)
    if name in ("overdamped.nc", "bead.nc"):
        # In 8a7b043 rounding had a say in where free overdamped motion starts. That is forgotten.
        new, old = (one[["velocity"]].isel(time=slice(-20, None)) for one in (new, old))
    xr.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_a_run_extends_to_the_samples_of_its_release(name, here, client):
    need_engine(name)
    before, expected = shards(name), shards(Path("extended", name))
    hpccg.run(RUNS[name], name, client, overrides=EXTENSIONS[name])
    added = {key: path for key, path in shards(name).items() if key not in before}
    assert expected and added.keys() == expected.keys()
    for key, path in added.items():
        xr.testing.assert_allclose(
            read_dataset(path), read_dataset(expected[key]), rtol=1e-9, atol=1e-11
        )


def test_a_folder_keeps_the_default_scheme_that_it_began_with(here):
    def scheme(study, folder, overrides=None):
        return continued(Path(folder), load_study(study, overrides)).systems[0].model.scheme

    as_object = STUDIES["bath"] | {"model": hpccg.ChiralBath(omega=4)}
    cases = (STUDIES["bath"], "adaptive"), (as_object, "adaptive"), ("paper-literal", "exact")
    for study, fresh in cases:
        assert scheme(study, "bath") == "multirate"
        assert scheme(study, "new") == scheme(study, "exact") == fresh
        assert scheme(study, "bath", {"model.scheme": fresh}) == fresh
    with pytest.raises(hpccg.InputError, match='scheme was "multirate", now "adaptive"'):
        hpccg.run(STUDIES["bath"], "bath", overrides={"model.scheme": "adaptive"})


def test_the_commands_take_an_old_run(here, request):
    old = read_results(Path("bath"))
    assert command("status bath").startswith("finished")
    command("report bath")
    assert "data:image/png" in Path("bath/report.html").read_text()
    Path("bath/results.nc").unlink()
    request.getfixturevalue("undrawn")
    command("reduce bath")
    assert_same_measurements(read_results(Path("bath")), old)


def test_the_commands_take_an_old_reconstruction(here):
    command("export reconstruction --projector mori --format lammps --out thermostat")
    # The recording has K(t) = 4 exp(−2t) and <V²> = 1, so its friction is 2.
    drift = np.array(Path("thermostat/mori.A").read_text().split(), float)
    drift = drift.reshape(2 * [round(len(drift) ** 0.5)])
    assert 1 / np.linalg.inv(drift)[0, 0] == pytest.approx(2, rel=0.15)
    assert "checks" in command("report reconstruction")
