"""LAMMPS in a process of its own, where a crash, a working folder and MPI concern nobody else.

The child lives as long as its input stays open, so it ends with its parent, however that ends.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, ParamSpec, TypeVar

from hpccg.core.errors import Crash, InputError, RunError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A new process takes a second, so one is kept for this long in case another task follows.
_IDLE_SECONDS = 5.0
# Under srun or mpirun these would make MPI look for the other ranks of the worker's own step.
_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_COMM_", "SLURM_", "HYDRA_")
# With one rank MPI needs no network, yet would listen on every interface.
_ALONE = {"UCX_TLS": "self", "OMPI_MCA_btl": "self", "OMP_NUM_THREADS": "1"}
_MESSAGES = "messages"

_lock = threading.Lock()
_idle: dict["Engine", threading.Timer] = {}


class Engine:
    """A child process that runs functions of this package, one at a time."""

    def __init__(self) -> None:
        #: The processor time that the calls have taken.
        self.seconds = 0.0
        self._folder = Path(tempfile.mkdtemp(prefix="hpccg-lammps-"))
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHERS)} | _ALONE
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        with (self._folder / _MESSAGES).open("ab") as messages:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=messages,
                cwd=self._folder,
                env=environment,
            )

    @classmethod
    def take(cls) -> "Engine":
        """Return an engine for the caller alone, until it calls `release`."""
        with _lock:
            while _idle:
                engine, timer = _idle.popitem()
                timer.cancel()
                if engine._process.poll() is None:
                    return engine
                engine.close()
        return cls()

    def release(self) -> None:
        """Keep the process for a while, and end it if nobody takes it."""
        timer = threading.Timer(_IDLE_SECONDS, self._expire)
        timer.daemon = True
        with _lock:
            _idle[self] = timer
            timer.start()

    def _expire(self) -> None:
        with _lock:
            if _idle.pop(self, None):
                self.close()

    def close(self) -> None:
        """End the process, and remove its files."""
        self._process.kill()
        with suppress(OSError, ValueError):
            self._process.communicate(timeout=None)
        shutil.rmtree(self._folder, ignore_errors=True)

    def call(
        self, function: Callable[Arguments, Result], *given: Arguments.args, **_: Arguments.kwargs
    ) -> Result:
        """Return what a function returns in the child, or raise what it raises."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None and answers is not None
        try:
            pickle.dump((function, given), requests, protocol=5)
            requests.flush()
            answer, seconds = pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            crash = self._crash()
            self.close()
            raise crash from None
        except BaseException:
            self.close()
            raise
        self.seconds += seconds
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _crash(self) -> Crash:
        status, said = self._process.wait(), ""
        with suppress(OSError):
            said = (self._folder / _MESSAGES).read_text(errors="replace")
        cause = signal.strsignal(-status) if status < 0 else f"status {status}"
        places = [line for line in said.splitlines() if line.startswith("at ")]
        last = " ".join(said.rpartition(places[-1])[2].split() if places else said.split())[:200]
        return Crash(
            f"LAMMPS crashed ({cause}{f': {last}' if last else ''}) "
            f"{places[-1] if places else 'while sampling'}; check the script in LAMMPS itself, "
            "its timestep, and the memory"
        )


def _listen(requests: IO[bytes], queue: SimpleQueue, folder: Path) -> None:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            queue.put(pickle.load(requests))
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _serve() -> None:
    # Ctrl-C and the end of a job reach the parent too, which decides.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    # LAMMPS and its shell commands must not read the requests, nor write among the answers.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    queue: SimpleQueue[tuple[Callable[..., Any], tuple[Any, ...]]] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, queue, Path.cwd()), daemon=True).start()
    while True:
        function, given = queue.get()
        os.ftruncate(2, 0)
        start = time.process_time()
        try:
            answer = function(*given)
        except (InputError, RunError) as error:
            answer = (InputError if isinstance(error, InputError) else RunError)(*error.args)
        except OSError as error:
            answer = RunError(f"LAMMPS cannot use its temporary folder: {error}; check TMPDIR")
        except Exception:
            answer = RuntimeError(traceback.format_exc())
        with suppress(BrokenPipeError):
            pickle.dump((answer, time.process_time() - start), answers, protocol=5)
            answers.flush()


if __name__ == "__main__":
    _serve()
