"""`hpccg.reconstruct` for a coordinate in a landscape: from its options to its measurements."""

from typing import Any

import numpy as np
import xarray as xr

from hpccg.analysis.landscape.survey import survey
from hpccg.api.reconstruction_options import Request
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.measure.confinement import confinement
from hpccg.measure.landscape.drift import without_drift
from hpccg.measure.landscape.imputation import without_gaps
from hpccg.measure.landscape.layout import MOST_COORDINATES
from hpccg.measure.measurements import Coordinate, Measurements
from hpccg.measure.recordings.inertia import shows_no_inertia
from hpccg.measure.recordings.landscape import as_coordinate, measure_landscape, without_sines
from hpccg.measure.recordings.preparation import segment_bounds

# The grid reaches beyond the samples by this share of their range, where the potential rises.
_MARGIN = 0.04
_PILOT_ROWS, _PILOT_PATHS = 1 << 19, 500


def as_positions(dataset: xr.Dataset | None, response: Any) -> xr.Dataset:
    """Return the data with an observable in the place of the position."""
    if dataset is None:
        raise InputError("--landscape is for trajectories; leave it out with --correlation")
    if response is not None:
        raise InputError(
            "an averaged response does not tell a landscape; leave --response out, or record the "
            "drive and give it as --drive"
        )
    return dataset.rename(observable="position") if "observable" in dataset else dataset


def without_artefacts(dataset: xr.Dataset, notes: Notes) -> xr.Dataset:
    """Return positions with their short gaps filled, and without the drift of a stage."""
    if "position" not in dataset:
        raise InputError("a landscape is one of positions; name them with --position")
    return without_gaps(without_drift(dataset, notes) if _is_filmed(dataset) else dataset, notes)


def _is_filmed(dataset: xr.Dataset) -> bool:
    """Velocities, or the units of molecular dynamics, show that no camera took the data."""
    return "velocity" not in dataset and "units" not in dataset.attrs


def wells_in(dataset: xr.Dataset, only_wells: bool) -> list[Diagnostic]:
    """Return a failed check if the first rows show a landscape that was not asked for."""
    role = next(name for name in ("observable", "position", "velocity") if name in dataset)
    first = dataset.isel(sample=slice(_PILOT_ROWS))
    values, periods = first[role].values, dataset.attrs.get("period", 0.0)
    paths = [values[start:stop] for start, stop in segment_bounds(first)[:_PILOT_PATHS].tolist()]
    if role == "velocity":
        paths = [np.cumsum(path, axis=0) for path in paths]
    elif role == "position" and np.any(periods):  # Only wells tell an angle from a free rotor.
        paths = [np.where(periods, path % np.where(periods, periods, 1), path) for path in paths]
        only_wells = True
    return list(confinement(paths, "--landscape", only_wells, role != "velocity"))


def measured_landscape(
    dataset: xr.Dataset, request: Request, mass: float | None
) -> tuple[Measurements, list[Diagnostic]]:
    """Return the averages and their checks. `mass` is None unless the user or the data state it."""
    notes, is_overdamped = request.notes, request.is_overdamped
    if is_overdamped is None and dataset.attrs.get("overdamped"):
        is_overdamped = True
    if is_overdamped:
        dataset = dataset.drop_vars(["velocity", "force"], errors="ignore")
    if (size := dataset.sizes["alpha"]) > MOST_COORDINATES:
        raise InputError(
            f"a landscape has one or two coordinates, and there are {size}; choose with --position"
        )
    recording = as_coordinate(dataset, notes)
    periods = np.resize(dataset.attrs.get("period", 0.0), size).tolist()
    undriven = None if any(periods) else without_sines(recording, notes)
    driven, position = recording.position, (undriven or recording).position
    assert driven is not None and position is not None
    beyond = np.maximum(driven.max(0) - position.max(0), position.min(0) - driven.min(0))
    margin = _MARGIN + max(0.0, float(np.max(beyond / np.ptp(position, axis=0))))
    has_mass: bool | None = not is_overdamped
    # Coarse frames hide inertia from the steps, but not always from the fit.
    if is_overdamped is None and recording.differenced:
        has_mass = True if shows_no_inertia(dataset) == (False, True) else None
    exposure = request.exposure_within(recording.interval)
    known = Coordinate(
        layout=survey(position, periods, margin, dataset.attrs.get("period_start", 0)),
        has_mass=has_mass,
        has_velocity=not recording.differenced,
        kT=request.bead.kT,
        mass=mass,
        has_camera=exposure is not None or _is_filmed(dataset),
        exposure=exposure,
    )
    is_seen = dataset.get("is_seen", xr.ones_like(dataset["segment"], bool)).values
    return measure_landscape(recording, undriven, known, is_seen, request.max_lag, notes)
