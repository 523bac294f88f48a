"""One driver at a time in a run folder.

A file lock ends with its process, so it is never stale, but some shared file systems keep locks
to one host or have none. The holder therefore also rewrites the file every second, and a
newcomer that the lock has let through watches it for a moment.
"""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil
from filelock import lock_descriptor

from hpccg.core.errors import InputError, RunError

LOCK_FILE = ".lock"
BEAT_SECONDS = 1.0
_BEATS_WATCHED = 5
# Generous, since the clocks of two hosts may differ.
_SILENT_SECONDS = 600


@dataclass(frozen=True)
class Holder:
    """The process that last wrote the lock file, and when."""

    host: str
    pid: int
    beat: float

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


def _read(folder: Path) -> Holder | None:
    try:
        with (folder / LOCK_FILE).open("rb", buffering=0) as file:
            file.seek(1)  # Windows lets nobody else read the first byte, which bears the lock.
            fields = json.loads(b"{" + file.read())
        return Holder(str(fields["host"]), int(fields["pid"]), float(fields["beat"]))
    except (OSError, ValueError, TypeError, KeyError):
        return None


def living_holder(folder: Path) -> Holder | None:
    """Return the driver that works in a folder, if its heart beats. This may take seconds."""
    first = _read(folder)
    if first is None or time.time() - first.beat > _SILENT_SECONDS:
        return None
    if first.host == socket.gethostname() and not _exists(first.pid):
        return None
    deadline = time.monotonic() + _BEATS_WATCHED * BEAT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 10)
        if (latest := _read(folder)) != first:
            return latest
    return None


def _exists(pid: int) -> bool:
    try:
        return psutil.pid_exists(pid)
    except OverflowError:
        return False


@contextmanager
def hold_lock(folder: Path) -> Iterator[None]:
    """Keep other drivers out of a folder, or raise InputError if one is there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"cannot write to {folder}: {error.strerror}; choose another --out") from None
    try:
        locked = _try_lock(file)
        holder = living_holder(folder) if locked else _read(folder) or "another process"
        if holder:
            raise InputError(
                f"{folder} is in use by another driver ({holder}); wait for it, stop it, "
                "or choose another --out"
            )
        with _heartbeat(file):
            yield
    finally:
        os.close(file)


def _try_lock(file: int) -> bool:
    try:
        return lock_descriptor(file, blocking=False)
    except OSError:  # This file system has no locks, which leaves the heartbeat.
        return True


@contextmanager
def _heartbeat(file: int) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        record = json.dumps(asdict(Holder(socket.gethostname(), os.getpid(), time.time())))
        with suppress(OSError):  # A full disk is reported by whatever must write next.
            os.lseek(file, 0, os.SEEK_SET)
            os.write(file, record.ljust(400).encode())
            os.fsync(file)

    def keep_beating() -> None:
        while not stop.wait(BEAT_SECONDS):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, name="hpccg lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        with suppress(OSError):
            os.ftruncate(file, 0)
