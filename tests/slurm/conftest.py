"""The private SLURM that these tests start and stop for themselves."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.slurm.harness import HERE, STUDY, Run, Sandbox

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "ip", "ss", "nsenter")


def _unavailable(reason):
    if os.environ.get("HPCCG_REQUIRE_SLURM") == "1":
        pytest.fail(f"HPCCG_REQUIRE_SLURM=1, but {reason}", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def unavailable():
    """Skip a test with a reason, or fail it where everything is meant to be installed."""
    return _unavailable


@pytest.fixture(scope="session")
def sandbox():
    path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=path)]:
        _unavailable(
            f"a private SLURM needs {', '.join(missing)} "
            "(Debian: slurmctld slurmd slurm-client munge iproute2)"
        )
    if os.geteuid() != 0:
        _unavailable("a private SLURM needs root")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        _unavailable("a private SLURM needs a network namespace, which is not permitted here")
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        node = os.environ | {"SANDBOX_CPUS": "32", "SANDBOX_MEM": "64000"}
        subprocess.run([HERE / "sandbox", "start", folder], env=node, check=True)
        try:
            yield Sandbox(Path(folder))
        finally:
            subprocess.run([HERE / "sandbox", "stop", folder], check=True)


@pytest.fixture(scope="session")
def reference(sandbox, tmp_path_factory):
    """The folder of the same study, run without SLURM."""
    folder = tmp_path_factory.mktemp("local")
    sandbox.call(sys.executable, "-m", "hpccg", "run", STUDY, "--out", folder, "--workers", 1)
    return folder


@pytest.fixture
def new_run(sandbox, tmp_path):
    """Make a Run from the keys of its cluster file."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(closing(Run(sandbox, tmp_path, **settings)))
