"""The variables that a landscape adds to the results, and the landscape of a stored GLE."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from hpccg.core import splines
from hpccg.core.arrays import CURVE, TENSOR
from hpccg.core.splines import Axis
from hpccg.gle.landscape import Landscape, gain_of
from hpccg.results.variables import MEASURED, Estimates, Source, Variable

_sourced, _projected, _plain = (partial(Variable, axis) for axis in ("source", "projector", ""))
_given, _unstored = partial(_plain, has_error=False), partial(_plain, is_stored=False)
_LINE, _VECTOR = ("position",), ("alpha",)

POTENTIAL = _plain("potential", "potential of the mean force, in units of k_B T", _LINE)
MEAN_FORCE = _plain("mean_force", "mean force", _LINE)
HISTOGRAM_POTENTIAL = _plain("histogram_potential", "−ln ρ of the histogram", _LINE)
HISTOGRAM_FORCE = _plain("histogram_force", "force that the histogram suggests", _LINE)
EFFECTIVE_MASS = _plain("effective_mass", "effective mass", TENSOR)
ENERGY = _plain("thermal_energy", "k_B T, or what stands for it")
RUNNING_FRICTION = _projected("running_friction", "friction γ + ∫Γ up to t", CURVE)
TOTAL_FRICTION = _projected("total_friction", "total friction γ + ∫Γ", TENSOR)

FIRST_PASSAGE = _sourced("first_passage_time", "mean first-passage time", _LINE)
PASSAGE_TIME = _sourced("passage_time", "mean first-passage time to passage_end")
SURVIVAL = _sourced("passage_survival", "share of passages that last longer", ("duration",))
POSITION_CORRELATION = _sourced("position_correlation", "position correlation", ("time", "alpha"))
PASSAGE_START = _given("passage_start", "where passages start: the deepest minimum")
PASSAGE_END = _given("passage_end", "where the passages of passage_time end")
PASSAGE_COUNT = _given("passage_count", "independent passages in the data")
PERIOD = _given("period", "period of the coordinate, or 0", _VECTOR)

WELL_MOTION = _sourced("well_motion", "mean square displacement in each well", is_stored=False)
LOCAL_SPEED = _unstored("local_speed", "<V²> in parts of the range, over its mean")
FORCE_RATIO = _unstored("force_ratio", "recorded over mean force")
DIFFUSIVE_PASSAGE = _projected("diffusive_passage", "ln of a diffusive passage", is_stored=False)

_TABLE = Variable(
    "projector",
    "embedding_force",
    "splines of the force",
    ("node", "node2", "alpha"),
    has_error=False,
)
_RANGES = _given("embedding_range", "ends of the splines and of the data; start", ("end", "alpha"))


def on_grid(variable: Variable, dimension: int) -> Variable:
    """Return a potential or a force with the dimensions that it has for so many coordinates."""
    if dimension == 1:
        return variable
    components = _VECTOR if variable in (MEAN_FORCE, HISTOGRAM_FORCE) else ()
    return replace(variable, dimensions=("position", "position2", *components))


def markovian(variable: Variable) -> Variable:
    """Return the same quantity for the model that has all of the friction at once."""
    title = f"{variable.long_name}, without memory"
    return replace(variable, axis="", name=f"markovian_{variable.name}", long_name=title)


def as_stored(landscape: Landscape, projector: Source) -> Estimates:
    """Return the variables from which `stored_landscape` reads a landscape back."""
    lower, upper, *_ = np.transpose(landscape.grid)
    return {
        (_TABLE, projector): landscape.force.reshape(len(landscape.force), -1, len(lower)),
        (_RANGES, MEASURED): np.array([lower, upper, *landscape.known, landscape.origin]),
        (PERIOD, MEASURED): splines.periods(landscape.grid),
    }


def stored_landscape(results: xr.Dataset, projector: str) -> Landscape | None:
    """Return the landscape of one projector, from the results at one point of the sweep."""
    if _TABLE.name not in results:
        return None
    table = results[_TABLE.name].sel(projector=projector).values
    size, periods = table.shape[-1], np.ravel(results[PERIOD.name].values)
    table = table.reshape(len(table), -1, size) if size == 2 else table.reshape(-1, 1)
    ranges = results[_RANGES.name].values.reshape(-1, size)
    grid = tuple(
        Axis(float(lower), float(upper), count - 3 * (not period), bool(period))
        for lower, upper, period, count in zip(*ranges[:2], periods, table.shape, strict=False)
    )
    mass = results[EFFECTIVE_MASS.name].values.reshape(size, size)
    return Landscape(grid, table, ranges[4], ranges[2:4], gain_of(mass))
