"""The closing summary in the terminal. Every string is wrapped in Text, so none is markup."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import xarray as xr
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from hpccg.report import tables
from hpccg.report.findings import findings
from hpccg.report.notation import EXPLANATION
from hpccg.report.sweep import Sweep, evenly
from hpccg.report.verdict import advice, comparison, verdict, worst_cases

WIDTH = 80
_MOST_ADVICE = 12


def summary(results: xr.Dataset) -> RenderableType:
    """Return the verdict, the headline numbers, the diagnostics and the advice, for rich."""
    sweep = Sweep(results)
    outcome = verdict(sweep)
    return Group(
        Text(outcome.sentence, style="bold green" if outcome.passed else "bold red"),
        *(Text(caveat, style="yellow") for caveat in outcome.caveats),
        _bullets([Text(finding) for finding in findings(sweep)]),
        *_numbers(sweep),
        *_checks(sweep),
        *_advice(sweep),
    )


def _bullets(lines: list[Text]) -> Table:
    grid = Table.grid(Column(), Column(overflow="fold"), padding=(0, 1))
    for line in lines:
        grid.add_row("-", line)
    return grid


def _layouts(sweep: Sweep) -> Iterator[tables.Table]:
    """Yield ever narrower tables. A number cut in two is worse than a point left out."""
    for count in range(len(sweep.shown), 0, -1):
        numbers = tables.tabulate(tables.headline(sweep), evenly(sweep.shown, count))
        numbers = replace(numbers, header=[title.replace(", ", "\n") for title in numbers.header])
        yield numbers
        if numbers.labels == 2:
            rows = []
            for title, source, *cells in numbers.rows:
                if title:
                    rows.append([title, *[""] * len(cells)])
                rows.append([f"  {source}", *cells])
            yield tables.Table(numbers.header[1:], rows, 1)


def _width(numbers: tables.Table, gap: int) -> int:
    columns = zip(numbers.header, *numbers.rows, strict=True)
    return sum(max(map(len, "\n".join(column).split("\n"))) + gap for column in columns) - gap


def _numbers(sweep: Sweep) -> Iterator[RenderableType]:
    for numbers in _layouts(sweep):
        if _width(numbers, 1) <= WIDTH:
            break
    gap = 2 if _width(numbers, 2) <= WIDTH else 1
    table = Table(box=None, padding=(0, gap, 0, 0), pad_edge=False)
    for index, title in enumerate(numbers.header):
        side: Literal["left", "right"] = "left" if index < numbers.labels else "right"
        table.add_column(Text(title), justify=side, overflow="fold")
    for row in numbers.rows:
        table.add_row(*map(Text, row))
    yield Text()
    yield table
    note = f"{EXPLANATION}."
    if any("(?)" in cell for row in numbers.rows for cell in row):
        note += " (?) is an unknown error."
    count = len(numbers.header) - numbers.labels if not numbers.header[0] else 1
    if count < len(sweep.points):
        note += f" These are {count} of {len(sweep.points)} points; the report has all."
    yield Text(note, style="dim")


def _checks(sweep: Sweep) -> Iterator[RenderableType]:
    cells = []
    for check in worst_cases(sweep):
        style = "" if check.passed else "bold red"
        mark = Text("✓", style="green") if check.passed else Text("✗", style=style)
        cells.append([mark, Text(check.name, style=style), Text(comparison(check), style=style)])
    half = (len(cells) + 1) // 2
    grid = Table.grid(*(Column(overflow="fold") for _ in range(6)), padding=(0, 1))
    for index, left in enumerate(cells[:half]):
        grid.add_row(*left, *(cells[half + index] if half + index < len(cells) else ()))
    where = ", each at its worst point" if len(sweep.points) > 1 else ""
    yield Text()
    yield Text(f"Checks beside their thresholds{where}", style="bold")
    yield grid


def _advice(sweep: Sweep) -> Iterator[RenderableType]:
    if not (lines := advice(sweep)):
        return
    shown = [Text.assemble((f"{where}: ", "bold"), text) for where, text in lines[:_MOST_ADVICE]]
    if len(lines) > _MOST_ADVICE:
        shown.append(Text(f"{len(lines) - _MOST_ADVICE} more are in the report."))
    yield Text()
    yield Text("Advice", style="bold red")
    yield _bullets(shown)
