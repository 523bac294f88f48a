"""Run a study, or analyse a run again."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client

from hpccg.campaign.driver import Driver
from hpccg.campaign.estimate import longest_task_seconds
from hpccg.campaign.folder import (
    LOG_FILE,
    claim,
    continued,
    ending,
    logging_to,
    mark_finished,
    stored_study,
)
from hpccg.campaign.plan import warn_of_unused
from hpccg.campaign.progress import Progress, duration
from hpccg.campaign.reduction import assemble
from hpccg.campaign.status import post
from hpccg.campaign.store import Store
from hpccg.core import validation
from hpccg.core.errors import InputError
from hpccg.core.storage import RESULTS_FILE, read_results, write_dataset
from hpccg.core.version import __version__
from hpccg.core.wording import verbatim
from hpccg.study.study import Study
from hpccg.workers.local import ClientPool, LocalPool
from hpccg.workers.pool import Pool

log = logging.getLogger(__name__)

MOST_WORKERS = 1024


def run_folder(study: Study, out: str | os.PathLike[str] | None) -> Path:
    """Return the folder that was asked for, or else the study's own."""
    folder = Path("runs", study.name) if out is None else validation.path("out", out)
    verbatim(str(folder))
    return folder


def run_study(
    study: Study,
    folder: Path,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    meanwhile: Callable[[], object] | None = None,
) -> xr.Dataset:
    """Sample what the folder lacks of a study, analyse it, and store the results.

    `meanwhile` is called during the last analysis.
    """
    _check_place(client, workers, cluster)
    study = continued(folder, study)
    if cluster is not None:
        from hpccg.workers import cluster as slurm

        longest, cluster_file = longest_task_seconds(study), slurm.load_cluster(cluster)
        slurm.check_cluster(cluster_file, longest)
    with _interruptible(), claim(folder, study), logging_to(folder), _posting(folder):
        driver = Driver(study, Store(folder))
        if cluster is not None:
            pool = slurm.open_pool(cluster_file, folder)
        else:
            pool = _pool(driver, client, workers)
        results = _drive(driver, pool, meanwhile)
        mark_finished(folder, study)
    return results


def reduce_run(
    folder: Path, overrides: Mapping[str, Any] | None = None, client: Client | None = None
) -> xr.Dataset:
    """Analyse the samples that a folder holds, even while a driver adds to them."""
    for key in overrides or {}:
        if key.split(".")[0] != "analysis":
            raise InputError(
                f"--set {key} is not a key of [analysis], and reduce takes no new samples; "
                "use hpccg run for it"
            )
    study, store = stored_study(folder, overrides), Store(folder)
    if not any(name.startswith("correlation") for name in store.names()):
        raise InputError(f"{folder} holds no correlation samples yet; let hpccg run go on")
    if study.file.analysis.landscape and not any(n.startswith("landscape") for n in store.names()):
        raise InputError(
            f"{folder} holds no samples of a landscape yet; add them with hpccg run and "
            "--set analysis.landscape=true"
        )
    warn_of_unused(study)
    with _interruptible(), logging_to(folder):
        driver = Driver(study, store, partial=True)
        return _drive(driver, _pool(driver, client, None))


def _check_place(client: object, workers: int | None, cluster: object) -> None:
    places = {"client": client, "--workers": workers, "--cluster": cluster}
    if len(given := [name for name, value in places.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run; give only one")
    if workers is not None and validation.count("--workers", workers) > MOST_WORKERS:
        raise InputError(f"--workers is {workers}; give at most {MOST_WORKERS}, or use --cluster")
    if client is not None and not (
        isinstance(client, Client) and client.status == "running" and not client.asynchronous
    ):
        raise InputError(f"client is {client!r}; give an open, synchronous distributed.Client")


def _pool(driver: Driver, client: Client | None, workers: int | None) -> Pool:
    if client is not None:
        return ClientPool(client)
    useful = CPU_COUNT if driver.open_questions else min(CPU_COUNT, driver.graph.width())
    return LocalPool(int(workers or useful), driver.store.folder / LOG_FILE)


def _drive(driver: Driver, pool: Pool, meanwhile: Callable[[], object] | None = None) -> xr.Dataset:
    """Run the driver's tasks on a pool, then store the results and return them as stored."""
    start, folder = time.perf_counter(), driver.store.folder
    log.info("hpccg %s starts %s", __version__, "reducing" if driver.partial else "running")
    with pool, Progress() as progress:
        if stored := len(driver.graph.present):
            log.info("%s", line := f"{folder}: {stored} shards stored so far")
            progress.say(line)
        if driver.study.is_former:
            progress.say(
                f"{folder} goes on with the former edition of {driver.study.name}, with which it "
                "was begun; give another --out for the present one"
            )
        points = driver.run(pool, progress, meanwhile)
    seconds = time.perf_counter() - start
    write_dataset(assemble(driver.study, points, seconds), folder / RESULTS_FILE)
    log.info(
        "finished %d tasks in %s: %.1f s in tasks, %.1f s of it inside the model",
        *(driver.graph.tasks, duration(seconds), driver.task_seconds, driver.kernel_seconds),
    )
    return read_results(folder)


@contextmanager
def _posting(folder: Path) -> Iterator[None]:
    post(folder)
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        post(folder, end=ending(error))
        raise


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make SIGTERM and a closed terminal act like Ctrl-C, so that the pool cleans up."""
    numbers = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # A signal that is ignored, as under nohup, stays so.
    before = {n: old for n in numbers if (old := signal.getsignal(n)) not in (signal.SIG_IGN, None)}
    last = -float("inf")

    def interrupt(*_: object) -> None:
        nonlocal last
        # An impatient second signal must not cut short the cancelling of jobs.
        if time.monotonic() - last > 10:
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in before:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
