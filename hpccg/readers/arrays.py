"""Arrays as a table: NumPy and xarray objects, data frames, and what files of arrays hold."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.units import UNITS
from hpccg.readers.axes import in_usual_order
from hpccg.readers.dates import in_seconds
from hpccg.readers.names import VECTOR_ROLES, mass_column, meaning, type_columns
from hpccg.readers.table import Piece, Table

_PIECE_ROWS = 1 << 16
_TIME_DIMENSIONS = ("sample", "time", "t", "frame", "step")
_TRAJECTORY_DIMENSIONS = ("particle", "trajectory", "track", "atom", "replica", "run")
_TIME_INDICES = (pd.DatetimeIndex, pd.TimedeltaIndex)
_SETTINGS = ("mass", "trap", "isotropic", "overdamped", "kT", "interval", "dt")


def object_table(data: Any, origin: str, notes: Notes, format: str = "arrays") -> Table:
    """Open an array, or named arrays, of shape (time), (time, α) or (trajectory, time, α)."""
    attrs: dict[str, Any] = {}
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "data").assign_attrs(data.attrs)
    if isinstance(data, pd.Series) and isinstance(data.index, _TIME_INDICES):
        data = data.to_frame(data.name or "")
    if isinstance(data, xr.Dataset):
        attrs, arrays = dict(data.attrs), _from_xarray(data, origin)
        arrays |= in_seconds(arrays, origin, notes)
    elif isinstance(data, pd.DataFrame):
        arrays = _with_seconds(_from_frame(data), origin, notes)
    else:
        if not isinstance(data, Mapping):
            array = _array(data, origin)
            fields = array.dtype.names
            data = {name: array[name] for name in fields} if fields else {"": array}
        arrays = {str(name): _array(values, origin) for name, values in data.items()}
        arrays = in_usual_order(_with_seconds(arrays, origin, notes), origin, notes)
    attrs |= {
        name: a.item()
        for name, a in arrays.items()
        if a.ndim == 0 and a.dtype.kind in "fiubU"
        if a.dtype.kind != "U" or name == "units"
    }
    labels: dict[str, int] = {}
    named = [n for n, a in arrays.items() if type_columns([n]) and a.ndim and a.dtype.kind in "OUS"]
    for name in named:
        words, codes = np.unique(arrays[name].astype(str), return_inverse=True)
        arrays[name] = np.array([labels.setdefault(str(w), len(labels)) for w in words])[codes]
    table = _table(_aligned(arrays, origin), origin)
    table.format, table.labels = format, labels
    table.text_columns = frozenset(c for c, name in enumerate(table.names) if name in named)
    table.attrs = {name: attrs[name] for name in _SETTINGS if name in attrs}
    if str(attrs.get("units")) in UNITS:
        table.attrs["units"] = str(attrs["units"])
    return table


def _with_seconds(arrays: dict[str, np.ndarray], origin: str, notes: Notes) -> dict[str, Any]:
    """Put dates and durations last, so that they do not shift the numbers of the other columns."""
    seconds = in_seconds(arrays, origin, notes)
    return {name: array for name, array in arrays.items() if name not in seconds} | seconds


def _is_kind(name: str) -> bool:
    return bool(type_columns([name])) or mass_column([name]) is not None


def _array(values: Any, origin: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"{origin} is not rectangular; give trajectories of different lengths as a list"
        ) from error


def _from_frame(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    has_times = any((meaning(str(name), False) or "?")[0] == "time" for name in frame.columns)
    if isinstance(frame.index, _TIME_INDICES) and frame.index.name is None and not has_times:
        frame = frame.rename_axis("time")
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    arrays = {
        # Dates with a time zone would become objects, one by one.
        str(name): column.to_numpy("datetime64[ns]" if column.dtype.kind == "M" else None)
        for name, column in frame.items()
    }
    for name, array in arrays.items():
        if array.dtype.kind == "O" and (meaning(name, False) or "?")[0] == "particle":
            arrays[name] = pd.factorize(array)[0]
    return arrays


def _from_xarray(dataset: xr.Dataset, origin: str) -> dict[str, np.ndarray]:
    """Order every variable's axes as (trajectory, time, component), by the dimensions' names."""
    time = next((name for name in _TIME_DIMENSIONS if name in dataset.dims), None)
    if time is None:
        raise InputError(
            f"{origin} has the dimensions {tuple(dataset.dims)}; name the one along time 'time'"
        )
    arrays = {}
    if "segment" in dataset.coords:
        dataset = dataset.drop_vars({"track", "movie"} & set(dataset.coords))
    for name, variable in dataset.variables.items():
        if time not in variable.dims:
            is_per_track = variable.ndim == 1 and variable.dims[0] in _TRAJECTORY_DIMENSIONS
            if variable.ndim == 0 or (is_per_track and _is_kind(str(name))):
                arrays[str(name)] = variable.values
            continue
        others = [dim for dim in variable.dims if dim != time]
        tracks = [dim for dim in others if dim in _TRAJECTORY_DIMENSIONS] or others[:-1]
        values = variable.transpose(*tracks, time, ...).values
        if tracks and tracks == others:
            values = values[..., None]
        arrays["particle" if name == "segment" else str(name)] = values
    return arrays


def _aligned(arrays: dict[str, np.ndarray], origin: str) -> dict[str, np.ndarray]:
    """Return the arrays of numbers that run along time, all as (trajectory, time, component)."""
    numeric = {
        name: array
        for name, array in arrays.items()
        if 1 <= array.ndim <= 3 and array.size and array.dtype.kind in "fiu"
    }
    if not numeric:
        raise InputError(
            f"{origin} holds no array of real numbers with the shape (time), (time, component) or "
            "(trajectory, time, component); give one"
        )
    known = {name: role[0] for name in numeric if (role := meaning(name, False))}
    vectors = [name for name, role in known.items() if role in VECTOR_ROLES]
    lead = max(vectors or numeric, key=lambda name: numeric[name].size)
    shape = numeric[lead].shape
    clocks = [numeric[name].shape for name, role in known.items() if role in ("time", "step")]
    # Two axes are (trajectory, time) only if the times say so.
    by_track = len(shape) == 2 and shape[0] != shape[1] and (shape[1:] in clocks or shape in clocks)
    tracks, length = shape[:2] if by_track or len(shape) == 3 else (1, shape[0])
    aligned = {}
    for name, array in numeric.items():
        if array.shape == (tracks,) and tracks > 1 and _is_kind(name):
            array = np.broadcast_to(array[:, None, None], (tracks, length, 1))
        elif array.ndim == 2 and array.shape == (tracks, length) and (by_track or tracks > 1):
            array = array[:, :, None]
        elif array.ndim < 3:
            array = array.reshape(1, len(array), -1)
        if array.shape[1] == length and array.shape[0] in (1, tracks):
            aligned[name] = np.broadcast_to(array, (tracks, *array.shape[1:]))
        elif name in known and known[name] != "particle":
            raise InputError(
                f'{origin}: "{name}" has the shape {numeric[name].shape} and "{lead}" has {shape}; '
                "give them the same number of times"
            )
    return aligned


def _table(arrays: dict[str, np.ndarray], origin: str) -> Table:
    tracks, length, _ = next(iter(arrays.values())).shape
    names, series = [], []
    for name, array in arrays.items():
        for component in range(array.shape[2]):
            names.append(f"{name}[{component + 1}]" if name and array.shape[2] > 1 else name)
            series.append(array[:, :, component])
    if tracks > 1:
        names.append("particle")
        series.append(np.broadcast_to(np.arange(1, tracks + 1)[:, None], (tracks, length)))

    def pieces(columns: Sequence[int]) -> Iterator[Piece]:
        for start in range(0, tracks * length, _PIECE_ROWS):
            rows = np.arange(start, min(start + _PIECE_ROWS, tracks * length))
            index = np.divmod(rows, length)
            yield np.stack([series[c][index] for c in columns], axis=1, dtype=np.float64), rows + 1

    table = Table(origin, "arrays", names, pieces, row_word="row")
    if tracks > 1:
        table.defaults["particle"] = str(len(names))
    return table
