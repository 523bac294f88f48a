import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hpccg.campaign.folder import claim
from hpccg.campaign.plan import load_study
from hpccg.campaign.store import Store
from hpccg.cli import app
from hpccg.core.storage import read_results
from hpccg.study.schema import StudyFile
from hpccg.study.shipped import shipped_clusters, shipped_studies
from tests.campaign.studies import sample, small, snapshot, write_study
from tests.pages import Page


@pytest.fixture
def hpccg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, [str(word) for word in words])


@pytest.mark.parametrize(("name", "original"), (shipped_studies() | shipped_clusters()).items())
def test_init_copies_and_never_overwrites(name, original, hpccg):
    copy = Path(f"{name}.toml")
    assert hpccg("init", name).exit_code == 0
    assert copy.read_bytes() == original.read_bytes()
    copy.write_text("mine")
    assert hpccg("init", name).exit_code == 2
    assert copy.read_text() == "mine"


@pytest.mark.parametrize(
    "words",
    [
        ("run", "quick", "--set", "model.omgea=5"),
        ("run", "quick", "--workers", "0"),
        ("run", "absent.toml"),
        ("plan", "quick", "--set", "correlation.steps=10"),
        ("init", "papr"),
        ("status", "."),
        ("reduce", "absent"),
    ],
)
def test_bad_input_is_one_line_and_status_2(words, hpccg, tmp_path):
    outcome = hpccg(*words)
    assert outcome.exit_code == 2
    assert re.fullmatch(r"hpccg: [^\n]+; [^\n]+\n", outcome.output)
    assert not list(tmp_path.iterdir())


def test_plan_foretells_tasks_and_disk_and_shows_the_job_script(hpccg, tmp_path):
    table = small(correlation__steps=1.4e6, pull={"force": 1, "steps": 1e5, "replicas": 1})
    outcome = hpccg("plan", write_study(tmp_path / "study.toml", table), "--cluster", "slurm")
    assert "#SBATCH --time=" in outcome.output and len(snapshot(tmp_path)) == 1
    _, ran, _ = sample(table, "run")
    assert int(re.search(r"total +(\d+)", outcome.output)[1]) == len(ran) + 1  # The analysis.
    size, unit, files = re.search(r"about ([\d.]+) (.)B in (\d+) shards", outcome.output).groups()
    assert int(files) == len(Store(Path("run")).names())
    used = sum(path.stat().st_size for path in snapshot("run"))
    assert 0.5 < float(size) * {"k": 1e3, "M": 1e6}[unit] / used < 2


def test_status_reduce_and_run_on_an_unfinished_run(hpccg, tmp_path, monkeypatch):
    monkeypatch.setattr("hpccg.report.page.write_report", lambda results, folder: folder)
    table, folder = small(pull={"force": 1, "steps": 1e5}), tmp_path / "[bold]run"
    study = write_study(tmp_path / "study.toml", table)
    with claim(folder, load_study(study)):
        assert hpccg("reduce", folder).exit_code == 2
        sample(small(), folder)
        assert "another driver" in hpccg("run", study, "--out", folder).output
    assert re.search(r"stopped, 50% sampled.*\n.*\n +5/5 +0/5", hpccg("status", folder).output)
    outcome = hpccg("reduce", folder, "--set", "analysis.max_order=2")
    assert outcome.exit_code == 0
    assert "only 50% of its steps" in " ".join(outcome.output.split())
    assert read_results(folder)["kernel"].notnull().all()


def test_every_key_is_in_the_manual():
    manual = Page("study").text
    schema = StudyFile.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert {key for key in keys if not re.search(rf"`\[?{key}\]?`", manual)} == set()


def test_init_copies_all_files_of_an_example_or_none(hpccg, tmp_path):
    Path("liquid.toml").write_text("mine")
    assert hpccg("init", "liquid").exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "active_tether.py and active_tether.toml" in hpccg("init", "active_tether").output
