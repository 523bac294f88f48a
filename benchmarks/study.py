"""The shipped study `quick` through the command, on one worker and two, against its kernel time."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

COMMAND = Path(sys.executable).with_name("hpccg")


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def main(study="quick", *settings):
    import hpccg

    hpccg.simulate(hpccg.ChiralBath(), 10)  # compile first
    hpccg.simulate(hpccg.LinearSDE([[-1]], [[1]]), 10)
    print("| workers | seconds | share of the cores' time inside the kernel | speed-up |")
    print("|---|---|---|---|")
    walls = []
    for workers in 1, 2:
        with tempfile.TemporaryDirectory() as folder:
            walls.append(seconds("run", study, *settings, "--out", folder, "--workers", workers))
            kernel = xr.load_dataset(Path(folder) / "results.nc").attrs["kernel_seconds"]
        share = kernel / workers / walls[-1]
        print(f"| {workers} | {walls[-1]:.1f} | {share:.0%} | {walls[0] / walls[-1]:.2f} |")
    print(f"\nhpccg --help: {np.median([seconds('--help') for _ in range(5)]):.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
