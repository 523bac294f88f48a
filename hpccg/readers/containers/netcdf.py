"""netCDF files, and the HDF5 files that start with the same bytes."""

import math
from pathlib import Path

from hpccg.core.errors import InputError
from hpccg.core.hdf5 import load_netcdf, open_netcdf
from hpccg.core.notes import Notes
from hpccg.readers.arrays import object_table
from hpccg.readers.compression import check_expansion
from hpccg.readers.containers.hdf5 import hdf5_table, is_plain_hdf5
from hpccg.readers.molecular.amber import amber_table
from hpccg.readers.table import Table


def netcdf_table(file: Path, path: Path, notes: Notes) -> Table:
    """Open labelled arrays, an AMBER trajectory, or else a plain HDF5 file."""
    if is_plain_hdf5(file):
        return hdf5_table(file, path, notes)
    with open_netcdf(file) as dataset:
        is_amber = "AMBER" in str(getattr(dataset, "Conventions", ""))
        is_amber &= {"frame", "atom"} <= set(dataset.dimensions)
        size = sum(
            math.prod(variable.shape) * getattr(variable.dtype, "itemsize", 8)
            for variable in dataset.variables.values()
        )
    if not size:
        raise InputError(f"{path} is a netCDF file without data; write or copy it again")
    check_expansion(path, size, path.stat().st_size)
    if is_amber:
        return amber_table(file, path, notes)
    data = load_netcdf(file, decode_times=False, decode_timedelta=False)
    return object_table(data, str(path), notes, "netCDF")
