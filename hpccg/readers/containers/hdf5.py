"""HDF5 files: the H5MD layout, or any groups of arrays, as MATLAB 7.3 saves them too."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.core.hdf5 import open_hdf5
from hpccg.core.notes import Notes
from hpccg.readers.compression import check_expansion
from hpccg.readers.containers.nested import nested_table
from hpccg.readers.extras import library
from hpccg.readers.molecular.h5md import h5md_table
from hpccg.readers.table import Table

_HEAD_BYTES = 1 << 20
_MAX_DEPTH = 16
"""Groups may link back to their parents."""
_ENTRY_BYTES = 1024
"""What an entry counts towards the limit, so that links to one array cannot multiply for ever."""


def is_plain_hdf5(file: Path) -> bool:
    """Return whether an HDF5 file lacks netCDF's dimensions.

    netCDF's library is not asked, since it crashes on some HDF5 that is not its own.
    """
    with file.open("rb") as raw:
        if not (start := raw.read(_HEAD_BYTES)).startswith(b"\x89HDF"):
            return False
    if find_spec("h5py") is None:
        return b"h5md" in start or not (b"_NCProperties" in start or b"DIMENSION_SCALE" in start)
    with open_hdf5(library("h5py", file, "an HDF5 file"), file) as root:
        return not any(getattr(root[key], "is_scale", False) for key in _own_keys(root))


def _own_keys(group: Any) -> list[str]:
    return [key for key in group if type(group.get(key, getlink=True)).__name__ == "HardLink"]


def hdf5_table(file: Path, path: Path, notes: Notes, is_matlab: bool = False) -> Table:
    """Open the arrays in a file, without following links out of it."""
    name = "MATLAB 7.3 file" if is_matlab else "HDF5 file"
    h5py = library("h5py", path, f"a {name}" if is_matlab else "an HDF5 or H5MD file")
    size, packed = 0, path.stat().st_size

    def content(node: Any, depth: int) -> Any:
        nonlocal size
        size += _ENTRY_BYTES + getattr(node, "nbytes", 0)
        check_expansion(path, size, packed)
        if depth > _MAX_DEPTH:
            return None
        if isinstance(node, h5py.Group):
            members = {k: content(node[k], depth + 1) for k in _own_keys(node) if k[0] != "#"}
            return {**node.attrs, **members} if not is_matlab else _as_records(members)
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [content(root[link], depth + 1) for link in np.ravel(node[()]) if link]
        if not is_matlab:
            return node[()]
        is_numeric = node.attrs.get("MATLAB_class") != b"char" and not (
            {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs)
        )
        return np.squeeze(np.transpose(node[()])) if is_numeric else None

    with open_hdf5(h5py, file) as root:
        if "particles" in root and "h5md" in root:
            return h5md_table(file, path, notes)
        return nested_table(content(root, 0), str(path), notes, name)


def _as_records(fields: dict[str, Any]) -> Any:
    """MATLAB stores an array of structures field by field."""
    lengths = {len(value) if isinstance(value, list) else 0 for value in fields.values()}
    if len(fields) < 2 or len(lengths) > 1 or 0 in lengths:
        return fields
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
