"""Traces from the results: against time, against stiffness, and against a swept parameter."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpccg.core.arrays import Array
from hpccg.report.chart import Panel, Trace, literal
from hpccg.report.sweep import MOST_SHOWN, SOURCES, TITLES, Estimate, Point, Sweep, evenly

STIFFNESS = "trap stiffness $k$"

# A curve is over once it stays below this share of its tensor's diagonal, or within its noise.
_FADED = 0.03
_NOISE = 4.0
_FEWEST_LAGS = 20
# A peak that takes less than this share of the axis cannot be read.
_NARROW = 0.04

Reader = Callable[[Point, str], Estimate | None]


def reader(name: str, *index: int | slice) -> Reader:
    """Return what picks a part of a variable, given the point and the source."""

    def read(point: Point, label: str) -> Estimate | None:
        found = point.get(name, label)
        return found and found.at(..., *index)

    return read


def along(
    x: Array, points: Sequence[Point], read: Reader, kinds: Sequence[str] = SOURCES
) -> list[Trace]:
    """Return a curve over x for each point and source. Values beyond the end of x are dropped."""
    found = []
    for point in points:
        group = point.title if len(points) > 1 else ""
        for kind in kinds:
            if estimate := read(point, kind):
                value, error = estimate.at(slice(len(x)))
                # Points with different lags or traps share one axis, with NaN in between.
                if (known := np.isfinite(value)).any():
                    found.append(Trace(kind, x[known], value[known], error[known], group))
    return found


def against_stiffness(sweep: Sweep, points: Sequence[Point], read: Reader) -> list[Trace]:
    """Return a value for each trap, point and source."""
    return [replace(one, discrete=True) for one in along(sweep.stiffness, points, read)]


def against_parameter(sweep: Sweep, title: str, label: str, read: Reader) -> Panel:
    """Return a number against the parameter with most values, or else against its source."""
    if len(sweep.points) == 1:
        found = [one for kind in SOURCES for one in _across([sweep.middle], [0.0], read, kind, "")]
        series = [replace(one, x=one.x + place) for place, one in enumerate(found)]
        return Panel(title, "", label, series, categories=[TITLES[one.kind] for one in found])
    counts = [len({point.where[i] for point in sweep.points}) for i in range(len(sweep.symbols))]
    axis = int(np.argmax(counts))
    lines: dict[str, list[Point]] = {}
    for point in sweep.points:
        others = replace(point, where=point.where[:axis] + point.where[axis + 1 :])
        lines.setdefault(others.title, []).append(point)
    series = []
    for group, points in evenly(list(lines.items()), MOST_SHOWN):
        x = [point.where[axis][1] for point in points]
        for kind in SOURCES:
            series += _across(points, x, read, kind, group if len(lines) > 1 else "")
    values = [point.where[axis][1] for point in sweep.points]
    is_wide = 0 < 100 * min(values) <= max(values)
    return Panel(title, literal(sweep.symbols[axis], 24), label, series, logarithmic=is_wide)


def _across(
    points: Sequence[Point], x: Sequence[float], read: Reader, kind: str, group: str
) -> Iterator[Trace]:
    found = [(place, read(point, kind)) for place, point in zip(x, points, strict=True)]
    rows = [(place, *one) for place, one in found if one and np.isfinite(one.value)]
    if rows:
        places, values, errors = np.array(rows, dtype=float).T
        yield Trace(kind, places, values, errors, group, discrete=True)


def lags(sweep: Sweep, points: Sequence[Point], *curves: tuple[str, str]) -> Array:
    """Return the times up to a little after the drawn components of some tensors have faded."""
    last = 0.0
    for point in points:
        for name, label in curves:
            if (found := point.get(name, label)) is None:
                continue
            sizes, errors = np.nan_to_num(np.abs(found.value)), np.nan_to_num(found.error)
            scale = np.sqrt(np.diag(sizes.max(axis=0)))
            for a, b in sweep.components:
                floor = np.maximum(_FADED * scale[a] * scale[b], _NOISE * errors[:, a, b])
                alive = sizes[:, a, b] > floor
                last = max(last, sweep.time[alive].max(initial=0.0))
    if not last:
        return sweep.time
    return sweep.time[: max(int(np.searchsorted(sweep.time, 1.4 * last)), _FEWEST_LAGS)]


def unfolded(panels: Sequence[Panel]) -> list[Panel]:
    """Return panels with logarithmic time if the first holds a narrow peak and a long tail."""
    widths = [
        one.x[np.argmax(np.abs(one.y) < np.abs(one.y[0]) / 2)] / one.x[-1]
        for one in panels[0].series
        if len(one.x) > 100
    ]
    if not any(0 < width < _NARROW for width in widths):
        return list(panels)
    return [
        replace(panel, series=[one.part(one.x > 0) for one in panel.series], logarithmic=True)
        for panel in panels
    ]


def symbol(sweep: Sweep, letter: str, *indices: int, argument: str = "(t)") -> str:
    """Return a label such as $C_{yx}(t)$."""
    subscript = sweep.subscript(*indices)
    if not subscript:
        return f"${letter.strip('[]')}{argument}$"
    return f"${letter}_{{{subscript}}}{argument}$"
