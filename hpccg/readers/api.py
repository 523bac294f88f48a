"""`hpccg.read`: recordings in any of the formats, as one labelled dataset."""

import glob
import math
import numbers
import os
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core import validation
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.readers.columns import Columns
from hpccg.readers.formats import join_frames, open_tables
from hpccg.readers.meanings import questioned
from hpccg.readers.recording import Part, TooShortError, load
from hpccg.readers.species import check_species
from hpccg.readers.subset import Listed, Subset
from hpccg.readers.summary import HeldNotes, summarise
from hpccg.readers.table import Values

_SAME_INTERVAL = 1e-3
_SAME_SPAN = 0.1
"""Sources have the same interval if it agrees to the first share, or if their whole lengths do to
the second share of an interval. Rounded times tell that of a short track no better."""
_COMPARED_SOURCES = 3
"""Sources in which velocities are checked against positions. A fault in either is common to all."""
_STATED = ("mass", "trap", "isotropic", "units", "overdamped", "kT")

_LONG_NAMES = {
    "position": "position",
    "velocity": "velocity",
    "force": "total force",
    "drive": "applied force",
    "observable": "observable",
    "hidden": "hidden variables",
}


def read(
    source: Any,
    *,
    time: Columns | None = None,
    dt: float | None = None,
    position: Columns | None = None,
    velocity: Columns | None = None,
    force: Columns | None = None,
    drive: Columns | None = None,
    observable: Columns | None = None,
    hidden: Columns | None = None,
    particle: Columns | None = None,
    atoms: Listed | None = None,
    type: Listed | None = None,
) -> xr.Dataset:
    """Read trajectories from files or arrays.

    Parameters
    ----------
    source
        A path, an array, a mapping of arrays, a data frame or an xarray object; or a list of
        these, which are independent trajectories. A path may hold the wildcard ``*``.
    time, dt
        The column of times; or the time of one step, frame or row.
    position, velocity, force, drive, observable, hidden, particle
        Columns by name or 1-based number. Usual names are recognised without them.
    atoms
        The ids of the particles to keep, such as ``"1,4,10-20"``.
    type
        The types of particle to keep, such as ``2`` or ``"Ar"``. Several are pooled.

    Returns
    -------
    xarray.Dataset
        All samples end to end along ``sample``, with the coordinates ``time``, ``segment``,
        ``track`` and ``movie``. A segment is an unbroken stretch of one trajectory, a track runs on
        across missing rows, and the tracks of a movie come from one source. The attributes
        ``interval``, ``understood`` and ``warnings`` hold the sampling interval and what was made
        of the input, and ``units`` and ``period`` the unit system and each coordinate's period, if
        the file states them.

    Examples
    --------
    >>> noise = np.random.default_rng(1).normal(size=(2, 1000))
    >>> data = hpccg.read({"vx": noise[0], "vy": noise[1]}, dt=0.05)
    >>> data.velocity.shape, data.attrs["interval"]
    ((1000, 2), 0.05)
    """
    return gather(
        source,
        needs_position=True,
        time=time,
        dt=dt,
        position=position,
        velocity=velocity,
        force=force,
        drive=drive,
        observable=observable,
        hidden=hidden,
        particle=particle,
        atoms=atoms,
        type=type,
    )


def gather(
    source: Any,
    needs_position: bool,
    dt: float | None = None,
    atoms: Listed | None = None,
    type: Listed | None = None,
    notes: Notes | None = None,
    **wanted: Columns | None,
) -> xr.Dataset:
    """Do the work of `read`. Positions beside velocities can be passed over, to save memory."""
    if dt is not None:
        dt = validation.time_step("--dt", dt)
    subset, parts, told = Subset(atoms, type), list[Part](), list[HeldNotes]()
    origins, short = set[str](), list[TooShortError]()
    for number, item in enumerate(join_frames(_sources(source)), 1):
        told.append(own := HeldNotes())
        for table in open_tables(item, own, f"trajectory {number}" if number > 1 else "the data"):
            if table.origin in origins:
                raise InputError(
                    f"{table.origin} is given twice, which fakes precision; give it once"
                )
            origins.add(table.origin)
            own.origins.append(table.origin)
            selection = questioned(table, wanted, dt, subset, own, number <= _COMPARED_SOURCES)
            stated = table.attrs.get("trap") or table.attrs.get("overdamped")
            if "velocity" in selection.vectors and not (needs_position or stated):
                selection.vectors.pop("position", None)
            try:
                parts += load(table, selection, dt, subset, own)
            except TooShortError as error:
                short.append(error)
                own.warn(f"{table.origin} has fewer than two rows, and is left out")
    if len(short) >= len(parts):
        raise InputError(str(short[0]))
    _check_alike(parts)
    summarise(told, parts, notes := notes or Notes())
    check_species(parts, type is not None, notes)
    dataset = _drop_flat_axis(_dataset(parts), wanted, notes)
    return dataset.assign_attrs(notes.attrs())


def _sources(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        source = [source]
    if not source:
        raise InputError("the list of sources is empty; give at least one file or array")
    if isinstance(source[0], numbers.Real):
        return [np.asarray(source)]
    return [match for item in source for match in _matches(item)]


def _matches(source: Any) -> list[Any]:
    """Expand a wildcard, since a dump of many frames has more files than a command line holds."""
    if isinstance(source, str | os.PathLike) and "*" in (name := os.fspath(source)):
        pattern = "*".join(map(glob.escape, name.split("*")))
        return sorted(glob.glob(pattern)) or [source]
    return [source]


def _check_alike(parts: list[Part]) -> None:
    def content(part: Part) -> str:
        return ", ".join(f"{role} ({len(names)})" for role, names in part.components.items())

    stated = {part.attrs["units"]: part.origin for part in parts if "units" in part.attrs}
    if len(stated) > 1:
        found = " and ".join(f"{origin} in {units}" for units, origin in stated.items())
        raise InputError(f"the units differ: {found}; analyse them separately")
    first = parts[0]
    for part in parts[1:]:
        if content(part) != content(first):
            raise InputError(
                f"{part.origin} has {content(part)}, but {first.origin} has {content(first)}; "
                "give files with the same columns, or name those that they share"
            )
        tolerance = max(_SAME_INTERVAL, _SAME_SPAN / min(len(part.values), len(first.values)))
        if not math.isclose(part.interval, first.interval, rel_tol=tolerance):
            raise InputError(
                f"{part.origin} is sampled every {part.interval:g}, but {first.origin} every "
                f"{first.interval:g}; analyse them separately"
            )
        if part.attrs.get("mass") != first.attrs.get("mass"):
            raise InputError(
                f"{part.origin} and {first.origin} have different masses; analyse them separately"
            )


def _dataset(parts: list[Part]) -> xr.Dataset:
    """Join the parts, emptying the list as it goes so that the samples are never held twice."""
    components, interval = parts[0].components, parts[0].interval
    if not np.allclose(intervals := [part.interval for part in parts], interval, _SAME_INTERVAL, 0):
        interval = float(np.average(intervals, weights=[len(part.values) for part in parts]))
    attrs = next((part.attrs for part in parts if "units" in part.attrs), {}) | parts[0].attrs
    lengths = np.concatenate([np.diff(part.starts, append=len(part.values)) for part in parts])
    first_times = np.concatenate([part.first_times for part in parts])
    track = np.cumsum(~np.concatenate([part.follows_gap for part in parts]), dtype=np.int32) - 1
    movie = np.cumsum([0] + [a.origin != b.origin for a, b in pairwise(parts)])
    movie = np.repeat(movie, [len(part.starts) for part in parts])
    values = parts.pop().values if len(parts) == 1 else _joined(parts, int(lengths.sum()))
    time = np.arange(len(values), dtype=np.float64)
    for start, length, first in zip(
        np.cumsum(lengths) - lengths, lengths, first_times, strict=True
    ):
        time[start : start + length] += first / interval - start
    time *= interval
    dataset = xr.Dataset(
        coords={
            "time": ("sample", time, {"long_name": "t"}),
            "segment": ("sample", np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)),
            "track": ("sample", np.repeat(track, lengths)),
            "movie": (
                "sample",
                np.repeat(movie.astype(np.min_scalar_type(-movie[-1] - 1)), lengths),
            ),
        },
        attrs={"interval": interval} | {name: attrs[name] for name in _STATED if name in attrs},
    )
    if any(attrs.get("period", ())):
        dataset.attrs["period"] = np.array(attrs["period"])
    edges = np.cumsum([len(names) for names in components.values()])[:-1]
    for (role, names), own in zip(components.items(), np.split(values, edges, 1), strict=True):
        dims = ("sample", "state" if role == "hidden" else "alpha")
        dataset[role] = dims, own, {"long_name": _LONG_NAMES[role], "columns": ", ".join(names)}
    return dataset


def _joined(parts: list[Part], total: int) -> Values:
    values, filled = np.empty((total, parts[0].values.shape[1])), 0
    while parts:
        own = parts.pop(0).values
        values[filled : filled + len(own)] = own
        filled += len(own)
    return values


def _drop_flat_axis(dataset: xr.Dataset, wanted: dict[str, Any], notes: Notes) -> xr.Dataset:
    """Leave out the z that programs write for motion in a plane, unless it was asked for."""
    role = "velocity" if "velocity" in dataset else "position"
    if role not in dataset or wanted.get(role) is not None:
        return dataset
    size = dataset.sizes["alpha"]
    while size > 1 and np.ptp(dataset[role].values[:, size - 1]) == 0:
        notes.say(f"component {size} of the {role} never changes, and is left out")
        size -= 1
    return dataset.isel(alpha=slice(size))
