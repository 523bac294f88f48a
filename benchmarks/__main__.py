"""Run the timed benchmarks in turn: `python -m benchmarks [NAME ...]`. Keep the machine quiet."""

import os
import subprocess
import sys

NAMES = ("bath", "response", "volterra", "study", "first_run", "versions", "reading")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    subprocess.run(command, check=True, env={**os.environ, **ONE_THREAD})
