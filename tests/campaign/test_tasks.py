from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from hpccg.campaign import tasks
from hpccg.campaign.precision import sampling_error
from hpccg.campaign.store import MissingShards, Store, checkpoint, with_checkpoint
from hpccg.campaign.tasks import MergedSegments, Segment, roots
from hpccg.measure.blocks import average, standard_error
from tests.campaign.studies import assert_same, sample, small, snapshot


def positions(ran):
    return sorted(task.position for task in ran if isinstance(task, Segment))


def test_a_checkpoint_comes_back_bit_for_bit(tmp_path):
    state = {
        "random": np.array([[0, 1], [2**32 - 1, 2**32 - 2]], np.uint32),
        "steps": np.array([2**62 + 1, -(2**63) + 2]),
        "variables": np.array([np.pi, -0.0, 5e-324, 9.969209968386869e36]),
    }
    store = Store(tmp_path)
    store.write("shard", with_checkpoint(xr.Dataset(), state))
    restored = checkpoint(store.read("shard"))
    assert {k: (v.dtype, v.shape, v.tobytes()) for k, v in restored.items()} == {
        k: (v.dtype, v.shape, v.tobytes()) for k, v in state.items()
    }


@pytest.mark.parametrize("damage", ["truncated", "emptied", "flipped", "deleted", "renamed"])
def test_a_damaged_shard_is_never_read(damage, tmp_path):
    store, values = Store(tmp_path), np.arange(1000.0)
    for name in "one", "five":
        store.write(name, xr.Dataset({"x": ("n", values)}))
    path = store.path("one")
    data = path.read_bytes()
    path.write_bytes(
        {
            "truncated": data[: len(data) // 2],
            "flipped": data.replace(values[500].tobytes(), values[501].tobytes()),
            "renamed": store.path("five").read_bytes(),
        }.get(damage, b"")
    )
    if damage == "deleted":
        path.unlink()
    with pytest.raises(MissingShards):
        store.read("one")


def test_one_replica_is_one_unbroken_trajectory(tmp_path):
    table = small(pull={"force": 1, "steps": 90_000, "replicas": 1})
    merged, _, plan = sample(table, tmp_path)
    series = plan.series[-1]
    model, experiment = series.system.model, series.experiment
    assert series.count > 3
    state = experiment.prepare(model, series.system.stream(*experiment.identity, 0))
    parts = [Segment(series, n) for n in range(series.count)]
    whole = xr.concat([experiment.run(model, state, p.runs, p.blocks) for p in parts], "block")
    xr.testing.assert_allclose(average(merged["pull"]), average(whole), rtol=1e-12)


@pytest.mark.parametrize("replicas", [None, 1, 4])
def test_extending_computes_only_what_is_new(replicas, tmp_path, narrow_tree):
    def table(steps):
        return small(correlation__steps=steps, correlation__replicas=replicas)

    _, _, before = sample(table(160_000), tmp_path / "grown")
    grown, ran, after = sample(table(250_000), tmp_path / "grown")
    fresh, _, _ = sample(table(250_000), tmp_path / "fresh")
    assert positions(ran) == list(range(before.series[0].count, after.series[0].count))
    assert_same(grown["correlation"], fresh["correlation"])
    assert sample(table(250_000), tmp_path / "grown")[1] == []


def test_the_tree_keeps_the_mean_and_few_files(tmp_path, narrow_tree):
    merged, ran, plan = sample(small(correlation__steps=200_000), tmp_path / "tree")
    series, flat = plan.series[0], Store(tmp_path / "flat")
    assert [getattr(node, "level", 0) for node in roots(series)] == [2, 0]
    for position in range(series.count):
        Segment(series, position).perform(flat)
    parts = [flat.read(Segment(series, n).name)[list(merged["correlation"])] for n in range(10)]
    exact = average(xr.concat(parts, "block"))
    xr.testing.assert_allclose(average(merged["correlation"]), exact, rtol=1e-11)
    assert len(snapshot(tmp_path / "tree")) <= len(ran) - 6
    # The covariance of the model is 1/6.
    error = standard_error(merged["correlation"])["velocity_correlation"][0].item()
    assert abs(exact["velocity_correlation"][0].item() - 1 / 6) < 4 * error


@pytest.mark.parametrize("replicas", [2, 5])
def test_many_replicas_leave_few_files_and_still_extend_and_mend(replicas, tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "FAN_IN", 4)

    def run(segments, folder):
        steps = int(200 * segments * replicas)
        table = small(task_seconds=1e-5, correlation__steps=steps, correlation__replicas=replicas)
        table["correlation"]["max_lag"] = 4.9
        merged, ran, plan = sample(table, tmp_path / folder)
        return merged["correlation"], positions(ran), plan.series[0]

    _, _, series = run(4, "grown")
    names = Store(tmp_path / "grown").names()
    kept = [n for n in range(series.count) if Segment(series, n).name in names]
    assert (series.length, kept) == (200, list(range(3 * replicas, 4 * replicas)))
    # The rest joins the last segments, which are computed again from the checkpoints before.
    run(6.5, "grown")
    grown, ran, series = run(7, "grown")
    assert ran == list(range(5 * replicas, 7 * replicas))
    Store(tmp_path / "grown").path(roots(series)[0].name).unlink()
    assert_same(run(7, "grown")[0], grown)
    assert_same(run(7, "fresh")[0], grown)


def test_bundles_clear_up_in_whichever_order_they_are_stored(tmp_path, narrow_tree):
    _, _, plan = sample(small(correlation__replicas=3), tmp_path / "plan")
    series = replace(plan.series[0], runs=9 * plan.series[0].length)
    for order in (0, 1, 2), (2, 1, 0), (1, 2, 0):
        store = Store(tmp_path / str(order))
        for n in range(9):
            Segment(series, n).perform(store)
        for index in order:
            MergedSegments(series, 1, index).perform(store)
        assert [n for n in range(9) if Segment(series, n).name in store.names()] == [6, 7, 8]


def test_a_chain_is_repaired_from_the_last_sound_checkpoint(tmp_path):
    store = Store(tmp_path)
    _, _, plan = sample(small(correlation__replicas=1), tmp_path)
    store.path(Segment(plan.series[0], 3).name).unlink()
    store.path(Segment(plan.series[0], 2).name).write_bytes(b"\x89HDF")
    repaired, ran, _ = sample(small(correlation__replicas=1), tmp_path)
    assert positions(ran) == [2, 3]
    fresh, _, _ = sample(small(correlation__replicas=1), tmp_path / "fresh")
    assert_same(repaired["correlation"], fresh["correlation"])


def test_a_lost_bundle_is_computed_again(tmp_path, narrow_tree):
    table = small(correlation__steps=140_000, correlation__replicas=1)
    first, _, plan = sample(table, tmp_path)
    Store(tmp_path).path(MergedSegments(plan.series[0], 1, 1).name).unlink()
    again, ran, _ = sample(table, tmp_path)
    assert positions(ran) == [3, 4]
    assert_same(again["correlation"], first["correlation"])


def test_every_section_measures_its_exact_value(tmp_path):
    sections = {
        "response": {"steps": 40_000, "intensity": 2.5, "kick": 0.125, "runs": 5, "max_lag": 2},
        "trap": {"stiffness": 2, "steps": 40_000},
        "pull": {"force": 0.5, "steps": 40_000},
    }
    merged, _, _ = sample(small(**sections), tmp_path)
    assert (merged["drive"].attrs["intensity"], merged["drive"].sizes["time"]) == (2.5, 21)
    assert (merged["twins"].attrs["kick"], merged["twins"].sizes["block"]) == (0.125, 5)
    # The mobility is 1. In the trap, the Lyapunov equation gives <R²> = 3/28.
    for title, name, exact in (
        ("pull", "drift_velocity", 0.5),
        ("trap k=2", "position_variance", 3 / 28),
    ):
        blocks = merged[title]
        assert blocks["weight"].sum() == 40_000 and blocks.sizes["block"] >= 32
        assert abs(average(blocks)[name].item() - exact) < 4 * standard_error(blocks)[name].item()


def test_sampling_stops_when_the_target_is_met(tmp_path, narrow_tree):
    taken = []
    for target in 0.04, 0.015:
        table = small(correlation__steps=None, correlation__target_error=target)
        merged, _, plan = sample(table, tmp_path / str(target))
        assert 0.6 * target < sampling_error(merged["correlation"]) <= target
        assert [check.passed for check in plan.diagnostics] == [True]
        taken.append(plan.series[0].steps)
    assert taken[1] > 3 * taken[0]
    assert sample(table, tmp_path / str(target))[1] == []
    counted, _, _ = sample(small(correlation__steps=taken[1]), tmp_path / "counted")
    assert_same(merged["correlation"], counted["correlation"])


def test_a_target_beyond_the_cap_says_so(tmp_path):
    _, _, plan = sample(small(correlation__target_error=1e-4), tmp_path)
    (check,) = plan.diagnostics
    assert plan.series[0].steps == 100_000
    assert not check.passed and "raise correlation.steps to" in check.advice
