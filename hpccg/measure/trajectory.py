"""Trajectories of a model, checked for divergence and labelled."""

import sys
from dataclasses import replace

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.models.base import DIVERGED, Model, State, Trajectory
from hpccg.models.forcing import FREE, Forcing

# Samples per call of the model, which may hold all its hidden variables meanwhile.
_PIECE = 1 << 16
# The numbers in each array of a piece that holds many tracers: 16 MiB.
_CROWD_VALUES = 1 << 21
_FORCE = "internal force F"


def crowd_samples(model: Model) -> int:
    """Return how many samples of all tracers may be held at once. One tracer sets no bound."""
    if model.tracer_count == 1:
        return sys.maxsize
    return max(1, _CROWD_VALUES // (model.tracer_count * model.dimension))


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
    forcing = replace(forcing, time=int(clock[0]) * model.dt)
    piece = model.advance(state, samples, stride, forcing, drive, hidden)
    if forcing.function is not None:
        forcing.function.raise_fault()
    if not -DIVERGED < piece.velocity.min() <= piece.velocity.max() < DIVERGED:
        bounded = (np.abs(piece.velocity) < DIVERGED).reshape(samples, -1).all(axis=1)
        step = int(clock[0] + stride * np.argmin(bounded))
        raise RunError(
            f"the trajectory diverged by step {step} (t = {step * model.dt:g}); "
            f"lower dt from {model.dt:g}, or check that the model is stable"
            + ("" if forcing.function is None else f" under the force {forcing.function.name}")
        )
    clock += samples * stride
    return piece


def record(
    model: Model,
    state: State,
    samples: int,
    stride: int,
    forcing: Forcing = FREE,
    tracer: int | None = None,
) -> xr.Dataset:
    """Advance the model and return its position, velocity and internal force, or one tracer's."""
    shape = model.sample_shape if tracer is None else (model.dimension,)
    position, velocity, force = np.empty((3, samples, *shape))
    length = min(_PIECE, crowd_samples(model))
    for first in range(0, samples, length):
        rows = slice(first, first + length)
        piece = advance_checked(model, state, len(velocity[rows]), stride, forcing)
        piece = piece if tracer is None else piece.tracers()[tracer]
        position[rows], velocity[rows], force[rows] = piece.position, piece.velocity, piece.force
    series = ("time", "alpha") if len(shape) == 1 else ("time", "tracer", "alpha")
    motion = {"overdamped": 1, "kT": model.kT} if model.overdamped else {}
    meaning = "step to the next row over the interval" if model.overdamped else "velocity V"
    return xr.Dataset(
        {
            "position": (series, position, {"long_name": "position R"}),
            "velocity": (series, velocity, {"long_name": meaning}),
        }
        | ({} if piece.force is None else {"force": (series, force, {"long_name": _FORCE})}),
        coords={"time": ("time", np.arange(samples) * (stride * model.dt), {"long_name": "t"})},
        attrs={
            "mass": model.mass,
            "trap": forcing.trap,
            "pull": forcing.vector(model.dimension),
            "isotropic": int(model.isotropic),
            **{key: value for key, value in motion.items() if value},
        },
    )
