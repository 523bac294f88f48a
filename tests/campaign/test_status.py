"""Whatever only reads a run folder runs none of the code that it holds."""

import json
import tarfile
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hpccg
from hpccg.campaign.folder import MANIFEST, claim, mark_finished, stored_outline, stored_study
from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.campaign.status import read_status
from hpccg.campaign.store import Store
from hpccg.cli import app
from hpccg.models.lammps.files import SCRIPT, packed, unpacked
from tests.campaign.studies import MODEL_FILE, sample, small

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

# The released folders that hold code, with their release.
PROGRAMS = {"user": "14dc31a", "landscape": "8a7b043", "closure": "8a7b043", "lammps": "8a7b043"}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unpack(name):
    if name == "lammps":
        pytest.importorskip("lammps")
    with tarfile.open(Path(__file__).parents[1] / f"released/{PROGRAMS[name]}.tar.xz") as archive:
        archive.extractall(filter="data")
    return Path(name)


def edit_manifest(folder, **changes):
    path = folder / MANIFEST
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def marked(folder):
    """Make the stored code leave a file when it runs, and return that file."""
    mark, manifest = Path("mark").absolute(), json.loads((folder / MANIFEST).read_text())
    source = manifest["model_source"]
    if manifest["study"]["model"]["name"] == "lammps":
        files = unpacked(source)
        source = packed(files | {SCRIPT: f"shell touch {mark}\n".encode() + files[SCRIPT]})
    else:
        source += f"\nopen({str(mark)!r}, 'w').close()\n"
    edit_manifest(folder, model_source=source)
    return mark


def command(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.parametrize("name", PROGRAMS)
def test_nothing_that_reads_a_released_folder_runs_its_code(name, here, undrawn):
    mark = marked(folder := unpack(name))
    point = {"coupling": 1} if name == "user" else {}
    at = " --at coupling=1" * bool(point)
    assert command(f"status {name}").startswith("finished")
    command(f"report {name}")
    command(f"export {name} --format lammps --out thermostat{at}")
    command(f"simulate {name} --steps 10 --out path.nc{at}")
    hpccg.GLE.load(name, **point)
    if name == "closure":
        hpccg.Closure.load(name)
    edit_manifest(folder, finished=None)
    state, shown = read_status(folder), command(f"status {name}")
    assert shown.startswith("stopped; run") and "correlation" in shown
    assert sum(state.shards.values()) == len(Store(folder).names())
    assert not mark.exists()
    stored_study(folder)
    assert mark.exists()


@pytest.mark.parametrize("name", PROGRAMS)
def test_an_outline_plans_the_same_tasks_as_its_model(name, here):
    def tasks(file, systems):
        plans = [plan_sampling(file, one, lambda task: store.find(task.name)) for one in systems]
        series = [(one.title, one.count, one.cost) for plan in plans for one in plan.expected]
        return series, [task.name for plan in plans for task in plan.shards()]

    folder = unpack(name)
    study, store = stored_study(folder), Store(folder)
    mark_finished(folder, study)
    mark = marked(folder)
    series, names = tasks(*stored_outline(folder))
    assert (series, names) == tasks(study.file, study.systems)
    assert names and set(names) <= store.names()
    assert not mark.exists()


def test_the_status_of_a_users_model_has_its_totals(here):
    Path("pair.py").write_text(MODEL_FILE)
    model, folder = {"name": "pair.py:Pair", "coupling": [0.5, 1]}, Path("run")
    with claim(folder, load_study(small(model=model))):
        sample(small(model=model), folder)
    mark, state = marked(folder), read_status(folder)
    (none, count), (stored, _) = (row["correlation"] for row in state.segments.values())
    assert list(state.segments) == ["coupling=0.5", "coupling=1"]
    assert (none, stored, state.share) == (0, count, pytest.approx(0.5))
    assert "50% sampled" in command("status run")
    assert not mark.exists()
    edit_manifest(folder, points=[{"name": "pair.py:Pair"}])
    with pytest.raises(hpccg.InputError, match=r"study\.json is damaged"):
        read_status(folder)
