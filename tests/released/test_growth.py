"""The package can grow, and be tuned, without losing what 14dc31a stored."""

import tarfile
from dataclasses import dataclass, make_dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpccg
from hpccg.campaign import tasks
from hpccg.campaign.folder import claim, continued, stored_study
from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.campaign.series import run_cost
from hpccg.campaign.status import read_status
from hpccg.campaign.store import Store
from hpccg.core import storage
from hpccg.measure.experiments import Correlation, Experiment, Trap, Twins
from hpccg.models import catalog
from hpccg.models.user.file import load_class
from hpccg.study import study as studies
from hpccg.study import system
from hpccg.study.schema import CorrelationSection, StudyFile
from tests.campaign.studies import snapshot
from tests.released.record import STUDIES


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("14dc31a.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    caches = system._build, load_class
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def resumed(name, overrides=None):
    return continued(Path(name), load_study(STUDIES[name], overrides))


def shards(name, overrides=None):
    """Return the tasks that a study's analysis reads, as far as its folder tells."""
    study, store = resumed(name, overrides), Store(Path(name))
    plans = [
        plan_sampling(study.file, s, lambda task: store.find(task.name)) for s in study.systems
    ]
    return [task for plan in plans for task in plan.shards()]


def assert_still_the_same_study(name):
    store = Store(Path(name))
    assert read_status(Path(name)).finished
    assert {task.name for task in shards(name)} <= store.names()
    first = shards(name)[0]
    xr.testing.assert_allclose(first.compute(store), store.read(first.name), rtol=1e-9, atol=1e-11)
    with claim(Path(name), resumed(name)):
        pass
    assert read_status(Path(name)).finished


def assert_another_study(name, change):
    assert not {task.name for task in shards(name, change)} & Store(Path(name)).names()
    refusal = pytest.raises(hpccg.InputError, match=f"another study .{next(iter(change))} was")
    with refusal, claim(Path(name), resumed(name, change)):
        pass


def test_a_new_parameter_of_the_bath_counts_only_away_from_its_default(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Grown(hpccg.ChiralBath):
        roughness: float = 2.0

    monkeypatch.setitem(catalog.BUILT_IN, "chiral-bath", Grown)
    assert stored_study(Path("bath")).systems[0].model.roughness == 2
    assert_another_study("bath", {"model.roughness": 1})
    assert_still_the_same_study("bath")
    swept = {task.name for task in shards("bath", {"model.roughness": [1, 2]})}
    assert swept > {task.name for task in shards("bath")}


def test_a_new_parameter_of_every_user_model_counts_only_away_from_its_default(monkeypatch):
    monkeypatch.setattr(hpccg.UserModel, "roughness", 0.0, raising=False)
    assert stored_study(Path("user")).table()["model"]["roughness"] == 0
    assert_another_study("user", {"model.roughness": 1})
    assert_still_the_same_study("user")


def test_a_new_key_of_a_study_counts_only_away_from_its_default(monkeypatch):
    class Section(CorrelationSection):
        taper: float = 0.5

    class Grown(StudyFile):
        generator: str = "philox"
        correlation: Section

    monkeypatch.setattr(studies, "StudyFile", Grown)
    for change in {"generator": "other"}, {"correlation.taper": 1}:
        refusal = pytest.raises(hpccg.InputError, match=f"{next(iter(change))} was")
        with refusal, claim(Path("bath"), resumed("bath", change)):
            pass
    assert_still_the_same_study("bath")


def test_an_experiment_may_be_renamed_reordered_and_given_a_field():
    fields = [("smoothing", float), ("stiffness", float), ("centre", float, 0.0)]
    declared = {"kind": Trap.kind, "released": Trap.released, "_block": None}
    Well = make_dataclass("Well", fields, bases=(Experiment,), namespace=declared, frozen=True)
    assert Well(2, 9, 0.25, 3.0).identity == Trap(2, 9, 3.0).identity == ("trap", 2, 9, 3.0, 0.25)
    assert Well(2, 9, 0.25, 3.0, centre=1.0).identity != Trap(2, 9, 3.0).identity


class Five(hpccg.UserModel):
    coarse, stride = (0, 2), 3

    def drift(self, v):
        return -v

    def noise(self):
        return np.eye(5)


def test_the_nominal_costs_that_cut_trajectories_are_frozen():
    """Any change, however small, cuts some user's trajectory elsewhere and renames their tasks."""
    costs = {
        hpccg.ChiralBath(scheme="multirate"): [8.884312823740165e-07, 6.555881541366149e-05],
        hpccg.ChiralBath(scheme="exact", particles=70): [1.133e-06, 8.757e-05],
        hpccg.LinearSDE(-np.eye(4), np.eye(4), (0, 1, 2)): [1.9648e-06, 3.62208e-4],
        Five(): [1.933333333333333e-06, 2.66e-4],
    }
    for model, released in costs.items():
        now = [run_cost(model, one) for one in (Correlation(7, 30), Twins(7, 30, 0.1, 0.1))]
        assert now == pytest.approx(released, rel=1e-13, abs=0)


def test_an_estimate_of_duration_names_nothing(monkeypatch):
    monkeypatch.setattr(tasks, "FILE_SECONDS", 7.0)
    assert {task.name for task in shards("bath")} <= Store(Path("bath")).names()


def test_old_files_are_migrated_step_by_step_and_checked_as_they_were_written(monkeypatch):
    def step(word):
        def migrate(stored):
            if isinstance(stored, dict):
                return stored | {"study": stored["study"] | {"seed": 10 * stored["study"]["seed"]}}
            return stored.assign(trail=f"{stored.get('trail', xr.DataArray('')).item()}{word}")

        return migrate

    store, name = Store(Path("bath")), shards("bath")[0].name
    monkeypatch.setattr(storage, "FORMAT_VERSION", 3)
    monkeypatch.setattr(storage, "MIGRATIONS", {1: step("a"), 2: step("b")})
    assert store.read(name)["trail"] == storage.read_results(Path("bath"))["trail"] == "ab"
    assert stored_study(Path("bath")).file.seed == 300
    store.write("new", xr.Dataset({"x": 1.0}))
    assert list(store.read("new")) == ["x"]
    tampered = xr.load_dataset(store.path(name))
    tampered.assign(weight=tampered["weight"] + 1).to_netcdf(store.path(name))
    assert store.find(name) is None


def test_a_shard_of_a_newer_format_is_refused_and_kept():
    store, task = Store(Path("bath")), shards("bath")[0]
    newer = xr.load_dataset(store.path(task.name)).assign_attrs(format_version=2, checksum="other")
    newer.to_netcdf(store.path(task.name))
    before = snapshot("bath")
    with pytest.raises(hpccg.InputError, match="upgrade hpccg"):
        task.perform(store)
    assert snapshot("bath") == before
