"""A run that cannot work ends by itself, with the cause, and leaves no job."""

import os
import shutil
import signal
import sys
import threading

import pytest
from typer.testing import CliRunner

from hpccg import __version__
from hpccg.cli import app
from tests.slurm.harness import PATIENCE, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


def last_words(run, *options, status=1):
    # A driver that would wait for ever is interrupted.
    timer = threading.Timer(PATIENCE, signal.raise_signal, [signal.SIGTERM])
    timer.start()
    done = CliRunner().invoke(app, ["run", *map(str, run.arguments), *options])
    timer.cancel()
    assert (done.exit_code, type(done.exception)) == (status, SystemExit), done.output
    assert set(run.jobs().values()) <= {"COMPLETING"}
    assert not list(run.folder.glob("slurm/*.pem"))
    return done.stderr.splitlines()[-1]


def test_an_unknown_partition(near_run):
    run = near_run(queue="nowhere")
    assert "invalid partition specified: nowhere" in last_words(run)
    assert "submitted" not in run.log()


def test_a_missing_sbatch(near_run, monkeypatch):
    run = near_run()
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable))
    assert "sbatch is not on PATH" in last_words(run)


@pytest.mark.parametrize(
    ("partitions", "limit", "reason"),
    [
        ("brief", "MaxTime=5", "PartitionTimeLimit"),
        ("short,shorter", "MaxTime=5", "PartitionTimeLimit"),
        ("lean", "MaxMemPerNode=600", "MaxMemPerLimit"),
    ],
)
def test_a_job_beyond_the_limit_of_every_partition(near_run, sandbox, partitions, limit, reason):
    # SLURM accepts such a job, and leaves it in the queue for ever.
    for name in partitions.split(","):
        sandbox.partition(name, limit, "Hidden=YES")
    assert f"({reason}); change walltime, cores or memory" in last_words(near_run(queue=partitions))


def test_a_worker_that_dies_at_start_up(near_run):
    run = near_run(jobs=3, prologue=["echo 'module python/9 is unknown'", "exit 3"])
    message = last_words(run)
    assert "FAILED" in message
    assert "module python/9 is unknown" in message
    assert run.log().count("submitted") <= 5


def test_a_worker_with_another_version(near_run, sandbox):
    run = near_run(jobs=3, prologue=f"export PYTHONPATH={sandbox.folder}/home/other")
    other = shutil.copytree(sandbox.software / "hpccg", sandbox.folder / "home/other/hpccg")
    (other / "core" / "version.py").write_text('__version__ = "0.0.1"\n')
    sandbox.give(other.parent)
    assert f"has hpccg 0.0.1 and the driver has {__version__}" in last_words(run)


@pytest.fixture
def run_in_a_job(near_run, sandbox, monkeypatch):
    """A run with [allocation], in a job of five minutes that has a task on each node."""
    run = near_run()
    options = "--parsable", "--nodes=2", "--ntasks=2", "--time=5", "--wrap=sleep 300"
    run.batch_job = job = sandbox.call("sbatch", *options).stdout.strip()
    wait_for(lambda: sandbox.jobs(f"--jobs={job}") == {job: "RUNNING"}, "the job to start")
    monkeypatch.setenv("SLURM_JOB_ID", job)
    monkeypatch.setenv("SLURM_NTASKS", "2")
    run.cluster.write_text(
        '[allocation]\ninterface = "lo"\ndashboard = "127.0.0.1:0"\npython = "/no/such/python"\n'
        f'prologue = ["cd {run.home}; env > $HOSTNAME.env",'
        # The first task to end takes the other with it.
        '"until [ -s node1.env -a -s node2.env ]; do sleep 0.2; done"]'
    )
    return run


def test_srun_is_not_misled_by_inherited_variables(run_in_a_job, monkeypatch):
    """The workers must get as far as their missing Python."""
    inherited = {
        "SLURM_MEM_PER_CPU": "77777",
        "SLURM_MEM_PER_NODE": "77777",
        "SLURM_NTASKS": "77777",
        "SLURM_JOB_NUM_NODES": "77777",
        "SLURM_CPU_BIND": "quiet,mask_cpu:0x77777",
        "SRUN_CPUS_PER_TASK": "77777",
        "PMI_FD": "77777",
    }
    for name, value in inherited.items():
        monkeypatch.setenv(name, value)
    assert "/no/such/python: No such file" in last_words(run_in_a_job)
    for node in ("node1", "node2"):
        variables = (run_in_a_job.home / f"{node}.env").read_text().splitlines()
        assert "SLURM_NTASKS=2" in variables
        assert not [line for line in variables if line.endswith(("=77777", "0x77777"))]
    assert "has 1000 MiB of memory and may need 4096; give it --mem-per-cpu" in run_in_a_job.log()


def test_an_allocation_too_short_for_a_task(run_in_a_job):
    longer = "--set", "task_seconds=600", "--set", "pull.steps=1e12"
    assert "a walltime of 00:05:00 is too short" in last_words(run_in_a_job, *longer, status=2)


def test_an_allocation_outside_a_job(near_run):
    run = near_run()
    run.arguments[-1] = "allocation"
    assert "this is not a SLURM job" in last_words(run, status=2)


def test_a_run_from_another_thread_leaves_ctrl_c_alone(site, sandbox):
    run = site.new_run(queue="nowhere")
    program = (
        "import signal, sys, hpccg\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "study, _, out, _, cluster = sys.argv[1:]\n"
        "before = signal.getsignal(signal.SIGINT)\n"
        "run = ThreadPoolExecutor().submit(hpccg.run, study, out, cluster=cluster)\n"
        "print(repr(run.exception()), signal.getsignal(signal.SIGINT) is before)"
    )
    printed = sandbox.call(sys.executable, "-c", program, *run.arguments).stdout
    assert printed.startswith("RunError('sbatch failed")
    assert printed.endswith("True\n")
