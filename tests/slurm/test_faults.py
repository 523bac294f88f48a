"""Whatever strikes a run on SLURM, it ends with the numbers of an undisturbed local run."""

import os
import signal
import subprocess
import sys

import pytest

from tests.slurm.harness import is_alive, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]


def test_results_equal_the_local_ones(new_run, reference):
    # Shell, sbatch and its log patterns would each take part of this name for their own.
    run = new_run(name='it\'s a "run" #1 %j $(touch escaped) é', jobs=1, cores=2, memory="2GB")
    run.start(SBATCH_JOB_NAME="other", SQUEUE_PARTITION="other", SLURM_MEM_PER_CPU="999999")
    (job,) = set(run.advance(0).values())
    shown = run.sandbox.call("scontrol", "show", "job", job).stdout.split()
    assert {"NumCPUs=2", "MinMemoryNode=2G", "TimeLimit=00:30:00"} <= set(shown)
    run.finish(reference)
    assert (run.folder / "slurm" / f"{job}.log").read_text().count("1.00 GiB") == 2
    assert not (run.home / "escaped").exists()


def test_cancelled_jobs_and_a_killed_worker_are_replaced(new_run, reference):
    run = new_run()
    run.start(PATH=f"{run.home}:{run.sandbox.environment()['PATH']}")
    first = run.advance(6)

    # While the controller does not answer, no job counts as lost.
    outage = run.home / "outage"
    outage.write_text("#!/bin/sh\necho 'Unable to contact slurm controller' >&2; exit 1")
    outage.chmod(0o700)
    outage = outage.rename(run.home / "squeue")
    run.sandbox.call("scancel", *run.jobs())
    run.wait_for(lambda: run.log().count("Unable to contact") > 1, "squeue to fail")
    assert run.log().count("submitted job") == 2
    outage.unlink()
    wait_for(lambda: not any(map(is_alive, first)), "the cancelled workers to end")
    second = run.advance(4)
    assert not set(second.values()) & set(first.values())

    victim = min(second)
    os.kill(victim, signal.SIGKILL)
    wait_for(lambda: not is_alive(victim), "the killed worker to end")
    assert victim not in run.advance(2)
    run.finish(reference)


def test_a_run_resumes_after_its_driver_is_stopped_in_every_way(new_run, reference):
    run = new_run(jobs=1)
    run.start()
    run.advance(8, workers=1)
    os.killpg(run.driver.pid, signal.SIGINT)
    assert "interrupted" in run.end(130)

    truncated, deleted, *kept = run.shards()
    written = [shard.stat().st_mtime_ns for shard in kept]
    truncated.write_bytes(truncated.read_bytes()[:2000])
    deleted.unlink()
    run.start()
    run.advance(2, workers=1)
    run.driver.terminate()
    run.end(130)

    # A killed driver leaves its lock, its key, a running job and one that is still waiting.
    run.start()
    run.advance(2, workers=1)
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
    run.finish(reference)
    assert truncated.stat().st_size > 2000
    assert deleted.exists()
    assert [shard.stat().st_mtime_ns for shard in kept] == written


@pytest.fixture
def small_disk(sandbox, tmp_path, unavailable):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk]).returncode:
        unavailable("filling a disk needs a tmpfs, and mounting is not permitted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_ends_the_run_and_loses_nothing(small_disk, new_run, reference):
    run = new_run(name="disk/run", jobs=1)
    run.start()
    run.advance(5, workers=1)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "ballast").write_bytes(bytes(33 << 20))
    run.open_gate()
    assert "the disk is full" in run.end(1)

    (small_disk / "ballast").unlink()
    assert len(run.shards()) == 5
    run.start()
    run.finish(reference)


def test_a_run_from_another_thread_leaves_ctrl_c_alone(new_run):
    run = new_run(queue="nowhere")
    program = (
        "import signal, sys, hpccg\n"
        "from concurrent.futures import ThreadPoolExecutor\n"
        "study, _, out, _, cluster = sys.argv[1:]\n"
        "before = signal.getsignal(signal.SIGINT)\n"
        "run = ThreadPoolExecutor().submit(hpccg.run, study, out, cluster=cluster)\n"
        "print(repr(run.exception()), signal.getsignal(signal.SIGINT) is before)"
    )
    printed = run.sandbox.call(sys.executable, "-c", program, *run.arguments).stdout
    assert printed.startswith("RunError('sbatch failed")
    assert printed.endswith("True\n")
