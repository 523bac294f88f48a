"""Trajectories in AMBER's convention for netCDF, as OpenMM, ASE and LAMMPS write them too."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.core.errors import InputError
from hpccg.core.hdf5 import open_netcdf
from hpccg.core.notes import Notes
from hpccg.readers.box import edges_from
from hpccg.readers.molecular.conversion import conversion
from hpccg.readers.molecular.frames import Batch, frame_ranges, frame_table
from hpccg.readers.table import Table

_KEYS = {
    "coordinates": "position",
    "unwrapped_coordinates": "position",
    "velocities": "velocity",
    "forces": "force",
    "atom_types": "type",
}
_CONVENTION = {
    "time": "picosecond",
    "position": "angstrom",
    "velocity": "angstrom/picosecond",
    "force": "kilocalorie/mole/angstrom",
}


def amber_table(file: Path, path: Path, notes: Notes) -> Table:
    """Open every variable of the atoms. netCDF4 applies the ``scale_factor`` of the velocities."""
    with open_netcdf(file) as dataset:
        variables = dataset.variables
        names = {
            _KEYS.get(name, name): name
            for name in sorted(variables)
            if variables[name].dimensions[:2] == ("frame", "atom") or name == "time"
        }
        if not set(names) - {"time"}:
            raise InputError(f"{path} is an AMBER netCDF file without atoms; give a trajectory")
        stated = {
            key: getattr(variables[names[key]], "units", unit)
            for key, unit in _CONVENTION.items()
            if key in names
        }
        has_box = "cell_lengths" in variables and "unwrapped_coordinates" not in variables
        sizes = len(dataset.dimensions["frame"]), len(dataset.dimensions["atom"])
    units, factors = conversion(stated)

    def frames(_: object) -> Iterator[Batch]:
        with open_netcdf(file) as dataset:
            for rows in frame_ranges(*sizes):
                batch = {
                    key: _numbers(dataset[name][rows]) * factors.get(key, 1)
                    for key, name in names.items()
                }
                if has_box:
                    lengths = _numbers(dataset["cell_lengths"][rows])
                    has_angles = "cell_angles" in dataset.variables
                    angles = _numbers(dataset["cell_angles"][rows]) if has_angles else 0 * lengths
                    batch["edges"] = edges_from(lengths, angles)
                yield batch

    table = frame_table(frames, path, "AMBER netCDF", notes)
    if units:
        table.attrs["units"] = units
    if factors.get("force", 1) != 1:
        notes.say(f"{path}: the forces are converted from {stated['force']} to {units} units")
    return table


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(values.astype(np.float64), np.nan)
