"""Results as the report reads them: a list of points, each with plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.report.notation import printable
from hpccg.results.points import swept_axes

Item = TypeVar("Item")
Component = tuple[int, int]

TITLES = {"measured": "measured", "mori": "Mori", "oblique": "oblique", "closure": "closure"}
SOURCES = tuple(TITLES)
PROJECTORS = SOURCES[1:3]
#: The coarse models as a sentence names them, in the order of a verdict.
MODELS = {"closure": "closure", "oblique": "oblique GLE", "mori": "Mori GLE"}

#: A bound on a value lies this many errors beyond it, and so holds at least 19 times in 20.
BOUND = 2.0
#: A single difference is taken as real beyond so many standard errors.
SIGNIFICANT = 3.0
#: The largest of many differences needs more, but never more than this.
ALWAYS_SIGNIFICANT = 5.0

#: As many points as fit in one panel, or side by side in a terminal.
MOST_SHOWN = 5
_MOST_DIAGONALS = 3

# The natural size of a variable: its power of the rate at which C(t) changes, and whether its
# elements go as V_α V_β, as V_α / V_β, or (None) it is a single number.
_SIZES = {
    "velocity_correlation": (0, True),
    "response": (0, False),
    "first_fdr_violation": (0, False),
    "frequency_matrix": (1, False),
    "kernel": (2, False),
    "noise_correlation": (2, True),
    "second_fdr_violation": (2, True),
    "white_noise": (1, True),
    "mobility": (-1, False),
    "diffusivity": (-1, True),
    "hall_tangent": (0, None),
    "hall_curve": (0, None),
    "chiral_frequency": (1, None),
}
# Memory can be far stronger than that rate suggests, or far weaker beside an instantaneous
# friction. So it goes by its own peak, down to a share of that size.
_OWN_SIZE = {
    "kernel": "kernel",
    "noise_correlation": "noise_correlation",
    "second_fdr_violation": "noise_correlation",
}
_WEAKEST_MEMORY = 1e-3
# Without inertia C(0) sets no scale. A tensor goes by its own diagonal, and so does a curve, down
# to the size at which it would add up to its instantaneous part over all lags.
_INSTANT_PARTS = {
    "friction_kernel": "friction",
    "noise_correlation": "white_noise",
    "velocity_correlation": "diffusivity",
    "response": "mobility",
}
_PER_KT = {
    "friction": " / kT",
    "friction_kernel": " / kT",
    "total_friction": " / kT",
    "white_noise": " / (kT)²",
    "noise_correlation": " / (kT)²",
    "mobility": " × kT",
    "response": " × kT",
}


class Estimate(NamedTuple):
    """Values and their standard errors."""

    value: Array
    error: Array

    def at(self, *index: Any) -> "Estimate":
        """Return a part of both."""
        return Estimate(self.value[index], self.error[index])


@dataclass(frozen=True, eq=False)
class Point:
    """One point of the sweep. `where` maps the symbol of each swept parameter to its value."""

    results: xr.Dataset
    index: tuple[int, ...]
    where: tuple[tuple[str, float], ...]

    @property
    def title(self) -> str:
        """The point in words, as in "ω = 5". It is empty if nothing was swept."""
        return ", ".join(f"{symbol} = {value:.12g}" for symbol, value in self.where)

    def array(self, name: str) -> Any:
        """Return a variable's values at this point."""
        return np.asarray(self.results.variables[name].values[self.index])

    def get(self, name: str, label: str = "") -> Estimate | None:
        """Return a variable for a source or projector if it has any, or None if it is unknown."""
        if name not in self.results.variables:
            return None
        value = self.array(name)
        has_error = f"{name}_error" in self.results.variables
        estimate = Estimate(value, self.array(f"{name}_error") if has_error else 0 * value)
        axes = self.results.variables[name].dims[len(self.index) :]
        if label and axes[:1] in (("source",), ("projector",)):
            labels = self.results.variables[axes[0]].values.tolist()
            if label not in labels:
                return None
            estimate = estimate.at(labels.index(label))
        return estimate if np.isfinite(estimate.value).any() else None

    def spread(self) -> Array:
        """Return the root mean square of each component, which makes tensors dimensionless."""
        return np.asarray(np.sqrt(np.diag(self.array("velocity_correlation")[0, 0])))

    @cached_property
    def rate(self) -> float:
        """One over the time in which the fastest component of C(t) changes by half."""
        diagonal = np.einsum("taa->ta", self.array("velocity_correlation")[0])
        moved = (np.abs(diagonal - diagonal[0]) > diagonal[0] / 2).any(axis=1)
        return float(1 / self.results.variables["time"].values[moved.argmax() or -1])

    def scale(self, name: str) -> Any:
        """Return the natural size of a variable's elements, or 0 if it has none."""
        if name == "odd_diffusivity":
            return self.scale("diffusivity")[1, 0]
        if not self.array("coarse_mass") and not name.startswith("hall"):
            return self._overdamped_scale(name)
        if name not in _SIZES:
            return 0.0
        (power, is_quadratic), spread = _SIZES[name], self.spread()
        size = self.rate**power / (self.array("coarse_mass") if name == "mobility" else 1)
        if is_quadratic is None:
            return size
        units = np.outer(spread, spread if is_quadratic else 1 / spread)
        if name in _OWN_SIZE and (curves := self.get(_OWN_SIZE[name])):
            peak = np.nanmax(np.abs(np.einsum("...aa->...a", curves.value / units)))
            size = max(_WEAKEST_MEMORY * size, peak)
        return size * units

    def _overdamped_scale(self, name: str) -> Any:
        if name not in (*_INSTANT_PARTS, *_INSTANT_PARTS.values()):
            return 0.0
        diagonal = np.zeros(self.results.sizes["alpha"])
        # Out of equilibrium Mori's terms can be of any size.
        if found := self.get(name, "oblique") or self.get(name, "mori"):
            each = np.abs(np.einsum("...aa->...a", found.value)).reshape(-1, len(diagonal))
            diagonal = np.fmax(diagonal, np.fmax.reduce(each))
        size = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        if name not in _INSTANT_PARTS:
            return size
        longest = self.results.variables["time"].values[-1]
        return np.maximum(size, self._overdamped_scale(_INSTANT_PARTS[name]) / longest)


class Sweep:
    """The points that have results, and the parts of them that are worth showing."""

    def __init__(self, results: xr.Dataset) -> None:
        _require_whole(results)
        if "projector" not in results.coords:  # Only Mori's is ever alone, and so squeezed away.
            results = results.assign_coords(projector=[PROJECTORS[0]])
        self.results = results
        swept = [results[axis] for axis in swept_axes(results)]
        self.symbols = [printable(axis.attrs.get("long_name", axis.name)) for axis in swept]
        self.points: list[Point] = []
        #: The points that an unfinished run has not reached.
        self.missing: list[Point] = []
        for index in np.ndindex(*map(len, swept)):
            values = [axis.values[i].item() for axis, i in zip(swept, index, strict=True)]
            point = Point(results, index, tuple(zip(self.symbols, values, strict=True)))
            reached = point.get("velocity_correlation", "measured") is not None
            (self.points if reached else self.missing).append(point)
        if not self.points:
            raise InputError("the run has not reached these points yet; select others, or run on")
        self.shown = evenly(self.points, MOST_SHOWN)
        self.middle = self.shown[(len(self.shown) - 1) // 2]
        self.time: Array = results["time"].values
        self.stiffness = self.axis("stiffness")
        self.dimension = results.sizes["alpha"]
        self.symmetry = Symmetry.of(bool(results.attrs.get("isotropic", 0)), self.dimension)
        self.projectors: list[str] = results["projector"].values.tolist()
        self.mori_only = "oblique" not in results["source"].values
        self.models = [one for one in MODELS if one in results["source"].values]
        #: The study asks what lies beyond linear response.
        self.is_nonlinear = "closure" in self.models or "strength" in results.coords
        self.is_overdamped = not self.middle.array("coarse_mass")
        self.has_landscape = bool(results.attrs.get("landscape", 0))
        #: Nothing gave the Mori GLE an energy, so its forces are in units of kT.
        self.is_in_kT = bool(results.attrs.get("in_units_of_kT", 0))
        self.has_approximate_errors = bool(results.attrs.get("approximate_errors", 0))

    def axis(self, name: str) -> Array:
        """Return the values along a dimension, or none if the results lack it."""
        return self.results[name].values if name in self.results.coords else np.ones(0)

    def scale(self, name: str, component: tuple[int, ...] = ()) -> float:
        """Return the least natural size that a component has at any point."""
        return min(float(np.asarray(point.scale(name))[component]) for point in self.points)

    def has(self, name: str, label: str = "") -> bool:
        """Tell whether any point knows a variable."""
        return any(point.get(name, label) is not None for point in self.points)

    def per_kT(self, name: str) -> str:
        """Return what follows the name or symbol of a variable that is known only up to kT."""
        return _PER_KT.get(name, "") if self.is_in_kT else ""

    def subscript(self, *indices: int) -> str:
        """Return "yx" for (1, 0). Beyond three dimensions, the labels of the results are used."""
        if self.dimension > 3:
            return ",".join(map(str, indices))
        return "".join("xyz"[index] for index in indices) if self.dimension > 1 else ""

    @cached_property
    def pair(self) -> list[Component]:
        """The first diagonal component, and the off-diagonal one that is most correlated."""
        if self.dimension == 1 or self.symmetry is Symmetry.SPACE:
            return [(0, 0)]
        if self.dimension == 2:
            return [(0, 0), (1, 0)]
        spread = self.middle.spread()
        size = np.nanmax(np.abs(self.middle.array("velocity_correlation")[0]), axis=0)
        size = np.nan_to_num(size / np.outer(spread, spread))
        np.fill_diagonal(size, -1)
        return [(0, 0), divmod(int(size.argmax()), self.dimension)]

    @cached_property
    def components(self) -> list[Component]:
        """The components that get a panel each: four at most."""
        if self.symmetry.is_isotropic or self.dimension == 1:
            return self.pair
        if self.dimension == 2:
            return [(0, 0), (1, 0), (0, 1), (1, 1)]
        return [*((a, a) for a in range(_MOST_DIAGONALS)), self.pair[1]]

    @cached_property
    def tabulated(self) -> list[Component]:
        """The components that get a row each: all independent ones, if there are at most nine."""
        if self.dimension <= 2 or self.symmetry.is_isotropic:
            return self.components
        if self.dimension == 3:
            return [(a, b) for a in range(3) for b in range(3)]
        return [*((a, a) for a in range(self.dimension)), self.pair[1]]

    @cached_property
    def pulled(self) -> list[Component]:
        """The mobility along the pull, and across it where the drift is largest."""
        point = next((p for p in self.points if p.get("drift_velocity", "measured")), None)
        if point is None or len(self.pair) == 1:
            return self.pair
        along = int(np.abs(point.array("pull_force")).argmax())
        drift = np.abs(point.array("drift_velocity")[0] / point.spread())
        drift[along] = -1
        return [(along, along), (int(drift.argmax()), along)]


def _require_whole(results: xr.Dataset) -> None:
    """Refuse a selection that has lost what every figure and table needs."""
    correlation = results.get("velocity_correlation")
    is_whole = (
        correlation is not None
        and correlation.dims[-4:] == ("source", "time", "alpha", "beta")
        and results["source"].values[0] == "measured"
        and ("projector" in results.coords or "oblique" not in results["source"].values)
        and results.sizes["time"] > 1
        and results["time"].values[0] == 0
        and np.array_equal(results["alpha"].values, range(results.sizes["beta"]))
        and np.array_equal(results["alpha"].values, results["beta"].values)
    )
    if not is_whole:
        raise InputError(
            "these results lack the measured C(t) from t = 0, or some of its components; "
            "select only points of the sweep"
        )


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most so many items, evenly spaced and with both ends."""
    chosen = np.linspace(0, len(items) - 1, min(most, len(items))).round()
    return [items[int(index)] for index in chosen]
