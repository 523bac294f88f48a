"""Runs that span two nodes, and meet the same faults at the same time."""

import time
from importlib.util import find_spec

import pytest

from tests.slurm.harness import side_by_side, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]

CUT_SECONDS = 60
# Each study, and what preemption does to its jobs.
STUDIES = {"study.toml": "REQUEUE"} | ({"liquid.toml": "CANCEL"} if find_spec("lammps") else {})


def on_node(node, workers):
    return [pid for pid, held in workers.items() if held.node == node]


def crash_a_node(sandbox, runs):
    """Node 2 falls silent in the middle of its tasks, and node 1 works on."""
    sandbox.call("node2", verb="crash")
    for run in runs:
        run.admit(1)
    for run in runs:
        run.wait_for(lambda run=run: len(run.shards()) > 1, "a task of node 1")
    # The controller does this by itself after SlurmdTimeout, five minutes by default.
    sandbox.scontrol("update", "NodeName=node2", "State=DOWN", "Reason=dead")
    for run in runs:
        assert len(on_node("node1", run.advance(0))) == 2
    sandbox.call("node2", verb="boot")
    wait_for(lambda: "State=IDLE" in sandbox.scontrol("show", "node", "node2"), "node 2")


def cut_off_a_node(sandbox, runs):
    """Node 1 has all workers. Unheard, they still finish their tasks and store them."""
    stranded = [run.held() for run in runs]
    sandbox.call("node1", verb="cut")
    cut = time.monotonic()
    for run in runs:
        run.admit(1)
    time.sleep(max(0, cut + CUT_SECONDS - time.monotonic()))
    sandbox.call("node1", verb="join")
    for run, workers in zip(runs, stranded, strict=True):
        run.outlive(workers)
        run.advance(0)


def preempt_all_jobs(sandbox, runs):
    victims = [run.held() for run in runs]
    sandbox.call("srun", "--partition=urgent", "--nodes=2", "--exclusive", "true")
    for run, workers in zip(runs, victims, strict=True):
        run.outlive(workers)


@side_by_side
def test_results_are_the_same_after_a_dead_node_a_cut_cable_and_preemption(site):
    sandbox = site.fragile
    runs = []
    for study, mode in STUDIES.items():
        queue = sandbox.partition(mode.lower(), f"PreemptMode={mode}", "LLN=YES")
        runs.append(site.new_run(sandbox, study, queue=queue))
    for run in runs:
        run.start()
        assert {held.node for held in run.advance(0).values()} == {"node1", "node2"}
    for node in ("node1", "node2"):
        assert [*(sandbox.folder / node / "tmp").glob(f"hpccg-*-{node}/0")]
    for run in runs:
        run.admit(1, node="node2")
    for run in runs:
        run.wait_for(run.shards, "a task of node 2")

    crash_a_node(sandbox, runs)
    cut_off_a_node(sandbox, runs)
    preempt_all_jobs(sandbox, runs)
    for run in runs:
        run.open_gate()
    for run, mode in zip(runs, STUDIES.values(), strict=True):
        run.finish()
        assert run.folder.stat().st_uid != 0
        assert ("ended as PREEMPTED" in run.log()) == (mode == "CANCEL")
    assert sandbox.jobs() == {}
