"""Running the real LAMMPS."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def run_lammps(script, folder):
    program = shutil.which("lmp", path=str(Path(sys.executable).parent)) or shutil.which("lmp")
    if program is None:
        pytest.skip('LAMMPS is not installed: pip install "lammps[mpi]"')
    (folder / "in.lammps").write_text(script)
    done = subprocess.run(
        [program, "-in", "in.lammps"], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
