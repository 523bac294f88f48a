import pytest

import hpccg
from hpccg.study.study import checked_overrides
from tests.campaign.studies import small


def test_assignments_mean_what_they_do_after_set():
    assert checked_overrides(["seed=2", "model.mass=[1,2]"]) == {"seed": 2, "model.mass": [1, 2]}
    assert checked_overrides("seed=2") == checked_overrides({"seed": 2}) == {"seed": 2}


def test_a_run_takes_them(tmp_path, client):
    results = hpccg.run(
        small(correlation__steps=1e6, task_seconds=1), tmp_path, client, overrides=("seed=7",)
    )
    assert results.attrs["seed"] == "7"


@pytest.mark.parametrize("call", [hpccg.run, hpccg.plan])
@pytest.mark.parametrize("given", [0, 2.5, True, {1: 2}, [("seed", 2)], [2], {"seed=2"}, b"seed=2"])
def test_anything_else_is_refused(call, given):
    with pytest.raises(hpccg.InputError, match=r"overrides is .*; give a dictionary"):
        call(small(), overrides=given)


def test_a_key_without_a_value_is_refused():
    with pytest.raises(hpccg.InputError, match="is not KEY=VALUE"):
        hpccg.plan(small(), overrides=["seed"])
