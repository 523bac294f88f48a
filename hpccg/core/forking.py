"""Pure Python work on several cores, in copies of this process that need no start-up.

A copy inherits the locks that other threads hold. So only the command and its own workers, whose
threads we know, allow copies; a script or a notebook that imports hpccg makes none.
"""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import BinaryIO, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# More would gain little, and the machine may be a login node.
MOST_PROCESSES = 4
# A copy takes up to a tenth of this to make and to hear from.
_WORTHWHILE_SECONDS = 0.3

_processes = ContextVar("processes", default=1)


@contextmanager
def using_cores(cores: int | None = None) -> Iterator[None]:
    """Let `shared_map` use so many cores, by default all. macOS's libraries do not bear copies."""
    available = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    token = _processes.set(min(cores or available, available, MOST_PROCESSES))
    try:
        yield
    finally:
        _processes.reset(token)


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], seconds: Sequence[float]
) -> list[Result]:
    """Return the results of a function that has no side effects, and takes roughly `seconds`.

    What a copy fails to deliver is computed here, so errors and warnings reach the caller.
    """
    count = min(_processes.get(), len(items), int(sum(seconds) / _WORTHWHILE_SECONDS))
    shares: list[list[int]] = [[] for _ in range(max(count, 1))]
    for index in sorted(range(len(items)), key=lambda index: -seconds[index]):
        min(shares, key=lambda share: sum(seconds[n] for n in share)).append(index)

    def work(share: list[int]) -> dict[int, Result]:
        return {index: function(items[index]) for index in share}

    with ExitStack() as stack:
        copies = [(share, _copy(work, share, stack)) for share in shares[1:]]
        results = work(shares[0])
        for share, pipe in copies:
            results |= _received(pipe) or work(share)
    return [results[index] for index in range(len(items))]


def _copy(work: Callable[[Item], object], share: Item, stack: ExitStack) -> BinaryIO | None:
    """Start a copy that ends with the stack, or else when it finds nobody to read its pipe."""
    reading, writing = os.pipe()
    pipe = stack.enter_context(open(reading, "rb"))  # noqa: SIM115
    with open(writing, "wb") as output:
        try:
            # Python warns of any other thread, even an idle one.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()
        except OSError:
            return None
        if not pid:
            try:
                pipe.close()
                with warnings.catch_warnings(record=True) as caught:
                    results = work(share)
                if not caught:
                    pickle.dump(results, output)
                    output.flush()
            finally:
                os._exit(0)
    stack.callback(_end, pid)
    return pipe


def _received(pipe: BinaryIO | None) -> dict | None:
    try:
        return pickle.load(pipe) if pipe else None
    except (EOFError, pickle.UnpicklingError):
        return None


def _end(pid: int) -> None:
    try:
        if not os.waitpid(pid, os.WNOHANG)[0]:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
    except (ChildProcessError, ProcessLookupError):  # The caller has SIGCHLD ignored.
        pass
