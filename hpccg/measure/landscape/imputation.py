"""Draw the frames that were missed, given those around them.

A landscape's kernel lies in high differences between lags. If each lag had its own pairs of frames,
their noise would swamp it. So short gaps are filled, and all lags keep the same rows.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu

from hpccg.core.arrays import Array
from hpccg.core.notes import Notes

LONGEST_GAP = 16  # frames; over a longer one the force is far from linear, and the track is cut
_ORDER = 8  # of the autoregression
_WINDOWS_PER_TAP = 100
_FITTED_WINDOWS = 1 << 17
_OFF_GRID = 0.25  # intervals; a track that resumes further from its own grid has another clock


def without_gaps(dataset: xr.Dataset, notes: Notes) -> xr.Dataset:
    """Return the data with rows in their short gaps. The coordinate `is_seen` is False there."""
    time, segment = dataset["time"].values, dataset["segment"].values
    track = dataset.get("track", dataset["segment"]).values
    frames = np.diff(time) / dataset.attrs["interval"]
    missed = np.rint(frames).astype(np.int64) - 1
    is_gap = (np.diff(segment) != 0) & (np.diff(track) == 0) & (missed > 0)
    is_gap &= (missed <= LONGEST_GAP) & (np.abs(frames - 1 - missed) < _OFF_GRID)
    # The autoregression needs an unbroken past to start from.
    is_cut = np.diff(segment) != 0
    has_past = _since(np.append(True, is_cut)) >= _ORDER
    is_gap &= (_since(has_past) < _since(np.append(True, is_cut & ~is_gap)))[:-1]
    if not is_gap.any():
        return dataset
    source = np.repeat(np.arange(len(time)), np.append(1 + missed * is_gap, 1))
    age = np.arange(len(source)) - np.searchsorted(source, source)
    joined = np.append(0, np.cumsum(is_cut & ~is_gap))[source]
    columns = [one.values for one in dataset.values()]
    series = imputed(np.hstack(columns)[source], age == 0, np.diff(joined, prepend=-1) != 0)
    if series is None:
        return dataset
    notes.say(
        f"{np.count_nonzero(age):,} frames ({np.mean(age > 0):.1%}) are missed, and are drawn from "
        "the frames around them; the histogram leaves them out"
    )
    parts = np.hsplit(series, np.cumsum([one.shape[1] for one in columns])[:-1])
    whole = dataset.isel(sample=source).copy(data=dict(zip(dataset, parts, strict=True)))
    time = time[source] + age * dataset.attrs["interval"]
    coordinates = {"time": time, "segment": joined, "is_seen": age == 0}
    return whole.assign_coords({name: ("sample", one) for name, one in coordinates.items()})


def _since(event: np.ndarray) -> np.ndarray:
    """Return the rows since the last event, or since the first row."""
    rows = np.arange(len(event))
    return np.asarray(rows - np.maximum.accumulate(rows * event))


def imputed(series: Array, is_seen: np.ndarray, is_first: np.ndarray) -> Array | None:
    """Return `series` (row, column) with a draw in each missed row, or None if too few are seen.

    In a vector autoregression the innovations e(n) = c + Σ_k A_k z(n − k) are white. They are
    linear in the missed values u, e = e₀ + D u. So u = (DᵀD)⁻¹ Dᵀ (ξ − e₀), with white ξ, has the
    distribution of u given all that was seen, and every covariance keeps its expectation.

    Parameters
    ----------
    is_first
        Whether each row starts a track. No row among a track's first may be missed.
    """
    scale = np.diff(series[is_seen], axis=0).std(axis=0)
    scale[scale == 0] = 1
    values = (series - series[0]) / scale
    if (fitted := _autoregression(values, _since(is_first | ~is_seen))) is None:
        return None
    constant, taps = fitted
    missed = np.flatnonzero(~is_seen)
    touched = np.unique(np.add.outer(missed, np.arange(len(taps))).clip(max=len(values) - 1))
    touched = touched[_since(is_first)[touched] >= _ORDER]
    unknown = sparse.eye_array(len(values), format="csc")[:, missed].tocsr()
    earlier = [touched - k for k in range(len(taps))]
    design: Any = sum(sparse.kron(unknown[n], tap) for n, tap in zip(earlier, taps, strict=True))
    innovations = constant + sum(values[n] @ tap.T for n, tap in zip(earlier, taps, strict=True))
    white = np.random.default_rng(0).normal(size=innovations.shape)
    change = splu((design.T @ design).tocsc()).solve(design.T @ np.ravel(white - innovations))
    series = series.copy()
    series[missed] += change.reshape(len(missed), -1) * scale
    return series


def _autoregression(values: Array, unbroken: np.ndarray) -> tuple[Array, Array] | None:
    """Return c and the A_k (order + 1, column, column), from rows with an `unbroken` past."""
    size = values.shape[1]
    for order in range(_ORDER, 1, -1):
        rows = np.flatnonzero(unbroken > order)
        if len(rows) >= _WINDOWS_PER_TAP * order * size:
            break
    else:
        return None
    rows = rows[:: 1 + len(rows) // _FITTED_WINDOWS]
    past = np.hstack([np.ones((len(rows), 1)), *(values[rows - k] for k in range(1, order + 1))])
    gains = np.linalg.lstsq(past, values[rows], rcond=1e-12)[0]
    surprise = values[rows] - past @ gains
    # A sum of sines is foreseen exactly.
    root = np.linalg.cholesky(surprise.T @ surprise / len(rows) + 1e-9 * np.eye(size))
    taps = np.vstack([np.eye(size), -gains[1:]]).reshape(-1, size, size).swapaxes(1, 2)
    return np.linalg.solve(root, -gains[0]), np.linalg.solve(root, taps)
