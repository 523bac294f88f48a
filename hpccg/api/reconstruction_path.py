"""The one path of `reconstruct`: series → artefacts → statistics → the reducer.

An averaged curve joins it at the statistics.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hpccg.analysis.closure import TestedClosure
from hpccg.analysis.excerpt import force_along
from hpccg.analysis.landscape.closure import PlacedClosure
from hpccg.analysis.reduce import reduce
from hpccg.api.reconstruction_landscape import measured_landscape, wells_in
from hpccg.api.reconstruction_options import Request
from hpccg.closure.recorded import lessons_of
from hpccg.closure.training import learn
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.core.units import UNITS, Units, choose_units, working_mass
from hpccg.measure.blocks import Blocks
from hpccg.measure.measurements import Measurements
from hpccg.measure.recordings.curves import correlation_from, read_curves, response_from
from hpccg.measure.recordings.drive.table import table_blocks
from hpccg.measure.recordings.inertia import is_overdamped, is_overdamped_curve
from hpccg.measure.recordings.preparation import as_recording, rough_variance
from hpccg.measure.recordings.recording import Recording
from hpccg.measure.recordings.trajectories import Conditions, measure_recording
from hpccg.readers.summary import HeldNotes

SEED = 1


@dataclass(frozen=True)
class Statistics:
    """What the reducer is handed, with the checks of the series and the units."""

    measured: Measurements
    units: Units
    diagnostics: list[Diagnostic]
    #: Gives η(t) along the series, from the results.
    fluctuating_force: Callable[[xr.Dataset], xr.DataArray] | None = None


def of_tracks(dataset: xr.Dataset, request: Request) -> Statistics:
    """Return the statistics of trajectories that are free or in a harmonic trap."""
    notes, given = request.notes, Conditions(trap=request.trap, max_lag=request.max_lag)
    if is_overdamped(dataset, request.is_overdamped, notes):
        dataset = dataset.drop_vars(["velocity", "force"], errors="ignore")
        units = Units(choose_units(request.units, dataset.attrs.get("units"), "the data"))
        given = replace(given, overdamped=request.bead)
    else:
        variance = rough_variance(dataset)
        mass, units = working_mass(
            request.mass or 1.0, request.units, dataset.attrs, variance, notes
        )
        given = replace(given, mass=mass)
    symmetry = Symmetry.of(request.isotropic, dataset.sizes["alpha"], "--isotropic")
    given = replace(given, symmetry=symmetry, has_response=request.response is not None)
    raw = as_recording(dataset, request.trap, request.exposure_within(dataset.interval), notes)
    measured, recording, diagnostics = measure_recording(raw, given, notes)
    only_wells = bool(given.overdamped or request.trap or {"observable", "drive"} & set(dataset))
    diagnostics += wells_in(_undriven(dataset, raw, recording), only_wells)
    along = partial(force_along, raw, recording, measured, dataset) if given.inertia else None
    measured = _with_response(measured, request, {"dt": request.options.get("dt")})
    return Statistics(measured, units, diagnostics, along)


def _undriven(dataset: xr.Dataset, raw: Recording, recording: Recording) -> xr.Dataset:
    """Return the data without the effect of sines, whose turning points would look like wells."""
    if "drive" not in dataset or recording.samples < raw.samples or "observable" in dataset:
        return dataset
    name = "velocity" if recording.position is None else "position"
    values = getattr(recording, name)[raw.is_recorded]
    return dataset[[name]].copy(data={name: values})


def of_curves(correlation: Any, request: Request) -> Statistics:
    """Return the statistics in an averaged correlation or mean square displacement."""
    notes, options = request.notes, request.options
    curves = read_curves(correlation, "correlation", options, request.isotropic, notes)
    measured = correlation_from(curves, request.max_lag, request.isotropic, notes)
    instrument = measured.instrument
    if is_overdamped_curve(measured, request.is_overdamped, notes):
        units = Units(choose_units(request.units, None, "the data"))
        measured = replace(measured, overdamped=request.bead, smooth=False)
        instrument = replace(instrument, differenced=True, is_camera=True)
    else:
        variance = np.einsum("kaa->ka", measured.correlation["velocity_correlation"][:, 0]).mean()
        mass, units = working_mass(request.mass or 1.0, request.units, {}, variance, notes)
        measured = replace(measured, mass=mass)
    if instrument.is_camera:
        instrument = replace(instrument, exposure=request.exposure_within(curves[0].interval))
    measured = replace(measured, trap=request.trap, instrument=instrument)
    return Statistics(_with_response(measured, request, options), units, [])


def of_landscape(dataset: xr.Dataset, request: Request) -> Statistics:
    """Return the statistics of a coordinate with its mean force."""
    units, mass = Units(choose_units(request.units, dataset.attrs.get("units"), "the data")), None
    if request.mass or not request.bead.kT:
        variance, notes = rough_variance(dataset), request.notes
        mass, units = working_mass(request.mass or 1, request.units, dataset.attrs, variance, notes)
        mass = mass if request.mass or _mass_factor(units) != 1 else None
    measured, diagnostics = measured_landscape(dataset, request, mass)
    if "drive" not in dataset:
        request.notes.say(
            "the histogram gives the mean force only in equilibrium; else record a --drive"
        )
    return Statistics(measured, units, diagnostics)


def reduced(statistics: Statistics, request: Request) -> tuple[xr.Dataset, Units]:
    """Return the results and their units."""
    measured, units = statistics.measured, statistics.units
    results = reduce(
        measured,
        request.settings,
        SEED,
        recorded=True,
        diagnostics=statistics.diagnostics,
        closure=_closure(measured, request),
    )
    if measured.landscape:
        mass = float(results["coarse_mass"]) / _mass_factor(units)
        units = Units(units.name, mass if units.name and mass else None)
    return results, units


def _mass_factor(units: Units) -> float:
    system = UNITS[units.name or "lj"]
    return system.factor if system else 1.0


def _with_response(
    measured: Measurements, request: Request, options: dict[str, Any]
) -> Measurements:
    if request.response is not None:
        measured = replace(measured, driven=_given_response(measured, request, options))
    if measured.driven is None and "state_correlation" not in measured.correlation:
        last = "the hidden variables (--hidden)"
        request.notes.say(
            "only the Mori GLE is given, and its response assumes equilibrium; for the oblique "
            "GLE, record a random drive (--drive), a response (--response) or "
            + ("a moving trap (--trap-position)" if measured.overdamped else last)
        )
    return measured


def _given_response(
    measured: Measurements, request: Request, options: dict[str, Any]
) -> Blocks | None:
    """Read χ against time, or the complex response against frequency. If it is neither, refuse it
    as that which is usual for the motion."""
    source, notes, symmetry = request.response, request.notes, measured.symmetry
    curves = partial(read_curves, source, "response", options, request.isotropic)
    table = partial(table_blocks, source, measured.correlation.sizes["alpha"], symmetry)
    usual, other = (table, curves) if measured.overdamped else (curves, table)
    try:
        usual(HeldNotes())
    except InputError as refusal:
        try:
            (usual := other)(HeldNotes())
        except InputError:
            raise refusal from None
        if measured.overdamped and request.is_overdamped:
            raise
    if usual is table:
        return table(notes)
    if not measured.overdamped:
        return response_from(curves(notes), measured.correlation, measured.mass, symmetry, notes)
    notes.warn(
        "--response is not used, since overdamped motion has no χ(t) after a kick; give a table "
        "against frequency, or add --inertial"
    )
    return None


def _closure(measured: Measurements, request: Request) -> TestedClosure | PlacedClosure | None:
    if request.taught is None:
        return None
    lessons = lessons_of(request.taught, measured, request.notes)
    if measured.landscape:
        return PlacedClosure(learn(lessons, SEED), SEED)
    return TestedClosure.learned(lessons, measured, SEED)
