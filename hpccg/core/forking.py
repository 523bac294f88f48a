"""Pure Python work on several cores, in copies of this process that need no start-up."""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import BinaryIO, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# More would gain little, and the machine may be a login node.
_MOST_PROCESSES = 4


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], costs: Sequence[float]
) -> list[Result]:
    """Return the results of a function that has no side effects, for items of these rough costs.

    What a copy fails to deliver is computed here, so errors and warnings reach the caller.
    """
    shares: list[list[int]] = [[] for _ in range(max(min(_processes(), len(items)), 1))]
    for index in sorted(range(len(items)), key=lambda index: -costs[index]):
        min(shares, key=lambda share: sum(costs[n] for n in share)).append(index)

    def work(share: list[int]) -> dict[int, Result]:
        return {index: function(items[index]) for index in share}

    with ExitStack() as stack:
        copies = [(share, _copy(work, share, stack)) for share in shares[1:]]
        results = work(shares[0])
        for share, pipe in copies:
            results |= _received(pipe) or work(share)
    return [results[index] for index in range(len(items))]


def _processes() -> int:
    # A copy would inherit the locks that other threads hold, and macOS's libraries forbid it.
    if sys.platform != "linux" or threading.active_count() > 1:
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES)


def _copy(work: Callable[[Item], object], share: Item, stack: ExitStack) -> BinaryIO | None:
    """Start a copy that ends with the stack, or else when it finds nobody to read its pipe."""
    reading, writing = os.pipe()
    pipe = stack.enter_context(open(reading, "rb"))  # noqa: SIM115
    with open(writing, "wb") as output:
        try:
            # Python counts the idle threads of BLAS, which the copy does not use.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()
        except OSError:
            return None
        if not pid:
            try:
                pipe.close()
                with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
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
