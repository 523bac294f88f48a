"""The figures of what the GLEs predict, beside what was measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpccg.report.chart import Chart, Panel, literal
from hpccg.report.findings import gap_sentence, relative_gap
from hpccg.report.memory_charts import CORRELATION, KERNELS, RESPONSE, TIME, tensor_panel
from hpccg.report.nonlinear_charts import drift_panels
from hpccg.report.sweep import Component, Estimate, Point, Sweep
from hpccg.report.traces import (
    STIFFNESS,
    Reader,
    against_parameter,
    against_stiffness,
    along,
    lags,
    reader,
    symbol,
    unfolded,
)

LEARNED = " The closure is a non-linear model, learned from a strong random drive alone."


def overview(sweep: Sweep) -> Chart:
    """Return the predictions in which the two GLEs differ, in one row."""
    point = sweep.middle
    time = lags(sweep, [point], CORRELATION, RESPONSE)
    if sweep.mori_only:
        memory = lags(sweep, [point], *KERNELS)
        panels = [
            tensor_panel(sweep, [point], "velocity_correlation", (0, 0), time),
            *unfolded([tensor_panel(sweep, [point], "kernel", (0, 0), memory)]),
        ]
        caption = "The correlation, and the Mori kernel that follows from it."
    else:
        response = tensor_panel(sweep, [point], "response", _most_telling(sweep), time)
        panels = [replace(response, title="Response to a kick"), *under_forces(sweep)]
        caption = (
            "Both GLEs are built to reproduce the velocity correlation, with no data from pulls or "
            "traps. They differ in what they predict under a force."
        )
    if "closure" in sweep.models:
        caption += LEARNED
    if len(sweep.points) > 1:
        for index, panel in enumerate(panels):
            if panel.x_label in (TIME, STIFFNESS) and len(point.title) < 10:
                panels[index] = replace(panel, title=f"{panel.title}, {literal(point.title)}")
        caption += f" Curves against time or stiffness are at {point.title}."
    return Chart("overview", "Overview", caption, panels)


def under_forces(sweep: Sweep) -> list[Panel]:
    """Return the most telling panel of the pull, and that of the traps at the middle point."""
    hall = _hall_tangent(sweep)
    turns = bool(hall.series) and hall.bound() is None
    trapped = _chiral_frequency if turns and not sweep.is_overdamped else _variance
    pulled = hall if turns else _mobility(sweep, sweep.pulled[0])
    if sweep.has("drift_curve"):
        pulled = drift_panels(sweep, [sweep.middle])[0]
    return [pulled, trapped(sweep, [sweep.middle])]


def _most_telling(sweep: Sweep) -> Component:
    """Return the component of the response that is furthest from equilibrium."""
    found = sweep.middle.get("first_fdr_violation", "oblique")
    if found is None:
        return 0, 0
    size = np.nanmax(np.abs(found.value), axis=0) / sweep.middle.scale("response")
    panels = {
        c: tensor_panel(sweep, [sweep.middle], "response", c, sweep.time) for c in sweep.components
    }
    return max(
        (c for c in panels if panels[c].bound() is None), key=lambda component: size[component]
    )


def traps(sweep: Sweep) -> Chart:
    """Return the counterpart of the paper's Fig. 3."""
    points, panels, gaps = sweep.shown, [], []
    has_angle = sweep.has("angle") and len(sweep.stiffness) > 0
    if has_angle:
        series = along(sweep.time, points, reader("angle", 0, slice(None)))
        title = f"Mean angle, $k$ = {sweep.stiffness[0]:g}"
        panels.append(Panel(title, TIME, r"$\langle\theta(t)\rangle$", series, scale=1.0))
    panels += [_chiral_frequency(sweep, points), _variance(sweep, points)]
    for name, letter in (
        ("chiral_frequency", r"\omega_t"),
        ("position_variance", r"\langle x^2\rangle"),
    ):
        series = against_stiffness(sweep, points, _gap_in_percent(name))
        gaps.append(Panel(f"Gap in ${letter}$", STIFFNESS, "model / measured − 1 (%)", series))
    sentences = ["The motion in harmonic traps of stiffness k."]
    if has_angle and panels[0].bound() is None:
        sentences.append(
            "θ is the direction of the smoothed velocity, and ω_t its mean rate, negative for "
            "clockwise. The counterpart of the paper's Fig. 3."
        )
    sentences += [gap_sentence(sweep, name) for name in ("position_variance", "chiral_frequency")]
    if gaps[0].series:
        sentences.append(
            "A linear GLE with Gaussian noise holds only two-point functions, and ω_t depends on "
            "more: a gap in it can remain however long the run."
        )
    return Chart("traps", "In a trap", " ".join(filter(None, sentences)), panels + gaps)


def _chiral_frequency(sweep: Sweep, points: Sequence[Point]) -> Panel:
    series = against_stiffness(sweep, points, reader("chiral_frequency"))
    return Panel(
        "Chiral frequency",
        STIFFNESS,
        r"$\omega_t$",
        series,
        zero=False,
        scale=sweep.scale("chiral_frequency"),
    )


def _variance(sweep: Sweep, points: Sequence[Point]) -> Panel:
    """Return k <x²>, which in equilibrium is kT in every trap."""
    series = [
        replace(one, y=one.x * one.y, error=one.x * one.error)
        for one in against_stiffness(sweep, points, reader("position_variance"))
    ]
    return Panel("Position variance", STIFFNESS, r"$k\,\langle x^2\rangle$", series, zero=False)


def _gap_in_percent(name: str) -> Reader:
    def read(point: Point, kind: str) -> Estimate | None:
        measured, predicted = point.get(name, "measured"), point.get(name, kind)
        if kind == "measured" or measured is None or predicted is None:
            return None
        gap = relative_gap(measured, predicted)
        return Estimate(100 * gap.value, 100 * gap.error)

    return read


def pull(sweep: Sweep) -> Chart:
    """Return the counterpart of the paper's Fig. 4."""
    panels: list[Panel] = []
    if sweep.has("displacement"):
        for (axis, _), title in zip(sweep.pulled, ("along", "across"), strict=False):
            label = symbol(sweep, r"\langle\Delta R", axis, argument=r"(t)\rangle")
            series = along(sweep.time, sweep.shown, reader("displacement", axis))
            # The drift along the pull sets the size of that across it.
            scale = max((np.abs(one.y).max() for p in panels for one in p.series), default=0.0)
            scale *= np.divide(*sweep.middle.spread()[[axis, sweep.pulled[0][0]]])
            panels.append(Panel(f"Drift {title} the pull", TIME, label, series, scale=scale))
        is_planar = sweep.dimension == 2
        scalar = _hall_tangent(sweep) if is_planar else _mobility(sweep, sweep.pulled[0])
        # The colours are taken by the points, so a family of lines belongs to `transport`.
        if not _has_groups(scalar):
            panels.append(scalar)
    sentences = [
        "The mean displacement under a constant force. The counterpart of the paper's Fig. 4.",
        gap_sentence(sweep, "drift_velocity"),
        gap_sentence(sweep, "hall_tangent"),
    ]
    return Chart("pull", "Under a pull", " ".join(filter(None, sentences)), panels)


def transport(sweep: Sweep) -> Chart:
    """Return the mobility and the diffusivity across a sweep. One point needs only its table."""
    panels = [_mobility(sweep, component) for component in sweep.pulled]
    if _has_groups(hall := _hall_tangent(sweep)) or not sweep.has("displacement"):
        panels.append(hall)
    for component in sweep.pair[: 1 if sweep.dimension == 2 else 2]:
        label = symbol(sweep, "D", *component, argument="")
        read = reader("diffusivity", *component)
        panels.append(against_parameter(sweep, "Diffusivity", label, read))
        if component[0] != component[1]:
            scale = sweep.scale("diffusivity", component)
            panels[-1] = replace(panels[-1], title="Transverse diffusivity", scale=scale)
    if sweep.has("odd_diffusivity"):
        label, read = "$(D_{yx} - D_{xy})/2$", reader("odd_diffusivity")
        odd = against_parameter(sweep, "Odd diffusivity", label, read)
        panels.append(replace(odd, scale=sweep.scale("odd_diffusivity")))
    if sweep.has("dissipation_rate"):
        rate = against_parameter(sweep, "Dissipation", "rate", reader("dissipation_rate"))
        # It has no sources, and so is read once for each.
        series = [one for one in rate.series if one.kind == "oblique"]
        panels.append(replace(rate, series=series, scale=0.0))
    caption = (
        "The mobility and the diffusivity. A measured mobility comes from pulling, and is "
        "independent of the response that the oblique GLE was built from."
    )
    return Chart("transport", "Transport", caption, panels if len(sweep.points) > 1 else [])


def _has_groups(panel: Panel) -> bool:
    return any(series.group for series in panel.series)


def _hall_tangent(sweep: Sweep) -> Panel:
    label = r"$\tan\,\varphi_\mathrm{H}$"
    return replace(against_parameter(sweep, "Hall angle", label, reader("hall_tangent")), scale=1.0)


def _mobility(sweep: Sweep, component: Component) -> Panel:
    label = symbol(sweep, r"\mu", *component, argument="") + sweep.per_kT("mobility")
    panel = against_parameter(sweep, "Mobility", label, reader("mobility", *component))
    if component[0] == component[1]:
        return panel
    return replace(panel, title="Transverse mobility", scale=sweep.scale("mobility", component))
