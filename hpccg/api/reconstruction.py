"""`hpccg.reconstruct`: the analysis of a study, applied to the user's own data."""

import inspect
import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hpccg.api.reconstruction_landscape import as_positions, wells_in, without_artefacts
from hpccg.api.reconstruction_options import (
    Request,
    asked_motion,
    checked_bead,
    checked_options,
    is_given,
    leave_out,
    mass_and_trap,
    raise_doubts,
    read_data,
    without_wraps,
)
from hpccg.api.reconstruction_routes import SEED, in_landscape, with_inertia, without_inertia
from hpccg.closure.recorded import identifying
from hpccg.core import validation
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.storage import stamp
from hpccg.core.units import Units, choose_units
from hpccg.measure.recordings.overdamped.choice import is_overdamped
from hpccg.measure.recordings.overdamped.steps import steps_of
from hpccg.measure.recordings.periodic import checked_periods
from hpccg.measure.recordings.trajectories import has_bridged_gaps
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
        The longest lag. By default twice the time in which the correlation decays, and for
        overdamped motion the most that the tracks allow.
    correlation, response
        Curves that are already averaged: a file, an array, a pair (t, C) of lags and values, or
        a list of independent ones. For overdamped motion `response` is a table of the complex
        response at single frequencies.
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
    max_lag = None if max_lag is None else validation.number("--max-lag", max_lag, "positive")
    mass_and_trap(mass, trap, {})
    choose_units(units, None, "the data")
    asked, bead = asked_motion(overdamped, inertial), checked_bead(kT, radius, exposure, trap)
    periods = checked_periods(period)
    dataset, doubts = read_data(
        data, options, trap, trap_position, bool(trap or asked or landscape)
    )
    own = {} if dataset is None else dataset.attrs
    notes = Notes(own.get("understood", "").splitlines(), own.get("warnings", "").splitlines())
    if response is not None and dataset is not None and "drive" in dataset:
        raise InputError("a drive and --response both give the response; leave one out")
    dataset = as_positions(dataset, response) if landscape else dataset
    dataset = without_wraps(dataset, periods, notes)
    if dataset is not None and np.any(dataset.attrs.get("period", 0)):
        doubts = [doubt for doubt in doubts if WRAPPED not in doubt]
    if landscape and dataset is not None:
        dataset = without_artefacts(dataset, notes)
    lacks_inertia = not landscape and is_overdamped(dataset, asked, notes)
    is_bridged = dataset is not None and (has_bridged_gaps(dataset) or "is_seen" in dataset.coords)
    raise_doubts(doubts, lacks_inertia or is_bridged, notes)
    given_mass, stiffness = mass_and_trap(mass, trap, own)
    isotropic = bool(own.get("isotropic", False) if isotropic is None else isotropic)
    request = Request(options, max_lag, isotropic, stiffness, bead, response, notes)
    if closure:
        request = replace(request, taught=identifying(dataset, is_placed=landscape))
    used: dict[str, Any]
    if landscape and dataset is not None:
        unused = {"radius": radius, "fluctuating-force": fluctuating_force}
        leave_out(unused | {"isotropic": isotropic}, "free or trapped", notes)
        stated = given_mass if mass is not None or own.get("mass") else None
        results, known = in_landscape(dataset, request, asked, stated, units)
        leave_out({"mass": mass if results.attrs.get("overdamped") else None}, "inertial", notes)
        used, isotropic = {"landscape": True, "mass": stated, "overdamped": asked or None}, False
    elif lacks_inertia and dataset is not None:
        if kT is None and own.get("kT"):
            request = replace(request, bead=checked_bead(own["kT"], radius, exposure, trap))
        leave_out({"mass": mass, "fluctuating-force": fluctuating_force}, "inertial", notes)
        name = choose_units(units, own.get("units"), "the data")
        tracks, held = steps_of(dataset, notes), wells_in(dataset, only_wells=True)
        del dataset  # It is twice as large as the steps.
        results, known = without_inertia(tracks, request, bool(asked), held), Units(name)
        used = {"overdamped": True, "trap": stiffness or trap}
    else:
        shutter = None if dataset is not None and "observable" in dataset else exposure
        leave_out({"kT": kT, "radius": radius, "exposure": shutter}, "overdamped", notes)
        results, known = with_inertia(
            dataset, correlation, request, given_mass, units, fluctuating_force
        )
        if known.name not in (None, "lj") and mass is None and not own.get("mass"):
            notes.warn(
                f"the mass is taken as 1 in {known.name} units, on which the mobility and the "
                "temperature of an export depend; give the true one with --mass"
            )
        used = {"mass": given_mass, "trap": stiffness}
    for finding in str(results.attrs.pop("findings", "")).splitlines():
        notes.say(finding)
    for advice in failed(results):
        notes.warn(advice)
    used |= {"max_lag": float(results["time"][-1]), "isotropic": isotropic}
    further = {"units": known.name, "inertial": inertial, "trap_position": trap_position}
    further |= {"closure": bool(closure)}
    further |= {"kT": bead.kT, "radius": bead.radius, "exposure": bead.exposure, "period": periods}
    used |= {name: value for name, value in further.items() if is_given(value)}
    study = json.dumps({"reconstruct": used | options}, default=str)
    return results.assign_attrs(
        stamp() | notes.attrs() | known.attrs() | {"study": study, "seed": str(SEED)}
    )
