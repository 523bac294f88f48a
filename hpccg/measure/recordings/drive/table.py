"""A table of the response at single frequencies, as blocks that scatter by its errors."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import MAX_BLOCKS, Blocks
from hpccg.measure.recordings.drive.mobility import mobility_blocks
from hpccg.readers.frequencies import read_mobility

# The scatter is what a cubic through so many neighbouring rows misses, averaged over this many.
_NEIGHBOURS, _SMOOTHING = 5, 15
_FEWEST_WITHOUT_ERRORS = 7
# A table from a formula has no scatter, and yet no fit follows it more closely than this share.
_LEAST_ERROR = 1e-4


def table_blocks(sources: Any, size: int, symmetry: Symmetry, notes: Notes) -> Blocks:
    """Return the mobility from one table or a list of them, for `size` components."""
    tables = [
        read_mobility(one, notes) for one in (sources if type(sources) is list else [sources])
    ]
    if not tables:
        raise InputError("the list for the response is empty; give at least one table")
    origin, given = tables[0].origin, tables[0].mobility.shape[1]
    if any(t.mobility.shape[1] != given for t in tables) or given not in (1, size):
        raise InputError(
            f"{origin}: the response and the tracks differ in their components; give one "
            f"response for all directions, or that of all {size}"
        )
    if given < size and not symmetry.is_isotropic:
        notes.warn(
            f"{origin} has one response, which is taken for every direction; add --isotropic if "
            "that is right, or analyse one component with --position"
        )
    frequency = np.concatenate([table.frequency for table in tables])
    mobility = np.concatenate([table.mobility for table in tables])
    if all(table.error is not None for table in tables):
        error = np.concatenate([table.error for table in tables if table.error is not None])
    else:
        notes.say("the errors are approximate: those of the response are told from its scatter")
        error = _scatter(frequency, mobility, origin)
    least = _LEAST_ERROR * np.abs(mobility).max(axis=(1, 2), keepdims=True)
    errors = np.maximum([error.real, error.imag], least)
    # Repeated frequencies are averaged.
    frequency, rows = np.unique(frequency, return_inverse=True)
    pooling = (rows == np.arange(len(frequency))[:, None]) * 1.0
    precision = np.einsum("fr,prab->pfab", pooling, errors**-2)
    sums = np.einsum("fr,prab->pfab", pooling, [mobility.real, mobility.imag] / errors**2)
    noise = np.random.default_rng(0).normal(size=(MAX_BLOCKS, 2, len(frequency), size, size))
    if given < size:  # What the table leaves out is 0, and no better known than the rest.
        noise = noise[..., :1, :1] * np.eye(size) + noise - noise.swapaxes(-1, -2)
    noise -= noise.mean(axis=0)
    noise *= np.sqrt((MAX_BLOCKS - 1) / precision) / noise.std(axis=0)
    parts = sums / precision * (1 if given == size else np.eye(size)) + noise
    blocks = mobility_blocks(frequency, parts[:, 0] + 1j * parts[:, 1], np.ones(MAX_BLOCKS))
    return blocks.assign_attrs(approximate=1)


def _scatter(frequency: Array, mobility: Complex, origin: str) -> Complex:
    """Return the errors of both parts, from how each row departs from a curve through the next."""
    if len(frequency) < _FEWEST_WITHOUT_ERRORS:
        raise InputError(
            f"{origin} has {len(frequency)} rows, too few to show their scatter; add a column of "
            f"errors, or give at least {_FEWEST_WITHOUT_ERRORS}"
        )
    order = np.argsort(frequency)
    near = order[np.arange(len(order) - _NEIGHBOURS + 1)[:, None] + np.arange(_NEIGHBOURS)]
    places = np.log(frequency[near] / frequency[near[:, :1]])
    blind = np.linalg.svd(places[:, :, None] ** np.arange(_NEIGHBOURS - 1))[0][:, :, -1]
    size = np.abs(mobility).max(axis=(1, 2), keepdims=True)
    misses = np.einsum("rn,rnab->rab", blind, mobility[near])
    relative = np.abs(misses) ** 2 / np.einsum("rn,rnab->rab", blind**2, size[near] ** 2) / 2
    smooth = uniform_filter1d(relative, _SMOOTHING, axis=0).clip(min=0)
    own = (np.argsort(order) - _NEIGHBOURS // 2).clip(0, len(near) - 1)
    return np.asarray((1 + 1j) * size * np.sqrt(smooth[own]))
