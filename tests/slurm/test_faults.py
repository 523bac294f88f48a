"""Whatever strikes a run on SLURM, it ends with the numbers of an undisturbed local run."""

import math
import os
import signal
import time

import pytest

from hpccg.campaign.status import read_status
from tests.slurm.harness import assert_same_results, is_alive, side_by_side, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


@side_by_side
def test_a_waiting_job_is_explained_and_a_cancelled_one_and_a_killed_worker_are_replaced(site):
    sandbox = site.sandbox
    run = site.new_run(jobs=1, cores=2, memory="2GB", queue=sandbox.partition("off", "State=DOWN"))
    run.start(PATH=f"{run.home}:{sandbox.environment()['PATH']}")
    reason = "Jobs wait in the queue (PartitionDown); wait, or choose another queue."
    run.wait_for(lambda: reason in run.printed(), "SLURM's reason")
    assert reason in run.log() and reason in read_status(run.folder).news
    sandbox.scontrol("update", "PartitionName=off", "State=UP")

    first = run.advance(0)
    (job,) = run.jobs()
    shown = sandbox.scontrol("show", "job", job)
    assert {"NumCPUs=2", "MinMemoryNode=2G", "TimeLimit=01:00:00"} <= set(shown)
    assert (run.folder / "slurm" / f"{job}.log").read_text().count("1.00 GiB") == 2
    run.wait_for(lambda: reason not in (run.folder / "status.json").read_text(), "new status")

    # While the controller does not answer, no job counts as lost.
    outage = run.home / "outage"
    outage.write_text("#!/bin/sh\necho 'Unable to contact slurm controller' >&2; exit 1")
    outage.chmod(0o755)
    outage = outage.rename(run.home / "squeue")
    sandbox.call("scancel", job)
    run.wait_for(lambda: "Unable to contact" in run.log(), "squeue to fail")
    run.outlive(first)
    assert run.log().count("submitted job") == 1
    outage.unlink()
    second = run.advance(0)
    assert job not in run.jobs()

    victim = min(second)
    os.kill(victim, signal.SIGKILL)
    run.outlive([victim])
    assert {held.job for held in run.advance(0).values()} == {second[victim].job}
    run.finish()


@side_by_side
def test_a_run_resumes_after_ctrl_c_a_killed_driver_and_a_full_disk(site):
    run = site.new_run(name=site.small_disk / "run", jobs=1)
    run.start()
    run.advance(8, workers=1)
    os.killpg(run.driver.pid, signal.SIGINT)
    assert "interrupted" in run.end(130)

    truncated, deleted, *kept = run.shards()
    written = [shard.stat().st_mtime_ns for shard in kept]
    truncated.write_bytes(truncated.read_bytes()[:2000])
    deleted.unlink()

    # A killed driver leaves its lock, its key, a running job and one that is still waiting.
    run.start()
    run.advance(0, workers=1)
    (running,) = run.jobs()
    script = run.folder / "slurm" / "job.sh"
    waiting = run.sandbox.call("sbatch", "--parsable", "--hold", script).stdout.strip()
    run.driver.kill()
    run.driver.wait()
    wait_for(lambda: running not in run.jobs(), "the orphaned job to end by itself")
    assert run.jobs() == {waiting: "PENDING"}
    assert (run.folder / ".lock").read_text()

    run.start()
    run.advance(0, workers=1)
    assert waiting not in run.jobs()
    with pytest.raises(OSError, match="No space"):
        (site.small_disk / "ballast").write_bytes(bytes(33 << 20))
    run.open_gate()
    assert "the disk is full" in run.end(1)
    (site.small_disk / "ballast").unlink()
    assert run.shards() == [truncated, *kept]

    run.start()
    run.finish()
    assert truncated.stat().st_size > 2000
    assert deleted.exists()
    assert [shard.stat().st_mtime_ns for shard in kept] == written


def outlast_the_drivers_walltime(run, workers):
    job, sandbox, stored = run.batch_job, run.sandbox, len(run.shards())
    # Bring the end near enough for the script's warning to be due, however long the start took.
    start = sandbox.call("squeue", "-ho%S", f"--jobs={job}", SLURM_TIME_FORMAT="%s").stdout
    minutes = math.ceil((time.time() + 90 - int(start)) / 60)
    sandbox.scontrol("update", f"JobId={job}", f"TimeLimit={minutes}")
    run.wait_for(lambda: "Restarts=0" not in sandbox.scontrol("show", "job", job), "the requeue")
    run.outlive(workers)
    sandbox.scontrol("update", f"JobId={job}", "TimeLimit=60")
    run.open_gate()
    wait_for(lambda: not sandbox.jobs(f"--jobs={job}"), "the requeued job to end")
    assert "JobState=COMPLETED" in sandbox.scontrol("show", "job", job), run.printed()
    assert f"{stored} shards stored so far" in run.printed()
    assert set(run.jobs().values()) <= {"COMPLETING"}
    assert_same_results(run.folder, run.reference())


@side_by_side
def test_a_driver_in_a_job_outlasts_its_workers_walltime_and_its_own(site):
    run = site.new_run(jobs=1)
    run.submit("driver.sbatch", "--mem-per-cpu=1G")
    (first,) = run.advance(4, workers=1).values()
    site.sandbox.scontrol("update", f"JobId={first.job}", "TimeLimit=1")
    run.wait_for(lambda: f"job {first.job} ended as TIMEOUT" in run.log(), "the walltime")
    outlast_the_drivers_walltime(run, run.advance(0, workers=1))
    assert "MiB of memory" not in run.printed()


@side_by_side
def test_cancelling_the_driver_job_cancels_the_workers(site):
    run = site.new_run(jobs=1, extra_directives="--hold")
    run.submit("driver.sbatch")
    run.wait_for(lambda: "JobHeldUser" in run.printed(), "a worker job")
    assert "This job has 500 MiB of memory and may need 1024; give it --mem=2G." in run.printed()
    site.sandbox.call("scancel", run.batch_job)
    wait_for(lambda: not site.sandbox.jobs(f"--jobs={run.batch_job}"), "the driver job to end")
    assert "interrupted" in run.log()
    assert run.jobs() == {}


@side_by_side
def test_an_allocation_on_two_nodes_outlasts_a_lost_step_and_its_walltime(site):
    run = site.new_run()
    del run.arguments[-2:]  # The script brings its own cluster file.
    # As from an interactive job, whose variable SLURM passes on beside the new job's own.
    run.submit("allocation.sbatch", "--nodes=2", "--ntasks=2", "--mem=3G", SLURM_MEM_PER_CPU="99")
    first = run.advance(0)
    assert {held.node for held in first.values()} == {"node1", "node2"}
    run.admit(4, node="node2")
    run.wait_for(lambda: len(run.shards()) == 4, "tasks to finish")
    site.sandbox.call("scancel", f"{run.batch_job}.0")  # The step of the workers, which restarts.
    wait_for(lambda: not any(map(is_alive, first)), "the step to end")
    outlast_the_drivers_walltime(run, run.advance(0))
