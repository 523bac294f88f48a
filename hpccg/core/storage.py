"""Files on disk: atomic writes, and netCDF and JSON with a version."""

import errno
import json
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from hpccg.core.errors import InputError, RunError
from hpccg.core.hdf5 import load_netcdf, save_netcdf
from hpccg.core.version import __version__
from hpccg.core.wording import verbatim

FORMAT_VERSION = 1
#: For each older format, the step that turns a netCDF dataset or a JSON table into the next.
#: Files are migrated as they are read, and stay on disk as they are.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}
RESULTS_FILE = "results.nc"

# The netCDF library is not thread-safe, and a user's own Dask workers may have many threads.
_NETCDF_LOCK = threading.RLock()


class NewerFormat(InputError):
    """A file that a later hpccg wrote. It is not damaged, and must not be replaced."""


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to, which becomes `path` only once it is whole."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise _write_failure(path, error) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _write_failure(path: Path, error: OSError) -> RunError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return RunError(f"cannot write {path}: the disk is full; free some space and run again")
    return RunError(f"cannot write {path}: {error.strerror or error}; check the folder")


def stamp() -> dict[str, Any]:
    """Return the versions that every stored file carries."""
    return {"format_version": FORMAT_VERSION, "hpccg_version": __version__}


def _steps(version: Any, path: Path) -> list[Callable[[Any], Any]]:
    """Return the migrations from a file's format to the present one."""
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError(f"{path} has no format_version; give a file that hpccg wrote")
    if int(version) > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format {version}, and this hpccg reads up to {FORMAT_VERSION}; "
            "upgrade hpccg"
        )
    return [MIGRATIONS[older] for older in range(int(version), FORMAT_VERSION)]


def stamped_json(table: dict[str, Any]) -> str:
    """Return a table as the text that `read_json` takes."""
    return json.dumps(stamp() | table, indent=1) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    """Load a table that hpccg stored."""
    try:
        table = json.loads(path.read_bytes())
        version = table["format_version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path} is damaged or is not hpccg's; choose another folder") from None
    return reduce(lambda old, step: step(old), _steps(version, path), table)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Write a netCDF file atomically, stamped with the format and package versions."""
    with atomic_path(Path(path)) as temporary, _NETCDF_LOCK:
        try:
            save_netcdf(dataset.assign_attrs(stamp()), temporary)
        except RuntimeError as error:
            raise OSError(str(error)) from error


def read_dataset(path: Path, verify: Callable[[xr.Dataset], None] = lambda _: None) -> xr.Dataset:
    """Load a file that hpccg stored, whole, and close it. `verify` sees it before any migration."""
    try:
        with _NETCDF_LOCK:
            dataset = load_netcdf(path, decode_timedelta=False)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the name") from None
    except PermissionError:
        raise InputError(f"{path} may not be read; check its permissions") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or is not netCDF ({error}); run the command that made it again"
        ) from error
    steps = _steps(dataset.attrs.get("format_version"), path)
    verify(dataset)
    return reduce(lambda old, step: step(old), steps, dataset)


def read_results(folder: Path) -> xr.Dataset:
    """Load the results of a run or a reconstruction, given its folder or the file itself."""
    path = Path(verbatim(str(folder)))
    if not path.is_file():
        path = path / RESULTS_FILE
    if not path.is_file():
        raise InputError(
            f"{folder} holds no {RESULTS_FILE}; give the output folder of hpccg run or "
            "hpccg reconstruct, or use hpccg reduce on an unfinished run"
        )
    results = read_dataset(path)
    if "kernel" not in results:
        raise InputError(f"{path} holds no kernel; give the {RESULTS_FILE} of a run")
    return results
