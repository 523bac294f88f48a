"""The private SLURMs that these tests start and stop for themselves."""

import os
import shlex
import shutil
import subprocess
from contextlib import ExitStack, closing

import pytest

from tests.slurm.clusters import Site
from tests.slurm.harness import Run

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "mungekey", "ip", "ss", "nsenter")


def pytest_collection_modifyitems(items):
    """Await the scenarios last, so that the other tests run while they wait."""
    items.sort(key=lambda item: hasattr(getattr(item, "function", None), "scenario"))


def _unavailable(reason):
    if os.environ.get("HPCCG_REQUIRE_SLURM") == "1":
        pytest.fail(f"HPCCG_REQUIRE_SLURM=1, but {reason}", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def unavailable():
    """Skip a test with a reason, or fail it where everything is meant to be installed."""
    return _unavailable


@pytest.fixture(scope="session")
def site():
    path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=path)]:
        _unavailable(
            f"a private SLURM needs {', '.join(missing)} "
            "(Debian: slurmctld slurmd slurm-client munge iproute2)"
        )
    if os.geteuid() != 0:
        _unavailable("a private SLURM needs root")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        _unavailable("a private SLURM needs namespaces, which are not permitted here")
    with Site() as site:
        site.open()
        yield site


@pytest.fixture(scope="session")
def scenarios(site, request):
    """Start every selected test that runs side by side, and return their futures."""
    tests = (getattr(item, "function", None) for item in request.session.items)
    chosen = [test.scenario for test in tests if hasattr(test, "scenario")]
    return {scenario: site.in_background(scenario, site) for scenario in chosen}


@pytest.fixture(scope="session")
def sandbox(site, scenarios):
    """The SLURM that all tests share."""
    return site.sandbox


@pytest.fixture
def near_run(sandbox, tmp_path, monkeypatch):
    """Make a Run for a driver in this very process, which spares a test the time of its imports.

    SLURM's commands lead into the sandbox, and run there as its user. No worker can join.
    """
    for name in ("sbatch", "scancel", "sinfo", "squeue", "srun"):
        own = [f"{key}={value}" for key, value in sandbox.environment().items()]
        words = shlex.join(["env", *own, *sandbox.command(name)])
        (tmp_path / name).write_text(f'#!/bin/bash\nexec {words} "${{@/#--user=0/--user=guest}}"')
        (tmp_path / name).chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(**settings):
        run = Run(sandbox, None, interface="lo", dashboard="127.0.0.1:0", **settings)
        sandbox.give(run.folder, run.folder / "slurm")
        return stack.enter_context(closing(run))

    with ExitStack() as stack:
        stack.callback(os.umask, os.umask(0o022))  # The user must read what this driver writes.
        yield make
