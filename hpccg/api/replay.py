"""A stored model that the command has run: its file, and its averages beside a GLE's own."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from hpccg.api.closure import Closure
from hpccg.api.gle import GLE
from hpccg.core.errors import InputError
from hpccg.core.statistics import mean_and_error
from hpccg.core.storage import read_dataset
from hpccg.gle import predictions

_BLOCKS = 16
# Blocks shorter than this many times max_lag are too correlated to give an error.
_BLOCK_LAGS = 2


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but an earlier trajectory of a stored GLE."""
    with suppress(InputError):
        if not path.exists() or "projector" in read_dataset(path).attrs:
            return
    raise InputError(f"{path} exists and is not from hpccg simulate; give --out a new file name")


def compare(
    model: GLE | Closure, trajectory: xr.Dataset
) -> list[tuple[str, float, float, float | None]]:
    """Return the drift, or in a trap the position variance: name, mean, error and closed form.

    There is nothing for a run that is too short for an error, under a force function, or in a
    landscape.
    """
    lags = len(model._time) if isinstance(model, GLE) else model._lags
    is_short = trajectory.sizes["time"] < _BLOCKS * _BLOCK_LAGS * lags
    if is_short or {"force_function", "landscape"} & trajectory.attrs.keys():
        return []
    trap, pull = trajectory.attrs["trap"], trajectory.attrs["pull"]
    names = [f"mean velocity {alpha}" for alpha in range(len(pull))]
    series = trajectory["velocity"].values
    if trap:
        series = ((trajectory["position"].values - pull / trap) ** 2).mean(axis=1, keepdims=True)
        names = ["position variance"]
    exact: list[float | None] = [None] * len(names)
    if isinstance(model, GLE) and trap:
        exact = [predictions.position_variance(model._embedding, trap)]
    elif isinstance(model, GLE):
        exact = list(model.mobility().values.real @ pull)
    means = np.array([block.mean(axis=0) for block in np.array_split(series, _BLOCKS)])
    return list(zip(names, *mean_and_error(means), exact, strict=True))
