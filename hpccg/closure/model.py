"""A closure as a model, so that it runs under every force and in every experiment."""

import math
from typing import Any

import numpy as np

from hpccg.closure import kernel
from hpccg.closure.inputs import Rows, empty_inputs
from hpccg.closure.law import Law
from hpccg.closure.limits import GIVEN_UP
from hpccg.closure.moods import usual_moods
from hpccg.closure.prediction import Compiled, scratch
from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.models import gaussians
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.field import TOLERATED_ERROR
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.overdamped import mean_rates
from hpccg.models.simd import aligned

# From rest, a closure settles for so many times the reach of its memory, and so many steps more.
_SETTLING, _SETTLING_STEPS = 20, 2000
# The steps of one call of the kernel, which are all kept until it ends.
_PIECE = 1 << 16
_PROBE_SPACING = 16
# Where steps stand for the velocity, averages in a trap are off by about this share of
# `stiffness × compliance`.
_TRAP_ERROR = 1 / 4


class ClosureModel(Model):
    """Runs a `Law`, in a trap of its own if its data were taken in one."""

    version, has_hidden, step_cost = "closure 2", False, 3e-7

    def __init__(self, law: Law, trap: float = 0.0) -> None:
        self.law, self.trap = law, trap
        self.dt, self.mass, self.overdamped = law.step, law.mass or 1.0, not law.mass
        self.isotropic = law.symmetry.is_isotropic
        self._compiled = Compiled.of(law)

    @property
    def dimension(self) -> int:
        return len(self.law.linear)

    @property
    def smooth(self) -> bool:
        return False

    @property
    def instant_mobility(self) -> Array:
        return self._compiled.direct

    def parameters(self) -> dict[str, Any]:
        return {"dt": self.dt, "mass": self.law.mass, "width": self.law.width}

    def start(self, seed: np.random.SeedSequence) -> State:
        law = self.law
        state: State = {
            "inputs": empty_inputs(self.dimension, law.symmetry),
            "moods": usual_moods(self.dimension),
            "motion": np.zeros((len(kernel.ROWS), self.dimension)),
            "random": gaussians.generator(seed),
            "tally": np.zeros((3, *law.limits.bounds.shape[1:3])),
            "stiffest": np.zeros(1),
        }
        state["motion"][kernel.POSITION, : len(law.chart)] = law.chart[:, 0]
        self.advance(state, 1, _SETTLING * law.memory.warm_up + _SETTLING_STEPS)
        if not (len(law.chart) or self.trap):
            state["motion"][kernel.POSITION] = 0
        state["tally"][:] = 0
        return state

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        steady, count, parts = forcing.vector(self.dimension), max(1, _PIECE // stride), []
        for first in range(0, samples, count):
            time, rows = forcing.time + first * stride * self.dt, min(count, samples - first)
            push = (
                steady[None] if drive is None else drive[first : first + rows] * self.mass + steady
            )
            parts.append(self._steps(state, push, rows * stride, forcing, time)[:, ::stride])
        position, velocity, force = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if not self.law.is_instant:
            velocity = mean_rates(position, state["motion"][kernel.POSITION], stride * self.dt)
        return Trajectory(velocity, position, force, drive)

    def _steps(self, state: State, push: Array, steps: int, forcing: Forcing, time: float) -> Array:
        """Return the position, the velocity, and the system's own mean force in each step.

        The pushes share the steps evenly.
        """
        law, function, trap = self.law, forcing.function, float(forcing.trap + self.trap)
        field, stride = function and function.field(time), steps // len(push)
        out, room = np.empty((len(kernel.RECORDS), steps, self.dimension)), scratch(self.dimension)
        # A state that was copied or stored has lost its alignment.
        state |= {name: aligned(state[name]) for name in ("inputs", "moods")}
        moving = (state[name] for name in ("inputs", "moods", "motion", "random"))
        done = kernel.advance(self._compiled, *moving, room, push, stride, trap, field, out)
        position, velocity, _, applied = out[:, : done + 1]
        bounded = len(law.chart) and not law.chart[:, 2].any()
        state["tally"] += law.limits.tally(Rows(velocity, applied, position if bounded else None))
        if done < steps:
            if function is not None:
                function.raise_fault()
            excess = law.limits.excess(state["tally"], self.dt)
            raise RunError(
                f"the closure was stopped at t = {time + done * self.dt:.4g}, where its velocity "
                f"passed {GIVEN_UP:g} times all that it was trained on; "
                + self._wider(excess[1] if excess else np.inf)
            )
        state["stiffest"][0] = max(state["stiffest"][0], trap)
        if function is not None:
            rough = function.roughness(
                position, velocity * self.dt, time, self.dt, self.dt, _PROBE_SPACING
            )
            # Gauss's rule is of twice the order that the bend measures.
            rough = rough._replace(bend=rough.bend ** (1 + law.is_instant))
            function.note_error(rough.error(*self._compliance), done)
        return out[: kernel.APPLIED]

    @property
    def _compliance(self) -> tuple[float, int]:
        """How far a unit force moves the tracer in a step, and the power of that in the error."""
        if self.overdamped:
            return self.dt * float(np.linalg.norm(self.instant_mobility, 2)), 2
        if self.law.is_instant:
            return self.dt**2 / self.mass, 2
        return self.dt**2 / self.mass * _TRAP_ERROR, 1

    def doubt(self, state: State) -> str:
        if excess := self.law.limits.excess(state["tally"], self.dt):
            return f"{excess[0]}; {self._wider(excess[1])}"
        (compliance, power), trap = self._compliance, float(state["stiffest"][0])
        if (error := (trap * compliance / 2) ** power) <= 2 * TOLERATED_ERROR:
            return ""
        shorter = self.dt * (TOLERATED_ERROR / error) ** (1 / (4 if self.law.is_instant else 2))
        remedy = "set closure.interval to" if self.law.strength else "record rows that are"
        return (
            f"a trap of {trap:g} is too stiff for the closure's step of {self.dt:g}; "
            f"{remedy} {shorter:.2g} or less{' apart' * (not self.law.strength)}"
        )

    def _wider(self, factor: float) -> str:
        """Say how to widen the drive."""
        factor, strength = 2.0 if math.isinf(factor) else factor, self.law.strength
        if not strength:
            return "use weaker forces, or record under a drive that is as strong and as slow"
        return (
            f"use weaker forces, or train again with closure.strength = {factor * strength:.2g} "
            f"in place of {strength:g}"
        )
