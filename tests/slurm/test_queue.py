"""What the driver asks of a real SLURM, and what it makes of the answers."""

from contextlib import contextmanager

import pytest

from hpccg.workers.cluster import load_cluster, open_pool
from tests.slurm.harness import wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


@contextmanager
def tended(run):
    """Open a run's pool, and yield a function that tends it until a notice has some words."""
    with open_pool(load_cluster(run.cluster), run.folder) as pool:
        yield lambda words: wait_for(
            lambda: pool.tend(1) or [line for line in pool.notices() if words in line], words
        )[0]
    assert set(run.jobs().values()) <= {"COMPLETING"}


@pytest.mark.parametrize(
    ("name", "limit", "settings", "reason", "remedy"),
    [
        ("plain", "State=UP", {"extra_directives": "--hold"}, "JobHeldUser", "scontrol release"),
        ("small", "State=UP", {"cores": 99, "memory": "50GiB"}, "PartitionConfig", "cores"),
        ("private", "AllowAccounts=theirs", {"account": "ours"}, "account", "correct account"),
    ],
)
def test_the_reason_of_a_job_that_waits_is_shown(
    near_run, sandbox, name, limit, settings, reason, remedy
):
    with tended(near_run(queue=sandbox.partition(name, limit), **settings)) as notice:
        assert remedy in notice(reason)


def test_a_limit_of_one_partition_among_several_is_waited_out(near_run, sandbox):
    sandbox.partition("closed", "State=DOWN")
    sandbox.partition("debug", "MaxTime=5")
    run = near_run(queue="closed,debug", prologue="exec sleep 600")
    with tended(run) as notice:
        assert "only one of closed, debug" in notice("PartitionTimeLimit")
        sandbox.scontrol("update", "PartitionName=closed", "State=UP")
        wait_for(lambda: [*run.jobs().values()] == ["RUNNING"], "the job to start")


def test_a_job_in_a_hidden_partition_is_not_taken_for_finished(near_run, sandbox):
    run = near_run(queue=sandbox.partition("hidden", "Hidden=YES", "State=DOWN"))
    with tended(run) as notice:
        notice("PartitionDown")
        assert len(run.jobs()) == 1


def test_the_cluster_file_outranks_sbatch_variables(near_run, sandbox, monkeypatch):
    variables = {
        "CLUSTERS": "elsewhere",
        "JOB_NAME": "other",
        "PARTITION": "urgent",
        "TIMELIMIT": "7",
        "MEM_PER_NODE": "77",
        "NO_REQUEUE": "1",
        "CONSTRAINT": "no-such-feature",
        "ARRAY_INX": "1-3",
        "ERROR": "/elsewhere",
        "WAIT": "1",
        "ACCOUNT": "from-the-site",  # The file has none.
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    sandbox.scontrol("update", "NodeName=node1", "AvailableFeatures=wide", "ActiveFeatures=wide")
    extra = ["--hold", "--requeue", "-C wide", "--mem-per-cpu=900M", "--comment=a 'b' #c"]
    run = near_run(queue="test", extra_directives=extra)
    with tended(run):
        (job,) = run.jobs()
        shown = sandbox.scontrol("show", "job", job)
    assert {
        *("Partition=test", "TimeLimit=01:00:00", "MinMemoryCPU=900M", "Requeue=1"),
        *("Features=wide", "Account=from-the-site", f"StdErr={run.folder}/slurm/{job}.log"),
    } <= set(shown)
    assert "Comment=a 'b' #c" in " ".join(shown)
