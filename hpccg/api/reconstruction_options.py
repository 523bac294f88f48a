"""The options of `reconstruct`: checked one by one, and against each other."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from hpccg.core import validation
from hpccg.core.errors import InputError, suggest
from hpccg.core.notes import Notes
from hpccg.core.wording import for_caller
from hpccg.measure.measurements import Overdamped
from hpccg.measure.recordings.periodic import unwrapped
from hpccg.measure.recordings.preparation import as_dataset
from hpccg.readers.api import read
from hpccg.readers.segments import GAP

_READ_OPTIONS = list(inspect.signature(read).parameters)[1:]
# A frame time and an exposure that are meant to be equal differ by less than this share.
_ROUNDING = 0.02


@dataclass(frozen=True)
class Request:
    """The options that both kinds of motion use, checked."""

    options: dict[str, Any]
    max_lag: float | None
    isotropic: bool
    trap: float
    bead: Overdamped
    response: Any
    notes: Notes
    #: The trajectories that a closure is to learn from.
    taught: xr.Dataset | None = None


def read_data(
    data: Any, options: dict[str, Any], trap: float | None, centre: Any, needs_position: bool
) -> tuple[xr.Dataset | None, list[str]]:
    """Return the trajectories, with the force of a moving trap as their drive, and the doubts."""
    if centre is None:
        return (None, []) if data is None else as_dataset(data, options, needs_position)
    if data is None:
        raise InputError("--trap-position is for trajectories; leave it out with --correlation")
    if "drive" in options:
        raise InputError("--drive and --trap-position both give the drive; leave one out")
    if not trap:
        raise InputError("--trap-position gives a force only with the stiffness; add --trap")
    try:
        dataset, doubts = as_dataset(data, options | {"drive": centre}, needs_position)
    except InputError as error:
        raise InputError(
            str(error).replace(for_caller("--drive"), for_caller("--trap-position"))
        ) from None
    dataset["drive"] = dataset["drive"].copy(data=trap * dataset["drive"].values)
    said = f"the drive is {trap:g} times the trap's centre, {dataset['drive'].attrs['columns']}"
    return dataset.assign_attrs(understood=f"{dataset.attrs['understood']}\n{said}"), doubts


def without_wraps(
    dataset: xr.Dataset | None, periods: list[float] | None, notes: Notes
) -> xr.Dataset | None:
    """Return the data with a periodic observable in one piece, or with positions unwrapped."""
    if dataset is not None and "observable" in dataset:
        return unwrapped(dataset, periods, "observable", True, notes)
    if dataset is not None and "position" in dataset:
        return unwrapped(dataset, periods, "position", False, notes)
    if periods is not None:
        notes.warn("--period is not used, since it is for a position or an observable")
    return dataset


def raise_doubts(doubts: list[str], are_gaps_bridged: bool, notes: Notes) -> None:
    """Raise the doubts of reading, but for those about gaps that are bridged."""
    for doubt in doubts:
        if not (are_gaps_bridged and GAP.search(doubt)):
            notes.warn(doubt)
    if are_gaps_bridged:
        notes.doubts[:] = [doubt for doubt in notes.doubts if not GAP.search(doubt)]


def asked_motion(overdamped: Any, inertial: Any) -> bool | None:
    """Return whether the user asks for overdamped motion, or None if the data are to decide."""
    if overdamped and inertial:
        raise InputError("--overdamped and --inertial contradict each other; leave one out")
    return bool(overdamped) if overdamped or inertial else None


def checked_bead(kT: Any, radius: Any, exposure: Any, trap: float | None) -> Overdamped:
    """Return what is known of the bead and the camera."""

    def checked(option: str, value: Any, sign: validation.Sign) -> float | None:
        return None if value is None else validation.number(option, value, sign)

    return Overdamped(
        kT=checked("--kT", kT, "positive"),
        radius=checked("--radius", radius, "positive"),
        has_camera=True,
        exposure=checked("--exposure", exposure, "non-negative"),
        is_confined=None if trap is None else trap > 0,
    )


def within_frame(bead: Overdamped, interval: float) -> Overdamped:
    """Refuse an exposure that is longer than a frame by more than rounding explains."""
    if bead.exposure is None or bead.exposure <= interval:
        return bead
    if bead.exposure > (1 + _ROUNDING) * interval:
        raise InputError(
            f"--exposure is {bead.exposure:g}, but the frames are {interval:g} apart; give it in "
            "the same unit of time"
        )
    return replace(bead, exposure=interval)


def leave_out(options: dict[str, Any], motion: str, notes: Notes) -> None:
    """Warn of the options that are given, and are only for the other kind of `motion`."""
    for name, value in options.items():
        if is_given(value):
            notes.warn(f"--{name} is not used, since it is for {motion} motion")


def is_given(value: Any) -> bool:
    """Return whether an option differs from its default, as 0 does."""
    return value is not None and value is not False


def checked_options(
    options: dict[str, Any], own: list[str], data: Any, correlation: Any, fluctuating_force: bool
) -> dict[str, Any]:
    """Return the options for reading that are given. `own` names all the others."""
    for name in options:
        if name not in _READ_OPTIONS:
            known = [*_READ_OPTIONS, *own]
            raise InputError(f'reconstruct has no option "{name}"; {suggest(name, known)}')
    given = {name: value for name, value in options.items() if value is not None}
    if (data is None) == (correlation is None):
        raise InputError("give either trajectories or --correlation, and not both")
    if "dt" in given:
        validation.number("--dt", given["dt"], "positive")
    extra = sorted(set(given) - {"time", "dt"}) + ["fluctuating-force"] * fluctuating_force
    if data is None and extra:
        raise InputError(f"--{extra[0]} is for trajectories; leave it out with --correlation")
    return given


def mass_and_trap(mass: Any, trap: Any, attrs: dict[Any, Any]) -> tuple[float, float]:
    """Return the mass and the stiffness, as given or else as the data state them."""
    mass = attrs.get("mass", 1.0) if mass is None else mass
    trap = attrs.get("trap", 0.0) if trap is None else trap
    mass = validation.number("--mass", mass, "positive")
    return mass, validation.number("--trap", trap, "non-negative")
