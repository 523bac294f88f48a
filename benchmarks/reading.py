"""Time and peak memory of the whole `hpccg reconstruct` on text of 10⁶ and 10⁷ rows.

Run with ``python benchmarks/reading.py``. It needs about 0.7 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hpccg

ROWS = (10**6, 10**7)
INTERVAL = 0.05


def write_table(path: Path, rows: int) -> None:
    """Write time, velocity and force of a particle in a plane, with K = 4 exp(−2t)."""
    drift, noise = np.kron([[0, 2], [-2, -2]], np.eye(2)), np.kron([[0], [2]], np.eye(2))
    motion = hpccg.simulate(hpccg.LinearSDE(drift, noise, coarse=[0, 1], dt=INTERVAL), rows)
    table = np.column_stack([motion["time"], motion["velocity"], motion["force"]])
    with path.open("w") as file:
        file.write("t,vx,vy,fx,fy\n")
        for part in np.array_split(table, rows // 100_000):
            file.write("%.2f,%.8g,%.8g,%.8g,%.8g\n" * len(part) % tuple(part.ravel().tolist()))


def run(*arguments: str) -> tuple[float, float, float]:
    """Return the wall and CPU seconds and the peak MiB of a new Python process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit


def main() -> None:
    """Print a markdown table."""
    print("| rows of t, vx, vy, fx, fy | file | wall time | CPU time | peak memory |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        for rows in ROWS:
            # A child inherits its parent's peak memory, so the table is made elsewhere.
            run(__file__, str(path), str(rows))
            wall, cpu, peak = run("-m", "hpccg", "reconstruct", str(path), "--out", f"{folder}/out")
            size = path.stat().st_size / 1e6
            print(f"| {rows:,} | {size:.0f} MB | {wall:.1f} s | {cpu:.1f} s | {peak:.0f} MiB |")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        write_table(Path(sys.argv[1]), int(sys.argv[2]))
    else:
        main()
