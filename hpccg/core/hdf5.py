"""netCDF and HDF5 files, also on file systems that have no locks.

HDF5 locks each file that it opens, and fails where it cannot. Its switch, HDF5_USE_FILE_LOCKING,
is read once, when the library is loaded, and would also unlock the user's other files. So a file
that HDF5 refuses is handed over as an image in memory instead.
"""

import errno
import mmap
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import NetCDF4DataStore

_ENOTSUPP = 524  # Linux's own, which Cray's DVS lets out
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _ENOTSUPP)


def open_netcdf(path: Path) -> Any:
    """Return a netCDF4.Dataset for reading."""
    import netCDF4

    try:
        return netCDF4.Dataset(path)
    except OSError as refusal:  # netCDF gives the same error for a lock and for damage.
        try:
            with open(path, "rb") as file:
                image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return netCDF4.Dataset("image", memory=image)
        except (OSError, ValueError):
            raise refusal from None


def load_netcdf(path: Path, **decoding: Any) -> xr.Dataset:
    """Return the whole content of a netCDF file."""
    try:
        return xr.load_dataset(path, engine="netcdf4", **decoding)
    except OSError:
        return xr.load_dataset(NetCDF4DataStore(open_netcdf(path)), **decoding)


def save_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a netCDF file. Unlike HDF5's own, an OSError from here tells the true cause."""
    import netCDF4

    try:
        dataset.to_netcdf(path, engine="netcdf4")
    except (OSError, RuntimeError):
        image = netCDF4.Dataset("image", "w", memory=0)
        dataset.dump_to_store(NetCDF4DataStore(image))
        Path(path).write_bytes(image.close())


def open_hdf5(h5py: Any, path: Path) -> Any:
    """Return an h5py.File for reading."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return h5py.File(path, "r", locking=False)
