"""The fluctuating force along a trajectory, and its correlation measured there."""

import numpy as np
import xarray as xr

from hpccg.analysis.observed import Observations
from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error
from hpccg.measure.correlation import LaggedProducts
from hpccg.measure.measurements import Measurements
from hpccg.measure.recordings.recording import MIN_LAGS, Recording
from hpccg.memory.force import fluctuating_force
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Source

# The excerpt is cut into so many stretches for an error. Fewer give too uncertain a one.
FEWEST_STRETCHES, MOST_STRETCHES = 8, 16
# The stored stretch is this many times the longest lag.
STORED_LAGS = 2
# Central differences smear white noise and cusps over this many lags.
SMEARED_LAGS = 3


def stored_stretch(data: Observations, estimates: Estimates) -> Estimates:
    """Return V and each projector's η over a short stretch that has a full history."""
    lags, excerpt = len(data.time), data.measurements.excerpt
    if excerpt is None or excerpt.sizes["time"] <= lags:
        return {}
    stretch = excerpt.isel(time=slice((STORED_LAGS + 1) * lags))
    found = {(var.FLUCTUATING_FORCE, p): f for p, f in _forces(data, estimates, stretch).items()}
    return found | {(var.EXCERPT_VELOCITY, MEASURED): stretch["velocity"].values[lags:]}


def measured_noise(data: Observations, estimates: Estimates) -> tuple[Estimates, Estimates]:
    """Return the correlation of each projector's η along the whole excerpt, and its error."""
    values: Estimates = {}
    errors: Estimates = {}
    lags, excerpt = len(data.time), data.measurements.excerpt
    if excerpt is None or excerpt.sizes["time"] < (2 * FEWEST_STRETCHES + 1) * lags:
        return values, errors
    for projector, force in _forces(data, estimates, excerpt).items():
        pieces = np.array_split(force, min(MOST_STRETCHES, len(force) // (2 * lags)))
        blocks = data.symmetry.averaged(np.array([LaggedProducts(lags, p).mean() for p in pieces]))
        if _acceleration(data.measurements, excerpt) is None:
            blocks[:, :SMEARED_LAGS] = np.nan
        key = var.EXCERPT_NOISE, projector
        values[key], errors[key] = mean_and_error(blocks)
    return values, errors


def force_along(
    raw: Recording,
    recording: Recording,
    measurements: Measurements,
    dataset: xr.Dataset,
    results: xr.Dataset,
) -> xr.DataArray:
    """Return η(t) per unit mass at every sample, for each projector; NaN in unused segments."""
    frequencies, kernels = results[var.FREQUENCY.name].values, results[var.KERNEL.name].values
    eta = np.full((len(kernels), *recording.velocity.shape), np.nan)
    stretches = recording.without_missed()
    for start, stop in stretches[np.ptp(stretches, axis=1) >= MIN_LAGS].tolist():
        segment = recording.excerpt(slice(start, stop))
        for own, frequency, kernel in zip(eta, frequencies, kernels, strict=True):
            own[start:stop] = _force(measurements, segment, frequency, kernel, recording.interval)
    eta = eta[:, raw.is_recorded]
    time = dataset["time"].values + (recording.interval / 2 if recording.differenced else 0)
    return xr.DataArray(
        eta,
        dims=("projector", "sample", "alpha"),
        coords={
            "sample_time": ("sample", time, {"long_name": "time of the sample"}),
            "segment": ("sample", dataset["segment"].values, {"long_name": "unbroken stretch"}),
        },
        attrs={"long_name": "fluctuating force η per unit mass along the recording"},
    )


def _acceleration(measurements: Measurements, path: xr.Dataset) -> Array | None:
    """Return dV/dt, if the recorded force is all of it. A force never holds white noise."""
    is_whole = measurements.smooth and "force" in path
    return path["force"].values / measurements.mass if is_whole else None


def _force(
    measurements: Measurements, path: xr.Dataset, frequency: Array, kernel: Array, interval: float
) -> Array:
    acceleration = _acceleration(measurements, path)
    force = fluctuating_force(path["velocity"].values, acceleration, frequency, kernel, interval)
    if measurements.trap:
        force += measurements.trap / measurements.mass * path["position"].values
    return force


def _forces(data: Observations, estimates: Estimates, path: xr.Dataset) -> dict[Source, Array]:
    """Return each projector's η, less the rows that lack a history."""
    return {
        projector: _force(
            data.measurements, path, estimates[var.FREQUENCY, projector], kernel, data.interval
        )[len(data.time) :]
        for (variable, projector), kernel in estimates.items()
        if variable is var.KERNEL
    }
