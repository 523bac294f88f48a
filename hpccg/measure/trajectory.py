"""Trajectories of a model, checked for divergence and labelled."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from hpccg.errors import InputError, RunError
from hpccg.models import checks
from hpccg.models.base import FREE, Array, Forcing, Model, State, Trajectory

#: Beyond this a square would overflow, long before the value itself does.
_DIVERGED = 1e60
MAX_SAMPLES = 10**8
# Samples per call of the model, which may hold all its hidden variables meanwhile.
_PIECE = 1 << 16


def require_finite(model: Model, values: Array, first_step: int, stride: int) -> None:
    """Raise if `values`, whose rows are `stride` steps apart, have run away."""
    if np.abs(values).max() < _DIVERGED:
        return
    row = int(np.argmin((np.abs(values) < _DIVERGED).reshape(len(values), -1).all(axis=1)))
    step = first_step + row * stride
    raise RunError(
        f"the trajectory diverged by step {step} (t = {step * model.dt:g}); "
        f"lower dt from {model.dt:g}, or check that the model is stable"
    )


def advance_checked(
    model: Model,
    state: State,
    samples: int,
    stride: int,
    forcing: Forcing = FREE,
    drive: Array | None = None,
    hidden: bool = False,
) -> Trajectory:
    """Advance the model, count its steps in the state, and raise if it diverges."""
    clock = state.setdefault("steps", np.zeros(1, np.int64))
    piece = model.advance(state, samples, stride, forcing, drive, hidden)
    require_finite(model, piece.velocity, int(clock[0]), stride)
    clock += samples * stride
    return piece


def record(
    model: Model, state: State, samples: int, stride: int, forcing: Forcing = FREE
) -> xr.Dataset:
    """Advance the model and return its position, velocity and internal force."""
    position, velocity, force = np.empty((3, samples, model.dimension))
    for first in range(0, samples, _PIECE):
        rows = slice(first, first + _PIECE)
        piece = advance_checked(model, state, len(velocity[rows]), stride, forcing)
        position[rows], velocity[rows], force[rows] = piece.position, piece.velocity, piece.force
    series = ("time", "alpha")
    return xr.Dataset(
        {
            "position": (series, position, {"long_name": "position R"}),
            "velocity": (series, velocity, {"long_name": "velocity V"}),
            "force": (series, force, {"long_name": "internal force F"}),
        },
        coords={"time": ("time", np.arange(samples) * (stride * model.dt), {"long_name": "t"})},
        attrs={
            "mass": model.mass,
            "trap": forcing.trap,
            "pull": forcing.vector(model.dimension),
            "isotropic": int(model.isotropic),
        },
    )


def simulate(
    model: Model,
    steps: float,
    seed: int = 1,
    *,
    stride: int | None = None,
    trap: float = 0.0,
    force: Sequence[float] = (),
) -> xr.Dataset:
    """Return one trajectory of a model, with dimensions (time, alpha).

    Parameters
    ----------
    model
        A `ChiralBath`, a `LinearSDE` or a `UserModel`. It starts in its unforced stationary
        state; the trap and the force are switched on at t = 0.
    steps, stride
        Steps of length ``model.dt`` in all, and between rows (by default 10 for the bath).
    seed
        The same seed gives the same trajectory.
    trap, force
        The stiffness of a harmonic trap at the origin, and a constant force vector.

    The variable `force` is the model's own systematic force, without trap, pull or white noise.
    """
    if not isinstance(model, Model):
        raise InputError(f"{model!r} is not a model; give one such as hpccg.ChiralBath(omega=5)")
    stride = model.stride if stride is None else checks.count("stride", stride)
    samples = checks.count("steps", steps) // stride
    if not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"steps is {steps:g}; give from {stride} to {MAX_SAMPLES * stride:g}")
    pull = tuple(checks.number("force", component) for component in np.atleast_1d(force).tolist())
    forcing = Forcing(checks.number("trap", trap, "non-negative"), pull)
    model.check_forcing(forcing)
    state = model.start(np.random.SeedSequence(checks.count("seed", seed, "non-negative")))
    trajectory = record(model, state, samples, stride, forcing)
    return trajectory.assign_attrs(seed=str(seed), model=json.dumps(model.parameters()))
