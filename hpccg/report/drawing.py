"""A chart as a matplotlib figure, two columns of a journal wide.

Margins are fixed, since a layout engine would take longer than the drawing. That works because
tick labels are kept short: a power of ten goes into the label of the axis.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hpccg.models.base import Array
from hpccg.report.chart import Panel, Series, literal
from hpccg.report.style import GROUP_COLOURS, GUIDE, NEUTRAL, STYLES

# In inches: the figure, the margins of each panel, and a legend's row, handle and letter.
_WIDTH, _NARROW, _HEIGHT = 7.0, 4.2, 2.2
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.66, 0.1, 0.45, 0.27
_ROW, _HANDLE, _LETTER = 0.18, 0.55, 0.066

_MOST_VERTICES = 600
_MARKERS = 24
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw(panels: Sequence[Panel]) -> Figure:
    """Return the panels on a grid under one legend. Call it with `style.RC` in force."""
    everything = [series for panel in panels for series in panel.series]
    groups = list(dict.fromkeys(series.group for series in everything if series.group))
    colours = {group: _group_colour(index, len(groups)) for index, group in enumerate(groups)}
    columns = min(len(panels), 3 if len(panels) in (3, 5, 6) else 2)
    width = _WIDTH if columns > 1 else _NARROW
    legends = [(row, _legend_columns(row, width)) for row in _legends(everything, colours) if row]
    head = sum(math.ceil(len(row) / across) for row, across in legends) * _ROW + 0.06
    height = head + math.ceil(len(panels) / columns) * _HEIGHT
    figure = Figure((width, height))
    top = height - 0.04
    for row, across in legends:
        anchor = (0.5, top / height)
        spacing: dict[str, Any] = {"borderaxespad": 0, "borderpad": 0, "columnspacing": 1.6}
        figure.legend(
            handles=row, loc="upper center", bbox_to_anchor=anchor, ncols=across, **spacing
        )
        top -= math.ceil(len(row) / across) * _ROW
    for index, panel in enumerate(panels):
        down, right = divmod(index, columns)
        left = right * width / columns + _LEFT
        bottom = height - head - (down + 1) * _HEIGHT + _BOTTOM
        size = (width / columns - _LEFT - _RIGHT) / width, (_HEIGHT - _BOTTOM - _TOP) / height
        axes = figure.add_axes((left / width, bottom / height, *size))
        letter = f"({ascii_lowercase[index]}) " if len(panels) > 1 else ""
        _draw_panel(axes, replace(panel, title=letter + panel.title), colours)
    return figure


def _group_colour(index: int, count: int) -> str:
    """Spread a few groups over the palette. Beyond its length, `draw` is not called."""
    return GROUP_COLOURS[round(index * (len(GROUP_COLOURS) - 1) / max(count - 1, 1))]


def _look(series: Series, colours: Mapping[str, str]) -> dict[str, Any]:
    """Return the keywords of a series' line. With groups, colour stands for them alone."""
    style = STYLES[series.kind]
    colour = colours.get(series.group, NEUTRAL) if colours else style.colour
    if series.kind == "embedding":
        colour = style.colour
    return {
        "color": colour,
        "linestyle": style.line or "none",
        "linewidth": style.width * (0.85 if colours else 1),
        "marker": style.marker if series.discrete or not style.line else "",
        "markerfacecolor": colour if style.line else "white",
        "markersize": 2.6 if style.line else 3.6,
        "zorder": 2 if style.line else 3,
    }


def _legends(everything: Sequence[Series], colours: Mapping[str, str]) -> list[list[Any]]:
    kinds = []
    for kind, style in STYLES.items():
        found = [series for series in everything if series.kind == kind]
        if found and style.title:
            sample = replace(max(found, key=lambda series: series.discrete), group="")
            kinds.append(Line2D([], [], label=style.title, **_look(sample, colours)))
    # The leading space keeps a name that starts with an underscore in the legend.
    groups = [Patch(color=c, label=f" {literal(group)}") for group, c in colours.items()]
    return [kinds, groups]


def _legend_columns(handles: Sequence[Any], width: float) -> int:
    longest = max(len(handle.get_label()) for handle in handles)
    return max(min(int(width / (_HANDLE + _LETTER * longest)), len(handles)), 1)


def _draw_panel(axes: Axes, panel: Panel, colours: Mapping[str, str]) -> None:
    x_power = _power(np.concatenate([series.x for series in panel.series]))
    y_power = _power(np.concatenate([series.y for series in panel.series]))
    if panel.diagonal:
        x_power = y_power = max(x_power, y_power)
    x_unit, y_unit = 10.0**x_power, 10.0**y_power
    scaled = [
        replace(one, x=one.x / x_unit, y=one.y / y_unit, error=one.error / y_unit)
        for one in panel.series
    ]
    for series in scaled:
        (_draw_values if series.discrete else _draw_curve)(axes, series, _look(series, colours))
    axes.set_ylim(_limits(scaled, panel.zero))
    if panel.zero:
        axes.axhline(0, color=GUIDE, linewidth=0.5, zorder=0)
    if panel.diagonal:
        axes.set_xlim(axes.get_xlim())
        ends = axes.get_xlim()
        axes.plot(ends, ends, color=GUIDE, linewidth=0.8, linestyle=":", zorder=0)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    places = np.concatenate([series.x for series in scaled])
    if panel.categories:
        axes.set_xticks(range(len(panel.categories)), panel.categories)
        axes.set_xlim(-0.5, len(panel.categories) - 0.5)
    elif places.min() > 0 and places.max() >= 100 * places.min() and scaled[0].discrete:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_title(panel.title)
    axes.set_xlabel(_with_power(panel.x_label, x_power))
    axes.set_ylabel(_with_power(panel.y_label, y_power))
    # Fixed places line the labels up, and spare matplotlib from measuring every tick.
    box = axes.get_position().size * axes.get_figure().bbox.size / axes.get_figure().dpi  # type: ignore[union-attr]
    axes.xaxis.set_label_coords(0.5, -0.24 / box[1])
    axes.yaxis.set_label_coords(-0.45 / box[0], 0.5)


def _draw_values(axes: Axes, series: Series, look: dict[str, Any]) -> None:
    low, high = series.y - series.error, series.y + series.error
    if look["linestyle"] != "none" and len(series.x) > 1:
        _draw_band(axes, series, look["color"])
    elif np.isfinite(series.error).any():
        axes.vlines(series.x, low, high, color=look["color"], linewidth=0.8, zorder=2.5)
    axes.plot(series.x, series.y, **(look | ({"markersize": 4} if len(series.x) == 1 else {})))


def _draw_curve(axes: Axes, series: Series, look: dict[str, Any]) -> None:
    every = slice(None, None, math.ceil(len(series.x) / _MOST_VERTICES))
    series = replace(series, x=series.x[every], y=series.y[every], error=series.error[every])
    _draw_band(axes, series, look["color"])
    if look["marker"]:
        axes.plot(series.x, series.y, color=look["color"], linewidth=0.4, alpha=0.6)
        look = look | {"markevery": _evenly_along(series.x, series.y)}
    axes.plot(series.x, series.y, **look)


def _evenly_along(x: Array, y: Array) -> list[int]:
    """Return where to put markers: more of them where the curve is steep."""
    chosen = [0]
    across, up = (values / (np.ptp(values) or 1.0) for values in (x, y))
    for index in range(len(x)):
        step = math.hypot(across[index] - across[chosen[-1]], (up[index] - up[chosen[-1]]) / 3)
        if step > 1.2 / _MARKERS:
            chosen.append(index)
    return chosen


def _draw_band(axes: Axes, series: Series, colour: str) -> None:
    if (series.error > 0).any():
        low, high = series.y - series.error, series.y + series.error
        axes.fill_between(series.x, low, high, color=colour, alpha=0.2, linewidth=0, zorder=1)


def _limits(everything: Sequence[Series], zero: bool) -> tuple[float, float]:
    """Return a range that holds all values, and their errors unless these would dwarf them."""
    values = np.concatenate([series.y for series in everything])
    errors = np.nan_to_num(np.concatenate([series.error for series in everything]))
    if not everything[0].discrete:
        errors = np.minimum(errors, np.ptp(values))
    low, high = float((values - errors).min()), float((values + errors).max())
    if zero:
        low, high = min(low, 0), max(high, 0)
    margin = max(0.06 * (high - low), 0.02 * max(abs(low), abs(high))) or 1.0
    return low - margin, high + margin


def _power(values: Array) -> int:
    """Return the power of ten to take out of an axis, or 0 if its ticks are short anyway."""
    size = float(np.abs(values).max())
    return 0 if size == 0 or 0.05 <= size < 5000 else math.floor(math.log10(size))


def _with_power(label: str, power: int) -> str:
    return f"{label} / 10{str(power).translate(_SUPERSCRIPTS)}" if power else label
