"""From whatever `reconstruct` was given to a checked `Recording`."""

import math
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.measurements import Instrument
from hpccg.measure.recordings.recording import MIN_LAGS, Mask, Recording, Rows
from hpccg.readers.api import gather
from hpccg.readers.summary import HeldNotes

OFF_GRID = 0.25  # intervals; a track that resumes further from its own grid has another clock
FEWEST_SAMPLES = 64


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


def segment_bounds(dataset: xr.Dataset) -> Rows:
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
    dataset: xr.Dataset, trap: float, exposure: float | None, notes: Notes, may_hop: bool = False
) -> Recording:
    """Choose the coarse variable and what else of the dataset can serve it, and check them.

    Positions that `may_hop` between wells may cross their whole range in one row.
    """
    if "observable" in dataset and trap:
        raise InputError(
            "--trap is for velocities; an observable's restoring force is found as its frequency "
            "matrix, so leave --trap out"
        )
    if {"observable", "velocity"}.isdisjoint(dataset.data_vars):
        if "hidden" in dataset:
            raise InputError(
                "--hidden needs V at the same instants; add --velocity or --observable"
            )
        if "force" in dataset:
            notes.say("the force is not used, since it cannot be checked without velocities")
            dataset = dataset.drop_vars("force")
    if "hidden" in dataset and "drive" in dataset:
        notes.say("the hidden variables are not used, since the drive gives the response")
        dataset = dataset.drop_vars("hidden")
    if "hidden" in dataset and trap:
        if "position" not in dataset:
            raise InputError("in a trap the position is a hidden variable too; add --position")
        state = np.hstack([dataset["hidden"].values, dataset["position"].values])
        dataset = dataset.drop_vars("hidden").assign(hidden=(("sample", "state"), state))
    recording = bridged(dataset, exposure)
    if (longest := int(recording.lengths.max())) < MIN_LAGS:
        raise InputError(
            f"the longest unbroken stretch has {longest} samples; record at least "
            f"{MIN_LAGS + recording.differenced} in a row"
        )
    if recording.samples < FEWEST_SAMPLES:
        what = "steps between consecutive frames" if recording.differenced else "samples"
        raise InputError(
            f"{recording.samples} {what} are too few for errors; record at least {FEWEST_SAMPLES}"
        )
    _check_values(recording, may_hop)
    if missed := len(recording.known) - dataset.sizes["sample"]:
        notes.say(
            f"{missed:,} frames ({missed / len(recording.known):.1%}) are missed, and the tracks "
            "run on across the gaps"
        )
    return recording


def bridged(dataset: xr.Dataset, exposure: float | None = None) -> Recording:
    """Return the dataset with a row for each missed frame, and with steps if it has no other V."""
    interval, segments = float(dataset.attrs["interval"]), segment_bounds(dataset)
    starts, lengths = segments[:, 0], segments[:, 1] - segments[:, 0]
    frames = dataset["time"].values[starts] / interval
    missed = np.append(0, np.diff(frames) - lengths[:-1])
    is_bridged = np.abs(missed - np.rint(missed)) < OFF_GRID
    is_bridged &= np.diff(dataset.get("track", dataset["segment"]).values[starts], prepend=-1) == 0
    missed = np.rint(missed).astype(np.int64)
    is_bridged &= missed > 0
    # The longest gaps are not bridged, if they would more than double the rows.
    gaps = np.sort(missed[is_bridged])
    is_bridged &= missed < gaps[np.cumsum(gaps) > lengths.sum()].min(initial=2**62)
    shifts = np.cumsum(missed * is_bridged)
    first, total = (starts + shifts)[~is_bridged], int(segments[-1, 1] + shifts[-1])
    runs = np.column_stack([missed * is_bridged, lengths]).ravel()
    known = np.repeat(np.tile([False, True], len(starts)), runs)
    arrays = {
        str(name): _spread_out(one.values, known, np.nan if name in ("position", "drive") else 0)
        for name, one in dataset.items()
    }
    velocity = arrays.get("observable", arrays.get("velocity"))
    if differenced := velocity is None:
        velocity = np.zeros(arrays["position"].shape, order="F")
        np.subtract(arrays["position"][1:], arrays["position"][:-1], out=velocity[:-1])
        velocity /= interval
        known[:-1] &= known[1:]
        known[first - 1] = False
        velocity[~known] = 0
    assert velocity is not None
    is_camera = differenced or "observable" in dataset
    movies = dataset["movie"].values[starts] if "movie" in dataset.coords else 0 * starts
    return Recording(
        interval=interval,
        bounds=np.column_stack([first, np.append(first[1:], total)]),
        velocity=velocity,
        known=known,
        instrument=Instrument(
            differenced=differenced,
            has_error=True,
            is_camera=is_camera,
            exposure=exposure if is_camera else 0.0,
        ),
        first_frames=np.rint(frames - frames.min())[~is_bridged].astype(np.int64),
        movies=movies[~is_bridged].astype(np.int64),
        position=arrays.get("position"),
        drive=arrays.get("drive"),
        force=arrays.get("force"),
        hidden=arrays.get("hidden"),
        has_path=differenced or not shifts[-1],
    )


def _spread_out(values: Array, is_seen: Mask, filler: float) -> Array:
    if len(values) == len(is_seen):
        return values
    # Each component is made contiguous, on which NumPy is several times as fast.
    spread = np.full((len(is_seen), values.shape[1]), float(filler), order="F")
    for target, source in zip(spread.T, values.T, strict=True):
        target[is_seen] = source
    return spread


def _check_values(recording: Recording, may_hop: bool) -> None:
    """Refuse a variable that cannot be correlated: constant, repeated, or wrapped into a box."""
    velocity = recording.velocity
    if not -1e60 < velocity.min() <= velocity.max() < 1e60:
        raise InputError("the data hold values beyond 1e60; cut off the part that diverged")
    mean = velocity.sum(axis=0) / recording.samples
    covariance, largest = np.zeros((len(mean),) * 2), np.zeros(len(mean))
    for rows in recording.blocks:
        centred = (velocity[rows] - mean) * recording.known[rows, None]
        largest = np.maximum(largest, np.abs(centred).max(axis=0))
        covariance += centred.T @ centred / recording.samples
    spread = np.sqrt(np.diag(covariance))
    if np.any(still := spread <= 1e-9 * np.abs(mean)):
        raise InputError(f"component {np.argmax(still) + 1} of V is constant; leave its column out")
    if np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] < 1e-9:
        raise InputError("one component of V repeats the others; leave its column out")
    if recording.differenced and recording.position is not None and not may_hop:
        extent = np.array([np.nanmax(x) - np.nanmin(x) for x in recording.position.T])
        jumps = (largest > 7 * spread) & (largest * recording.interval > 0.8 * extent)
        if jumps.any():
            raise InputError(
                f"component {np.argmax(jumps) + 1} of the position jumps across its whole range in "
                "one row; unwrap periodic positions with --period, or write nan for a lost particle"
            )
