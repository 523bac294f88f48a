"""Whole runs on a user's own client, whose worker lives in this process and can be disturbed."""

import errno
import json
import os
import shutil
import time
import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import KilledWorker
from distributed.worker_state_machine import RemoveReplicasEvent

import hpccg
from hpccg import DataWarning, InputError, RunError
from hpccg.campaign import driver, remote
from hpccg.campaign.running import reduce_run
from hpccg.campaign.side_runs import Excerpt
from hpccg.campaign.status import read_status
from hpccg.campaign.store import Store
from hpccg.workers.local import ClientPool
from tests.campaign.studies import assert_same, small, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

STUDY = small(response={"steps": 100_000}, correlation__replicas=1)


@pytest.fixture(scope="module")
def reference(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return folder, hpccg.run(STUDY, folder, client)


@pytest.fixture
def finished(reference, tmp_path):
    return shutil.copytree(reference[0], tmp_path / "copy")


def shards(folder, kind):
    return sorted(folder.glob(f"shards/*/{kind}-*.nc"))


def test_the_results_are_right_and_say_how_they_were_made(reference, client):
    folder, results = reference
    xr.testing.assert_identical(xr.load_dataset(folder / "results.nc"), results)
    oblique = results.sel(projector="oblique", time=slice(0, 3)).squeeze()
    assert np.abs(oblique["kernel"] + np.exp(-oblique["time"])).max() < 0.05
    assert json.loads(results.attrs["study"])["model"]["mass"] == 1
    assert 0 < results.attrs["kernel_seconds"] < results.attrs["sampling_seconds"]
    assert "inside the model" in (folder / "run.log").read_text()
    assert read_status(folder).finished
    assert client.submit(abs, -1).result() == 1


def test_only_damaged_shards_are_computed_again(reference, finished, client):
    damaged = [shards(finished, kind)[0] for kind in ("correlation", "pilot", "excerpt", "drive")]
    for path in damaged[:3]:
        path.write_bytes(path.read_bytes()[:3000])
    before = snapshot(finished / "shards")
    damaged[3].unlink()
    assert not read_status(finished).finished
    assert_same(hpccg.run(STUDY, finished, client), reference[1])
    after = snapshot(finished / "shards")
    assert {path for path in after if after[path] != before[path]} == set(damaged)


def test_a_new_point_leaves_the_old_one_as_it_was(reference, finished, client):
    before = snapshot(finished / "shards")
    results = hpccg.run(STUDY, finished, client, overrides={"model.mass": [0.5, 1]})
    assert before.items() < snapshot(finished / "shards").items()
    xr.testing.assert_equal(results["kernel"].sel(mass=1, drop=True), reference[1]["kernel"])
    mobility = results["mobility"].sel(source="oblique").squeeze()
    assert mobility.values == pytest.approx([2, 1], rel=0.1)


def test_a_full_disk_is_named_and_a_rerun_completes(reference, client, tmp_path, monkeypatch):
    def fsync(file):
        if len(Store(tmp_path).names()) >= 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(RunError, match="the disk is full"):
            hpccg.run(STUDY, tmp_path, client)
    (tmp_path / "run.log").unlink()
    status = read_status(tmp_path)
    assert 0 < status.share < 1 and "the disk is full" in status.news[0]
    assert_same(hpccg.run(STUDY, tmp_path, client), reference[1])
    assert read_status(tmp_path).news == []


def test_reduce_repeats_the_analysis_and_flags_an_unfinished_run(reference, finished, client):
    assert_same(reduce_run(finished, client=client), reference[1])
    for path in shards(finished, "drive") + shards(finished, "twins"):
        path.unlink()
    before = snapshot(finished / "shards")
    results = reduce_run(finished, {"analysis.max_order": 2}, client)
    check = results.sel(diagnostic="share of steps sampled")
    assert list(results["projector"]) == ["mori"] and not check["diagnostic_passed"]
    assert check["diagnostic_value"] == pytest.approx(0.5, abs=0.01)
    assert json.loads(results.attrs["study"])["analysis"]["max_order"] == 2
    assert snapshot(finished / "shards") == before
    with pytest.raises(InputError, match="use hpccg run"):
        reduce_run(finished, {"correlation.steps": 1e6}, client)


def test_a_short_run_warns(client, tmp_path):
    with pytest.warns(DataWarning, match="raise correlation.steps"):
        hpccg.run(small(correlation__steps=700), tmp_path, client)


def test_futures_are_few_and_have_readable_names(client, tmp_path, monkeypatch):
    submit, keys, held = client.map, [], []

    def counted(*args, key, **options):
        keys.extend(key)
        futures = submit(*args, key=key, **options)
        held.append(sum(name in keys for name in list(client.futures)))
        return futures

    monkeypatch.setattr(client, "map", counted)
    monkeypatch.setattr(driver, "_BACKLOG_SECONDS", 0.03)
    monkeypatch.setattr(ClientPool, "tend", lambda pool, remaining: setattr(pool, "capacity", 2))
    hpccg.run(small(model__mass=[2], correlation__replicas=16), tmp_path, client)
    assert keys[0].startswith("correlation mass=2-replica 1 segment 1-")
    assert len(keys) == 18 and max(held) < 8


@pytest.mark.parametrize("losses", [driver.MOST_LOSSES - 1, driver.MOST_LOSSES])
def test_lost_workers_are_told_from_a_task_that_kills_them(
    losses, reference, finished, client, monkeypatch
):
    shards(finished, "excerpt")[0].unlink()
    compute, left = Excerpt.compute, iter(range(losses))

    def unlucky(task, store):
        if next(left, None) is not None:
            raise KilledWorker("excerpt", client.cluster.scheduler.workers.values()[0].clean(), 3)
        return compute(task, store)

    monkeypatch.setattr(Excerpt, "compute", unlucky)
    if losses < driver.MOST_LOSSES:
        assert_same(hpccg.run(STUDY, finished, client), reference[1])
    else:
        with pytest.raises(RunError, match="excerpt: every worker that took this task died"):
            hpccg.run(STUDY, finished, client)


def test_a_task_that_is_lost_again_after_it_finished_is_sent_again(
    reference, finished, client, monkeypatch
):
    """Its worker dies before the receipt is fetched, and so does the worker that repeats it."""
    shards(finished, "excerpt")[0].unlink()
    scheduler, perform, calls = client.cluster.scheduler, Excerpt.perform, []
    gather, tend, deadline = scheduler.handlers["gather"], ClientPool.tend, time.monotonic() + 120

    async def too_late(keys, **options):
        for worker in client.cluster.workers.values():
            if len(calls) == 1 and (lost := [key for key in keys if key.startswith("excerpt")]):
                worker.handle_stimulus(RemoveReplicasEvent(keys=lost, stimulus_id="lost"))
                return {"status": "error", "keys": lost}
        return await gather(keys, **options)

    def unlucky(task, store):
        calls.append(task)
        if len(calls) == 2:
            raise KilledWorker("excerpt", scheduler.workers.values()[0].clean(), 0)
        return perform(task, store)

    def impatient(pool, remaining):
        assert time.monotonic() < deadline, "the driver waits for a task that has failed"
        tend(pool, remaining)

    monkeypatch.setitem(scheduler.handlers, "gather", too_late)
    monkeypatch.setattr(Excerpt, "perform", unlucky)
    monkeypatch.setattr(ClientPool, "tend", impatient)
    assert_same(hpccg.run(STUDY, finished, client), reference[1])
    assert len(calls) == 3 and "excerpt was lost" in (finished / "run.log").read_text()


def test_a_crash_ends_the_run_with_its_traceback_in_the_log(client, tmp_path, monkeypatch):
    monkeypatch.setattr(Excerpt, "compute", lambda task, store: 1 / 0)
    with pytest.raises(RunError, match="excerpt crashed with ZeroDivisionError"):
        hpccg.run(small(), tmp_path, client)
    assert "1 / 0" in (tmp_path / "run.log").read_text()


def test_a_worker_with_another_version_ends_the_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "__version__", "0.0.1")
    with pytest.raises(RunError, match=f"has hpccg 0.0.1 and the driver {hpccg.__version__}"):
        hpccg.run(small(), tmp_path, client)
    assert not Store(tmp_path).names()


def test_a_worker_without_the_folder_says_so(tmp_path):
    assert "cannot see" in str(remote.perform(hpccg.__version__, str(tmp_path / "absent"), b""))


def test_a_store_that_keeps_nothing_ends_the_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "write", lambda store, name, shard: None)
    with pytest.raises(RunError, match="cannot be read back"):
        hpccg.run(small(correlation__steps=700), tmp_path, client)


def test_a_diverging_run_says_where(client, tmp_path):
    (file := tmp_path / "runaway.py").write_text(
        "import hpccg\n"
        "class Runaway(hpccg.UserModel):\n"
        "    growth = 0.0\n"
        "    def drift(self, v): return (self.growth * v[0] ** 3 - v[0],)\n"
        "    def noise(self): return [[1]]\n"
    )
    study = small(model={"name": f"{file}:Runaway", "growth": [1]})
    with pytest.raises(RunError, match=r"growth=1.*diverged by step"):
        hpccg.run(study, tmp_path / "run", client)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "positive"),
        ({"workers": 2, "cluster": "slurm"}, "give only one"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"cluster": "slrum"}, 'did you mean "slurm"'),
    ],
)
def test_a_bad_place_to_run_is_refused_before_the_folder_is_made(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        hpccg.run(small(), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
