"""What 14dc31a stored, in format 1, opens and goes on. `record.py` says how it was written."""

import hashlib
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
from hpccg.cli import app
from hpccg.core.storage import read_dataset, read_results
from tests.released.record import EXTENSIONS, STUDIES

pytestmark = [
    pytest.mark.xdist_group("released"),
    pytest.mark.filterwarnings("ignore::hpccg.DataWarning"),
]

# Results that follow from the samples with no fit, so that no better method can change them.
UNFITTED = ["velocity_correlation", "drift_velocity", "position_variance", "chiral_frequency"]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).with_name("14dc31a.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def here(released, tmp_path, monkeypatch):
    shutil.copytree(released, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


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


@pytest.mark.parametrize(
    ("study", "count", "digest"),
    [
        ("quick", 9, "ec5f2085b7696f8b"),
        ("nonreciprocal", 3, "2889ea315fe3d88e"),
        ("paper", 195, "5da64f392fd1ed09"),
        ("paper-literal", 292, "5cef08edcb8816a5"),
    ],
)
def test_shipped_studies_keep_the_names_of_their_tasks(study, count, digest):
    # `paper` has since been given more steps.
    steps = {"correlation": 2e8, "response": 6e8, "trap": 5e7, "pull": 3e8}
    released = {f"{name}.steps": value for name, value in steps.items() if study == "paper"}
    loaded = load_study(study, released).continuing({"model": {"scheme": "multirate"}})
    plans = [plan_sampling(loaded.file, system) for system in loaded.systems]
    names = sorted(task.name for one in plans for task in (*one.questions, *one.shards()))
    assert len(names) == count
    assert hashlib.sha256(" ".join(names).encode()).hexdigest()[:16] == digest


def test_every_file_opens_whole(released):
    for path in released.rglob("*.nc"):
        stored, opened = xr.load_dataset(path, decode_timedelta=False), read_dataset(path)
        for name, variable in stored.variables.items():
            assert opened.variables[name].identical(variable), (path, name)


@pytest.mark.parametrize("name", STUDIES)
def test_a_run_resumes_with_no_new_sampling(name, here, client):
    old = read_results(Path(name))
    before = {key: path.stat().st_mtime_ns for key, path in shards(name).items()}
    new = hpccg.run(STUDIES[name], name, client)
    assert {key: path.stat().st_mtime_ns for key, path in shards(name).items()} == before
    assert_same_measurements(new, old)
    assert set(old.variables) <= set(new.variables)


@pytest.mark.parametrize("name", STUDIES)
def test_a_run_extends_to_the_samples_of_its_release(name, here, client):
    before, expected = shards(name), shards(Path("extended", name))
    hpccg.run(STUDIES[name], name, client, overrides=EXTENSIONS[name])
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
    old = read_dataset(Path("trajectory.nc"))
    command("simulate reconstruction --projector mori --steps 50 --trap 1 --out trajectory.nc")
    xr.testing.assert_allclose(read_dataset(Path("trajectory.nc")), old, rtol=1e-6, atol=1e-6)
    command("export reconstruction --projector mori --format lammps --out thermostat")
    # The recording has K(t) = 4 exp(−2t) and <V²> = 1, so its friction is 2.
    drift = np.array(Path("thermostat/mori.A").read_text().split(), float)
    drift = drift.reshape(2 * [round(len(drift) ** 0.5)])
    assert 1 / np.linalg.inv(drift)[0, 0] == pytest.approx(2, rel=0.15)
    assert "checks" in command("report reconstruction")
