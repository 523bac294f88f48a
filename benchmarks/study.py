"""A study through the command, on one worker and on two, against its kernel time.

    python -m benchmarks.study [STUDY [OPTION ...]]        (default: quick)

The runs are kept in runs/benchmark/, and replace those of the last call.
"""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import hpccg

COMMAND = Path(sys.executable).with_name("hpccg")
FOLDER = Path("runs/benchmark")


def timed(*arguments):
    """Return the seconds that the command took, and the peak MiB of its largest process."""
    start = time.perf_counter()
    with subprocess.Popen([COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"hpccg {arguments[0]} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def bare_rate(seed):
    """Return the steps per second of the bath's kernel alone."""
    bath = hpccg.ChiralBath()
    state, start = bath.start(np.random.SeedSequence(seed)), time.perf_counter()
    for _ in range(100):
        bath.advance(state, 10**4, 10)
    return 10**7 / (time.perf_counter() - start)


def bare_gains(rounds=15):
    """Return what a second process adds on this machine, which bounds what a second worker can."""
    with ProcessPoolExecutor(2) as pool:
        return [
            sum(pool.map(bare_rate, (1, 2))) / pool.submit(bare_rate, 1).result()
            for _ in range(rounds)
        ]


def main(study="quick", *options):
    hpccg.simulate(hpccg.ChiralBath(), 10)  # compile first
    hpccg.simulate(hpccg.LinearSDE([[-1]], [[1]]), 10)
    shutil.rmtree(FOLDER, ignore_errors=True)
    print("| workers | seconds | share of the cores' time inside the kernel | peak MiB |")
    print("|---|---|---|---|")
    walls, results = {}, {}
    for workers in 2, 1:
        out = FOLDER / f"workers-{workers}"
        walls[workers], memory = timed("run", study, *options, "--out", out, "--workers", workers)
        results[workers] = xr.load_dataset(out / "results.nc")
        share = results[workers].attrs["kernel_seconds"] / workers / walls[workers]
        print(f"| {workers} | {walls[workers]:.1f} | {share:.0%} | {memory:.0f} |", flush=True)
    print(f"\nTwo workers are {walls[1] / walls[2]:.2f} times as fast as one.")
    low, middle, high = np.percentile(bare_gains(), [25, 50, 75])
    print(f"Two bare kernels are {middle:.2f} times as fast (quartiles {low:.2f} and {high:.2f}).")
    print(f"The results of one worker and two are identical: {results[1].equals(results[2])}.")
    print(f"hpccg --help takes {np.median([timed('--help')[0] for _ in range(5)]):.2f} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
