"""Block averages: the one form in which all measurements are kept, merged and resampled.

Blocks are a dataset with a dimension `block`, in time order. `weight` says how much data each
block holds. Every other variable is a mean over that block.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error

Blocks = xr.Dataset

#: One block: each variable's name with its dimensions and its mean.
Block = dict[str, tuple[tuple[str, ...], Array]]

MAX_BLOCKS = 64


def stack(
    blocks: Sequence[Block],
    weights: Sequence[float],
    time: Array,
    attrs: Mapping[str, Any] | None = None,
) -> Blocks:
    """Return single blocks as one dataset."""
    variables = {
        name: (("block", *dimensions), np.stack([block[name][1] for block in blocks]))
        for name, (dimensions, _) in blocks[0].items()
    }
    variables["weight"] = (("block",), np.asarray(weights, dtype=float))
    return xr.Dataset(variables, coords={"time": time}, attrs=dict(attrs or {}))


def divide(rows: slice, count: int) -> list[slice]:
    """Return `count` consecutive slices of nearly equal length."""
    edges = [rows.start + i * (rows.stop - rows.start) // count for i in range(count + 1)]
    return list(map(slice, edges[:-1], edges[1:]))


def pool_starts(weight: Array, limit: int) -> Array:
    """Return where at most `limit` runs of neighbours begin that weigh as equally as they can."""
    run = ((np.cumsum(weight) - weight / 2) / weight.sum() * limit).astype(int)
    return np.flatnonzero(np.diff(run, prepend=-1))


def merge(parts: Sequence[Blocks], limit: int = MAX_BLOCKS) -> Blocks:
    """Join blocks in the order given, and pool neighbours until at most `limit` are left.

    The weighted mean is unchanged. What an earlier version did not measure in its parts is dropped.
    """
    weight = np.concatenate([part["weight"].values for part in parts])
    starts = pool_starts(weight, limit) if len(weight) > limit else np.arange(len(weight))
    pooled = np.add.reduceat(weight, starts)
    share = weight / np.repeat(pooled, np.diff(starts, append=len(weight)))
    variables = {"weight": (("block",), pooled)}
    for name, first in parts[0].drop_vars("weight").items():
        if not all(name in part for part in parts):
            continue
        values = np.concatenate([part[name].values for part in parts])
        means = np.add.reduceat((values.T * share).T, starts)
        variables[str(name)] = (tuple(map(str, first.dims)), means)  # type: ignore[assignment]
    attrs = dict(parts[0].attrs)
    if "kernel_seconds" in attrs:
        attrs["kernel_seconds"] = sum(part.attrs["kernel_seconds"] for part in parts)
    return xr.Dataset(variables, coords=parts[0].coords, attrs=attrs)


def average(blocks: Blocks) -> xr.Dataset:
    """Return the weighted mean of every variable."""
    share = blocks["weight"] / blocks["weight"].sum()
    return (blocks.drop_vars("weight") * share).sum("block", skipna=False)


def standard_error(blocks: Blocks) -> xr.Dataset:
    """Return the standard error of `average`."""
    weight, means = blocks["weight"].values, blocks.drop_vars("weight")
    return means.reduce(lambda values, axis: mean_and_error(values, weight)[1], "block")
