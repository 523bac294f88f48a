"""What the driver hands to SLURM's commands, and where a worker keeps its cache."""

import os
import tempfile

import pytest

from hpccg.workers.slurm import commands
from hpccg.workers.slurm.worker import claim_scratch


def test_a_job_does_not_pass_its_resources_to_the_jobs_it_submits(monkeypatch):
    kept = {"SLURM_CONF", "SBATCH_ACCOUNT"}
    dropped = {"SLURM_MEM_PER_CPU", "SLURM_JOB_ID", "SQUEUE_STATES", "SBATCH_CLUSTERS"}
    for name in kept | dropped:
        monkeypatch.setenv(name, "1")
    environment = commands.outer_environment()
    assert environment.keys() & (kept | dropped) == kept


def test_the_job_id_is_found_among_a_sites_notices(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho '120 hours left'; echo '77;west'; echo bye")
    (tmp_path / "sbatch").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert commands.submit("") == "77"


def test_a_log_is_quoted_on_one_line_without_frames(tmp_path):
    log = tmp_path / "1.log"
    log.write_bytes(b"old\n" * 5000 + b"Traceback:\n  File x\nImportError: \x1b[31m\xff\n\n")
    assert commands.log_ending(log).endswith('"old | Traceback: | ImportError: [31m\ufffd"')


def test_the_cause_in_a_log_is_not_buried_by_a_line_for_each_node(tmp_path):
    log = tmp_path / "1.log"
    ends = [f"srun: error: n{n}: tasks {n}0-{n}9: Exited with exit code 1\n" for n in range(1, 9)]
    cancelled = "slurmstepd: error: *** STEP 7.0 ON n1 CANCELLED AT 2026-01-01T10:00:00 ***\n"
    log.write_text("".join(["No module named hpccg\n", cancelled, *ends]))
    assert commands.log_ending(log).endswith('"No module named hpccg"')
    log.write_text(ends[0])
    assert "exit code 1" in commands.log_ending(log)


@pytest.fixture
def node(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def test_living_workers_never_share_a_cache_and_later_ones_inherit_it(node, monkeypatch):
    locks, real_open = [], os.open
    monkeypatch.setattr(os, "open", lambda *args: locks.append(real_open(*args)) or locks[-1])
    first, second = claim_scratch(), claim_scratch()
    assert first != second
    os.close(locks[0])  # As the end of the first worker would.
    assert claim_scratch() == first


def test_a_cache_that_others_can_write_to_is_not_used(node):
    root = claim_scratch().parent
    root.chmod(0o777)
    assert root not in claim_scratch().parents
