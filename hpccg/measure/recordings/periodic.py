"""Coordinates that wrap, such as angles: their periods, and their values without the jumps."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes

_ANGLES = {"2π": 2 * math.pi, "360": 360.0}
# Values that wrap fill their period to this share, and exceed it by no more than rounding does.
_FILLED, _ROUNDING = 0.97, 1e-3
# In periods. A step beyond the first may have gone either way round. A wrap goes beyond the second.
_AMBIGUOUS, _WRAP = 0.4, 0.75
# So small a share of ambiguous steps does no harm.
_RARE = 1e-3
# Seen round the circle, a wrap is at most this many times a usual step. A switch between two
# states at the ends of the range leaves a far longer one.
_USUAL = 3.0
_PILOT_ROWS, _BINS = 1 << 21, 72


def checked_periods(period: Any) -> list[float] | None:
    """Return the periods that an option gives, with 0 for a coordinate that has none."""
    if period is None:
        return None
    words = period.split(",") if isinstance(period, str) else period
    words = list(words) if isinstance(words, list | tuple | np.ndarray) else [words]
    return [validation.number("--period", _number(word), "non-negative") for word in words]


def _number(word: Any) -> Any:
    if not isinstance(word, str):
        return 0.0 if word is None else word
    found = re.fullmatch(r"\s*(.*?)\s*\*?\s*(pi|π)?\s*", word)
    assert found is not None
    try:
        return float(found[1] or (1 if found[2] else "")) * (math.pi if found[2] else 1)
    except ValueError:
        raise InputError(f'--period has "{word}"; give a number, as in 360 or 2pi') from None


def unwrapped(
    dataset: xr.Dataset, given: list[float] | None, role: str, is_stationary: bool, notes: Notes
) -> xr.Dataset:
    """Return the data with no jump of a whole period in `role`, and the attribute ``period``.

    A variable that `is_stationary` is not unwrapped, but cut where it is seen least.
    """
    values, names = dataset[role].values, dataset[role].attrs.get("columns", "").split(", ")
    size = values.shape[1]
    names = names if len(names) == size and all(names) else [f"the {role}"] * size
    if given is not None and len(given) not in (1, size):
        raise InputError(
            f"--period has {len(given)} values, and the {role} has {size} component(s); give one "
            "for each, with 0 where there is none"
        )
    stated = np.resize(dataset.attrs.get("period", 0.0), size).astype(float)
    periods = stated if given is None else np.resize(given, size).astype(float)
    joined = np.diff(dataset["segment"].values) == 0
    for axis, name in enumerate(names):
        column = values[:, axis]
        if stated[axis] and abs(periods[axis] / stated[axis] - 1) > _ROUNDING:
            notes.warn(f"the file gives {name} the period {stated[axis]:.6g}; check --period")
        if not periods[axis] and given is None:
            periods[axis] = _noticed(column[:_PILOT_ROWS], joined[: _PILOT_ROWS - 1], name, notes)
        elif periods[axis]:
            _check(column, joined, periods[axis], name, notes)
    if not periods.any():
        return dataset.assign_attrs(period=periods)
    # Angles run from 0 or from half a period below it, and results should do likewise.
    dataset = dataset.assign_attrs(period_start=-periods / 2 * (values[:_PILOT_ROWS].min(0) < 0))
    values = values.copy()
    for axis in np.flatnonzero(periods).tolist():
        join = _cut if is_stationary else _unwrap
        join(values[:, axis], joined, periods[axis], names[axis], notes)
    return dataset.assign({role: dataset[role].copy(data=values)}).assign_attrs(period=periods)


def _noticed(values: Array, joined: np.ndarray, name: str, notes: Notes) -> float:
    """Return the period of an angle that wraps, or 0. Tell of other wraps too."""
    steps, extent = np.abs(np.diff(values)[joined]), float(np.ptp(values))
    wraps = steps > _WRAP * extent
    if not wraps.any() or wraps.mean() > 0.5:
        return 0.0
    if np.median(extent - steps[wraps]) > _USUAL * np.sqrt(np.mean(steps[~wraps] ** 2)):
        return 0.0
    # Noise that is new in every row spans its range too, but with all steps in between.
    if np.sum(~wraps & (steps > extent / 2)) >= wraps.sum():
        return 0.0
    for title, period in _ANGLES.items():
        if _FILLED < extent / period < 1 + _ROUNDING:
            notes.warn(
                f"{name} jumps by {title}, so it is taken as an angle of that period; confirm "
                f"that with --period {period:.8g}, or overrule it with --period 0"
            )
            return period
    notes.warn(
        f"{name} jumps across its whole range of {extent:.4g}, as if it wrapped; if so, give "
        "--period"
    )
    return 0.0


def _check(values: Array, joined: np.ndarray, period: float, name: str, notes: Notes) -> None:
    turns = np.diff(values[:_PILOT_ROWS])[joined[: _PILOT_ROWS - 1]] / period
    if (np.abs(turns) > 1 + _ROUNDING).any():
        raise InputError(
            f"{name} jumps by {np.abs(turns).max() * period:.4g}, which is more than its period "
            f"of {period:.6g}; give --period in the units of the file"
        )
    if np.mean(np.abs(turns - np.round(turns)) > _AMBIGUOUS) > _RARE:
        notes.warn(
            f"{name} often moves nearly half its period in one row, so the way it went is "
            "unsure; check --period, or record more often"
        )


def _unwrap(values: Array, joined: np.ndarray, period: float, name: str, notes: Notes) -> None:
    turns = np.diff(values)
    turns /= period
    np.round(turns, out=turns)
    turns *= period
    values[1:] -= np.cumsum(turns, out=turns)
    notes.say(f"{name} has the period {period:.6g}, and is unwrapped")


def _cut(values: Array, joined: np.ndarray, period: float, name: str, notes: Notes) -> None:
    counts = np.histogram(values % period, _BINS, (0, period))[0]
    # Of several empty bins, the one that is furthest from all samples.
    distance = np.abs(np.arange(_BINS) - _BINS // 2)
    crowding = [np.roll(counts, _BINS // 2 - i) @ 0.5**distance for i in range(_BINS)]
    cut = (np.argmin(crowding) + 0.5) * period / _BINS
    cut += period * np.floor((np.median(values) - cut) / period)
    values[:] = cut + (values - cut) % period
    notes.say(
        f"{name} has the period {period:.6g}, and is taken from {cut:.4g} to {cut + period:.4g}"
    )
    if crossings := int(np.sum((np.abs(np.diff(values)) > period / 2) & joined)):
        notes.warn(
            f"{name} goes round its circle, and each of {crossings:,} crossings counts as a "
            "jump; analyse it with --landscape, or give its sine and cosine as the observable"
        )
