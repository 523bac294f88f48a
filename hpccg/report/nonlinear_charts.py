"""The figures of what lies beyond linear response: strong pulls, and distributions."""

from dataclasses import replace

import numpy as np

from hpccg.report.chart import Chart, Panel
from hpccg.report.findings import gap_sentence
from hpccg.report.sweep import Estimate, Point, Sweep
from hpccg.report.traces import STIFFNESS, against_stiffness, along, reader

_FORCE = "force $F$"
_LETTERS = {"velocity": "V", "position": "x"}
# A distribution is drawn down to this density, as long as it stands clear of its error.
_RAREST = 2e-4


def drift_panels(sweep: Sweep, points: list[Point]) -> list[Panel]:
    """Return the drift along the pull, and its Hall angle, against the force."""

    def drift(point: Point, label: str) -> Estimate | None:
        if (found := point.get("drift_curve", label)) is None:
            return None
        direction = point.array("pull_force") / np.linalg.norm(point.array("pull_force"))
        return Estimate(found.value @ direction, np.sqrt(found.error**2 @ direction**2))

    along_pull, hall = (
        [replace(one, discrete=True) for one in along(sweep.axis("strength"), points, read)]
        for read in (drift, reader("hall_curve"))
    )
    return [
        Panel("Drift along the pull", _FORCE, r"$\langle V_\parallel\rangle$", along_pull),
        Panel("Hall angle", _FORCE, r"$\tan\,\varphi_\mathrm{H}$", hall, scale=1.0),
    ]


def strong_pulls(sweep: Sweep) -> Chart:
    """Return the drift against the force."""
    sentences = [
        "The steady drift under forces of several strengths. In a linear GLE it is proportional to "
        "the force, and its direction is fixed.",
        gap_sentence(sweep, "drift_curve"),
    ]
    caption = " ".join(filter(None, sentences))
    return Chart("drift_curve", "Drift against force", caption, drift_panels(sweep, sweep.shown))


def distributions(sweep: Sweep) -> Chart:
    """Return the distributions in the stiffest trap, and their kurtosis in every trap."""
    point, densities, kurtoses = sweep.middle, [], []
    kinds = ("measured", sweep.projectors[-1], "closure")
    for name, letter in _LETTERS.items():
        if (known := point.get(f"trapped_{name}_kurtosis", "measured")) is None:
            continue
        trap = int(np.flatnonzero(np.isfinite(known.value[:, 0]))[-1])
        read = reader(f"trapped_{name}_distribution", trap, slice(None), 0)
        curves = along(sweep.axis("deviation"), [point], read, kinds)
        curves = [one.part(one.y > np.fmax(_RAREST, 2 * one.error)) for one in curves]
        title = f"{name.capitalize()}, $k$ = {sweep.stiffness[trap]:g}"
        x_label = rf"${letter}\,/\,\langle {letter}^2\rangle^{{1/2}}$"
        densities.append(Panel(title, x_label, "density", curves, zero=False, logarithmic_y=True))
        values = against_stiffness(sweep, [point], reader(f"trapped_{name}_kurtosis", 0))
        label = rf"$\langle {letter}^4\rangle\,/\,\langle {letter}^2\rangle^2$"
        values = [one for one in values if one.kind in kinds]
        kurtoses.append(Panel(f"Kurtosis of the {name}", STIFFNESS, label, values, zero=False))
    sentences = [
        f"The distribution of the first component in a trap{' at ' * bool(point.title)}"
        f"{point.title}. That of every linear GLE is Gaussian, with a kurtosis of 3.",
        *(gap_sentence(sweep, f"trapped_{name}_kurtosis") for name in _LETTERS),
    ]
    panels = densities + kurtoses if sweep.is_nonlinear else []
    return Chart("distributions", "Distributions", " ".join(filter(None, sentences)), panels)
