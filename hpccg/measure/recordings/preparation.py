"""From whatever `reconstruct` was given to a checked `Recording`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.recordings.recording import MIN_LAGS, Recording, longest_lags, natural_lags
from hpccg.readers.api import gather
from hpccg.readers.limits import MAX_LAGS
from hpccg.readers.summary import HeldNotes


def as_dataset(
    data: Any, options: dict[str, Any], needs_position: bool
) -> tuple[xr.Dataset, list[str]]:
    """Return what `read` returned as it is, and read anything else.

    The doubts of reading are returned too, and not raised: some may not hold for the analysis.
    """
    if isinstance(data, xr.Dataset) and not options and _is_as_read(data):
        return data, []
    dataset = gather(data, needs_position, notes=(held := HeldNotes()), **options)
    return dataset.assign_attrs(warnings=""), held.doubts


def _is_as_read(data: xr.Dataset) -> bool:
    """The user may have thinned, masked or rescaled the dataset since it was read."""
    if "interval" not in data.attrs or not {"segment", "time"} <= set(data.coords):
        return False
    if any(v.ndim != 2 or v.dims[0] != "sample" or v.dtype != float for v in data.values()):
        return False
    steps = np.diff(data["time"].values)
    steps /= data.attrs["interval"]
    is_even = ((steps > 0.999) & (steps < 1.001)) | (np.diff(data["segment"].values) != 0)
    has_motion = not {"position", "velocity", "observable"}.isdisjoint(data.data_vars)
    return has_motion and is_even.all() and all(np.isfinite(v.values.sum()) for v in data.values())


def segment_bounds(dataset: xr.Dataset) -> NDArray[np.int64]:
    """Return the first row of each segment and the row after its last."""
    segment = dataset["segment"].values
    edges = np.concatenate([[0], np.flatnonzero(segment[1:] != segment[:-1]) + 1, [len(segment)]])
    return np.column_stack([edges[:-1], edges[1:]])


def rough_variance(dataset: xr.Dataset) -> float:
    """Return <v²> of one component from the first rows, or NaN where V is no velocity."""
    start = dataset.isel(sample=slice(100_000))
    if "observable" in start:
        return math.nan
    if "velocity" in start:
        return float(start["velocity"].values.var(axis=0).mean())
    steps = np.diff(start["position"].values, axis=0)[np.diff(start["segment"].values) == 0]
    return (
        float(steps.var(axis=0).mean() / dataset.attrs["interval"] ** 2) if len(steps) else math.nan
    )


def as_recording(
    dataset: xr.Dataset, mass: float, trap: float, notes: Notes, may_hop: bool = False
) -> Recording:
    """Choose the coarse variable, and what else of the dataset can serve it.

    Positions that `may_hop` between wells may cross their whole range in one row.
    """
    arrays = {str(name): variable.values for name, variable in dataset.items()}
    interval, bounds = float(dataset.attrs["interval"]), segment_bounds(dataset)
    velocity = arrays.get("observable", arrays.get("velocity"))
    if "observable" in arrays and trap:
        raise InputError(
            "--trap is for velocities; an observable's restoring force is found as its frequency "
            "matrix, so leave --trap out"
        )
    differenced = velocity is None
    if velocity is None:
        if "hidden" in arrays:
            raise InputError(
                "--hidden needs V at the same instants; add --velocity or --observable"
            )
        if arrays.pop("force", None) is not None:
            notes.say("the force is not used, since it cannot be checked without velocities")
        velocity = np.diff(arrays["position"], axis=0)
        velocity /= interval
        bounds = bounds - np.array([0, 1])
    hidden = arrays.get("hidden")
    if hidden is not None and "drive" in arrays:
        notes.say("the hidden variables are not used, since the drive gives the response")
        hidden = None
    if hidden is not None and trap:
        if "position" not in arrays:
            raise InputError("in a trap the position is a hidden variable too; add --position")
        hidden = np.hstack([hidden, arrays["position"]])
    recording = Recording(
        interval=interval,
        bounds=bounds,
        velocity=velocity,
        mass=mass,
        position=arrays.get("position"),
        force=arrays.get("force"),
        drive=arrays.get("drive"),
        hidden=hidden,
        differenced=differenced,
        blur=float(differenced),
    ).longer_than(MIN_LAGS - 1)
    if not len(recording.bounds):
        raise InputError(
            f"the longest unbroken stretch has {np.diff(bounds).max() + differenced} samples; "
            f"record at least {MIN_LAGS + differenced} in a row"
        )
    check_values(replace(recording, position=None) if may_hop else recording)
    return recording


def check_values(recording: Recording) -> None:
    """Refuse a variable that cannot be correlated: constant, repeated, or wrapped into a box."""
    size = recording.velocity.shape[1]
    covariance, largest = np.zeros((size, size)), np.zeros(size)
    for start, stop in recording.bounds.tolist():
        for first in range(start, stop, 1 << 16):
            velocity = recording.centred("velocity", slice(first, min(first + (1 << 16), stop)))
            largest = np.maximum(largest, np.abs(velocity).max(axis=0))
            if largest.max() > 1e60:
                raise InputError("the data hold values beyond 1e60; cut off the part that diverged")
            covariance += velocity.T @ velocity
    spread = np.sqrt(np.diag(covariance) / recording.lengths.sum())
    if np.any(still := spread <= 1e-9 * np.abs(recording.means["velocity"])):
        raise InputError(f"component {np.argmax(still) + 1} of V is constant; leave its column out")
    scale = np.sqrt(np.diag(covariance))
    if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < 1e-9:
        raise InputError("one component of V repeats the others; leave its column out")
    if recording.differenced and recording.position is not None:
        extent = np.array([np.ptp(column) for column in recording.position.T])
        jumps = (largest > 7 * spread) & (largest * recording.interval > 0.8 * extent)
        if jumps.any():
            raise InputError(
                f"component {np.argmax(jumps) + 1} of the position jumps across its whole range in "
                "one row; unwrap periodic positions with --period, or write nan for a lost particle"
            )


def lags_within(max_lag: float, interval: float) -> int:
    """Return the number of lags from 0 to `max_lag`."""
    if max_lag / interval > MAX_LAGS + 0.5:
        raise InputError(
            f"--max-lag {max_lag:g} is {max_lag / interval:.3g} intervals of {interval:g}, above "
            f"the limit of {MAX_LAGS:,}; lower it, or keep fewer rows"
        )
    if (lags := round(max_lag / interval) + 1) < MIN_LAGS:
        raise InputError(
            f"--max-lag {max_lag:g} spans fewer than {MIN_LAGS - 1} intervals of {interval:g}; "
            f"give at least {(MIN_LAGS - 1) * interval:g}"
        )
    return lags


def choose_lags(recording: Recording, max_lag: float | None, notes: Notes) -> tuple[int, int]:
    """Return the lags to analyse, and the lags over which the drive's effect lasts."""
    if max_lag is not None:
        lags = lags_within(max_lag, recording.interval)
        return lags, lags if recording.drive is None else max(lags, natural_lags(recording))
    lags = natural_lags(recording)
    reason = (
        "the most that the recording allows"
        if lags == longest_lags(recording)
        else "twice the time in which the correlation decays"
    )
    notes.say(f"max_lag is {(lags - 1) * recording.interval:g}, {reason}")
    return lags, lags


def long_enough(recording: Recording, needed: int, total: int, notes: Notes) -> Recording:
    """Keep the segments that have more than `needed` samples, of `total` that were read."""
    kept = recording.longer_than(needed)
    if not len(kept.bounds):
        raise InputError(
            f"the longest unbroken stretch has {recording.lengths.max():,} samples, and more than "
            f"{needed:,} are needed; lower --max-lag, or record for longer"
        )
    lost = 1 - (kept.lengths + kept.differenced).sum() / total
    if lost > 0:
        tell = notes.warn if lost > 0.25 else notes.say
        tell(f"{lost:.1%} of the samples lie in segments too short for max_lag, and are left out")
    return kept
