"""Runs of the real ``hpccg`` command, by an ordinary user, inside a private SLURM."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil
import xarray as xr

from hpccg.workers.slurm.script import job_name

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
STUDY = HERE / "study.toml"
PATIENCE = 400  # Only a failing test waits this long.
# All that the sandbox takes from outside, as it was before any test changed it.
INHERITED = {
    name: value
    for name, value in os.environ.items()
    if name.startswith(("PATH", "LANG", "LC_", "LD_LIBRARY_PATH", "OPENBLAS_"))
}


def wait_for(condition, what):
    """Return the condition's first true value. The longer that takes, the less often it asks."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < PATIENCE, f"timed out waiting for {what}"
        time.sleep(min(0.2 + waited / 10, 2))
    return value


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def assert_same_results(folder, reference):
    """Compare every variable bit for bit; only the attributes say where a run took place."""
    found, expected = (xr.load_dataset(path / "results.nc") for path in (folder, reference))
    assert set(found.variables) == set(expected.variables) >= {"kernel", "kernel_error"}
    for name, variable in expected.variables.items():
        assert found[name].dims == variable.dims, name
        if variable.dtype.kind == "f":
            assert found[name].values.tobytes() == variable.values.tobytes(), name
        else:
            assert found[name].values.tolist() == variable.values.tolist(), name


def side_by_side(scenario):
    """Make a test of `scenario(site)`. All such tests start at once, since they mostly wait."""

    def test(scenarios):
        scenarios[scenario].result()

    test.scenario = scenario
    return test


@dataclass(frozen=True)
class Sandbox:
    """A controller and two nodes, which see a read-only copy of the checkout at `software`."""

    folder: Path
    software: Path

    def command(self, *words, verb="exec"):
        return [str(word) for word in (HERE / "sandbox", verb, self.folder, *words)]

    def environment(self, **variables):
        own = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), INHERITED["PATH"]]),
            "PYTHONPATH": str(self.software),
            "OPENBLAS_NUM_THREADS": "1",
        }
        return INHERITED | own | variables

    def call(self, *words, verb="exec", check=True, **variables):
        done = subprocess.run(
            self.command(*words, verb=verb),
            env=self.environment(**variables),
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def scontrol(self, *words):
        """Act as the administrator, and return the words of the answer."""
        return self.call("scontrol", *words, verb="admin").stdout.split()

    def partition(self, name, *settings):
        self.scontrol("create", f"PartitionName={name}", "Nodes=ALL", *settings)
        return name

    def jobs(self, *selection):
        """Return the state of each job in the queue, by id."""
        rows = self.call("squeue", "--all", "--noheader", "--format=%i %T", *selection).stdout
        return dict(row.split() for row in rows.splitlines())

    def give(self, *folders):
        """Make folders that belong to the user, with all that they hold."""
        user = (self.folder / "home").stat()
        for folder in folders:
            folder.mkdir(exist_ok=True)
            for path in (folder, *folder.rglob("*")):
                os.chown(path, user.st_uid, user.st_gid)

    @property
    def cache(self):
        """Where all workers find the kernels that a local run has compiled."""
        return self.folder / "home" / "numba"


class Held(NamedTuple):
    """Where a worker waits at the gate."""

    job: str
    node: str


class Run:
    """One run folder, its cluster file and the gate that its tasks wait at.

    `reference` returns the folder of the same study run locally, once that is there.
    """

    def __init__(self, sandbox, reference, study="study.toml", name="run", **settings):
        self.sandbox, self.reference = sandbox, reference
        self.home = home = Path(tempfile.mkdtemp(dir=sandbox.folder / "home"))
        self.folder, self.cluster, self.gate = home / name, home / "cluster.toml", home / "gate"
        self.output = home / "output.txt"
        self.driver = self.batch_job = None
        self._tickets = 0
        keys = {"jobs": 2, "walltime": "01:00:00", "memory": "1GiB"} | settings
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        self.cluster.write_text("\n".join(["[slurm]", *lines]))
        sandbox.give(self.gate, self.gate / "held", self.gate / "tickets", home)
        files = sandbox.software / "tests" / "slurm"
        self.arguments = [files / study, "--out", self.folder, "--cluster", self.cluster]
        self.variables = {
            "HPCCG_TEST_GATE": str(self.gate),
            "HPCCG_TEST_CACHE": str(sandbox.cache),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(files / "gate.py")]),
            "DASK_DISTRIBUTED__SCHEDULER__PRELOAD": repr([str(files / "gate.py")]),
        }

    def start(self, **variables):
        """Start the driver in a process group of its own, as a terminal would."""
        # A test suite that runs in the background inherits an ignored SIGINT.
        hpccg = ["env", "--default-signal=INT", sys.executable, "-m", "hpccg", "run"]
        with self.output.open("w") as output:
            self.driver = subprocess.Popen(
                self.sandbox.command(*hpccg, *self.arguments),
                env=self.sandbox.environment(**self.variables | variables),
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def submit(self, script, *options, **variables):
        """Start the driver through one of the scripts in jobs/."""
        script = self.sandbox.software / "jobs" / script
        words = ["--parsable", f"--output={self.output}", *options, script, *self.arguments]
        submitted = self.sandbox.call("sbatch", *words, **self.variables | variables)
        self.batch_job = submitted.stdout.strip()

    def printed(self):
        return self.output.read_text() if self.output.exists() else ""

    def log(self):
        return (self.folder / "run.log").read_text()

    def jobs(self):
        return self.sandbox.jobs(f"--name={job_name(self.folder)}")

    def shards(self):
        return sorted(self.folder.glob("shards/*/*.nc"))

    def held(self):
        """Return where each living worker waits at the gate, by process id."""
        signs = (sign.name.split("-") for sign in (self.gate / "held").iterdir())
        return {int(pid): Held(job, node) for pid, job, node in signs if is_alive(int(pid))}

    def wait_for(self, condition, what):
        """Wait, but not for a driver that has ended."""

        def reached():
            assert self.driver is None or self.driver.poll() is None, self.printed()
            assert self.driver or "hpccg: " not in self.printed().replace("hpccg: interrupted", "")
            return condition()

        return wait_for(reached, what)

    def admit(self, tasks, node=None):
        """Let so many more tasks start, on one node if that is given."""
        if tasks:
            self.reference()  # It fills the cache of compiled kernels.
        for _ in range(tasks):
            self._tickets += 1
            (self.gate / "tickets" / f"{self._tickets}{f'.{node}' if node else ''}").touch()
        self.wait_for(lambda: not any((self.gate / "tickets").iterdir()), "tasks to start")

    def advance(self, tasks, workers=2):
        """Let so many more tasks finish, and return the workers once each holds a further one."""
        stored = len(self.shards())
        self.admit(tasks)
        self.wait_for(lambda: len(self.shards()) >= stored + tasks, "tasks to finish")
        return self.wait_for(
            lambda: len(held := self.held()) == workers and held, f"{workers} busy workers"
        )

    def outlive(self, workers):
        self.wait_for(lambda: not any(map(is_alive, workers)), "workers to end")

    def open_gate(self, sign="open"):
        self.reference()
        (self.gate / sign).touch()

    def end(self, status):
        """Check how the driver ends and that it leaves nothing behind; return its last line."""
        assert self.driver.wait(PATIENCE) == status, self.printed()
        assert "Traceback" not in self.printed(), self.printed()
        assert set(self.jobs().values()) <= {"COMPLETING"}  # as on a node that is slow
        wait_for(lambda: not self.jobs(), "the queue to empty")
        assert not list(self.folder.glob("slurm/*.pem"))
        return self.printed().splitlines()[-1]

    def finish(self):
        self.open_gate()
        self.end(0)
        assert_same_results(self.folder, self.reference())

    def close(self):
        if self.driver:
            self.driver.kill()
            self.driver.wait()
        if self.batch_job:
            self.sandbox.call("scancel", "--quiet", self.batch_job)
        self.sandbox.call("scancel", f"--name={job_name(self.folder)}")
