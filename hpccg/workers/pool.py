"""What the driver needs from a set of Dask workers, wherever they run."""

from typing import TYPE_CHECKING, Protocol, Self

if TYPE_CHECKING:
    from distributed import Client

# One thread a worker: results must not depend on how a library splits its sums.
SINGLE_THREADED = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
QUIET = {
    # Dask's profiler and watchdog would interrupt the kernel a hundred times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    # No two workers share a folder, and a file system without locks would fill the log.
    "distributed.worker.use-file-locking": False,
}


class Pool(Protocol):
    """Workers that exist inside a ``with`` block. Leaving it, for any reason, releases them.

    The driver turns SIGTERM into an exception, so a pool needs no signal handler of its own.
    """

    @property
    def client(self) -> "Client":
        """The connection to the scheduler."""

    @property
    def capacity(self) -> int:
        """How many tasks can run at once when every expected worker is there."""

    def tend(self, remaining: int) -> None:
        """Replace lost workers and release idle ones; raise RunError when there is no hope.

        Called about once a second. `remaining` is the most tasks that could still run at once:
        an unbroken trajectory counts as one, however many segments it has left.
        """

    def notices(self) -> list[str]:
        """Return what the user should know now, such as the dashboard's link or why jobs wait.

        Called about once a second. A line is shown when it is new.
        """

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> None: ...
