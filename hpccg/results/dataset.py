"""The labelled dataset of one point: estimates, errors, embeddings and diagnostics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core.diagnostic import Diagnostic
from hpccg.gle.embedding import STORED, Embedding
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Source, Variable


def as_dataset(
    values: Estimates,
    errors: Estimates,
    sampling_errors: Estimates,
    axes: Mapping[str, Any],
    gles: Mapping[Source, Embedding],
    diagnostics: Sequence[Diagnostic],
    is_approximate: bool,
) -> xr.Dataset:
    """Return every estimate, with NaN for a source or projector that lacks a variable.

    What `errors` hold beyond `sampling_errors` is the model's part.
    """
    model = {
        key: np.sqrt(np.maximum(error**2 - sampling_errors[key] ** 2, 0))
        for key, error in errors.items()
    }
    parts = dict(zip(var.ERRORS.items(), (errors, sampling_errors, model), strict=True))
    planar = [var.HALL_TANGENT] if len(axes["alpha"]) == 2 else []
    stored, variables = (variable for variable, _ in values if variable.is_stored), {}
    for variable in dict.fromkeys([*var.ALWAYS, *planar, *stored]):
        variables[variable.name] = _labelled(variable, values, axes, "")
        for (suffix, title), part in parts.items() if variable.has_error else ():
            prefix = f"{'approximate ' * is_approximate}{title} of "
            variables[variable.name + suffix] = _labelled(variable, part, axes, prefix)
    results = xr.Dataset(variables | _embeddings(gles, axes["projector"]) | _checks(diagnostics))
    results.attrs |= {"approximate_errors": 1} if is_approximate else {}
    labels = {"diagnostic": [check.name for check in diagnostics], **axes}
    return results.assign_coords(
        {
            axis: (
                axis,
                labels.get(axis, range(size)),
                {"long_name": var.COORDINATES.get(axis, axis)},
            )
            for axis, size in zip(map(str, results.sizes), results.sizes.values(), strict=True)
        }
    )


def _labelled(
    variable: Variable, estimates: Estimates, axes: Mapping[str, Any], prefix: str
) -> xr.Variable:
    labels = axes.get(variable.axis, [MEASURED])
    values = np.full([len(labels), *(len(axes[axis]) for axis in variable.dimensions)], np.nan)
    for source in Source:
        if (variable, source) in estimates:
            values[labels.index(source)] = estimates[variable, source]
    attrs = {"long_name": prefix + variable.long_name}
    whole = xr.Variable((variable.axis, *variable.dimensions), values, attrs)
    return whole if variable.axis else whole[0]


def _embeddings(gles: Mapping[Source, Embedding], projectors: list[str]) -> dict[str, xr.Variable]:
    """Return the matrices of all GLEs, padded with NaN to the size of the largest."""
    variables = {}
    for index, (name, (dimensions, long_name)) in enumerate(STORED.items() if gles else ()):
        each = {projectors.index(source): gle.matrices[index] for source, gle in gles.items()}
        padded = np.full([len(projectors), *np.max([m.shape for m in each.values()], 0)], np.nan)
        for place, matrix in each.items():
            padded[place, : len(matrix), : matrix.shape[1]] = matrix
        variables[name] = xr.Variable(("projector", *dimensions), padded, {"long_name": long_name})
    return variables


def _checks(diagnostics: Sequence[Diagnostic]) -> dict[str, xr.Variable]:
    columns = {
        "value": ([one.value for one in diagnostics], float, "value of the diagnostic"),
        "threshold": ([one.threshold for one in diagnostics], float, "threshold of the diagnostic"),
        "passed": (
            [one.outcome for one in diagnostics],
            np.int8,
            "1 passed, 0 failed, −1 unchecked",
        ),
        "advice": ([one.advice for one in diagnostics], object, "what to change, unless it passed"),
        "subject": ([one.subject for one in diagnostics], object, "the sampling, or which GLE"),
    }
    return {
        f"diagnostic_{name}": xr.Variable(
            "diagnostic", np.array(values, kind), {"long_name": title}
        )
        for name, (values, kind, title) in columns.items()
    }
