"""A closure as a model, so that it runs under every force and in every experiment."""

import math
from typing import Any

import numpy as np

from hpccg.closure import kernel
from hpccg.closure.inputs import FILTERS, Rows, empty_inputs
from hpccg.closure.law import NETWORK, Law
from hpccg.closure.limits import GIVEN_UP
from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.models import gaussians
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.field import TOLERATED_ERROR
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.overdamped import mean_rates
from hpccg.models.simd import WIDTH

# From rest, a closure settles for so many times the reach of its memory, and so many steps more.
_SETTLING, _SETTLING_STEPS = 20, 2000
# The steps of one call of the kernel, which are all kept until it ends.
_PIECE = 1 << 16
_PROBE_SPACING = 16
# Averages in a trap are off by about this share of the kernel's `stiffness × compliance`.
_TRAP_ERROR = 1 / 4


class ClosureModel(Model):
    """Runs a `Law`, in a trap of its own if its data were taken in one."""

    version, has_hidden, step_cost = "closure 1", False, 5e-7

    def __init__(self, law: Law, trap: float = 0.0) -> None:
        self.law, self.trap = law, trap
        self.dt, self.mass, self.overdamped = law.step, law.mass or 1.0, not law.mass
        self.isotropic = law.symmetry.is_isotropic
        forms = np.vstack([law.linear, law.gated.reshape(-1, law.linear.shape[1])])
        half_open = law.linear + law.gated[:, 1].sum(axis=0) / 2
        direct = half_open[:, FILTERS : 2 * FILTERS * self.dimension : 2 * FILTERS]
        layers = (law.layers.get(name, np.zeros((0, 1))) for name in NETWORK)
        self._compiled = kernel.Compiled(
            law.step,
            law.is_instant,
            law.trap,
            law.symmetry.value,
            law.memory.recursion,
            law.chart,
            kernel.pack(np.pad(forms, ((0, -len(forms) % WIDTH), (1, 0)))),
            len(law.gated),
            np.array(law.spread, order="C"),
            np.array(direct, order="C"),
            law.width,
            len(law.layers.get("last", ())),
            law.limits.fastest,
            *map(kernel.pack, layers),
        )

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
            "motion": np.zeros((3, self.dimension)),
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
        push = np.zeros((samples, self.dimension)) if drive is None else drive * self.mass
        push += forcing.vector(self.dimension)
        count, parts = max(1, _PIECE // stride), []
        for first in range(0, samples, count):
            time = forcing.time + first * stride * self.dt
            steps = push[first : first + count].repeat(stride, axis=0)
            parts.append(self._steps(state, steps, forcing, time)[:, ::stride])
        position, velocity, force = np.concatenate(parts, axis=1)
        if not self.law.is_instant:
            velocity = mean_rates(position, state["motion"][kernel.POSITION], stride * self.dt)
        return Trajectory(velocity, position, force, drive)

    def _steps(self, state: State, push: Array, forcing: Forcing, time: float) -> Array:
        """Return the position, the velocity, and the system's own mean force in each step."""
        law, function, trap = self.law, forcing.function, float(forcing.trap + self.trap)
        field, out = function and function.field(time), np.empty((3, *push.shape))
        moving = state["inputs"], state["motion"], state["random"]
        done = kernel.advance(self._compiled, *moving, push, trap, field, out)
        position, velocity, applied = out[:, : done + 1]
        bounded = len(law.chart) and not law.chart[:, 2].any()
        state["tally"] += law.limits.tally(Rows(velocity, applied, position if bounded else None))
        if done < len(push):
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
            function.note_error(rough.error(*self._compliance), done)
        following = np.vstack([velocity[1:], state["motion"][kernel.VELOCITY]])
        if self.overdamped:
            applied[:] = following @ np.linalg.pinv(self.instant_mobility).T - applied
        else:
            applied[:] = (following - velocity) * (self.mass / self.dt) - applied
        return out

    @property
    def _compliance(self) -> tuple[float, int]:
        """How far a unit force moves the tracer in a step, and the power of that in the error."""
        if self.overdamped:
            return self.dt * float(np.linalg.norm(self.instant_mobility, 2)), 2
        return self.dt**2 / self.mass * _TRAP_ERROR, 1

    def doubt(self, state: State) -> str:
        if excess := self.law.limits.excess(state["tally"], self.dt):
            return f"{excess[0]}; {self._wider(excess[1])}"
        (compliance, power), trap = self._compliance, float(state["stiffest"][0])
        if (error := (trap * compliance / 2) ** power) <= 2 * TOLERATED_ERROR:
            return ""
        shorter = self.dt * math.sqrt(TOLERATED_ERROR / error)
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
