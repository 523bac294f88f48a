"""The figures as files. Each names itself in its metadata, which tells it from a user's own."""

import gc
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpccg.core.errors import InputError
from hpccg.core.forking import shared_map
from hpccg.core.storage import atomic_path
from hpccg.report import (
    frequency_charts,
    landscape_charts,
    memory_charts,
    nonlinear_charts,
    overdamped_charts,
    prediction_charts,
)
from hpccg.report.chart import Chart, Panel, Trace
from hpccg.report.drawing import draw
from hpccg.report.notation import printable, rounded_up
from hpccg.report.style import StyledFigure, own_style
from hpccg.report.sweep import Sweep

FIGURES_FOLDER = "figures"

_NOT_DRAWN = "Not drawn, being zero within errors or negligible"
_DPI = 200
# The default, 6, takes twice as long for a slightly smaller file.
_QUICK_PNG = {"compress_level": 3}
# The share of a natural size that arithmetic alone can leave.
_ROUNDING = 1e-9
# Roughly what the fonts of a figure take, and each of its panels.
_FIGURE_SECONDS, _PANEL_SECONDS = 0.2, 0.1
_SUFFIXES = (".png", ".pdf")
_LARGEST_OWN_FILE = 50 << 20
_CHARTS = (
    prediction_charts.overview,
    memory_charts.correlations,
    prediction_charts.traps,
    prediction_charts.pull,
    nonlinear_charts.strong_pulls,
    nonlinear_charts.distributions,
    prediction_charts.transport,
    memory_charts.kernels,
    memory_charts.response_fit,
    frequency_charts.complex_mobility,
    frequency_charts.spectra,
    memory_charts.violations,
    memory_charts.fluctuating_force,
)
_OVERDAMPED_CHARTS = (
    overdamped_charts.overview,
    overdamped_charts.spectra,
    overdamped_charts.moduli,
    overdamped_charts.complex_mobility,
    overdamped_charts.traps,
    prediction_charts.pull,
    nonlinear_charts.strong_pulls,
    nonlinear_charts.distributions,
    prediction_charts.transport,
    overdamped_charts.kernels,
    overdamped_charts.correlations,
)
_LANDSCAPE_CHARTS = (
    landscape_charts.overview,
    landscape_charts.landscape,
    landscape_charts.kernels,
    landscape_charts.passages,
)


def charts(sweep: Sweep) -> Iterator[Chart]:
    """Yield the figures for which the results hold something, in the order of the page.

    A panel of mere noise or rounding gives way to its bound in the caption, so a chart may be left
    with no panel at all.
    """
    note = "bands and bars: approximate errors" if sweep.has_approximate_errors else ""
    makers: Sequence[Callable[[Sweep], Chart]] = _CHARTS
    if sweep.has_landscape:
        makers = _LANDSCAPE_CHARTS
    elif sweep.is_overdamped:
        sweep, makers = overdamped_charts.drawable(sweep), _OVERDAMPED_CHARTS
    for make in makers:
        chart = replace(make(sweep), note=note)
        bounds = [(panel, panel.bound()) for panel in chart.panels if panel.series]
        panels = [panel for panel, bound in bounds if bound is None]
        blank = "; ".join(_left_out(panel, bound) for panel, bound in bounds if bound is not None)
        if blank:
            caption = f"{chart.caption} " if panels else ""
            chart = replace(chart, caption=f"{caption}{_NOT_DRAWN}: {blank}.")
        if bounds:
            yield replace(chart, panels=panels)


def _left_out(panel: Panel, bound: float) -> str:
    is_rounding = bound <= _ROUNDING * (panel.scale or 0)
    limit = "zero to rounding" if is_rounding else f"below {rounded_up(bound)}"
    return f"{panel.title.replace('$', '')} ({limit})"


def by_name(sweep: Sweep, name: str) -> Figure:
    """Return the figure that is stored under this name."""
    found = {chart.name: chart for chart in charts(sweep)}
    chart = found.get(str(name).removesuffix(".png").removesuffix(".pdf"))
    if chart is None or not chart.panels:
        names = ", ".join(one.name for one in found.values() if one.panels)
        why = f" ({chart.caption.rstrip('.')})" if chart else ""
        raise InputError(
            f'these results have no figure "{printable(name)}"{why}; choose from {names}'
        )
    with own_style():
        return draw(chart.panels, chart.note, StyledFigure)


def render_all(every: Sequence[Chart]) -> list[dict[str, bytes]]:
    """Return `render` of each chart, drawn on several cores. One without panels has no files."""
    seconds = [len(c.panels) and _FIGURE_SECONDS + _PANEL_SECONDS * len(c.panels) for c in every]
    return shared_map(lambda chart: render(chart) if chart.panels else {}, every, seconds)


def prepare() -> None:
    """Load the fonts and libraries that the first figure would wait for."""
    point = Trace("measured", np.ones(1), np.ones(1), np.ones(1), discrete=True)
    render(Chart("", "", "", [Panel("", "$t$", "", [point])]))


def render(chart: Chart) -> dict[str, bytes]:
    """Return the content of a chart's files, by suffix. A user's matplotlibrc has no say."""
    png, pdf, mark = io.BytesIO(), io.BytesIO(), _mark(chart.name)
    with own_style(), _collecting_later():
        figure = draw(chart.panels, chart.note)
        figure.savefig(
            png, format="png", dpi=_DPI, metadata={"Software": mark}, pil_kwargs=_QUICK_PNG
        )
        figure.savefig(pdf, format="pdf", metadata={"Creator": mark, "CreationDate": None})
    return {".png": png.getvalue(), ".pdf": pdf.getvalue()}


@contextmanager
def _collecting_later() -> Iterator[None]:
    """Pause the garbage collector, whose vain searches take a seventh of the time of drawing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def store(files: Sequence[tuple[str, bytes]], folder: Path) -> None:
    """Write figures by file name, and remove those of an earlier report. Others' files stay."""
    for name, content in files:
        path = folder / name
        if path.exists() and not _is_ours(path):
            message = f"{path} is not a figure of hpccg and was kept; move it to get the new one"
            warnings.warn(message, stacklevel=2)
            continue
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
    current = {name for name, _ in files}
    for path in folder.iterdir():
        if path.suffix in _SUFFIXES and path.name not in current and _is_ours(path):
            path.unlink(missing_ok=True)


def _mark(name: str) -> str:
    # A copy under another name does not match its mark, and so belongs to the user.
    return f"hpccg report, figure <{name}>"


def _is_ours(path: Path) -> bool:
    try:
        small = path.is_file() and path.stat().st_size < _LARGEST_OWN_FILE
        return small and _mark(path.stem).encode(errors="replace") in path.read_bytes()
    except OSError:
        return False
