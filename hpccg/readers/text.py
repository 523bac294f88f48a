"""Tables in text: delimited files, xvg, COLVAR, and the plain fix output of LAMMPS."""

import math
import re
from collections.abc import Iterator, Sequence

from hpccg.core.notes import Notes
from hpccg.readers.dialect import is_blank, is_comment
from hpccg.readers.layout import Layout, find_layout
from hpccg.readers.rows import RowParser
from hpccg.readers.stream import Chunks
from hpccg.readers.table import Piece, Table

_HEAD_LINES = 20_000
_HEAD_ROWS = 50
"""Filled lines that the layout needs, however many blank ones lie between them."""
_LEGEND = re.compile(r'^@\s*s(\d+)\s+legend\s+"(.*)"', re.M | re.I)
_BOUND = re.compile(
    r"^#! SET (min|max)_(\S+)\s+([-+]?)(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)?\*?(pi)?\s*$", re.M | re.I
)
_BIAS = re.compile(r"(^|[._])r?bias$", re.I)
_XVG_QUANTITY = re.compile(
    r'^@\s*(?:title|yaxis\s+label)\s+"(coordinate|velocity|force)', re.M | re.I
)
_XVG_UNITS = re.compile(
    r'xaxis\s+label\s+"Time \((\w+)\)"\s+@\s*yaxis\s+label\s+"\w+ \(nm(/ps)?\)"'
)


def text_table(source: Chunks, origin: str, notes: Notes, separator: str | None = None) -> Table:
    """Open any table of numbers in text."""
    layout = find_layout(_head(source), origin, separator)
    preamble = "\n".join(filter(None, layout.preamble))

    def below_header() -> Iterator[tuple[int, str]]:
        for line, text in source():
            skip = max(0, len(layout.preamble) + 1 - line)
            if text := text.split("\n", skip)[-1]:
                yield line + skip, text

    def pieces(columns: Sequence[int]) -> Iterator[Piece]:
        parser = RowParser(table, layout.dialect, columns, notes, layout.preamble)
        return parser.pieces(below_header())

    table = Table(origin, f"text {layout.dialect}", layout.names, pieces, layout.text_columns)
    table.stated_interval = layout.stated_interval
    if re.search(r"^@", preamble, re.M):
        return _as_xvg(table, layout, preamble, notes)
    if "#! FIELDS" in preamble:
        table.format = "PLUMED COLVAR"
        table.attrs["periods"] = _periods(preamble)
        table.attrs["biases"] = [name for name in table.names if _BIAS.search(name)]
    elif re.search(r"^# (Fix print output|Time-averaged data)", preamble, re.M):
        table.format, table.lammps_names = "LAMMPS fix output", True
    return table


def _periods(preamble: str) -> dict[str, float]:
    """Return the period of each variable for which PLUMED's header gives both bounds."""
    ends = {
        (end, name): float(f"{sign}{factor or 1}") * (math.pi if pi else 1)
        for end, name, sign, factor, pi in _BOUND.findall(preamble)
        if factor or pi
    }
    names = [name for end, name in ends if end == "min" and ("max", name) in ends]
    return {name: abs(ends["max", name] - ends["min", name]) for name in names}


def _head(source: Chunks) -> list[str]:
    lines, filled = list[str](), 0
    for _, text in source():
        for line in text.removesuffix("\n").split("\n"):
            lines.append(line)
            filled += bool(line) and not is_blank(line) and not is_comment(line)
            if filled >= _HEAD_ROWS and len(lines) >= _HEAD_LINES:
                return lines
        if filled >= _HEAD_ROWS:
            break
    return lines


def _as_xvg(table: Table, layout: Layout, preamble: str, notes: Notes) -> Table:
    """Name the columns by the legends, and group the X, Y, Z of each atom or centre of mass."""
    legends = {int(index) + 1: name for index, name in _LEGEND.findall(preamble)}
    table.format = "xvg"
    table.names = ["time"] + [legends.get(c, "") for c in range(1, len(layout.names))]
    atoms: dict[str, list[str]] = {}
    for column, name in enumerate(table.names):
        if name.endswith((" X", " Y", " Z")):
            atoms.setdefault(name[:-2], []).append(str(column + 1))
    if atoms and (title := _XVG_QUANTITY.search(preamble)):
        role = title[1].lower().replace("coordinate", "position")
        table.defaults[role] = ";".join(",".join(columns) for columns in atoms.values())
        if (units := _XVG_UNITS.search(preamble)) and units[1] == "ps":
            table.attrs["units"] = "gromacs"
        elif units and units[2]:
            notes.warn(
                f"{table.origin} has times in {units[1]} and velocities in nm/ps, so the "
                "diffusivity would mix both; write it without -tu"
            )
    return table
