"""A study with an earlier version and this one, in turns: the time to an answer, and its errors.

    python -m benchmarks.versions [STUDY] [--against 14dc31a] [--rounds 3] [--compiled-only]

The default study is one that every version runs alike, which their own `quick` is not.
The earlier version is a git revision or a checkout. A first use has Python's bytecode, as after
`pip install`, but no compiled kernel and no list of fonts. The runs are kept in runs/versions/.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).parents[1]
FOLDER = Path("runs/versions").resolve()
PARTS = ("hpccg", "configs")
COMPARED = (
    "velocity_correlation response kernel mobility hall_tangent chiral_frequency position_variance"
)
# Compiles what any study of the bath needs, in a few seconds.
WARM_UP = "quick --set correlation.steps=1e6 --set response.steps=1e6 --set pull.steps=1e6"


def install(version, home):
    """Copy a checkout or a revision, so that no cache of its own has a say."""
    home.mkdir(parents=True)
    if Path(version, "hpccg").is_dir():
        for part in PARTS:
            without_caches = shutil.ignore_patterns("__pycache__")
            shutil.copytree(Path(version, part), home / part, ignore=without_caches)
    else:
        archive = subprocess.check_output(["git", "archive", version, *PARTS], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", home], input=archive, check=True)
    compileall.compile_dir(home, quiet=1)


def timed(home, *words):
    """Return the wall and CPU seconds of a new run."""
    shutil.rmtree(home / "run", ignore_errors=True)
    caches = {name: str(home / "cache" / name) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
    command = [sys.executable, "-P", "-m", "hpccg", "run", *words, "--out", home / "run"]
    environment = os.environ | caches | {"PYTHONPATH": str(home)}
    start, before = time.perf_counter(), os.times()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def compare_errors(old, new):
    """Print the ratio of the errors, and how far the values are apart."""
    print("\n| result | source | median error, new over old | rms distance in errors |")
    print("|---|---|---|---|")
    for name in (name for name in COMPARED.split() if name in old and name in new):
        axis = "source" if "source" in old[name].dims else "projector"
        for label in old[axis].values:
            (a, da), (b, db) = (
                [one[key].sel({axis: label}).values for key in (name, f"{name}_error")]
                for one in (old, new)
            )
            if (known := (da > 1e-12) & (db > 1e-12)).any():
                distance = np.sqrt(np.mean((a - b)[known] ** 2 / (da**2 + db**2)[known]))
                ratio = np.median(db[known] / da[known])
                print(f"| {name} | {label} | {ratio:.2f} | {distance:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", default=str(ROOT / "configs/former/quick.toml"))
    parser.add_argument("--against", default="14dc31a", help="a git revision or a checkout")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compiled-only", action="store_true", help="do not time a first use")
    arguments = parser.parse_args()
    shutil.rmtree(FOLDER, ignore_errors=True)
    homes, times = (FOLDER / "old", FOLDER / "new"), defaultdict(list)
    for version, home in zip((arguments.against, ROOT), homes, strict=True):
        install(version, home)
        if arguments.compiled_only:
            timed(home, *WARM_UP.split())
    for _ in range(arguments.rounds):
        for use in ("first use", "once compiled")[arguments.compiled_only :]:
            for home in homes if use == "first use" else ():
                shutil.rmtree(home / "cache", ignore_errors=True)
            times[use].append([timed(home, arguments.study) for home in homes])
            print(use, np.round(times[use][-1], 1).tolist(), file=sys.stderr, flush=True)
    print("| | old: seconds | new | ratio | old: CPU seconds | new | ratio |\n" + "|---" * 7 + "|")
    for use, rounds in times.items():
        cells = [
            f"{np.median(old):.1f} | {np.median(new):.1f} | {np.median(new / old):.2f}"
            for old, new in np.transpose(rounds)
        ]
        print(f"| {use} | {' | '.join(cells)} |")
    compare_errors(*(xr.load_dataset(home / "run" / "results.nc") for home in homes))


if __name__ == "__main__":
    main()
