"""The private SLURMs of a test session, and the local runs that theirs are compared with."""

import compileall
import shutil
import site
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

from tests.slurm.harness import ROOT, Run, Sandbox


class Site(ExitStack):
    """`sandbox` is for all tests to share. The nodes of `fragile` may be broken."""

    def open(self):
        # Not under pytest's folder, whose path can be too long for a socket.
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        self._threads = ThreadPoolExecutor(32)
        # Waited for last: a thread that is still at work fails once its SLURM is gone.
        self.callback(self._threads.shutdown)
        self._references, self._lock = {}, threading.Lock()
        software = self._folder / "software"
        for part in ("hpccg", "configs", "jobs", "tests/slurm"):
            shutil.copytree(ROOT / part, software / part, ignore=shutil.ignore_patterns("*.nb?"))
        compileall.compile_dir(software / "hpccg", quiet=1)

        self.small_disk = self._folder / "shared" / "disk"
        self.small_disk.mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-osize=32m", "tmpfs", self.small_disk], check=True)
        self.callback(subprocess.run, ["umount", "--lazy", self.small_disk], check=True)
        self.sandbox = self._start(Sandbox(self._folder / "shared", software))
        self.fragile = self._start(Sandbox(self._folder / "fragile", software))

    def _start(self, sandbox):
        sandbox.folder.mkdir(exist_ok=True)
        python = {sys.prefix, sys.base_prefix, site.getusersitepackages()}
        paths = {path for given in python for path in (Path(given), Path(given).resolve())}
        # A system's own Python is there already, and open to all.
        paths = [path for path in paths if path.is_dir() and not path.is_relative_to("/usr")]
        sizes = {"SANDBOX_CPUS": "32", "SANDBOX_MEM": "64000"}
        sandbox.call(sandbox.software, *paths, verb="start", **sizes)
        self.callback(sandbox.call, verb="stop")
        return sandbox

    def in_background(self, function, *arguments):
        return self._threads.submit(function, *arguments)

    def new_run(self, sandbox=None, study="study.toml", **settings):
        """Make a Run from the keys of its cluster file."""
        with self._lock:
            if study not in self._references:
                self._references[study] = self.in_background(self._run_locally, study)
        run = Run(sandbox or self.sandbox, self._references[study].result, study, **settings)
        return self.enter_context(closing(run))

    def _run_locally(self, study):
        with closing(Run(self.sandbox, None, study)) as run:
            run.arguments[-2:] = "--workers", 1
            run.start(NUMBA_CACHE_DIR=str(run.home / "numba"))
            run.end(0)
        with self._lock:
            for sandbox in (self.sandbox, self.fragile):
                sandbox.give(shutil.copytree(run.home / "numba", sandbox.cache, dirs_exist_ok=True))
        return run.folder
