"""The steady drift of a stage, which carries the whole landscape along and smears its histogram."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from hpccg.core.arrays import Array
from hpccg.core.notes import Notes
from hpccg.core.statistics import mean_and_error

_SIGNIFICANT = 4.0  # standard errors
_BLOCKS = 32
_BINS = 128
_MOST_ROWS = 1 << 17
_SCORING_STEPS = 12


def without_drift(dataset: xr.Dataset, notes: Notes) -> xr.Dataset:
    """Return the data with each position where it would be had the stage stayed at its start.

    Several tracks may follow each other, or be filmed at once. The clock that leaves the sharper
    histogram is taken. An angle does not drift: its mean velocity is a current round the circle.
    """
    position, time = dataset["position"].values, dataset["time"].values
    is_first = np.diff(dataset.get("track", dataset["segment"]).values, prepend=-1) != 0
    clocks = [time - time.min()]
    if is_first[1:].any():
        clocks.append(time - time[is_first][np.cumsum(is_first) - 1])
    some = slice(None, None, 1 + len(time) // _MOST_ROWS)
    for axis in np.flatnonzero(np.resize(dataset.attrs.get("period", 0), position.shape[1]) == 0):
        fits = [(drift_velocity(position[some, axis], clock[some]), clock) for clock in clocks]
        (velocity, error, _), clock = min(fits, key=lambda fit: fit[0].entropy)
        if abs(velocity) > _SIGNIFICANT * error:
            position = position - np.outer(velocity * clock, np.eye(position.shape[1])[axis])
            notes.say(
                f"the landscape drifts along coordinate {axis + 1} at the velocity {velocity:.4g} "
                f"± {error:.2g}, which is subtracted; the wells are given where they began"
            )
    return dataset.assign(position=dataset["position"].copy(deep=False, data=position))


class Drift(NamedTuple):
    """A velocity, its standard error, and −⟨ln ρ⟩ of the positions without it."""

    velocity: float
    error: float
    entropy: float


def drift_velocity(position: Array, time: Array) -> Drift:
    """Return the v that gives x − v t the sharpest histogram ρ.

    Maximum likelihood asks for Σ (t − t̄) F(x − v t) = 0 with F = ρ'/ρ, and Fisher's scoring solves
    that. F averages out within a well, whereas the slope of x itself must wait for many passages.
    """
    if not (len(time) >= 2 * _BLOCKS and 0 < np.ptp(position) < 1e60):
        return Drift(0.0, np.inf, np.inf)
    time = time - time.mean()
    slope = time @ position / (time @ time)
    velocity = max(0.0, slope, key=lambda v: _histogram(position - v * time)[0].mean())
    for _ in range(_SCORING_STEPS):
        logarithm, force = _histogram(position - velocity * time)
        information = np.mean(force**2) * np.mean(time**2)
        velocity -= np.mean(force * time) / information
    blocks = [one.mean() for one in np.array_split(force * time, _BLOCKS)]
    error = mean_and_error(np.array(blocks))[1] / information
    return Drift(float(velocity), float(error), -float(logarithm.mean()))


def _histogram(position: Array) -> tuple[Array, Array]:
    """Return ln ρ and its slope at each sample."""
    counts, edges = np.histogram(position, _BINS)
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    logarithm = np.log(gaussian_filter1d(counts + 0.5, 2.0) / width)
    slope = np.gradient(logarithm, width)
    return np.interp(position, middles, logarithm), np.interp(position, middles, slope)
