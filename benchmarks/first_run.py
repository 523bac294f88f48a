"""Does a newcomer's first run settle the paper's claim, and how long does it take?

    python -m benchmarks.first_run [--first-seed 1000] [--seeds 10]

Each seed is one `hpccg run quick` of a copy of this checkout. The first has no compiled kernel and
no list of fonts. The study was chosen on seeds below 1000.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.versions import ROOT, install, timed
from hpccg.report.checks import Outcome, checks
from hpccg.report.sweep import BOUND, Sweep

HOME = Path("runs/first-run").resolve()
# The share of the pulled Hall tangent that must hold the oblique GLE's gap plus two errors, and
# that Mori's gap less two errors must exceed.
SETTLED = 0.3


def gap(results, projector):
    """Return a GLE's distance from the pulled Hall tangent, and its error, as shares of that."""
    both = results.sel(source=["measured", projector])
    pulled, predicted = both["hall_tangent"].values.ravel()
    error = np.hypot(*both["hall_tangent_error"].values.ravel())
    return abs(predicted / pulled - 1), error / abs(pulled)


def tangent(results, source):
    at = results.sel(source=source)
    return f"{at['hall_tangent'].item():.3f} ± {at['hall_tangent_error'].item():.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    shutil.rmtree(HOME, ignore_errors=True)
    install(ROOT, HOME)
    print(
        "| seed | seconds | CPU seconds | pulling | oblique | Mori | oblique: gap + 2 errors "
        "| Mori: gap − 2 errors | checks not passed |\n" + "|---" * 9 + "|"
    )
    settled = 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        wall, cpu = timed(HOME, "quick", "--set", f"seed={seed}")
        results = xr.load_dataset(HOME / "run" / "results.nc")
        (oblique, error), (mori, mori_error) = gap(results, "oblique"), gap(results, "mori")
        most, least = oblique + BOUND * error, mori - BOUND * mori_error
        found = checks(Sweep(results).points[0])
        doubts = [name for name, check in found.items() if check.outcome is not Outcome.PASSED]
        settled += most < SETTLED < least and not doubts
        tangents = " | ".join(tangent(results, one) for one in ("measured", "oblique", "mori"))
        print(
            f"| {seed} | {wall:.0f} | {cpu:.0f} | {tangents} | {most:.0%} | {least:.0%} | "
            f"{', '.join(doubts) or 'none'} |",
            flush=True,
        )
    print(f"\n{settled} of {arguments.seeds} seeds pass every check and settle the claim.")


if __name__ == "__main__":
    main()
