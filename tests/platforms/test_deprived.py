"""hpccg where there are no file locks, no folder for a cache, and none of Unix's own modules."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numba.core.caching import IndexDataCacheFile

import hpccg
from hpccg.core.storage import read_dataset, write_dataset
from hpccg.models.compiling import cached_njit
from tests.campaign.studies import small, write_study
from tests.platforms.deprived import CAN_FAIL_LOCKS

needs_seccomp = pytest.mark.skipif(not CAN_FAIL_LOCKS, reason="needs Linux on x86-64 or ARM64")


def python(program, folder, **variables):
    """Run a program in which the names of deprived.py are known; return what it prints."""
    preamble = Path(__file__).with_name("deprived.py").read_text()
    unset = ("HDF5_USE_FILE_LOCKING", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    done = subprocess.run(
        [sys.executable, "-c", preamble + program],
        cwd=folder,
        env=environment | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


READ_AND_WRITE = """
import errno, h5py, netCDF4, pytest  # HDF5 is loaded first, as in a notebook.
import hpccg
from hpccg.core.storage import read_dataset, write_dataset

for number in (errno.ENOLCK, errno.EOPNOTSUPP, 524):
    fail_locks(number)
    with pytest.raises(OSError):
        netCDF4.Dataset("stored.nc")
    write_dataset(read_dataset("stored.nc"), f"{number}.nc")
    print(*(hpccg.read(name, dt=1)["velocity"].sum().item() for name in ("own.nc", "own.h5")))
    with pytest.raises(hpccg.InputError, match="is damaged"):
        read_dataset("cut.nc")
"""


@needs_seccomp
def test_files_are_read_and_written_without_locks(tmp_path):
    stored = xr.Dataset(
        {"state": ("word", np.uint64([2**64 - 3, 7])), "kernel": ("source", [np.nan, 0.1])},
        {"source": ["measured", "ω"]},
        {"study": "seed = 1"},
    )
    write_dataset(stored, tmp_path / "stored.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "stored.nc").read_bytes()[:3000])
    velocity = np.arange(40.0)
    xr.Dataset({"velocity": ("time", velocity)}, {"time": velocity}).to_netcdf(tmp_path / "own.nc")
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file["velocity"] = velocity

    assert python(READ_AND_WRITE, tmp_path).split() == ["780.0"] * 6
    expected = read_dataset(tmp_path / "stored.nc")
    for number in (errno.ENOLCK, errno.EOPNOTSUPP, 524):
        found = read_dataset(tmp_path / f"{number}.nc")
        assert found.identical(expected) and found["state"].dtype == np.uint64


RUN = """
import errno, importlib, pkgutil
fail_locks(errno.ENOLCK)
hide_unix()
import hpccg
print(hpccg.__file__)
for module in pkgutil.walk_packages(hpccg.__path__, "hpccg."):
    if not module.name.startswith(("hpccg.workers.slurm", "hpccg.__main__")):
        importlib.import_module(module.name)
hpccg.cli.app(["run", "study.toml", "--out", "run", "--workers", "1"])
"""


@needs_seccomp
def test_a_study_runs_from_a_read_only_install_with_no_home_no_locks_and_no_fcntl(tmp_path):
    package = Path(hpccg.__file__).parent
    install = tmp_path / "install" / "hpccg"
    shutil.copytree(package, install, ignore=shutil.ignore_patterns("__pycache__"))
    # Root may write anywhere, but cannot make a folder where a file is.
    for init in install.rglob("__init__.py"):
        init.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    write_study(tmp_path / "study.toml", small())

    printed = python(RUN, tmp_path, HOME=str(tmp_path / "home"), PYTHONPATH=str(install.parent))
    assert printed.startswith(str(install))
    assert "Traceback" not in (tmp_path / "run" / "run.log").read_text()
    results = read_dataset(tmp_path / "run" / "results.nc")
    assert np.isfinite(results["kernel"]).all() and (tmp_path / "run" / "report.html").exists()


def test_a_cache_that_fails_costs_only_time(monkeypatch):
    attempts = []

    def over_quota(*_):
        attempts.append(None)
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "load", over_quota)
    monkeypatch.setattr(IndexDataCacheFile, "save", over_quota)
    assert cached_njit()(lambda x: x + 1)(2) == 3
    assert len(attempts) == 2


def test_no_kernel_asks_numba_for_a_cache_by_itself():
    """That fails on a read-only install, in whichever corner no other test reaches."""
    sources = Path(hpccg.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "cache=True" in path.read_text()] == ["compiling.py"]
