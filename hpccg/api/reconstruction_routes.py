"""The three routes of `reconstruct` to its results: with inertia, without, and in a landscape."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hpccg.analysis.closure import TestedClosure
from hpccg.analysis.excerpt import force_along
from hpccg.analysis.landscape.closure import PlacedClosure
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.api.reconstruction_landscape import measured_landscape, wells_in
from hpccg.api.reconstruction_options import (
    Request,
    within_frame,
)
from hpccg.closure.recorded import lessons_of
from hpccg.closure.training import learn
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.core.units import UNITS, Units, choose_units, working_mass
from hpccg.measure.blocks import Blocks
from hpccg.measure.measurements import Camera, Measurements
from hpccg.measure.recordings.curves import correlation_from, read_curves, response_from
from hpccg.measure.recordings.overdamped.steps import measure_steps
from hpccg.measure.recordings.overdamped.table import table_blocks
from hpccg.measure.recordings.preparation import rough_variance
from hpccg.measure.recordings.tracks import Tracks
from hpccg.measure.recordings.trajectories import measure_recording
from hpccg.readers.summary import HeldNotes

SEED = 1
# A molecule rings in many modes. The order only grows while that pays.
_MAX_ORDER = 24
_MORI_ONLY = (
    "only the Mori GLE is given, and its response assumes equilibrium; for the oblique GLE, record "
    "a random drive (--drive), a response (--response)"
)


def with_inertia(
    dataset: xr.Dataset | None,
    correlation: Any,
    request: Request,
    mass: float,
    units: str | None,
    fluctuating_force: bool,
) -> tuple[xr.Dataset, Units]:
    """Return the results of velocities, an observable or an averaged curve, and their units."""
    options, isotropic, notes = request.options, request.isotropic, request.notes
    responses = None
    if request.response is not None:
        curve_options = options if dataset is None else {"dt": options.get("dt")}
        responses = read_curves(request.response, "response", curve_options, isotropic, notes)
    if dataset is None:
        curves = read_curves(correlation, "correlation", options, isotropic, notes)
        measured = correlation_from(curves, request.max_lag, isotropic, notes)
        diagnostics: list[Diagnostic] = []
        variance = float(np.mean([np.diag(curve.values[0]) for curve in curves]))
        mass, known = working_mass(mass, units, {}, variance, notes)
    else:
        mass, known = working_mass(mass, units, dataset.attrs, rough_variance(dataset), notes)
        camera = None
        if "observable" in dataset:
            camera = Camera(within_frame(request.bead, dataset.attrs["interval"]).exposure)
        measured, recording, diagnostics = measure_recording(
            dataset, mass, request.trap, request.max_lag, bool(responses), notes, camera
        )
        diagnostics += wells_in(dataset, only_wells=bool(request.trap) or "observable" in dataset)
    blocks = measured.correlation
    symmetry = Symmetry.of(isotropic, blocks.sizes["alpha"], "--isotropic")
    driven = measured.driven
    if responses:
        driven = response_from(responses, blocks, mass, symmetry, notes)
    if driven is None and "state_correlation" not in blocks:
        notes.say(_MORI_ONLY + " or the hidden variables (--hidden)")
    measured = replace(measured, driven=driven, mass=mass, trap=request.trap, symmetry=symmetry)
    results = _reduced(measured, diagnostics, request)
    if fluctuating_force and dataset is not None:
        results["recorded_fluctuating_force"] = force_along(recording, measured, dataset, results)
    return results, known


def in_landscape(
    dataset: xr.Dataset, request: Request, asked: bool | None, mass: float | None, units: str | None
) -> tuple[xr.Dataset, Units]:
    """Return the results of a coordinate with its mean force, and their units."""
    known = Units(choose_units(units, dataset.attrs.get("units"), "the data"))
    system, notes = UNITS[known.name or "lj"], request.notes
    factor = system.factor if system else 1.0
    if mass or not request.bead.kT:
        working, known = working_mass(
            mass or 1, units, dataset.attrs, rough_variance(dataset), notes
        )
        mass = working if mass or factor != 1 else None
    measured, diagnostics = measured_landscape(dataset, request, asked, mass)
    results = _reduced(measured, diagnostics, request)
    if "drive" not in dataset:
        notes.say("the histogram gives the mean force only in equilibrium; else record a --drive")
    found = float(results["coarse_mass"]) / factor
    return results, Units(known.name, found if known.name and found else None)


def without_inertia(
    tracks: Tracks, request: Request, is_asked: bool, held: list[Diagnostic]
) -> xr.Dataset:
    """Return the results of overdamped tracks. `held` is the check for wells, if it failed."""
    notes, size = request.notes, tracks.velocity.shape[1]
    symmetry = Symmetry.of(request.isotropic, size, "--isotropic")
    bead = within_frame(request.bead, tracks.interval)
    bead = replace(bead, is_confined=True) if request.trap else bead
    table = None if request.response is None else _table(size, request, symmetry, is_asked)
    measured, diagnostics = measure_steps(
        tracks, bead, symmetry, request.max_lag, table is not None, notes
    )
    if (driven := measured.driven if table is None else table) is None:
        notes.say(_MORI_ONLY + " or a moving trap (--trap-position)")
    measured = replace(measured, driven=driven, trap=request.trap, symmetry=symmetry)
    return _reduced(measured, diagnostics + held, request)


def _table(size: int, request: Request, symmetry: Symmetry, is_asked: bool) -> Blocks | None:
    """Read the response. A χ(t), which positions with inertia may come with, is passed over."""
    try:
        return table_blocks(request.response, size, symmetry, request.notes)
    except InputError as refusal:
        if is_asked:
            raise
        try:
            options = {"dt": request.options.get("dt")}
            read_curves(request.response, "response", options, request.isotropic, HeldNotes())
        except InputError:
            raise refusal from None
    request.notes.warn(
        "--response is not used, since overdamped motion has no χ(t) after a kick; give a table "
        "against frequency, or add --inertial"
    )
    return None


def _reduced(measured: Measurements, diagnostics: list[Diagnostic], request: Request) -> xr.Dataset:
    settings, closure = Settings(max_order=_MAX_ORDER), _closure(measured, request)
    return reduce(measured, settings, SEED, recorded=True, diagnostics=diagnostics, closure=closure)


def _closure(measured: Measurements, request: Request) -> TestedClosure | PlacedClosure | None:
    if request.taught is None:
        return None
    lessons = lessons_of(request.taught, measured, request.notes)
    if measured.landscape:
        return PlacedClosure(learn(lessons, SEED), SEED)
    return TestedClosure.learned(lessons, measured, SEED)
