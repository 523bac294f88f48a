"""Doubts about what the columns mean, settled on the first rows before all are read."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hpccg.core.errors import InputError
from hpccg.readers.columns import Columns, Selection, label, select
from hpccg.readers.kinematics import is_speed, mismatch
from hpccg.readers.names import AXES, axis_of, meaning
from hpccg.readers.recording import Part, load
from hpccg.readers.subset import Subset
from hpccg.readers.summary import HeldNotes
from hpccg.readers.table import Piece, Table
from hpccg.readers.tracks import find_ids, joint_spacing, lone_jumps

WRAPPED = "tracks were joined or wrapped"
_HEAD_ROWS = 50_000
_CANDIDATES = 32
"""Unused columns that are tried as ids."""
_FEWEST_SPEEDS = 200
_SPEED_RATIO = 2.6
"""A speed's mean is at most 2.4 deviations. A velocity with such a drift is often negative."""
_NO_SPEED = -1
"""What ImageJ writes for the first spot of a track."""


def questioned(
    table: Table,
    wanted: Mapping[str, Columns | None],
    dt: float | None,
    subset: Subset,
    notes: HeldNotes,
    compare: bool,
) -> Selection:
    """Return the columns by role, corrected where the values contradict the names."""
    if table.is_correlation:
        raise InputError(f"{table.origin} holds a correlation; give it with --correlation")
    selection = select(table, wanted)
    if _holds_speeds(table, selection, dt, subset, notes):
        name = label(table, selection.vectors["velocity"][0][0])
        if "velocity" in selection.chosen or not _positions(selection):
            notes.warn(
                f"{table.origin}: {name} is never negative, so it may be a speed and no velocity; "
                "give the components with --velocity, or use --position"
            )
        else:
            notes.say(f"{table.origin}: {name} holds speeds, so the positions are used")
            selection = select(table, wanted, without="velocity")
        compare = False
    if not table.has_atoms and "particle" not in selection.chosen:
        selection = _with_tracks(table, selection, notes)
    _check_components(table, selection, notes)
    sample = _sample(table, selection, dt, subset, notes) if compare else None
    if sample and (fault := mismatch(sample)):
        notes.warn(f"{table.origin}: {fault}")
    return selection


def _positions(selection: Selection) -> list[int]:
    return (selection.passed_over | selection.vectors).get("position", [[]])[0]


def _head(table: Table, columns: list[int], notes: HeldNotes) -> Piece | None:
    """Return the first rows. Any fault in them is left for the reading proper to report."""
    pieces, count = list[Piece](), 0
    with notes.on_trial():
        try:
            for piece in table.pieces(columns):
                pieces.append(piece)
                if (count := count + len(piece[1])) >= _HEAD_ROWS:
                    break
        except InputError:
            return None
    if count < 2:
        return None
    return np.vstack([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])


def _sample(
    table: Table, selection: Selection, dt: float | None, subset: Subset, notes: HeldNotes
) -> Part | None:
    """Return the first positions and velocities, along the axes that have both."""
    if selection.coarse != "velocity" or not (positions := _positions(selection)):
        return None
    velocities = selection.vectors["velocity"][0]
    if len(positions) != len(velocities):
        axes = {_axis(table, column): column for column in positions}
        velocities = [column for column in velocities if _axis(table, column) in axes]
        positions = [axes[_axis(table, column)] for column in velocities]
    if not velocities or not table.text_columns.isdisjoint(positions):
        return None
    pair = replace(selection, vectors={"position": [positions], "velocity": [velocities]})
    with notes.on_trial():
        try:
            return load(table, pair, dt, subset, notes, is_sample=True)[0]
        except InputError:
            return None


def _axis(table: Table, column: int) -> int:
    return axis_of(table.names[column], table.lammps_names)


def _holds_speeds(
    table: Table, selection: Selection, dt: float | None, subset: Subset, notes: HeldNotes
) -> bool:
    if selection.coarse != "velocity" or len(columns := selection.vectors["velocity"][0]) > 1:
        return False
    if table.has_atoms or (head := _head(table, columns, notes)) is None:
        return False
    values = head[0][np.isfinite(head[0]) & (head[0] != _NO_SPEED)]
    if not len(values) or values.min() < 0:
        return False
    if len(_positions(selection)) > 1 and _axis(table, columns[0]) < 0:
        return True
    if sample := _sample(table, selection, dt, subset, notes):
        return is_speed(sample)
    return len(values) >= _FEWEST_SPEEDS and values.mean() < _SPEED_RATIO * values.std()


def _with_tracks(table: Table, selection: Selection, notes: HeldNotes) -> Selection:
    """Find the tracks in a table that would otherwise be read as one."""
    scalars, motion = selection.scalars, selection.vectors[selection.coarse][0]
    if "particle" in scalars:
        head = _head(table, [scalars["particle"]], notes)
        if head is None or not np.all(np.diff(head[0][:, 0]) > 0):
            return selection
    used = {column for groups in selection.vectors.values() for g in groups for column in g}
    used.update(scalars.values())
    # A text column becomes codes in order of appearance, so it serves as well as numbers.
    free = [column for column in range(len(table.names)) if column not in used][:_CANDIDATES]
    clock = [scalars[role] for role in ("step", "time") if role in scalars][:1]
    if not table.text_columns.isdisjoint(motion + clock):
        return selection
    if (head := _head(table, motion + clock + free, notes)) is None:
        return selection
    values, times, others = np.split(head[0], [len(motion), len(motion + clock)], axis=1)
    if (found := find_ids(others, times[:, 0] if clock else None, values)) is not None:
        notes.warn(
            f"{table.origin}: {label(table, free[found])} is taken to tell the tracks apart; name "
            "the right column with --particle"
        )
        return replace(selection, scalars=scalars | {"particle": free[found]})
    if table.restarts or not np.all(np.diff(times, axis=0) > 0):
        return selection
    if selection.coarse != "position" and (spacing := joint_spacing(values)):
        notes.warn(
            f"{table.origin}: V jumps every {spacing:,} rows, as if tracks were joined, which "
            "feigns a friction; give ids with --particle, or put nan between tracks"
        )
    if selection.coarse == "position":
        jumps = lone_jumps(values)
        if clock and len(jumps):
            steps = np.diff(times[:, 0])
            jumps = jumps[steps[jumps - 1] < 1.5 * np.median(steps)]
        if len(jumps):
            remedy = "give ids with --particle, or put nan between tracks"
            notes.warn(
                f"{table.origin}, {table.row_word} {head[1][jumps[0]]}: the position jumps, as if "
                f"{WRAPPED}; "
                + ("give gmx traj the option -nojump" if table.format == "xvg" else remedy)
            )
    return selection


def _check_components(table: Table, selection: Selection, notes: HeldNotes) -> None:
    """Tell of columns that look like a part of the motion, and are not used."""
    role = selection.coarse
    if role not in ("position", "velocity") or role in selection.chosen:
        return
    columns = selection.vectors[role][0]
    names = ", ".join(label(table, column) for column in columns)
    for other, (own, *_) in selection.passed_over.items():
        if role == "velocity" and other in ("position", "force"):
            listed = ", ".join(label(table, column) for column in own)
            (notes.warn if len(own) > len(columns) else notes.say)(
                f"{table.origin}: V is {names}, and the {other} {listed} has another number of "
                f"components, so it is not used; choose with --velocity or --position"
            )
    have = {_axis(table, column) for column in columns}
    if role in table.defaults or -1 in have:
        return
    stem = {"position": "(pos(ition)?)?", "velocity": "v(el(ocity)?)?"}[role]
    missing = "".join(axis for index, axis in enumerate(AXES) if index not in have)
    sibling = re.compile(rf"({stem}[\s_.]*[{missing}]|[{missing}][\s_.]*{stem})(?![a-z])", re.I)
    for column, name in enumerate(table.names if missing else ()):
        if column not in columns and sibling.match(name) and not meaning(name, table.lammps_names):
            notes.warn(
                f"{table.origin}: the {role} is {names}, without {name}; if that is a component "
                f"too, name them all with --{role}"
            )
            return
