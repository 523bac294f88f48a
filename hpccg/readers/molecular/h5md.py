"""The H5MD layout, through h5py.

MDAnalysis's reader refuses files without a box, with a fixed one, or in two dimensions.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.core.errors import InputError
from hpccg.core.hdf5 import open_hdf5
from hpccg.core.notes import Notes
from hpccg.readers.compression import check_expansion
from hpccg.readers.extras import library
from hpccg.readers.molecular.conversion import conversion
from hpccg.readers.molecular.frames import Batch, densest, frame_ranges, frame_table
from hpccg.readers.table import Table

_MOTION = ("position", "velocity", "force")
_ELEMENTS = (*_MOTION, "image", "id", "species", "mass")


def h5md_table(file: Path, path: Path, notes: Notes) -> Table:
    """Open the first group of particles that moves, with all that is saved at the same steps."""
    h5py = library("h5py", path, "an H5MD file")
    with open_hdf5(h5py, file) as root:
        counts = {
            name: {key: len(group[key]["value"]) for key in _MOTION[:2] if _varies(group.get(key))}
            for name, group in root["particles"].items()
        }
        moving = [name for name in counts if counts[name]]
        if not moving:
            raise InputError(f"{path} is an H5MD file without positions or velocities; save either")
        if moving[1:]:
            notes.warn(f"{path}: only particles/{moving[0]} is read, not {', '.join(moving[1:])}")
        group, lead = root["particles"][moving[0]], densest(counts[moving[0]])
        count, atoms = group[lead]["value"].shape[:2]
        check_expansion(path, group[lead]["value"].nbytes, path.stat().st_size)
        clocks = {key: _clock(group[lead], key) for key in ("step", "time") if key in group[lead]}
        links = {key: key for key in _ELEMENTS if key in group}
        links |= {"edges": "box/edges"} if "box/edges" in group else {}
        for key in [key for key in links if not _accompanies(group[links[key]], group[lead], key)]:
            notes.say(f"{path}: {links.pop(key)} is not saved with every {lead}, and is left out")
        stated = {key: _unit(_values(group[links[key]])) for key in _MOTION if key in links}
        stated["time"] = _unit(group[lead]["time"]) if "time" in clocks else None
        for key in {"mass", "edges"} & set(links):
            stated |= {key: unit} if (unit := _unit(_values(group[links[key]]))) else {}
        boundary = group["box"].attrs.get("boundary", []) if "box" in group else []
        is_open = [axis for axis, word in enumerate(np.ravel(boundary)) if "none" in str(word)]
    units, factors = conversion(stated)

    def frames(_: object) -> Iterator[Batch]:
        with open_hdf5(h5py, file) as root:
            group = root["particles"][moving[0]]
            for rows in frame_ranges(count, atoms):
                batch = {
                    key: _read(group[link], rows) * factors.get(key, 1)
                    for key, link in links.items()
                }
                if "edges" in batch:
                    edges = batch["edges"]
                    batch["edges"] = (
                        edges if edges.ndim == 3 else edges[:, None] * np.eye(edges.shape[1])
                    )
                    batch["edges"][:, is_open] = 0
                yield batch | {key: clock[rows] for key, clock in clocks.items()}

    table = frame_table(frames, path, "H5MD", notes)
    if units:
        table.attrs["units"] = units
    return table


def _varies(element: Any) -> bool:
    """An element is a group with values, steps and times, or else one fixed array."""
    return hasattr(element, "keys") and "value" in element


def _values(element: Any) -> Any:
    return element["value"] if _varies(element) else element


def _read(element: Any, rows: slice) -> np.ndarray:
    if _varies(element):
        return element["value"][rows]
    return np.broadcast_to(element[()], (rows.stop - rows.start, *element.shape))


def _unit(dataset: Any) -> str | None:
    unit = dataset.attrs.get("unit")
    return unit.decode() if isinstance(unit, bytes) else unit and str(unit)


def _clock(element: Any, key: str) -> np.ndarray:
    """Steps and times are listed, or given as one interval and an offset."""
    clock = element[key]
    if clock.ndim:
        return clock[()]
    return clock.attrs.get("offset", 0) + float(clock[()]) * np.arange(len(element["value"]))


def _accompanies(element: Any, lead: Any, key: str) -> bool:
    if not _varies(element):
        return key not in (*_MOTION, "image") and hasattr(element, "shape")
    if "step" in element and "step" in lead:
        return np.array_equal(_clock(element, "step"), _clock(lead, "step"))
    return len(element["value"]) == len(lead["value"])
