"""Coarse-grain far-from-equilibrium dynamics into a generalized Langevin equation.

The names in ``__all__`` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpccg.core.errors import DataWarning, InputError, RunError
from hpccg.core.version import __version__

if TYPE_CHECKING:
    from hpccg.api.closure import Closure
    from hpccg.api.figures import figure, write_report
    from hpccg.api.gle import GLE
    from hpccg.api.reconstruction import reconstruct
    from hpccg.api.simulation import simulate
    from hpccg.api.studies import plan, run
    from hpccg.models.chiral.bath import ChiralBath
    from hpccg.models.linear import LinearSDE
    from hpccg.models.user.model import UserModel
    from hpccg.readers.api import read

__all__ = [
    "GLE",
    "ChiralBath",
    "Closure",
    "DataWarning",
    "InputError",
    "LinearSDE",
    "RunError",
    "UserModel",
    "__version__",
    "figure",
    "plan",
    "read",
    "reconstruct",
    "run",
    "simulate",
    "write_report",
]

# Imported on first use, so that `hpccg --help` does not wait for numba, xarray and Dask.
_HOMES = {
    "ChiralBath": "hpccg.models.chiral.bath",
    "Closure": "hpccg.api.closure",
    "GLE": "hpccg.api.gle",
    "LinearSDE": "hpccg.models.linear",
    "UserModel": "hpccg.models.user.model",
    "figure": "hpccg.api.figures",
    "plan": "hpccg.api.studies",
    "read": "hpccg.readers.api",
    "reconstruct": "hpccg.api.reconstruction",
    "run": "hpccg.api.studies",
    "simulate": "hpccg.api.simulation",
    "write_report": "hpccg.api.figures",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpccg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
