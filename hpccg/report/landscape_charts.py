"""The figures of a coordinate in a landscape: its potential, its friction and its passages."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpccg.report.chart import Chart, Panel, Trace
from hpccg.report.memory_charts import TIME, tensor_panel
from hpccg.report.sweep import SOURCES, Estimate, Point, Sweep
from hpccg.report.traces import Reader, along, lags, reader, symbol

_MODELS = (*SOURCES, "markovian")
# A curve that starts at 1 is drawn until it has fallen to this.
_OVER = 0.02
# Up the walls, passages take ever longer. They are drawn up to this many times that to the goal.
_LONGEST = 2.5


def overview(sweep: Sweep) -> Chart:
    """Return the potential, the running friction and the passage times."""
    panels = [landscape(sweep).panels[0], _running(sweep, (0, 0)), passages(sweep).panels[0]]
    caption = (
        "The landscape, the friction that acts up to a time t, and the test of both: the mean time "
        "from the deepest minimum to each place, in the data and in simulations of the GLE. The "
        "Markovian model has the same total friction and no memory."
    )
    return Chart("overview", "Overview", caption, panels)


def landscape(sweep: Sweep) -> Chart:
    """Return the potential and the mean force along each coordinate."""
    kinds, panels = ("measured",) if sweep.mori_only else ("response", "histogram"), []
    for axis, name in enumerate(("position", "position2")[: sweep.dimension]):
        x = f"${'xy'[axis]}$"
        for title, label, variable, other in (
            ("Potential", r"$U\,/\,k_\mathrm{B}T$", "potential", "histogram_potential"),
            (
                "Mean force",
                f"$F_{'xy'[axis]}${sweep.per_kT('friction')}",
                "mean_force",
                "histogram_force",
            ),
        ):
            series = along(sweep.axis(name), sweep.shown, _valley(variable, other, axis), kinds)
            panels.append(Panel(title, x, label, series, zero=variable == "mean_force"))
    caption = "The potential of mean force and its slope."
    if not sweep.mori_only:
        caption += " Out of equilibrium only the response gives them, and the histogram does not."
    if sweep.dimension == 2:
        caption += " Each curve follows the valley, where the other coordinate has its minimum."
    return Chart("landscape", "Landscape", caption, panels)


def _valley(name: str, of_histogram: str, axis: int) -> Reader:
    def read(point: Point, kind: str) -> Estimate | None:
        found = point.get(of_histogram if kind == "histogram" else name)
        if found is None or found.value.ndim == 1:
            return found
        heights = point.array("histogram_potential" if kind == "histogram" else "potential")
        lowest = np.nan_to_num(heights, nan=np.inf).argmin(axis=1 - axis)
        index = (np.arange(len(lowest)), lowest)[:: -1 if axis else 1]
        return found.at(*index, *[axis] * (found.value.ndim - 2))

    return read


def _running(sweep: Sweep, component: tuple[int, int]) -> Panel:
    name = "running_friction"
    series = along(_memory_lags(sweep, 2), sweep.shown, reader(name, *component))
    label = symbol(sweep, "G", *component) + sweep.per_kT("friction")
    return Panel("Running friction", TIME, label, _best(sweep, series))


def _best(sweep: Sweep, series: Sequence[Trace]) -> list[Trace]:
    """Leave out a Mori GLE beside an oblique one, since its landscape is another."""
    return [one for one in series if sweep.mori_only or one.kind != "mori"]


def _memory_lags(sweep: Sweep, factor: int = 1) -> np.ndarray:
    name = "friction_kernel" if sweep.is_overdamped else "kernel"
    return sweep.time[: factor * len(lags(sweep, sweep.shown, (name, sweep.projectors[-1])))]


def kernels(sweep: Sweep) -> Chart:
    """Return the kernel, its integral and, out of equilibrium, the noise."""
    name, panels = "friction_kernel" if sweep.is_overdamped else "kernel", []
    for component in ((axis, axis) for axis in range(sweep.dimension)):
        own = [tensor_panel(sweep, sweep.shown, name, component, _memory_lags(sweep))]
        if not sweep.mori_only:
            time = lags(sweep, sweep.shown, ("noise_correlation", "oblique"))
            own.append(tensor_panel(sweep, sweep.shown, "noise_correlation", component, time))
        panels += [replace(one, series=_best(sweep, one.series)) for one in own]
        panels.append(_running(sweep, component))
    caption = (
        "The kernel with the mean force taken out, and the friction G(t) = γ + ∫Γ that acts up to "
        "a time t, in force units. G bears coarse sampling better, and ends at the total friction."
    )
    return Chart("kernels", "Kernel and friction", caption, panels)


def _tested(name: str, *index: int) -> Reader:
    def read(point: Point, kind: str) -> Estimate | None:
        found = point.get(f"markovian_{name}") if kind == "markovian" else point.get(name, kind)
        return found and found.at(..., *index)

    return read


def _until_over(series: Sequence[Trace]) -> list[Trace]:
    last = max((one.x[np.abs(one.y) > _OVER].max(initial=0) for one in series), default=0)
    return [one.part(one.x <= 1.2 * last) for one in series]


def passages(sweep: Sweep) -> Chart:
    """Return the tests of the GLE: passage times, their distribution, the position correlation."""

    def curves(axis: str, name: str, *index: int) -> list[Trace]:
        return _best(sweep, along(sweep.axis(axis), sweep.shown, _tested(name, *index), _MODELS))

    times = curves("position", "first_passage_time")
    if not np.ravel(sweep.middle.array("period") if sweep.has("period") else 0)[0]:
        ends = [np.nan_to_num(point.array("passage_time")[0]) for point in sweep.shown]
        times = [one.part(one.y < (_LONGEST * max(ends) or np.inf)) for one in times]
    times = [one for one in times if len(one.x)]
    lasting = _until_over(curves("duration", "passage_survival"))
    panels = [
        Panel("Mean first-passage time", "$x$", r"$\tau(x)$", times),
        Panel("Passages that last longer", TIME, "share", lasting),
    ]
    for axis in range(sweep.dimension):
        series = _until_over(curves("time", "position_correlation", axis))
        panels.append(Panel("Position correlation", TIME, f"$C_{'xy'[axis]}(t)$", series))
    point = sweep.middle
    start, end = (float(point.array(f"passage_{place}")) for place in ("start", "end"))
    caption = (
        f"Passages start whenever the coordinate crosses {start:.4g}, and in the second panel they "
        f"end at {end:.4g}{f' (at {point.title})' * bool(point.title)}. Both the "
        "GLE and the Markovian model are simulated, and were fitted to none of these passages."
    )
    return Chart("passages", "Passages", caption, panels)
