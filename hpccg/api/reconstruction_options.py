"""The options of `reconstruct`: checked one by one, and against each other."""

import inspect
from dataclasses import dataclass
from typing import Any

import xarray as xr
from pydantic import ValidationError

from hpccg.analysis.settings import Settings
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
#: Where a recording departs from a study. A molecule rings in many modes.
DEFAULTS = {"max_order": 24}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options, checked, and completed by what the data state."""

    #: Those for reading.
    options: dict[str, Any]
    settings: Settings
    max_lag: float | None
    isotropic: bool
    #: None if neither the user nor the data state it. So for `is_overdamped` and `exposure`.
    mass: float | None
    is_overdamped: bool | None
    exposure: float | None
    trap: float
    bead: Overdamped
    units: str | None
    response: Any
    notes: Notes
    #: The trajectories that a closure is to learn from.
    taught: xr.Dataset | None = None

    def exposure_within(self, interval: float) -> float | None:
        """Return the exposure, unless it is longer than a frame by more than rounding explains."""
        if self.exposure is not None and self.exposure > (1 + _ROUNDING) * interval:
            raise InputError(
                f"--exposure is {self.exposure:g}, but the frames are {interval:g} apart; give it "
                "in the same unit of time"
            )
        return None if self.exposure is None else min(self.exposure, interval)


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


def raise_doubts(doubts: list[str], has_velocity: bool, notes: Notes) -> None:
    """Raise the doubts of reading. Gaps are bridged, and only among velocities are they unusual."""
    if not has_velocity:
        notes.doubts[:] = [doubt for doubt in notes.doubts if not GAP.search(doubt)]
    for doubt in doubts:
        if has_velocity or not GAP.search(doubt):
            notes.warn(GAP.sub(r": \1; the rows there are taken as missed", doubt))


def asked_motion(overdamped: Any, inertial: Any) -> bool | None:
    """Return whether the user asks for overdamped motion, or None if the data are to decide."""
    if overdamped and inertial:
        raise InputError("--overdamped and --inertial contradict each other; leave one out")
    return bool(overdamped) if overdamped or inertial else None


def checked_numbers(sign: validation.Sign, **options: Any) -> dict[str, float]:
    """Return those of the options that are given."""
    return {
        name: validation.number(f"--{name.replace('_', '-')}", value, sign)
        for name, value in options.items()
        if value is not None
    }


def analysis_settings(**keys: Any) -> Settings:
    """Return the keys of a study's [analysis] that are given as options."""
    given = {key: value for key, value in keys.items() if value is not None}
    try:
        return Settings.model_validate(DEFAULTS | given)
    except ValidationError as error:
        first = error.errors()[0]
        option, rule = str(first["loc"][0]).replace("_", "-"), first["msg"].removeprefix("Input ")
        raise InputError(f"--{option} is {first['input']!r}, and {rule}") from None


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
    extra = sorted(set(given) - {"time", "dt"}) + ["fluctuating-force"] * bool(fluctuating_force)
    if data is None and extra:
        raise InputError(f"--{extra[0]} is for trajectories; leave it out with --correlation")
    return given
