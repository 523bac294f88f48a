"""One source to its samples: the chosen columns, in segments, with their sampling interval."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.core import validation
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.readers.columns import Selection, label
from hpccg.readers.names import mass_column
from hpccg.readers.segments import Rows, Segments, split
from hpccg.readers.subset import Subset
from hpccg.readers.table import Indices, Piece, Table, Values

_SAMPLE_ROWS = 8000
_SAMPLE_FRAMES = 8
_MAX_SAMPLE_ROWS = 1_000_000
"""A sample ends at `_SAMPLE_ROWS` rows and `_SAMPLE_FRAMES` a particle, or this far into a file."""


class TooShortError(InputError):
    """A source has fewer than two rows."""


@dataclass(frozen=True)
class Part:
    """Segments of equal layout, end to end."""

    origin: str
    values: Values
    """(sample, column), with the roles side by side."""
    components: dict[str, list[str]]
    """The names of each role's columns, in the order of `values`."""
    starts: Indices
    first_times: Values
    interval: float
    attrs: dict[str, Any]
    trajectories: int
    types: list[str] | None
    """The type of each segment, if the source tells it."""
    follows_gap: np.ndarray

    def role(self, role: str) -> Values:
        """Return the columns of one role."""
        sizes = [len(names) for names in self.components.values()]
        start = sum(sizes[: list(self.components).index(role)])
        return self.values[:, start : start + len(self.components[role])]


def load(
    table: Table,
    selection: Selection,
    dt: float | None,
    subset: Subset,
    notes: Notes,
    is_sample: bool = False,
) -> list[Part]:
    """Read the rows, and return one part for each trajectory that stands side by side in them."""
    scalars = dict(selection.scalars)
    if dt is None:
        dt = _stored_interval(table, scalars)
    if "time" in scalars and dt is None:
        scalars.pop("step", None)
    groups = [
        {role: columns[group] for role, columns in selection.vectors.items()}
        for group in range(len(next(iter(selection.vectors.values()))))
    ]
    vectors = [column for group in groups for columns in group.values() for column in columns]
    table.text_columns -= {*vectors, *(c for role, c in scalars.items() if role != "particle")}
    if (column := subset.type_column(table)) is not None and column not in vectors:
        scalars["type"] = column
    if (column := mass_column(table.names)) is not None and column not in table.text_columns:
        scalars |= {} if column in vectors else {"mass": column}
    table.chosen = groups[0] | {role: [column] for role, column in scalars.items()}
    values, series, lines = _collect(table, vectors, scalars, subset, is_sample)
    attrs = table.attrs | _mass(series.pop("mass", None) if table.has_atoms else None, table)
    kinds = {role: own for role, own in series.items() if role in ("type", "mass")}
    clock_role = _clock_role(table, series, dt)
    clock, particle = series.get(clock_role), _particles(series.get("particle"), selection)
    series.clear()
    tables = [
        Rows(own, lines, f"{table.origin}, {table.row_word}", clock, particle, kinds)
        for own in np.split(values, len(groups), axis=1)
    ]
    counts_steps = clock is None or clock_role == "step"
    may_count = "time" in selection.chosen and clock is not None and _is_whole(clock)
    del clock, particle, lines, kinds
    parts = []
    for rows, group in zip(tables, groups, strict=True):
        segments = split(rows, table.restarts, notes)
        unit = (dt or 1.0) if counts_steps else _time_unit(table, segments, dt, may_count)
        components = {role: [label(table, c) for c in columns] for role, columns in group.items()}
        if periods := table.attrs.get("periods"):
            coordinates = components.get("observable", components.get("position", []))
            attrs = attrs | {"period": [periods.get(name, 0.0) for name in coordinates]}
        times, interval = unit * segments.first_times, unit * segments.interval
        validation.time_step(f"{table.origin}: the time between rows", interval)
        types = _types(table, rows, segments.starts, scalars.get("type"), notes)
        starts, count = segments.starts, segments.trajectories
        parts.append(
            Part(
                table.origin,
                rows.values,
                components,
                starts,
                times,
                interval,
                attrs,
                count,
                types,
                segments.follows_gap,
            )
        )
    clock_name = label(table, scalars[clock_role]) if clock_role in scalars else "row number"
    scaled = "" if unit == 1 else f" × {unit:g}"
    _describe(table, parts, clock_name + scaled, notes)
    if dt and clock_role == "step" and not np.isclose(dt, table.stated_step or dt, 1e-3, 0):
        notes.warn(f"{table.origin} sets the timestep to {table.stated_step:g}; check --dt {dt:g}")
    return parts


def _stored_interval(table: Table, scalars: dict[str, int]) -> float | None:
    """Without --dt there must be times, or an array file's own interval."""
    if "time" in scalars:
        return None
    stored = table.attrs.get("interval", table.attrs.get("dt"))
    if isinstance(stored, int | float | np.number) and 0 < stored < np.inf:
        return float(stored)
    if (table.has_atoms or table.lammps_names) and "step" in scalars:
        hint = f" (it mentions {table.stated_step:g})" if table.stated_step else ""
        raise InputError(
            f"{table.origin} counts steps and has no time; give the integrator's step with "
            f"--dt{hint}"
        )
    unit = f"one {label(table, scalars['step'])}" if "step" in scalars else "one row to the next"
    unit = "one frame" if table.row_word == "frame" else unit
    hint = f" (the header mentions {table.stated_interval:g})" if table.stated_interval else ""
    raise InputError(
        f"{table.origin} has no column of times; name it with --time, or give the time of {unit} "
        f"with --dt{hint}"
    )


def _collect(
    table: Table, vectors: list[int], scalars: dict[str, int], subset: Subset, is_sample: bool
) -> tuple[Values, dict[str, Values], np.ndarray]:
    """Gather the pieces into arrays that grow in place, so that no second copy ever exists."""
    places = {role: len(vectors) + index for index, role in enumerate(scalars)}
    pieces: Iterable[Piece] = table.pieces([*vectors, *scalars.values()])
    pieces = subset.keep(
        _first(pieces, None, _MAX_SAMPLE_ROWS) if is_sample else pieces, table, places
    )
    if is_sample:
        pieces = _first(pieces, places.get("particle"), _SAMPLE_ROWS)
    values, lines = np.empty((0, len(vectors))), np.empty(0, np.uint32)
    series = {role: np.empty(0) for role in scalars}
    targets: list[np.ndarray] = [values, lines, *series.values()]
    for piece, numbers in pieces:
        sources = [piece[:, : len(vectors)], numbers, *piece[:, len(vectors) :].T]
        for target, source in zip(targets, sources, strict=True):
            filled = len(target)
            target.resize((filled + len(source), *target.shape[1:]), refcheck=False)
            target[filled:] = source
    if len(lines) < 2:
        raise TooShortError(f"{table.origin} has {len(lines)} row(s); give a trajectory")
    return values, series, lines


def _first(pieces: Iterable[Piece], particle: int | None, rows: int) -> Iterable[Piece]:
    count, ids = 0, np.empty(0)
    for values, lines in pieces:
        yield values, lines
        count += len(lines)
        ids = ids if particle is None else np.union1d(ids, values[:, particle])
        if count >= max(rows, _SAMPLE_FRAMES * len(ids)):
            return


def _types(
    table: Table, rows: Rows, starts: Indices, column: int | None, notes: Notes
) -> list[str] | None:
    """Return each segment's type. In a table of any origin, a mass is one only if it is kept."""
    if (masses := rows.kinds.get("mass")) is not None and np.ptp(masses[starts]) > 0:
        changes = np.flatnonzero(masses[1:] != masses[:-1]) + 1
        if np.isin(changes, starts).all():
            notes.warn(
                f"{table.origin}: particles with masses from {masses.min():g} to {masses.max():g} "
                "are pooled, which gives the kernel of none; choose one kind with --type or --atoms"
            )
    if column is None:
        return None
    codes = rows.kinds["type"][starts].tolist()
    rows.kinds = {}
    return [table.label(code, column) for code in codes]


def _mass(masses: Values | None, table: Table) -> dict[str, float]:
    if masses is None:
        return {}
    if masses.min() != masses.max():
        raise InputError(
            f"{table.origin} has atoms with masses from {masses.min():g} to {masses.max():g}; "
            "choose atoms of one kind with --type or --atoms"
        )
    return {"mass": float(masses[0])}


def _particles(ids: Values | None, selection: Selection) -> Values | None:
    """Disregard a recognised id that only numbers the rows."""
    if ids is None or "particle" in selection.chosen or np.any(ids[1:] <= ids[:-1]):
        return ids
    return None


def _is_whole(clock: Values) -> bool:
    return bool(np.all(np.nan_to_num(clock[:10_000]) % 1 == 0))


def _clock_role(table: Table, series: dict[str, Values], dt: float | None) -> str:
    """Prefer whole steps, which are never rounded, when --dt says how long one is."""
    if "step" not in series or "time" not in series:
        return "step" if "step" in series else "time"
    steps, times = (np.nanmax(series[r]) - np.nanmin(series[r]) for r in ("step", "time"))
    if dt is not None and times != steps and not np.isclose(times, dt * steps, rtol=0.01, atol=0):
        moments = np.unique(series["time"][:_MAX_SAMPLE_ROWS])
        if len(moments) > 1 and np.isclose(np.median(np.diff(moments)), dt, rtol=1e-3, atol=0):
            return "time"  # --dt is the time of a frame
        raise InputError(
            f"{table.origin}: its times give {times / max(steps, 1):g} a step, and --dt is {dt:g}; "
            "leave --dt out, or name the steps with --time"
        )
    return "step"


def _time_unit(table: Table, segments: Segments, dt: float | None, may_count: bool) -> float:
    """Return the factor on a column of times: 1, unless --dt shows that it counts steps."""
    if dt is None or np.isclose(segments.interval, dt, rtol=1e-3, atol=0):
        return 1.0
    if may_count or segments.interval == 1:
        return dt
    raise InputError(
        f"{table.origin}: its rows are {segments.interval:g} apart in time, and --dt is {dt:g}; "
        "leave --dt out, or name the column with --time if it counts steps"
    )


def _describe(table: Table, parts: list[Part], clock: str, notes: Notes) -> None:
    first = parts[0]
    roles = "; ".join(f"{role} = {', '.join(names)}" for role, names in first.components.items())
    count = sum(part.trajectories for part in parts)
    units = f"; units {first.attrs['units']}" if "units" in first.attrs else ""
    notes.say(
        f"{table.origin}: {table.format}; {sum(len(part.values) for part in parts):,} samples of "
        f"{count:,} {'trajectory' if count == 1 else 'trajectories'}, {first.interval:g} apart; "
        f"time = {clock}; {roles}{units}"
    )
    stated = table.stated_interval
    if stated and not np.isclose(stated, first.interval, rtol=1e-3, atol=0):
        notes.say(
            f"{table.origin}: the header states a time step of {stated:g}; the rows' "
            f"{first.interval:g} is used"
        )
    for name in table.attrs.get("biases", ())[:1]:
        notes.warn(
            f"{table.origin} has the bias {name}, so its landscape and its rates are those of the "
            "biased run; unless that bias is zero, analyse an unbiased run"
        )
