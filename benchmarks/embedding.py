"""Embed the Pt(111) kernels of gleqpy's memory.npz, whose path is the argument, on t ≤ 10."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

from hpccg.gle import predictions
from hpccg.gle.kernel import embed_kernel


def main(path: Path) -> None:
    with np.load(path) as stored:
        times = stored["t_arr"][stored["t_arr"] <= 10]
        kernels = {axis: stored[f"Kt_{axis}"][: len(times)] for axis in "xyz"}
    print("| kernel | exponentials | largest error / K(0) | CPU (s) | warning |")
    print("|---|---|---|---|---|")
    for axis, kernel in kernels.items():
        begin = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gle = embed_kernel(kernel, times[1] - times[0])
        seconds = time.process_time() - begin
        error = np.abs(predictions.kernel(gle, times).ravel() - kernel).max() / kernel[0]
        said = "; ".join(str(warning.message).partition(":")[0] for warning in caught)
        print(f"| {axis} | {len(gle.noise.drift)} | {error:.1%} | {seconds:.0f} | {said} |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
