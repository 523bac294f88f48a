"""The headline numbers as tables of text, for the terminal and for the page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpccg.report.notation import MISSING, NEARLY_ZERO, NEGLIGIBLE, rounded_up, with_error
from hpccg.report.sweep import BOUND, SIGNIFICANT, TITLES, Component, Point, Sweep

# A value and an error below this share of the natural size are zero to six digits.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Quantity:
    """One number of a variable. `only_measured` leaves out the GLEs, or says that it has none."""

    title: str
    name: str
    index: tuple[int, ...] = ()
    only_measured: bool = False
    #: The one GLE that a variable without sources belongs to.
    only: str = ""

    def text(self, point: Point, label: str) -> str:
        """Return value(error) for a source or projector."""
        found = point.get(self.name, label)
        if (
            found is None
            or (self.only_measured and label != "measured")
            or self.only not in ("", label)
        ):
            return MISSING
        value, error = map(float, found.at(*self.index))
        scale = point.scale(self.name.removeprefix("simulated_"))
        scale = scale[self.index[-2:]] if np.ndim(scale) else scale
        known_error = np.nan_to_num(error)
        if abs(value) + known_error < _ROUNDING * scale:
            return "0"
        # A small value that stands clear of its error is still a result.
        if abs(value) + known_error < NEGLIGIBLE * scale and not abs(value) > SIGNIFICANT * error:
            return NEARLY_ZERO
        if self.name.endswith("diffusivity") and self.index and value == 0 < error:
            return f"< {rounded_up(BOUND * error)}"
        return with_error(value, error, bool(point.results.attrs.get("approximate_errors", 0)))


@dataclass(frozen=True)
class Table:
    """Rows of text. The first `labels` columns name the row, and a repeated name is left blank."""

    header: list[str]
    rows: list[list[str]]
    labels: int

    @property
    def cells(self) -> list[str]:
        """All the numbers."""
        return [cell for row in self.rows for cell in row[self.labels :]]


def headline(sweep: Sweep) -> list[Quantity]:
    """Return the few numbers that a terminal has room for."""
    several = len(sweep.points) > 1
    components = sweep.pair if several else sweep.components
    everything = list(range(len(sweep.stiffness)))
    traps = sorted({*everything[:1], *everything[-1:]}) if several else everything
    omega, kernel = _terms(sweep)
    # Tracks are seldom declared isotropic, and their off-diagonal parts are mostly noise.
    axes = [(a, b) for a, b in components if a == b] if sweep.is_overdamped else sweep.pair[:1]
    return [
        *_tensor(sweep, *omega, components),
        *_tensor(sweep, *kernel, axes if several or sweep.is_overdamped else components, 0),
        *_of_the_landscape(sweep),
        *_tensor(sweep, "mobility", "mobility", sweep.pulled[: 1 if several else 2]),
        Quantity("Hall tangent", "hall_tangent"),
        *_tensor(sweep, "diffusivity", "diffusivity", axes),
        *([] if several else [Quantity("odd diffusivity", "odd_diffusivity")]),
        *_trapped(sweep, "ω_t", "chiral_frequency", traps),
        *_trapped(sweep, "<x²>", "position_variance", traps[-1:] if several else traps),
        *list(_pulls(sweep, "drift", [sweep.pulled[0][0]]))[-1 if several else 0 :],
        *_of_the_experiment(sweep),
        Quantity("heating", "heating", only_measured=True),
    ]


def _terms(sweep: Sweep) -> list[tuple[str, str]]:
    """Return the title and the name of the instantaneous term, and of the kernel's first value."""
    if sweep.is_overdamped:
        return [("friction", "friction"), ("Γ(0)", "friction_kernel")]
    return [("Ω", "frequency_matrix"), ("K(0)", "kernel")]


def _of_the_landscape(sweep: Sweep) -> Iterator[Quantity]:
    """Yield what a landscape adds. Results without one lack these variables."""
    axes = [(axis, axis) for axis in range(sweep.dimension * sweep.has_landscape)]
    # Without kT or a response, the mass is only assumed.
    is_found = not sweep.is_overdamped and (
        '"kT":' in str(sweep.results.attrs.get("study")) or not sweep.mori_only
    )
    yield Quantity("passage time", "passage_time")
    yield Quantity("same, without memory", "markovian_passage_time", only=sweep.projectors[-1])
    yield from _tensor(sweep, "total friction", "total_friction", axes)
    for one in _tensor(sweep, "effective mass", "effective_mass", axes * is_found):
        yield replace(one, only=sweep.projectors[-1])


def _of_the_experiment(sweep: Sweep) -> Iterator[Quantity]:
    """Yield what overdamped motion tells of its trap, its camera and its medium."""
    if not sweep.has("data_trap"):
        mean = "mean " * (sweep.dimension > 1 and not sweep.symmetry.is_isotropic)
        yield Quantity(f"{mean}trap stiffness", "trap_stiffness", only_measured=True)
    # Blur hides part of the error, and is allowed for only if the settings name the exposure.
    is_whole = '"exposure":' in str(sweep.results.attrs.get("study", ""))
    title = "position error" if is_whole else "position error, at least"
    yield Quantity(title, "localization_error", only_measured=True)
    yield Quantity("dissipation rate", "dissipation_rate", only_measured=True)


def gle_terms(sweep: Sweep) -> list[Quantity]:
    """Return the numbers that define the GLEs, and those that describe the data."""
    has_white = np.nansum(np.abs(sweep.results["white_noise"].values)) > 0
    components, axes = sweep.tabulated, range(sweep.dimension)
    # That of steps depends on their interval and on the camera.
    instant = [] if sweep.is_overdamped else components
    covariance = _tensor(sweep, "C(0)", "velocity_correlation", instant, 0)
    omega, kernel = _terms(sweep)
    return [
        *(replace(one, only_measured=True) for one in covariance),
        *_tensor(sweep, *omega, components),
        *_tensor(sweep, *kernel, components, 0),
        *_tensor(sweep, "C^η(0)", "noise_correlation", components, 0),
        *_tensor(sweep, "white noise", "white_noise", components if has_white else []),
        *(Quantity(f"kurtosis {sweep.subscript(a)}", "kurtosis", (a,), True) for a in axes),
        *_of_the_experiment(sweep),
        Quantity("heating by the drive", "heating", only_measured=True),
    ]


def predictions(sweep: Sweep) -> list[Quantity]:
    """Return what the models predict."""
    traps, axes = range(len(sweep.stiffness)), range(sweep.dimension)
    return [
        *_of_the_landscape(sweep),
        *_tensor(sweep, "mobility", "mobility", sweep.tabulated),
        Quantity("Hall tangent", "hall_tangent"),
        *(Quantity(f"drift velocity {sweep.subscript(a)}", "drift_velocity", (a,)) for a in axes),
        *_tensor(sweep, "diffusivity", "diffusivity", sweep.tabulated),
        Quantity("odd diffusivity", "odd_diffusivity"),
        *_trapped(sweep, "chiral frequency", "chiral_frequency", traps),
        *_trapped(sweep, "position variance", "position_variance", traps),
        *_pulls(sweep, "drift velocity", axes),
        *(
            Quantity(f"Hall tangent, F = {strength:g}", "hall_curve", (index,))
            for index, strength in enumerate(sweep.axis("strength"))
        ),
        *(
            replace(one, index=(*one.index, 0))
            for name in ("velocity", "position") * sweep.is_nonlinear
            for one in _trapped(sweep, f"{name} kurtosis", f"trapped_{name}_kurtosis", traps)
        ),
    ]


def simulations(sweep: Sweep) -> list[Quantity]:
    """Return the same predictions as measured on simulations of the GLEs."""
    return [replace(one, name=f"simulated_{one.name}") for one in predictions(sweep)]


def _tensor(
    sweep: Sweep, title: str, name: str, components: Sequence[Component], *lag: int
) -> Iterator[Quantity]:
    for component in components:
        element = f"{title} {sweep.subscript(*component)}".strip()
        yield Quantity(element + sweep.per_kT(name), name, (*lag, *component))


def _trapped(sweep: Sweep, title: str, name: str, traps: Sequence[int]) -> Iterator[Quantity]:
    for trap in traps:
        yield Quantity(f"{title}, k = {sweep.stiffness[trap]:g}", name, (trap,))


def _pulls(sweep: Sweep, title: str, axes: Sequence[int]) -> Iterator[Quantity]:
    for index, strength in enumerate(sweep.axis("strength")):
        for axis in axes:
            name = f"{title} {sweep.subscript(axis)}".strip()
            yield Quantity(f"{name}, F = {strength:g}", "drift_curve", (index, axis))


def tabulate(quantities: Sequence[Quantity], points: Sequence[Point]) -> Table:
    """Return a column for each point, or for each source if there is one point."""
    if len(points) == 1:
        cells = [[one.text(points[0], label) for label in TITLES] for one in quantities]
        used = [i for i in range(len(TITLES)) if any(row[i] != MISSING for row in cells)]
        rows = [
            [one.title.strip(), *(row[i] for i in used)]
            for one, row in zip(quantities, cells, strict=True)
            if set(row) != {MISSING}
        ]
        return Table([points[0].title, *(list(TITLES.values())[i] for i in used)], rows, 1)
    rows = []
    for one in quantities:
        title = one.title.strip()
        for label, source in TITLES.items():
            row = [one.text(point, label) for point in points]
            if set(row) != {MISSING}:
                rows.append([title, source, *row])
                title = ""
    return Table(["", "", *(point.title for point in points)], rows, 2)
