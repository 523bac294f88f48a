"""`hpccg.reconstruct`: the analysis of a study, applied to the user's own data."""

import inspect
import json
from typing import Any

import numpy as np
import xarray as xr

from hpccg.api import reconstruction_path as path
from hpccg.api.reconstruction_landscape import as_positions, without_artefacts
from hpccg.api.reconstruction_motions import Motion, is_given, warn_of_unused
from hpccg.api.reconstruction_options import (
    Request,
    analysis_settings,
    asked_motion,
    checked_numbers,
    checked_options,
    raise_doubts,
    read_data,
    without_wraps,
)
from hpccg.closure.recorded import identifying
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.storage import stamp
from hpccg.core.units import choose_units
from hpccg.measure.measurements import Measurements, Overdamped
from hpccg.measure.recordings.periodic import checked_periods
from hpccg.readers.meanings import WRAPPED
from hpccg.results.points import failed


def reconstruct(
    data: Any = None,
    *,
    mass: float | None = None,
    trap: float | None = None,
    max_lag: float | None = None,
    isotropic: bool | None = None,
    correlation: Any = None,
    response: Any = None,
    fluctuating_force: bool = False,
    units: str | None = None,
    overdamped: bool = False,
    inertial: bool = False,
    kT: float | None = None,
    radius: float | None = None,
    exposure: float | None = None,
    trap_position: Any = None,
    landscape: bool = False,
    period: Any = None,
    closure: bool = False,
    fit: str | None = None,
    embedding: str | None = None,
    max_order: int | None = None,
    resamples: int | None = None,
    simulation_length: int | None = None,
    **read_options: Any,
) -> xr.Dataset:
    """Return the kernels, the noise and the GLEs of recorded data, with their errors.

    Parameters
    ----------
    data
        What `read` or `simulate` returned, or anything that `read` takes, with its options.
    mass, trap, isotropic
        The mass, the stiffness of a harmonic trap in which the data were taken, and whether
        there is no preferred direction. By default the data's own, or else 1, 0 and False.
        Overdamped data show whether they are confined, unless `trap` is given; 0 means free.
    max_lag
        The longest lag that is measured. By default the fit sees a twentieth of the record, and the
        results reach twice as far as the correlation does, or without inertia up to 2,000 frames.
    correlation, response
        Curves that are already averaged: a file, an array, a pair (t, C) of lags and values, or
        a list of independent ones. `correlation` may be a mean square displacement, and `response`
        a table of the complex response at single frequencies.
    fluctuating_force
        Add η(t) along the trajectories as the variable ``recorded_fluctuating_force``.
    units
        The unit system of molecular dynamics, such as "real" or "metal". By default the data's
        own. `mass` is then the true mass, and forces, `trap` and mobilities are in that system.
    overdamped, inertial
        Overrule what positions without velocities show.
    kT, radius
        The thermal energy and the bead's radius, which give overdamped motion its friction and
        its moduli.
    exposure
        The time for which the camera's shutter is open in each frame.
    trap_position
        The columns of the centre of a moving trap of stiffness `trap`, which is then the drive.
    landscape
        Separate the mean force of one or two coordinates from their friction. `kT` then gives
        their effective mass.
    period
        That of a coordinate that wraps, such as 360 or "2pi"; or one for each, with 0 for none.
    closure
        Learn the non-linear `Closure` too, from trajectories under a strong and varied drive.
    fit, embedding, max_order, resamples, simulation_length
        The keys of a study's ``[analysis]``, with its defaults, except that `max_order` is 24.

    Notes
    -----
    Doubts are raised as `DataWarning`, and kept with all decisions in the attributes
    ``warnings`` and ``understood``.

    Examples
    --------
    A velocity that is tied to one hidden variable, which gives K(t) = 4 exp(−2t):

    >>> model = hpccg.LinearSDE(drift=[[0, 2], [-2, -2]], noise=[[0], [2]], dt=0.05)
    >>> results = hpccg.reconstruct(hpccg.simulate(model, steps=1e5), max_lag=8)
    >>> round(results.kernel.sel(projector="mori", time=0).item())
    4
    """
    names = list(inspect.signature(reconstruct).parameters)[:-1]
    options = checked_options(read_options, names, data, correlation, fluctuating_force)
    keys = {"fit": fit, "embedding": embedding, "max_order": max_order, "resamples": resamples}
    keys["simulation_length"] = simulation_length
    settings, asked = analysis_settings(**keys), asked_motion(overdamped, inertial)
    numbers = checked_numbers("positive", max_lag=max_lag, mass=mass, kT=kT, radius=radius)
    numbers |= checked_numbers("non-negative", trap=trap, exposure=exposure)
    choose_units(units, None, "the data")
    periods = checked_periods(period)

    needs_position = bool(trap or asked or landscape)
    dataset, doubts = read_data(data, options, trap, trap_position, needs_position)
    own = {} if dataset is None else dataset.attrs
    notes = Notes(own.get("understood", "").splitlines(), own.get("warnings", "").splitlines())
    if response is not None and dataset is not None and "drive" in dataset:
        raise InputError("a drive and --response both give the response; leave one out")
    dataset = as_positions(dataset, response) if landscape else dataset
    dataset = without_wraps(dataset, periods, notes)
    if dataset is not None and np.any(dataset.attrs.get("period", 0)):
        doubts = [doubt for doubt in doubts if WRAPPED not in doubt]
    raise_doubts(doubts, dataset is not None and "velocity" in dataset, notes)
    if landscape and dataset is not None:
        dataset = without_artefacts(dataset, notes)

    stated = checked_numbers("positive", mass=own.get("mass") or None, kT=own.get("kT") or None)
    stated |= checked_numbers("non-negative", trap=own.get("trap")) | numbers
    request = Request(
        options=options,
        settings=settings,
        max_lag=numbers.get("max_lag"),
        isotropic=bool(own.get("isotropic", False) if isotropic is None else isotropic),
        mass=stated.get("mass"),
        is_overdamped=asked,
        exposure=numbers.get("exposure"),
        trap=stated.get("trap", 0.0),
        bead=Overdamped(
            kT=stated.get("kT"),
            radius=numbers.get("radius"),
            is_confined=None if trap is None else trap > 0,
        ),
        units=units,
        response=response,
        notes=notes,
        taught=identifying(dataset, is_placed=landscape) if closure else None,
    )
    if dataset is None:
        statistics = path.of_curves(correlation, request)
    else:
        statistics = (path.of_landscape if landscape else path.of_tracks)(dataset, request)
    results, known = path.reduced(statistics, request)
    if fluctuating_force and statistics.fluctuating_force:
        results["recorded_fluctuating_force"] = statistics.fluctuating_force(results)

    motion = Motion.of(not results.attrs.get("overdamped"), landscape)
    given = options | numbers | keys | {"fluctuating_force": fluctuating_force}
    given |= {"isotropic": isotropic, "trap": None if is_given(trap_position) else trap}
    warn_of_unused(given, motion, notes)
    _warn_of_the_rest(request, statistics.measured, motion, known.name)
    for finding in str(results.attrs.pop("findings", "")).splitlines():
        notes.say(finding)
    for advice in failed(results):
        notes.warn(advice)
    used = _used(request, motion, trap) | {"max_lag": float(results["time"][-1])}
    further = {"units": known.name, "inertial": inertial, "trap_position": trap_position}
    further |= {"closure": bool(closure), "period": periods, **keys}
    further |= {name: numbers.get(name) for name in ("kT", "radius", "exposure")}
    used |= {name: value for name, value in further.items() if is_given(value)}
    study = json.dumps({"reconstruct": used | options}, default=str)
    return results.assign_attrs(
        stamp() | notes.attrs() | known.attrs() | {"study": study, "seed": str(path.SEED)}
    )


def _warn_of_the_rest(
    request: Request, measured: Measurements, motion: Motion, units: str | None
) -> None:
    """Warn of what suits the motion but not these data, and of a mass that had to be guessed."""
    notes = request.notes
    if request.exposure is not None and not (measured.instrument.is_camera or measured.landscape):
        notes.warn(
            "--exposure is not used, since it is for positions, and V is a recorded velocity"
        )
    if request.settings.fit == "blend" and motion is Motion.INERTIAL:
        if measured.driven is None and "state_correlation" not in measured.correlation:
            notes.warn("--fit is not used, since it is for a response, and there is none")
        elif measured.driven is not None and "time" not in measured.driven.coords:
            notes.warn("--fit is not used, since the blend is for a response against time")
    if motion is Motion.INERTIAL and units not in (None, "lj") and request.mass is None:
        notes.warn(
            f"the mass is taken as 1 in {units} units, on which the mobility and the temperature "
            "of an export depend; give the true one with --mass"
        )


def _used(request: Request, motion: Motion, trap: float | None) -> dict[str, Any]:
    """Return the options that would repeat the choice of motion."""
    used: dict[str, Any]
    if motion is Motion.INERTIAL:
        used = {"mass": request.mass or 1.0, "trap": request.trap}
    elif motion is Motion.OVERDAMPED:
        used = {"overdamped": True, "trap": request.trap or trap}
    else:
        used = {
            "landscape": True,
            "mass": request.mass,
            "overdamped": request.is_overdamped or None,
        }
    return used | {"isotropic": request.isotropic and "landscape" not in used}
