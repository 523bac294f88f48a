"""Coarse-grain far-from-equilibrium dynamics into a generalized Langevin equation.

The names in ``__all__`` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpccg.errors import DataWarning, InputError, RunError
from hpccg.version import __version__

if TYPE_CHECKING:
    from hpccg.analysis.recorded import reconstruct
    from hpccg.campaign.api import run
    from hpccg.measure.trajectory import simulate
    from hpccg.models.bath import ChiralBath
    from hpccg.models.linear import LinearSDE
    from hpccg.models.user import UserModel
    from hpccg.readers.api import read

__all__ = [
    "ChiralBath",
    "DataWarning",
    "InputError",
    "LinearSDE",
    "RunError",
    "UserModel",
    "__version__",
    "read",
    "reconstruct",
    "run",
    "simulate",
]

# Imported on first use, so that `hpccg --help` does not wait for numba, xarray and Dask.
_HOMES = {
    "ChiralBath": "hpccg.models.bath",
    "LinearSDE": "hpccg.models.linear",
    "UserModel": "hpccg.models.user",
    "read": "hpccg.readers.api",
    "reconstruct": "hpccg.analysis.recorded",
    "run": "hpccg.campaign.api",
    "simulate": "hpccg.measure.trajectory",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpccg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
