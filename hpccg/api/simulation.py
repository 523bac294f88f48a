"""`hpccg.simulate`: one trajectory of any model."""

import json
import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np
import xarray as xr

from hpccg.api.closure import Closure
from hpccg.api.gle import GLE
from hpccg.core import splines, validation
from hpccg.core.errors import DataWarning, InputError
from hpccg.gle.landscape import Landscape
from hpccg.measure.trajectory import record
from hpccg.measure.transport import final_gain
from hpccg.models.base import Model, State
from hpccg.models.field import TOLERATED_ERROR, ForceFunction
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.user.file import load_function
from hpccg.models.user.shadowing import unshadowed
from hpccg.study.toml import read_text

MAX_SAMPLES = 10**8

# A pulled tracer that still gains so many times its unforced speed is running away.
_RUNAWAY_GAIN = 3
# The share of a run that may lie beyond the known part of a landscape.
_BEYOND = 0.01
# That speed is taken over so many steps.
_UNFORCED_STEPS = 10_000


def simulate(
    model: Model | GLE | Closure,
    steps: float,
    seed: int = 1,
    *,
    stride: int | None = None,
    trap: float = 0.0,
    force: Sequence[float] | Callable = (),
) -> xr.Dataset:
    """Return one trajectory of a model, with dimensions (time, alpha).

    Parameters
    ----------
    model
        A `GLE`, a `Closure`, a `ChiralBath`, a `LinearSDE` or a `UserModel`. It starts in its
        unforced stationary state; the trap and the force are switched on at t = 0. A GLE with a
        landscape starts at the bottom of its deepest well, and its angles are not wrapped.
    steps, stride
        Steps of length ``model.dt`` in all, and between rows (by default 10 for the bath).
    seed
        The same seed gives the same trajectory.
    trap
        The stiffness of a harmonic trap at the origin.
    force
        A constant vector, or a function ``force(x, t)`` of the position array and the time, which
        numba compiles. It returns one number for each component.

    Notes
    -----
    The variable `force` is the model's own systematic force, without trap, pull or white noise.
    That of a closure is the mean over the next step, and holds its noise.
    Without inertia, `velocity` is the step to the next row over the interval.

    Examples
    --------
    A particle with unit friction and kT = 1, in a trap of stiffness 2, has ⟨x²⟩ = 1/2:

    >>> particle = hpccg.LinearSDE(drift=[[-1]], noise=[[2**0.5]], dt=0.1)
    >>> path = hpccg.simulate(particle, steps=1e5, trap=2)
    >>> round(path.position.var().item(), 1)
    0.5
    """
    landscape = model._landscape if isinstance(model, GLE) else None
    model, attrs = model._as_model() if isinstance(model, GLE | Closure) else (model, {})
    if not isinstance(model, Model):
        raise InputError(f"{model!r} is not a model; give one such as hpccg.ChiralBath(omega=5)")
    model = unshadowed(model)
    stride = model.stride if stride is None else validation.count("stride", stride)
    samples = validation.count("steps", steps) // stride
    if not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"steps is {steps:g}; give from {stride} to {MAX_SAMPLES * stride:g}")
    forcing = _forcing(validation.number("trap", trap), force, model.dimension)
    model.check_forcing(forcing)
    whole = landscape.forcing(forcing) if landscape else forcing
    state = model.start(np.random.SeedSequence(validation.count("seed", seed, "non-negative")))
    unforced = deepcopy(state)
    trajectory = record(model, state, samples, stride, whole)
    doubts = [model.start_doubt(), model.doubt(state), _too_coarse(model, whole)]
    doubts.append(_runaway(model, unforced, forcing, trajectory))
    doubts += [_in_landscape(trajectory, landscape, forcing)] if landscape else []
    for doubt in filter(None, doubts):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    if forcing.function is not None:
        trajectory.attrs["force_function"] = forcing.function.name
    return trajectory.assign_attrs(seed=str(seed), model=json.dumps(model.parameters()), **attrs)


def _in_landscape(trajectory: xr.Dataset, landscape: Landscape, added: Forcing) -> str:
    """Move a run from R = 0 to its place, add the mean force to its own, and return any doubt."""
    position = trajectory["position"].values
    alone = landscape.forcing(FREE).function
    assert alone is not None
    own = trajectory["force"].values + alone(position, trajectory["time"].values)
    trajectory["force"].values[:] = own @ np.linalg.inv(landscape.gain).T
    position += landscape.origin
    periods = splines.periods(landscape.grid)
    trajectory.attrs |= {"trap": added.trap, "pull": added.vector(len(periods)), "landscape": 1}
    trajectory.attrs |= {"period": periods} if periods.any() else {}
    if (share := landscape.share_beyond(position)) <= _BEYOND:
        return ""
    return (
        f"{share:.1%} of the trajectory lies where the data do not tell the mean force; use a "
        "weaker force, or data that reach there"
    )


def load_force(name: str) -> Callable:
    """Return the function that "file.py:function" names."""
    file, _, function = name.rpartition(":")
    if not (file and function.isidentifier()):
        raise InputError(f'the force "{name}" lacks a function; write "file.py:function"')
    return load_function(name, read_text(Path(file).expanduser()))


def _forcing(trap: float, force: Sequence[float] | Callable, dimension: int) -> Forcing:
    if callable(force):
        return Forcing(trap, function=ForceFunction(force, dimension))
    return Forcing(trap, tuple(np.atleast_1d(np.array(force, dtype=object)).tolist()))


def _too_coarse(model: Model, forcing: Forcing) -> str:
    if forcing.function is None or (error := forcing.function.error) <= TOLERATED_ERROR:
        return ""
    size = f"some {error:.0%}" if error < 0.3 else "much"
    return (
        f"the force {forcing.function.name} changes too fast for dt = {model.dt:g}, so averages "
        f"may be off by {size}; lower dt, or smooth the force"
    )


def _runaway(model: Model, unforced: State, forcing: Forcing, trajectory: xr.Dataset) -> str:
    """Say so if a constant pull overcomes all friction, which takes inertia and non-linearity."""
    if model.linear or model.overdamped or forcing.trap:
        return ""
    pull, rows = forcing.vector(model.dimension), trajectory.sizes["time"]
    if forcing.function is not None:
        some = trajectory.isel(time=slice(None, None, rows // 1000 + 1))
        forces = forcing.function(some["position"].values, some["time"].values)
        pull = forces[0] * (forces == forces[0]).all()
    if not pull.any():
        return ""
    velocity = trajectory["velocity"].values.reshape(rows, -1, model.dimension).mean(axis=1)
    speed = velocity @ pull / np.linalg.norm(pull)
    if not (gain := final_gain(speed)):
        return ""
    if gain < _RUNAWAY_GAIN * model.advance(unforced, _UNFORCED_STEPS, 1).velocity.std():
        return ""
    return (
        f"the pull reaches no steady state: the speed along it is {speed[-1]:.3g} at the end and "
        "still rising, so its mean is no drift velocity; pull more weakly, or run longer"
    )
