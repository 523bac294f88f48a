import json
import os
import socket
import time

import pytest

from hpccg import InputError
from hpccg.campaign import lock
from hpccg.campaign.folder import MANIFEST, claim, continued, mark_finished, stored_study
from hpccg.campaign.plan import load_study
from tests.campaign.studies import MODEL_FILE, small, snapshot

SWEEP = {"model.omega": [2, 5]}


def occupy(folder, study, finished=True):
    with claim(folder, study):
        (folder / "shards" / "0").mkdir(parents=True, exist_ok=True)
        (folder / "shards" / "0" / "correlation-0.nc").touch()
        if finished:
            mark_finished(folder, study)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"model.omega": [2, 5, 10], "model.mass": [1, 2]},
        {"correlation.steps": 1e9, "pull.target_error": 0.01},
        {"trap.stiffness": [0, 1, 2, 5]},
        {"analysis.fit": "blend", "model.box": 20},
    ],
)
def test_an_extension_is_accepted(change, tmp_path):
    occupy(tmp_path, load_study("quick", SWEEP))
    with claim(tmp_path, study := load_study("quick", SWEEP | change)):
        assert stored_study(tmp_path).file == study.file


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 2}, "seed was 1, now 2"),
        ({"model.omega": 5}, "model.omega was [2.0, 5.0], now 5.0"),
        ({"model.box": 21}, "model.box was 20.0, now 21.0"),
        ({"model.scheme": "exact"}, "model.scheme"),
        ({"correlation.max_lag": 20}, "correlation.max_lag"),
        ({"pull.force": 1}, "pull.force"),
        ({"trap.stiffness": [0, 1]}, "trap.stiffness"),
        ({"trap": None}, "it has [trap]"),
    ],
)
def test_another_study_is_refused_and_nothing_touched(change, cause, tmp_path):
    occupy(tmp_path, load_study("quick", SWEEP))
    before = snapshot(tmp_path)
    with pytest.raises(InputError) as refusal, claim(tmp_path, load_study("quick", SWEEP | change)):
        pass
    assert f"holds another study ({cause}" in str(refusal.value)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("scheme", ["adaptive", "multirate"])
@pytest.mark.parametrize("given", [{}, SWEEP | {"response.steps": 1e9, "pull.force": 2}])
def test_a_folder_goes_on_with_the_edition_that_it_began_with(given, scheme, finished, tmp_path):
    _, former = load_study("quick", given | {"model.scheme": scheme}).editions()
    occupy(tmp_path, former, finished)
    resumed = continued(tmp_path, load_study("quick", given))
    with claim(tmp_path, resumed):
        assert (resumed.file, resumed.systems) == (former.file, former.systems)
    assert resumed.is_former
    other = continued(tmp_path, load_study("quick", given | {"seed": 2}))
    with pytest.raises(InputError, match="seed was 1, now 2"), claim(tmp_path, other):
        pass


def test_any_other_folder_gets_the_present_edition(tmp_path):
    present, former = load_study("quick").editions()
    assert continued(tmp_path, present).file == present.file != former.file
    occupy(tmp_path, present)
    resumed = continued(tmp_path, present)
    assert resumed.file == present.file and not resumed.is_former


def test_another_model_is_refused(tmp_path):
    occupy(tmp_path, load_study("quick"))
    with pytest.raises(InputError, match="name was"), claim(tmp_path, load_study("nonreciprocal")):
        pass


def test_a_point_that_could_not_be_run_may_be_dropped_again(tmp_path):
    occupy(tmp_path, load_study("quick"))
    occupy(tmp_path, load_study("quick", SWEEP), finished=False)
    with claim(tmp_path, load_study("quick")):
        assert len(stored_study(tmp_path).systems) == 1


def test_a_study_that_sampled_nothing_may_be_replaced(tmp_path):
    for seed in 1, 2:
        with claim(tmp_path, load_study("quick", {"seed": seed})):
            assert stored_study(tmp_path).file.seed == seed


def test_a_changed_model_file_is_refused_and_a_moved_one_is_not(tmp_path):
    def study(file, text):
        (tmp_path / file).write_text(text)
        return load_study(small(model={"name": f"{tmp_path / file}:Pair"}))

    occupy(tmp_path / "run", study("pair.py", MODEL_FILE))
    occupy(tmp_path / "run", study("moved.py", MODEL_FILE))
    with pytest.raises(InputError, match="the model file has changed"):
        occupy(tmp_path / "run", study("moved.py", MODEL_FILE.replace("-2", "-3")))
    assert stored_study(tmp_path / "run").source == MODEL_FILE


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("thesis.tex", "", "holds thesis.tex"),
        (MANIFEST, "[1, 2]", "damaged"),
        (MANIFEST, '{"format_version": 99}', "upgrade hpccg"),
    ],
)
def test_a_folder_with_foreign_files_is_refused(file, content, cause, tmp_path):
    (tmp_path / file).write_text(content)
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=cause):
        occupy(tmp_path, load_study("quick"))
    assert snapshot(tmp_path) == before


@pytest.fixture
def quick_pulse(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.2)


@pytest.mark.parametrize("file_locks", [True, False])
def test_a_second_driver_is_refused(file_locks, tmp_path, monkeypatch, quick_pulse):
    if not file_locks:  # As on a file system whose locks do not reach other hosts.
        monkeypatch.setattr(lock, "lock_descriptor", lambda *_, **__: True)
    with lock.hold_lock(tmp_path):
        with pytest.raises(InputError, match=f"process {os.getpid()} on"), lock.hold_lock(tmp_path):
            pass
        assert lock.living_holder(tmp_path).pid == os.getpid()
    assert lock.living_holder(tmp_path) is None


@pytest.mark.parametrize("host", [socket.gethostname(), "another-node", None])
def test_a_stale_lock_is_no_obstacle(host, tmp_path, quick_pulse):
    record = json.dumps({"host": host, "pid": 1, "beat": time.time()}) if host else "\0garbage"
    (tmp_path / lock.LOCK_FILE).write_text(record)
    with lock.hold_lock(tmp_path):
        assert lock.living_holder(tmp_path).pid == os.getpid()
