"""Events that take real time. They run side by side, and each test awaits its own."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from tests.slurm.harness import Run, assert_same_results, is_alive, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


def workers_expire(run):
    run.start()
    (first,) = run.advance(4, workers=1).values()
    run.wait_for(lambda: f"job {first} ended as TIMEOUT" in run.log(), "the walltime")
    run.open_gate()
    run.end(0)


def driver_expires(run, workers):
    job, sandbox = run.batch_job, run.sandbox
    # Bring the end near enough for the script's warning to be due, however long the start took.
    start = sandbox.call("squeue", "-ho%S", f"--jobs={job}", SLURM_TIME_FORMAT="%s").stdout
    minutes = math.ceil((time.time() + 90 - int(start)) / 60)
    sandbox.call("scontrol", "update", f"JobId={job}", f"TimeLimit={minutes}")
    wait_for(lambda: sandbox.jobs(f"--jobs={job}") == {job: "PENDING"}, "the requeue")
    assert not any(map(is_alive, workers))
    sandbox.call("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    run.open_gate()
    wait_for(lambda: not sandbox.jobs(f"--jobs={job}"), "the requeued job to end")
    shown = sandbox.call("scontrol", "show", "job", job).stdout.split()
    assert "JobState=COMPLETED" in shown, run.printed()
    assert "6 shards stored so far" in run.printed()
    assert run.jobs() == {}


def driver_in_a_job_expires(run):
    run.submit("driver.sbatch")
    driver_expires(run, run.advance(6, workers=1))


def allocation_expires(run):
    del run.arguments[-2:]  # The script brings its own cluster file.
    run.submit("allocation.sbatch", "--ntasks=2")
    first = run.advance(6)
    run.sandbox.call("scancel", f"{run.batch_job}.0")  # The step of the workers, which restarts.
    wait_for(lambda: not any(map(is_alive, first)), "the step to end")
    driver_expires(run, run.advance(0))


SETTINGS = {
    workers_expire: {"jobs": 1, "walltime": "00:01:00"},
    driver_in_a_job_expires: {"jobs": 1},
    allocation_expires: {},
}


@pytest.fixture(scope="module")
def outcome(sandbox, reference, tmp_path_factory):
    """Start every scenario; return a function that waits for one and gives its run."""
    with ThreadPoolExecutor(len(SETTINGS)) as threads, ExitStack() as stack:
        runs, futures = {}, {}
        for scenario, settings in SETTINGS.items():
            run = Run(sandbox, tmp_path_factory.mktemp(scenario.__name__), **settings)
            runs[scenario] = stack.enter_context(closing(run))
            futures[scenario] = threads.submit(scenario, run)
        yield lambda scenario: futures[scenario].result() or runs[scenario]


def test_idle_jobs_are_released(outcome, new_run):
    run = new_run()
    # All but the unbroken pull gets done, and that is work for one worker only.
    run.start(HPCCG_TEST_EXPERIMENT="Pull")
    (busy,) = run.advance(0, workers=1).values()
    run.wait_for(lambda: run.jobs() == {busy: "RUNNING"}, "the idle job to be released")
    assert run.log().count("releasing job") == 1
    run.open_gate()
    run.end(0)


def test_cancelling_the_driver_job_cancels_the_workers(outcome, new_run):
    run = new_run(jobs=1)
    run.submit("driver.sbatch")
    run.advance(1, workers=1)
    run.sandbox.call("scancel", run.batch_job)
    wait_for(lambda: not run.sandbox.jobs(f"--jobs={run.batch_job}"), "the driver job to end")
    assert "interrupted" in run.log()
    wait_for(lambda: not run.jobs(), "the worker job to end")


@pytest.mark.parametrize("scenario", list(SETTINGS), ids=lambda scenario: scenario.__name__)
def test_results_are_the_same_after_a_walltime(scenario, outcome, reference):
    assert_same_results(outcome(scenario).folder, reference)
