"""`hpccg.GLE`: a generalized Langevin equation to evaluate, simulate and export."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hpccg.api.gle_description import Description, describe
from hpccg.core import validation
from hpccg.core.arrays import TENSOR, Array
from hpccg.core.errors import DataWarning, InputError
from hpccg.core.units import Units
from hpccg.gle import export, predictions
from hpccg.gle.embedding import STORED, Embedding
from hpccg.gle.kernel import embed_kernel
from hpccg.gle.landscape import Landscape
from hpccg.gle.scalar import MARGIN, directional_share, require_scalar
from hpccg.models.linear import LinearSDE
from hpccg.results import variables as var
from hpccg.results.landscape import TOTAL_FRICTION, stored_landscape
from hpccg.results.points import (
    choose_projector,
    open_results,
    select_point,
    stored_gle,
    warn_of_failures,
)
from hpccg.results.variables import MEASURED, Variable

# What tells whether an overdamped GLE has a direction. Its curves lack their δ(t), and so cannot.
_OVERDAMPED_TENSORS = var.FRICTION, var.MOBILITY, var.DIFFUSIVITY


class GLE:
    """dV/dt = Ω V − ∫K(t−s) V(s) ds + η + F/m, with K and the noise η in closed form.

    Get one from `load` or `from_kernel`, and run it with `hpccg.simulate`. Its curves are exact for
    this one equation; their statistical errors are in the results that it came from. `trap` is
    always the stiffness of a harmonic trap.

    An overdamped GLE, γ V = −∫Γ(t−s) V(s) ds + η + F, has the mass 0. Its kernel is Γ, its
    response is per unit impulse, and its curves against time leave out their δ(t).

    A GLE from ``landscape=True`` also has its `mean_force`, with which it is simulated and
    exported. Its closed forms are those of the free particle.

    Attributes
    ----------
    projector
        "oblique" or "mori", or "equilibrium" for a kernel from elsewhere.
    mass, dimension, dt
        The mass m, the number of components of V, and the step with which it is simulated.

    Examples
    --------
    >>> time = 0.02 * np.arange(300)
    >>> gle = hpccg.GLE.from_kernel(4 * np.exp(-2 * time), dt=0.02, mass=2)
    >>> round(gle.mobility().real.item(), 3)
    0.25
    """

    def __init__(
        self,
        embedding: Embedding,
        projector: str,
        time: Array,
        errors: Mapping[Variable, Array] | None = None,
        isotropic: bool = False,
        units: Units | None = None,
        landscape: Landscape | None = None,
    ) -> None:
        self.projector, self.mass, self.dimension = projector, embedding.mass, embedding.dimension
        self.dt = float(time[1] - time[0])
        self._embedding, self._time, self._isotropic = embedding, time, isotropic
        self._units, self._landscape = units, landscape
        self._errors = errors or dict.fromkeys(
            [var.CORRELATION] if self.mass else _OVERDAMPED_TENSORS, np.zeros(1)
        )

    @classmethod
    def load(
        cls,
        source: str | os.PathLike[str] | xr.Dataset,
        projector: str | None = None,
        **point: float,
    ) -> Self:
        """Return a GLE of a run or a reconstruction, and warn of the checks that it failed.

        Parameters
        ----------
        source
            The folder, its results.nc, or the results themselves.
        projector
            "oblique" or "mori". By default the oblique GLE, if a response was measured.
        point
            The point of a sweep, as in ``omega=5``.

        Examples
        --------
        With the folder from the example of `run`, where the exact mobility is 1:

        >>> gle = hpccg.GLE.load("runs/short")
        >>> gle.projector, round(gle.mobility().real.item(), 1)
        ('oblique', 1.0)
        """
        results = select_point(open_results(source), point)
        projector = choose_projector(results, projector)
        embedding = stored_gle(results, projector)
        warn_of_failures(results, "GLE")
        # Other points of a sweep may have other lags.
        known = results[var.CORRELATION.name].notnull().any([*TENSOR, "source"])
        results = results.isel(time=known.values)
        isotropic = bool(results.attrs.get("isotropic", 0))
        units = Units.from_attrs(results.attrs)
        landscape = stored_landscape(results, projector)
        errors = _errors_of(results, projector, embedding, bool(landscape))
        time = results["time"].values
        return cls(embedding, projector, time, errors, isotropic, units, landscape)

    @classmethod
    def from_kernel(cls, kernel: ArrayLike, dt: float, mass: float = 1, kT: float = 1) -> Self:
        """Return the equilibrium GLE of a kernel from elsewhere, with <V²> = kT/m and Ω = 0.

        Parameters
        ----------
        kernel
            K per unit mass at t = 0, dt, …, of shape (time,) or (time, alpha, beta). Divide a
            friction kernel in force units by the mass.
        """
        dt, mass = validation.time_step("dt", dt), validation.number("mass", mass, "positive")
        kT = validation.number("kT", kT, "positive")
        values = validation.numbers("kernel", kernel)
        if values.ndim not in (1, 3):
            raise InputError(
                f"the kernel has the shape {values.shape}; give its values alone, without the "
                "times, as (time,) or (time, d, d)"
            )
        embedding = embed_kernel(values, dt, kT / mass, mass=mass)
        return cls(embedding, "equilibrium", dt * np.arange(len(values)))

    def kernel(self, time: ArrayLike) -> xr.DataArray:
        """Return the memory kernel K(t) per unit mass, over (time, alpha, beta)."""
        kernel = var.KERNEL if self.mass else var.FRICTION_KERNEL
        return self._against("time", time, kernel, predictions.kernel)

    def mean_force(self, *position: ArrayLike) -> xr.DataArray:
        """Return the force of the landscape at a row of positions, over (position, alpha).

        For two coordinates give a row for each. The result is over (position, position2, alpha).
        """
        if self._landscape is None:
            raise InputError("this GLE has no landscape; reconstruct it with --landscape")
        rows = [validation.numbers("position", one).ravel() for one in position]
        if len(rows) != self.dimension:
            raise InputError(f"give a row of positions for each of {self.dimension} coordinate(s)")
        coords: dict[str, Any] = dict(zip(("position", "position2"), rows, strict=False))
        coords["alpha"] = range(self.dimension)
        return xr.DataArray(self._landscape.at(*rows), coords, tuple(coords), "mean_force")

    def correlation(self, time: ArrayLike, trap: float = 0) -> xr.DataArray:
        """Return C(t) = <V(t) V(0)ᵀ>, over (time, alpha, beta)."""
        return self._against("time", time, var.CORRELATION, predictions.correlation, trap)

    def response(self, time: ArrayLike, trap: float = 0) -> xr.DataArray:
        """Return χ(t), the change of V(t) per unit kick on V(0), over (time, alpha, beta)."""
        return self._against("time", time, var.RESPONSE, predictions.response, trap)

    def mean_square_displacement(self, time: ArrayLike, trap: float = 0) -> xr.DataArray:
        """Return the mean of (R(t) − R(0))², summed over the components, over (time)."""
        return self._against("time", time, var.MSD, predictions.mean_square_displacement, trap)

    def mobility(self, angular_frequency: ArrayLike = 0) -> xr.DataArray:
        """Return μ(ν) = ∫χ(t) exp(−iνt) dt / m, over (angular_frequency, alpha, beta).

        The force F cos νt gives the mean velocity Re[μ(ν) F exp(iνt)].
        """

        def curve(gle: Embedding, frequency: Array, trap: float) -> Array:
            found = predictions.complex_mobility(gle, frequency, trap)
            return found @ self._landscape.gain if self._landscape else found

        return self._against("angular_frequency", angular_frequency, var.MOBILITY, curve, 0)

    @property
    def matrices(self) -> xr.Dataset:
        """The matrices of the Markovian embedding, named as in results.nc."""
        pairs = zip(STORED.items(), self._embedding.matrices, strict=True)
        return xr.Dataset(
            {name: (dims, m.copy(), {"long_name": title}) for (name, (dims, title)), m in pairs}
        )

    def export(
        self,
        out: str | os.PathLike[str],
        format: str = "lammps",
        units: str | None = None,
        *,
        average: bool = False,
    ) -> list[Path]:
        """Write the GLE as a thermostat for "lammps" or "ipi" into a folder; return the files.

        An overdamped GLE gets a small mass and a time step to match, which the first file states.

        Parameters
        ----------
        units
            The unit system of the data, such as "real". By default that of the results, or else
            reduced units, with k_B = 1.
        average
            Export a chiral or anisotropic GLE's average over directions, where it would be refused.
        """
        folder = validation.path("out", out)
        curves = self._directional_curves()
        for variable, error in () if average else self._errors.items():
            require_scalar(variable.name.replace("_", " "), curves[variable], error)
        if self._landscape and not average:
            require_scalar("mass", self._landscape.gain[None], np.full((1, 1, 1), MARGIN))
        known = self._units, self._landscape, self.dt
        paths = export.export(self._embedding, format, folder, self.projector, units, *known)
        if (dropped := max(map(directional_share, curves.values()))) > MARGIN:
            message = f"the GLE departs by {dropped:.1%} from the exported average over directions"
            warnings.warn(message, DataWarning, stacklevel=2)
        return paths

    def _directional_curves(self) -> dict[Variable, Array]:
        """Return the tensors, against time or alone, that an export averages over directions."""
        gle = self._embedding
        if self.mass:
            exact = {var.CORRELATION: self.correlation, var.RESPONSE: self.response}
            return {variable: exact[variable](self._time).values for variable in self._errors}
        return {
            var.FRICTION: -gle.memory.frequency[None],
            var.MOBILITY: predictions.mobility(gle)[None],
            var.DIFFUSIVITY: predictions.diffusivity(gle)[None],
            # A memory may have a direction that shows in none of these.
            var.RESPONSE: gle.instant_mobility + gle.mobility().antiderivative().curve(self._time),
        }

    def _as_model(self) -> tuple[LinearSDE, dict[str, Any]]:
        """Return what `hpccg.simulate` runs, and the attributes that its trajectory carries."""
        attrs = {"projector": self.projector, "isotropic": int(self._isotropic)}
        return self._embedding.as_model(self.dt), attrs

    def _against(
        self,
        axis: str,
        given: ArrayLike,
        variable: Variable,
        curve: Callable[..., Array],
        *trap: float,
    ) -> xr.DataArray:
        """Return a closed form at one value of `axis`, or at a row of them."""
        places = validation.numbers(axis, given)
        if places.ndim > 1:
            raise InputError(f"{axis} has shape {places.shape}; give a number or a row of numbers")
        if axis == "time" and (places < 0).any():
            raise InputError(f"time holds {places.min():g}; give lags of 0 or more")
        stiffness = [validation.number("trap", one, "non-negative") for one in trap]
        if stiffness and not self._embedding.is_stable(*stiffness):
            raise InputError(f"the GLE is unstable in a trap of {trap[0]:g}; use a weaker one")
        values = curve(self._embedding, places.ravel(), *stiffness)
        coords: dict[str, Any] = {axis: places.ravel()}
        coords |= dict.fromkeys(TENSOR[: values.ndim - 1], range(self.dimension))
        labelled = xr.DataArray(
            values, coords, tuple(coords), variable.name, {"long_name": variable.long_name}
        )
        return labelled if places.ndim else labelled[0]

    def _description(self) -> Description:
        return describe(self._embedding, self.projector, self.dt, self._units, self._landscape)

    def __repr__(self) -> str:
        return self._description().text()

    def _repr_html_(self) -> str:
        return self._description().html()


def _errors_of(
    results: xr.Dataset, projector: str, gle: Embedding, has_landscape: bool
) -> dict[Variable, Array]:
    """Return the errors within which a GLE must have no direction, if it is to be exported."""
    if not gle.mass:
        return {
            tensor: results[f"{tensor.name}_error"].sel({tensor.axis: projector}).values
            for tensor in _OVERDAMPED_TENSORS
        }
    curves = (var.CORRELATION, var.RESPONSE)[: 2 if projector == var.OBLIQUE else 1]
    if has_landscape:  # Nothing was measured on the free particle, but its friction is known.
        friction = results[[TOTAL_FRICTION.name, f"{TOTAL_FRICTION.name}_error"]]
        total, error = (one.values for one in friction.sel(projector=projector).values())
        share = np.max(error) / np.abs(total).max()
        variance = np.abs(gle.correlation()[1].curve(np.zeros(1))).max()
        return {c: np.full(1, share * (variance if c.is_quadratic else 1)) for c in curves}
    sources = [label for label in (MEASURED, projector) if label in results["source"]]
    return {
        curve: np.fmax.reduce(results[f"{curve.name}_error"].sel(source=sources).values)
        for curve in curves
    }
