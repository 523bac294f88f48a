"""Runs of the real ``hpccg`` command inside a private SLURM."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import xarray as xr

from hpccg.workers.slurm.script import job_name

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
STUDY = HERE / "study.toml"
PATIENCE = 300  # Only a failing test waits this long.


def wait_for(condition, what):
    """Return the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)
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


@dataclass(frozen=True)
class Sandbox:
    """A one-node SLURM in a network namespace that has only loopback."""

    folder: Path

    def command(self, *words):
        return [str(word) for word in (HERE / "sandbox", "exec", self.folder, *words)]

    def environment(self, **variables):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        users = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
        return users | {"PATH": path} | variables

    def call(self, *words, check=True, **variables):
        done = subprocess.run(
            self.command(*words),
            env=self.environment(**variables),
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def jobs(self, *selection):
        """Return the state of each job in the queue, by id."""
        rows = self.call("squeue", "--noheader", "--format=%i %T", *selection).stdout
        return dict(row.split() for row in rows.splitlines())


class Run:
    """One run folder, its cluster file and the gate that its tasks wait at."""

    def __init__(self, sandbox, home, name="run", **settings):
        self.sandbox, self.home, self.folder = sandbox, home, home / name
        self.cluster, self.gate = home / "cluster.toml", home / "gate"
        self.output = home / "output.txt"
        self.driver = self.batch_job = None
        self._tickets = 0
        for part in ("held", "tickets"):
            (self.gate / part).mkdir(parents=True)
        keys = {"jobs": 2, "walltime": "00:30:00", "memory": "1GiB"} | settings
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        self.cluster.write_text("\n".join(["[slurm]", *lines]))
        self.arguments = [STUDY, "--out", self.folder, "--cluster", self.cluster]
        self.variables = {
            "HPCCG_TEST_GATE": str(self.gate),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(HERE / "gate.py")]),
        }

    def start(self, *wrapper, **variables):
        """Start the driver in a process group of its own, as a terminal would."""
        # A test suite that runs in the background inherits an ignored SIGINT.
        hpccg = ["env", "--default-signal=INT", *wrapper, sys.executable, "-m", "hpccg", "run"]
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

    def submit(self, script, *options):
        """Start the driver through one of the scripts in jobs/."""
        words = ["--parsable", f"--output={self.output}", *options, ROOT / "jobs" / script]
        submitted = self.sandbox.call("sbatch", *words, *self.arguments, **self.variables)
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
        """Return the job of each living worker that waits at the gate, by process id."""
        signs = (sign.name.split("-") for sign in (self.gate / "held").iterdir())
        return {int(pid): job for job, pid in signs if is_alive(int(pid))}

    def wait_for(self, condition, what):
        """Wait, but not for a driver that has ended."""

        def reached():
            assert self.driver is None or self.driver.poll() is None, self.printed()
            return condition()

        return wait_for(reached, what)

    def advance(self, tasks, workers=2):
        """Let so many more tasks finish, and return the workers once each holds a further one."""
        for _ in range(tasks):
            self._tickets += 1
            (self.gate / "tickets" / str(self._tickets)).touch()
        self.wait_for(lambda: not any((self.gate / "tickets").iterdir()), "tasks to start")
        return self.wait_for(
            lambda: len(held := self.held()) == workers and held, f"{workers} busy workers"
        )

    def open_gate(self):
        (self.gate / "open").touch()

    def end(self, status):
        """Check how the driver ends and that it leaves nothing behind; return its last line."""
        assert self.driver.wait(PATIENCE) == status, self.printed()
        assert "Traceback" not in self.printed(), self.printed()
        assert self.jobs() == {}
        assert not list(self.folder.glob("slurm/*.pem"))
        return self.printed().splitlines()[-1]

    def finish(self, reference):
        self.open_gate()
        self.end(0)
        assert_same_results(self.folder, reference)

    def close(self):
        if self.driver:
            self.driver.kill()
            self.driver.wait()
        if self.batch_job:
            self.sandbox.call("scancel", "--quiet", self.batch_job)
        self.sandbox.call("scancel", f"--name={job_name(self.folder)}")
