"""`hpccg.Closure`: a learned non-linear model to simulate."""

import os
from typing import Any, Self

import xarray as xr

from hpccg.closure.law import PREFIX, Law
from hpccg.closure.model import ClosureModel
from hpccg.core.errors import InputError
from hpccg.results.points import open_results, select_point, warn_of_failures


class Closure:
    """The learned law of the system's own force, given the past motion.

    Get one from `load`, and run it with `hpccg.simulate`, which warns when the motion leaves what
    the closure was trained on. It has no closed forms; its predictions for a study's own traps and
    pulls are in the results, with their errors, under the source "closure".

    Attributes
    ----------
    mass, dimension, dt
        The mass, which is 0 without inertia; the number of components; and the time step.
    """

    def __init__(self, law: Law, lags: int) -> None:
        self.mass, self.dimension, self.dt = law.mass, len(law.linear), law.step
        self._law, self._lags = law, lags

    @classmethod
    def load(cls, source: str | os.PathLike[str] | xr.Dataset, **point: float) -> Self:
        """Return the closure of a run or a reconstruction, and warn of the checks that it failed.

        Parameters
        ----------
        source
            The folder, its results.nc, or the results themselves.
        point
            The point of a sweep, as in ``omega=5``.
        """
        results = select_point(open_results(source), point)
        if f"{PREFIX}step" not in results or results[f"{PREFIX}step"].isnull():
            raise InputError(
                "the results hold no closure; add [closure] to the study and let it finish, or "
                "--closure to hpccg reconstruct"
            )
        warn_of_failures(results, "closure")
        law = Law.from_dataset(results)
        return cls(law, round(float(results["time"][-1]) / law.step))

    def _as_model(self) -> tuple[ClosureModel, dict[str, Any]]:
        return ClosureModel(self._law), {"projector": "closure"}

    def __repr__(self) -> str:
        law, plural = self._law, "s" * (self.dimension != 1)
        rows = {
            **({"mass": f"{self.mass:.6g}"} if self.mass else {}),
            "dt": f"{self.dt:.6g}",
            "memory": f"{law.memory.count} filters, back to t = {law.memory.warm_up * self.dt:.3g}",
            "network": f"{law.width} hidden units" if law.width else "none, since it is linear",
            "inputs": "velocity, applied force" + ", position" * bool(len(law.chart)),
            "forces": f"steady ones up to {law.limits.steady_force:.3g}",
        }
        title = f"{'closure' if self.mass else 'overdamped closure'} of {self.dimension} component"
        return "\n".join([title + plural, *(f"  {name:<8} {text}" for name, text in rows.items())])
