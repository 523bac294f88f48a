"""The experiments that measure a model's landscape, and the coordinate that they follow."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpccg.core import splines
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.measure.blocks import Block, Blocks
from hpccg.measure.experiments import Drive, Experiment, _Sampler
from hpccg.measure.exploration import EPISODE_LAGS, Exploration, generator
from hpccg.measure.landscape.layout import Layout
from hpccg.measure.landscape.sums import Sums, add_to, as_block, driven_sums, path_sums
from hpccg.measure.trajectory import advance_checked
from hpccg.models.base import Model, State, Trajectory

# A variable is the position if nearly all its steps are those of ∫V dt, to this share.
_SAME_STEPS = 0.02


def position_columns(model: Model, piece: Trajectory) -> tuple[int, ...]:
    """Return the hidden variables that are the positions of V; none if there is no inertia.

    A model's own R starts at 0 wherever the particle is, so it does not tell the place.
    """
    assert piece.position is not None
    if model.overdamped:
        return ()
    assert piece.hidden is not None
    found, changes = [], np.diff(piece.hidden, axis=0)
    for alpha, steps in enumerate(np.diff(piece.position, axis=0).T):
        misses = np.quantile(np.abs(changes - steps[:, None]), 0.9, axis=0)
        if not misses.min() < _SAME_STEPS * steps.std():
            raise InputError(
                f"no variable of the model is the position of coarse[{alpha}]; add one whose "
                "drift is that velocity, or leave analysis.landscape out"
            )
        found.append(int(misses.argmin()))
    return tuple(found)


def place_of(piece: Trajectory, columns: tuple[int, ...], periods: Array) -> Array:
    """Return the coordinates along a piece, unwrapped where the model wraps them."""
    position = piece.hidden[:, columns] if columns and piece.hidden is not None else piece.position
    return unwound(np.array(position), periods)


def unwound(position: Array, periods: Array) -> Array:
    """Take the jumps by a whole period out of the coordinates, in place."""
    for axis in np.flatnonzero(periods):
        position[:, axis] = np.unwrap(position[:, axis], period=periods[axis])
    return position


@dataclass(frozen=True)
class Wandering(Experiment):
    """The unforced motion in a landscape: its histogram, correlations and passages."""

    layout: Layout
    columns: tuple[int, ...]
    kind = "landscape"

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        total: Sums = {}
        lags, model = self.layout.lags(self.lags), sampler.model
        for piece in self._pieces(sampler, runs, hidden=bool(self.columns)):
            position = place_of(piece, self.columns, splines.periods(self.layout.grid))
            velocity = None if model.overdamped else piece.velocity
            add_to(total, *path_sums(self.layout, lags, position, velocity=velocity))
        return as_block(total, runs)


@dataclass(frozen=True)
class Pushed(Drive):
    """The answer to a drive in each part of a landscape.

    Without `intensity`, the white noise of an overdamped model serves as the drive.
    """

    layout: Layout
    columns: tuple[int, ...]
    kind = "pushed"

    def _block(self, sampler: _Sampler, runs: int) -> Block:
        total: Sums = {}
        lags, model = self.layout.lags(self.lags), sampler.model
        for piece in self._pieces(sampler, runs, hidden=bool(self.columns)):
            assert piece.drive is not None
            force = piece.drive * model.mass
            if piece.white is not None:
                force = force + piece.white @ np.linalg.inv(model.instant_mobility).T
            position = place_of(piece, self.columns, splines.periods(self.layout.grid))
            rows = slice(0, len(position))
            add_to(total, driven_sums(self.layout, lags, position, force, force, rows))
        return as_block(total, runs)

    def _attrs(self, model: Model) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Roaming(Exploration):
    """An exploration that keeps the position too. The landscape takes the place of the springs."""

    columns: tuple[int, ...]
    periods: tuple[float, ...]
    #: k_B T, or what stands for it.
    energy: float
    kind = "roaming"

    def run(self, model: Model, state: State, steps: int, blocks: int) -> Blocks:
        start, random, episodes = time.perf_counter(), generator(model, state), []
        samples, length = steps // self.stride, EPISODE_LAGS * self.lags
        for first in range(0, samples, length):
            force = self._force(random, min(length, samples - first), model.sample_shape, True)
            drive, hidden = force / model.mass, bool(self.columns)
            piece = advance_checked(
                model, state, len(force), self.stride, drive=drive, hidden=hidden
            )
            position = place_of(piece, self.columns, np.zeros(model.dimension))
            episodes.append([piece.velocity, force, position])
        series = zip(("velocity", "applied", "position"), np.hstack(episodes), strict=True)
        rows = {name: (("row", "tracer", "alpha"), values[:, None]) for name, values in series}
        attrs = {"kernel_seconds": time.perf_counter() - start}
        return xr.Dataset({**rows, "weight": ("block", [float(steps)])}, attrs=attrs)
