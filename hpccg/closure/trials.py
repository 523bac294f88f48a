"""A closure put through the same experiments as the system that it stands for."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hpccg.closure.law import Law
from hpccg.closure.model import ClosureModel
from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.measure.blocks import Blocks
from hpccg.measure.experiments import Correlation, Drive, Experiment, Pull, Trap
from hpccg.models.base import State, Trajectory
from hpccg.models.forcing import FREE, Forcing

BLOCKS = 16

# A trial lasts so many times as long as the system's own, at least so many times the longest lag,
# and takes at most so many steps.
_LONGER, _FEWEST_LAGS, _MOST_STEPS = 2, 4000, 2e7
# The response is that to a white force of this share of the strongest in the training.
_WEAK = 0.05


class _Paired(ClosureModel):
    """Half the difference of two runs on the same noise, under opposite drives.

    What is left is the response, nearly free of noise.
    """

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        if drive is None:
            return super().advance(state, samples, stride, forcing)
        against = super().advance(deepcopy(state), samples, stride, forcing, -drive)
        along = super().advance(state, samples, stride, forcing, drive)
        return Trajectory((along.velocity - against.velocity) / 2, drive=drive)


class _Refined(ClosureModel):
    """Motion with inertia, interpolated to `parts` rows in each step.

    The winding depends on the time over which the velocity is smoothed, which whole steps miss.
    """

    parts = 1

    def refined(self, parts: int) -> "_Refined":
        self.parts, self.dt = parts, self.law.step / parts
        # Those of the cubic through four rows, between the two in the middle.
        between, rows = np.arange(parts) / parts, np.arange(-1, 3)
        self._weights = np.vander(between, 4) @ np.linalg.inv(np.vander(rows))
        return self

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        steps = -(-samples * stride // self.parts)
        piece = super().advance(state, steps + 3, 1, forcing)

        def between(rows: Any) -> Array:
            nearest = np.stack([rows[i : i + steps].ravel() for i in range(4)])
            values = (self._weights @ nearest).reshape(self.parts, steps, -1).swapaxes(0, 1)
            return np.asarray(values.reshape(steps * self.parts, -1)[: samples * stride : stride])

        return Trajectory(between(piece.velocity), between(piece.position))


@dataclass(frozen=True)
class Trial:
    """An experiment as it was made on the system, whose rows were `interval` apart."""

    experiment: Experiment
    interval: float
    #: The time for which it was made, if that is to be matched.
    duration: float = 0.0
    #: The strength of a pull that is one of several.
    strength: float = 0.0
    #: The stiffness of a trap in which all data were taken.
    trap: float = 0.0

    @property
    def identity(self) -> tuple[Any, ...]:
        """All that its outcome depends on, beside the closure."""
        return *self.experiment.identity, self.interval, self.duration, self.trap

    @property
    def title(self) -> str:
        """Where the closure is, in words that follow a verb."""
        if isinstance(self.experiment, Pull):
            return f"under the pull of {math.hypot(*self.experiment.force):.12g}"
        if isinstance(self.experiment, Trap):
            return f"in the trap of {self.experiment.stiffness:.12g}"
        return "under a weak drive" if isinstance(self.experiment, Drive) else "left to itself"

    def steps(self, step: float) -> int:
        """Return the steps that the whole closure takes. Its members share as many again."""
        least = min(_FEWEST_LAGS * self.experiment.lags * self.interval / step, _MOST_STEPS / 10)
        return int(np.clip(_LONGER * self.duration / step, least, _MOST_STEPS))

    def run(self, laws: Sequence[Law], seed: np.random.SeedSequence) -> xr.Dataset:
        """Return the blocks of all laws, each with its place among them as `law`.

        If the first leaves what it was trained on there are none, and `refusal` says why.
        """
        found = []
        for index, (law, stream) in enumerate(zip(laws, seed.spawn(len(laws)), strict=True)):
            share = 1 / (len(laws) - 1) if index else 1
            try:
                blocks, doubt = self._run(law, share, stream)
            except RunError as error:
                blocks, doubt = None, str(error)
            if doubt and not index:
                return xr.Dataset({"refused": 1}, attrs={"refusal": doubt})
            if blocks is not None:
                found.append(blocks.assign(law=("block", [index] * blocks.sizes["block"])))
        return xr.concat(found, "block").assign_attrs(kernel_seconds=0.0)

    def _run(self, law: Law, share: float, seed: np.random.SeedSequence) -> tuple[Blocks, str]:
        experiment, model = self.experiment, ClosureModel(law, self.trap)
        if isinstance(experiment, Drive):
            model = _Paired(law, self.trap)
            push = _WEAK * np.abs(law.limits.bounds[:, 1, 0]).max(axis=0).min() / model.mass
            experiment = replace(experiment, intensity=float(push**2 * law.step))
        elif isinstance(experiment, Trap) and law.mass and law.step > 1.5 * self.interval:
            model = _Refined(law, self.trap).refined(round(law.step / self.interval))
        lags = math.ceil((experiment.lags - 1) * self.interval / model.dt - 1e-6) + 1
        experiment = replace(experiment, stride=1, lags=lags)
        blocks = max(1, round(share * BLOCKS))
        steps = int(share * self.steps(law.step) * law.step / model.dt)
        state = experiment.prepare(model, seed)
        steps = max(steps, blocks * experiment.steps_per_block_min)
        return experiment.run(model, state, steps, blocks), model.doubt(state)


def weak_trials(interval: float, lags: int, duration: float, trap: float = 0.0) -> list[Trial]:
    """Return the trials that every closure is put to: its correlation and its response."""
    return [
        Trial(Correlation(1, lags), interval, duration, trap=trap),
        Trial(Drive(1, lags, intensity=1.0), interval, trap=trap),
    ]
