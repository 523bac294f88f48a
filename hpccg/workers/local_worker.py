"""A single-threaded Dask worker on this machine, which lives as long as its input stays open.

The driver writes the scheduler's address there. When it ends, however it ends, so does this.
"""

import asyncio
import faulthandler
import gc
import importlib
import os
import shutil
import sys
import threading

from hpccg.workers.pool import QUIET


async def _serve(address: str, scratch: str) -> None:
    from distributed import Worker

    async with Worker(
        address,
        nthreads=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=0,
        local_directory=scratch,
        death_timeout=60,
    ) as worker:
        await worker.finished()


def _exit_with_driver(scratch: str) -> None:
    sys.stdin.read()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def main() -> None:
    """Serve the scheduler whose address arrives on the standard input."""
    faulthandler.enable()
    # While the driver starts its scheduler, load what the first task would wait for.
    gc.disable()  # Imports leave no garbage, and the search for it adds a sixth to their time.
    import dask

    for module in "distributed", "hpccg.campaign.reduction", "hpccg.analysis.reduce":
        importlib.import_module(module)
    gc.freeze()
    gc.enable()
    address, scratch = sys.stdin.readline().strip(), sys.argv[1]
    threading.Thread(target=_exit_with_driver, args=(scratch,), daemon=True).start()
    with dask.config.set(QUIET):
        if address:
            asyncio.run(_serve(address, scratch))
    os._exit(0)


if __name__ == "__main__":
    main()
