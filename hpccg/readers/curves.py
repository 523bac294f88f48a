"""Curves that are already averaged: a correlation or a response against the lag."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core import validation
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.readers.clock import find_grid
from hpccg.readers.columns import Columns, find_columns, label
from hpccg.readers.components import tensor_of
from hpccg.readers.formats import open_tables
from hpccg.readers.limits import MAX_LAGS
from hpccg.readers.names import meaning, plain
from hpccg.readers.table import Table, Values

_LAG_NAMES = ("lag", "tau", "lagtime", "delay")
_STEP_NAMES = re.compile(r"timedelta|(lag|delta|n)(steps?|frames?)|(step|frame)lag")
_STEP_UNIT = re.compile(r"[(\[/]\s*(time ?)?(steps?|frames?)\b", re.I)
_IGNORED = re.compile(r"err|std|sigma(?!_?[xyz]{2})|^sem$|^n?count$|^index$")


@dataclass(frozen=True)
class Curve:
    """A tensor (time, alpha, beta) at the lags 0, interval, 2 interval, ..."""

    origin: str
    values: Values
    interval: float


def read_curve(
    source: Any,
    what: str,
    time: Columns | None,
    dt: float | None,
    isotropic: bool,
    notes: Notes,
) -> Curve:
    """Read a column of lags and the tensor's components, by name or else row by row."""
    dt = None if dt is None else validation.time_step("--dt", dt)
    table, *others = open_tables(_flattened(source), notes, f"the {what}")
    if others:
        raise InputError(f"{others[0].origin} is a second {what}; save each curve in its own file")
    numeric = [c for c in range(len(table.names)) if c not in table.text_columns]
    pieces, count = [], 0
    for piece in table.pieces(numeric):
        pieces.append(piece)
        if (count := count + len(piece[1])) > 2 * MAX_LAGS + 1:
            raise InputError(
                f"{table.origin} has more than the limit of {MAX_LAGS:,} lags; shorten or thin it"
            )
    if count < 2:
        raise InputError(f"{table.origin} has {count} row(s); give the {what} at many lags")
    values, lines = np.full((count, len(table.names)), np.nan), np.hstack([p[1] for p in pieces])
    values[:, numeric] = np.vstack([p[0] for p in pieces])
    clock, lags, unit = _lags(table, values, time, dt, what, notes)
    columns = [
        c
        for c in numeric
        if c != clock and not _IGNORED.search(plain(table.names[c])) and not _is_clock(table, c)
        if not np.isnan(values[:, c]).all()
    ]
    ahead = ~(lags < 0)
    values, lags, lines = values[ahead], lags[ahead], lines[ahead]

    def where(row: int) -> str:
        return f"{table.origin}, {table.row_word} {lines[row]}"

    if not (whole := np.isfinite(values[:, columns]).all(axis=1) & np.isfinite(lags)).all():
        raise InputError(f"{where(int(np.argmin(whole)))}: a value is missing; end the curve above")
    if what == "correlation" and _starts_after_zero(lags, values[:, columns]):
        values, lags, lines = (
            np.vstack([0 * values[0], values]),
            np.append(0, lags),
            lines[[0, *range(len(lags))]],
        )
    if len(lags) < 2 or lags[0] != 0:
        raise InputError(f"{table.origin} has no row for lag 0 and those after it; add them")
    grid = find_grid(lags, np.ones(len(lags) - 1, bool), where)
    if len(breaks := np.concatenate([grid.gaps, grid.resets, grid.repeats])):
        raise InputError(f"{where(breaks.min())}: the lags are uneven; give one curve, with no gap")
    validation.time_step(f"{table.origin}: the time between lags", grid.interval * unit)
    tensor, order, used = tensor_of(table, values, columns, isotropic, notes)
    if unused := [label(table, c) for c in numeric if c != clock and c not in used]:
        order += f"; not used: {', '.join(unused)}"
    notes.say(
        f"{table.origin}: {table.format}; the {what} at {len(lags):,} lags, "
        f"{grid.interval * unit:g} apart; {order}"
    )
    return Curve(table.origin, tensor, grid.interval * unit)


def _starts_after_zero(lags: Values, values: Values) -> bool:
    """Tell a mean square displacement, whose row of zeros is often left out: it rises."""
    is_next = len(lags) > 2 and np.isclose(lags[1], 2 * lags[0], rtol=1e-3, atol=0)
    return bool(
        is_next and 0 < values[0].sum() < values[1].sum() < values[len(lags) // 2 :].sum(1).mean()
    )


def _flattened(source: Any) -> Any:
    """Turn a tensor in memory into one column per component."""
    if isinstance(source, xr.DataArray) and "time" in source.coords and source.ndim <= 3:
        source = source.transpose("time", *sorted(map(str, set(source.dims) - {"time"})))
        return {"time": source["time"].values, "value": source.values.reshape(len(source), -1)}
    if isinstance(source, np.ndarray) and source.ndim == 3:
        return {"value": source.reshape(len(source), -1)}
    return source


def _is_clock(table: Table, column: int) -> str | None:
    name = table.names[column]
    word = re.sub(r"[\s_]", "", plain(name))
    role = "time" if word in _LAG_NAMES else (meaning(name, table.lammps_names) or "?")[0]
    if _STEP_NAMES.fullmatch(word) or (role == "time" and _STEP_UNIT.search(name)):
        return "step"
    return role if role in ("time", "step") else None


def _lags(
    table: Table, values: Values, time: Columns | None, dt: float | None, what: str, notes: Notes
) -> tuple[int | None, Values, float]:
    """Return the column of lags, its values, and the time that one of its units stands for."""
    roles = {_is_clock(table, column): column for column in reversed(range(len(table.names)))}
    if time is not None:
        clock = find_columns(table, "time", time)[0][0]
    elif "time" in roles or "step" in roles:
        clock = roles["time" if "time" in roles else "step"]
    elif len(table.names) > 1 and np.mean(np.diff(values[:, 0]) >= 0) > 0.99:
        clock = 0
    else:
        clock = None
    if clock is not None and _is_clock(table, clock) != "step":
        lags, name = values[:, clock], label(table, clock)
        if dt is None or np.isclose(lags[1] - lags[0], dt, rtol=1e-3, atol=0):
            return clock, lags, 1.0
        if np.array_equal(lags, np.arange(len(lags))):
            return clock, lags, dt
        is_whole = not np.any(np.nan_to_num(lags) % 1)
        is_time = time is None and (meaning(name, table.lammps_names) or "?")[0] == "time"
        if is_whole and not is_time:
            notes.warn(
                f"{table.origin}: {name} holds whole numbers, and is taken to count steps of --dt "
                f'{dt:g}; if it holds times, name it "time" in a header'
            )
            return clock, lags, dt
        # A response may stand beside trajectories, for which --dt is meant.
        if is_whole or what == "correlation":
            notes.warn(
                f"{table.origin}: {name} is taken as times, so --dt is not used for it; if it "
                'counts steps, name it "step" in the header'
            )
        return clock, lags, 1.0
    if dt is None and clock is not None:
        raise InputError(
            f"{table.origin}: {label(table, clock)} counts steps; give the time of one with --dt"
        )
    if dt is None:
        raise InputError(f"{table.origin} has no column of times; name it, or give --dt")
    steps = np.arange(float(len(values))) if clock is None else values[:, clock]
    return clock, steps - max(steps[0], 0), dt
