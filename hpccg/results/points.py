"""Results across a sweep, and what can be read back from them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpccg.core import validation
from hpccg.core.errors import DataWarning, InputError, suggest
from hpccg.core.storage import read_results
from hpccg.gle.embedding import STORED, Embedding
from hpccg.gle.overdamped import OverdampedEmbedding
from hpccg.results import variables
from hpccg.results.variables import KERNEL, MASS, MORI, OBLIQUE, SYMBOLS

_DIMENSIONS = {name: ("projector", *dimensions) for name, (dimensions, _) in STORED.items()} | {
    name: (variable.axis, *variable.dimensions) if variable.axis else variable.dimensions
    for plain in vars(variables).values()
    if isinstance(plain, variables.Variable)
    for variable in (plain, plain.simulated)
    for name in (variable.name, *(variable.name + ending for ending in variables.ERRORS))
}
_MISSING = {"diagnostic_passed": np.int8(-1), "diagnostic_advice": "", "diagnostic_subject": ""}


def combine(points: Sequence[tuple[Mapping[str, Any], xr.Dataset]]) -> xr.Dataset:
    """Return the results of all points, with each swept parameter as a leading dimension.

    What a point lacks is NaN, and a diagnostic that it lacks has `diagnostic_passed` −1. A
    parameter named like a variable or a dimension of the results gets the prefix "model_".
    """
    datasets = [results for _, results in points]
    if not points[0][0]:
        return datasets[0]
    taken = {name for results in datasets for name in results.variables}
    names = {key: f"model_{key}" if key in taken else key for key in points[0][0]}
    places = pd.MultiIndex.from_frame(
        pd.DataFrame([where for where, _ in points]).rename(columns=names)
    )
    # An outer join sorts its labels, and the checks should stay in the order in which they came.
    checks = list(dict.fromkeys(name for one in datasets for name in one["diagnostic"].values))
    joined = xr.concat(
        [results.reindex(diagnostic=checks, fill_value=_MISSING) for results in datasets],
        "point",
        data_vars="all",
        join="outer",
    )
    swept = joined.assign_coords(xr.Coordinates.from_pandas_multiindex(places, "point"))
    swept = swept.unstack("point", fill_value=_MISSING).transpose(*names.values(), ...)
    for key, name in names.items():
        swept[name].attrs["long_name"] = SYMBOLS.get(key, key)
    return swept


def swept_axes(results: xr.Dataset) -> list[str]:
    """Return the dimensions of the sweep, which are all that a point's single mass has."""
    return list(map(str, results[MASS.name].dims))


def open_results(source: str | os.PathLike[str] | xr.Dataset) -> xr.Dataset:
    """Return the results in a folder or a file, or a dataset with the axes that `squeeze` took."""
    if isinstance(source, str | os.PathLike):
        return read_results(Path(os.path.expanduser(source)))
    if not (isinstance(source, xr.Dataset) and {KERNEL.name, MASS.name} <= set(source.data_vars)):
        raise InputError(
            f"a {type(source).__name__} is not the results of hpccg; give what hpccg.run or "
            "hpccg.reconstruct returned, or their folder"
        )
    swept, restored = swept_axes(source), {}
    for name, dimensions in _DIMENSIONS.items():
        if name in source and (lost := [axis for axis in dimensions if axis not in source.dims]):
            variable = source[name].variable
            restored[name] = variable.set_dims([*lost, *variable.dims]).transpose(
                *swept, *dimensions
            )
    axes = {
        axis for one in restored.values() for axis in map(str, one.dims) if axis not in source.dims
    }
    coords = {axis: source[axis].variable.set_dims(axis) for axis in axes & set(source.coords)}
    return source.drop_vars([*restored, *coords]).assign_coords(coords).assign(restored)


def select_point(results: xr.Dataset, point: Mapping[str, float]) -> xr.Dataset:
    """Return the results at one point of the sweep. An axis with one value need not be named."""
    swept, chosen = swept_axes(results), {}
    for key, value in point.items():
        axis = f"model_{key}" if f"model_{key}" in swept else key
        if axis not in swept:
            remedy = suggest(key, swept) if swept else "leave it out"
            raise InputError(f'the point names "{key}", which was not swept; {remedy}')
        chosen[axis] = validation.number(key, value)
    for axis in swept:
        values = results[axis].values.tolist()
        if len(values) == 1:
            chosen.setdefault(axis, values[0])
        if chosen.get(axis) not in values:
            listed = ", ".join(f"{value:g}" for value in values)
            raise InputError(
                f"the results hold {axis} = {listed}; choose one with --at {axis}=VALUE"
            )
    return results.sel(chosen)


def choose_projector(results: xr.Dataset, projector: str | None) -> str:
    """Return the projector that was asked for, or else the oblique one if there is a response."""
    stored = list(map(str, results["projector"].values))
    if projector not in (None, MORI, OBLIQUE):
        raise InputError(f'there is no projector "{projector}"; {suggest(str(projector), stored)}')
    if projector is not None and projector not in stored:
        reason = ", which needs a response" if projector == OBLIQUE else ""
        raise InputError(
            f"the results hold no {projector} GLE{reason}; use --projector {stored[0]}"
        )
    return projector or stored[-1]


def stored_gle(results: xr.Dataset, projector: str) -> Embedding:
    """Return the GLE of one projector, from the results at one point of the sweep."""
    projector = choose_projector(results, projector)
    matrices = {n: results[n].sel(projector=projector).values for n in STORED if n in results}
    mass = float(results[MASS.name])
    return (Embedding if mass else OverdampedEmbedding).from_arrays(matrices, mass)


def failed(results: xr.Dataset) -> list[str]:
    """Return one line of advice for each failed diagnostic, led by its point of the sweep."""
    passed, lines = results["diagnostic_passed"], []
    for index in np.argwhere(passed.values == 0):
        advice = results["diagnostic_advice"][tuple(index)]
        where = "".join(f"{axis} = {advice[axis].item()}, " for axis in passed.dims[:-1])
        lines.append(f"{where}{advice['diagnostic'].item()}: {advice.item()}")
    return lines


def warn_of_failures(results: xr.Dataset, model: str) -> None:
    """Warn whoever loads a model of the checks that its results failed."""
    for advice in failed(results):
        message = f"this {model} comes from results with a failed check, {advice}"
        warnings.warn(message, DataWarning, stacklevel=3)
