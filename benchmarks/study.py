"""A study through the command, on one worker and on two, against its kernel time.

    python -m benchmarks.study [STUDY [OPTION ...]]        (default: quick)

The runs are kept in runs/benchmark/, and replace those of the last call.
"""

import os
import shutil
import subprocess
import sys
import time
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
    print(f"Their results are identical: {results[1].equals(results[2])}.")
    print(f"hpccg --help takes {np.median([timed('--help')[0] for _ in range(5)]):.2f} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
