"""A tracer in a two-dimensional bath of chiral active Brownian particles."""

import math
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.core.arrays import Array
from hpccg.models import gaussians
from hpccg.models.base import State, Trajectory
from hpccg.models.chiral import adaptive, kernel
from hpccg.models.chiral.parameters import BathParameters
from hpccg.models.chiral.particles import Words
from hpccg.models.chiral.tracer import POSITION, VELOCITY, Physics, Solvent
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.overdamped import mean_rates
from hpccg.models.simd import WIDTH

EQUILIBRATION_STEPS = 10_000
# One step in so many is probed under a force function, which costs a small part of the run.
_PROBE_SPACING = 32
# The same where the tracer hops, and steps cost less.
_HOP_PROBE_SPACING = 128
# A force function may leave a straight line within a hop by this share of its variation.
_HOP_BEND = 0.001


@dataclass(frozen=True, kw_only=True)
class ChiralBath(BathParameters):
    """The model of G. Jung, "Coarse-graining far-from-equilibrium dynamics using oblique
    projectors", with that paper's values as defaults.

    In a periodic box, bath particles obey dr/dt = (F + f₀u)/γ + √(2D_t) W and
    dθ/dt = ω + √(2D_r) W, by Euler–Maruyama. They feel only the tracer, through a linear
    repulsion. The tracer obeys Newton's law, by velocity Verlet. If `overdamped`, it obeys
    dR/dt = F/γ₀ + √(2kT/γ₀) W, by Euler–Maruyama, with `tracer_friction` and `tracer_temperature`.

    With ``scheme="exact"`` every particle takes every step. With "multirate", those that cannot
    reach the tracer take up to `window` steps at once. With "adaptive", the tracer and its
    neighbours also take up to `hop` steps at once, which biases averages by 0.1 to 0.3%.

    Examples
    --------
    >>> path = hpccg.simulate(hpccg.ChiralBath(omega=2), steps=10_000)
    >>> dict(path.sizes)
    {'time': 1000, 'alpha': 2}
    """

    def start(self, seed: np.random.SeedSequence) -> State:
        padded = -(-self.particles // WIDTH) * WIDTH
        words = np.random.Philox(seed).random_raw(3 * padded).astype(np.uint32)
        state: State = {
            "places": words[padded:].reshape(2, padded),
            "angle": words[:padded],
            "tracer": np.zeros((3, 2)),
            "random": gaussians.generator(seed),
        }
        self.advance(state, 1, EQUILIBRATION_STEPS)
        if self.overdamped:
            self._centre(state)
        return state

    def _physics(self, forcing: Forcing, stiffness: float = 0.0) -> Physics:
        force_x, force_y = forcing.vector(2).tolist()
        return Physics(
            particles=self.particles,
            window=self.window(forcing.trap + stiffness),
            dt=self.dt,
            unit=2**32 / self.box,
            speed=self._speed,
            omega=self.omega,
            translational_diffusion=self.translational_diffusion,
            rotational_diffusion=self.rotational_diffusion,
            friction=self.friction,
            stiffness=self.interaction_stiffness,
            range=self.interaction_range,
            mass=self.mass,
            trap=float(forcing.trap),
            force=(force_x, force_y),
            tracer_diffusion=self._tracer_diffusion,
        )

    def _pace_under(
        self, forcing: Forcing, stride: int, stiffness: float = 0.0, bend: float = 0.0
    ) -> adaptive.Pace | None:
        """Return the pace of the adaptive scheme, or None where another one runs."""
        if (hop := self.hop(forcing.trap + stiffness)) == 1:
            return None
        # Probes cannot rule out a brief pulse, so a force that may have one acts at every step.
        if forcing.function is not None and forcing.function.reads_time:
            hop = 1
        while hop > 1 and bend * hop**2 > _HOP_BEND:
            hop -= 1
        return self._pace(hop, stride)

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        if (function := forcing.function) is None:
            physics, pace = self._physics(forcing), self._pace_under(forcing, stride)
            return self._run(physics, pace, state, samples, stride, forcing, drive)
        if not forcing.time and not _is_linear(function, state["tracer"][POSITION]):
            self._centre(state)
        # The pace must suit the force along the path, so a piece that finds it rougher is redone.
        stiffness, bend = (state.setdefault(key, np.zeros(1)) for key in ("stiffness", "bend"))
        before = deepcopy(state)
        while True:
            physics = self._physics(forcing, float(stiffness[0]))
            pace = self._pace_under(forcing, stride, float(stiffness[0]), float(bend[0]))
            piece = self._run(physics, pace, state, samples, stride, forcing, drive)
            assert piece.position is not None
            # A diffusing tracer goes further in one step than its mean over many tells.
            interval = stride * self.dt
            moves = piece.velocity * self.dt * (1 if self.smooth else math.sqrt(stride))
            spacing = _HOP_PROBE_SPACING if pace and pace.hop > 1 else _PROBE_SPACING
            rough = function.roughness(
                piece.position, moves, forcing.time, interval, self.dt, spacing
            )
            # A force that jumps within a window carries the tracer as far as a stiff one would.
            stiffness[0] = max(stiffness[0], rough.stiffness, rough.swing / self.interaction_range)
            bend[0] = max(bend[0], rough.bend)
            window = self.window(forcing.trap + float(stiffness[0]))
            needed = self._pace_under(forcing, stride, float(stiffness[0]), float(bend[0]))
            if needed == pace and (pace or window >= physics.window):
                reach = 1 / self.tracer_friction if self.overdamped else self.dt / 2 / self.mass
                function.note_error(rough.error(reach * self.dt), samples)
                return piece
            state.update(deepcopy(before), stiffness=stiffness, bend=bend)

    def _centre(self, state: State) -> None:
        """Move the tracer to the origin, and its bath with it."""
        position = state["tracer"][POSITION]
        shift = (position * (2**32 / self.box)).astype(np.int64).astype(np.uint32)
        state["places"] -= shift[:, np.newaxis]
        position[:] = 0

    def _run(
        self,
        physics: Physics,
        pace: adaptive.Pace | None,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing,
        drive: Array | None,
    ) -> Trajectory:
        out, solvent = np.zeros((1, 3, samples, 2)), None
        if self.overdamped:
            spread = math.sqrt(2 * self._tracer_diffusion * self.dt)
            noise = np.empty(gaussians.BATCH, np.float32)
            solvent = Solvent(1 / self.tracer_friction, spread, noise)
        _advance_copies(
            physics,
            pace,
            state["places"][np.newaxis],
            state["angle"],
            state["random"],
            state["tracer"][np.newaxis],
            np.zeros((samples, 2)) if drive is None else drive,
            stride,
            out,
            forcing.field(),
            solvent,
        )
        position, velocity, force = out[0]
        if not self.overdamped:
            return Trajectory(velocity, position, force, drive)
        interval = stride * self.dt
        steps = mean_rates(position, state["tracer"][POSITION], interval)
        white = velocity / interval if self.drives_itself else None
        return Trajectory(steps, position, force, drive, white=white)

    def twins(
        self, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
    ) -> tuple[Array, Array]:
        physics, no_drive = self._physics(FREE), np.zeros((lags, 2))
        pace = self._pace_under(FREE, stride)
        offsets = np.zeros((1 + len(kicks), 3, 2))
        offsets[1:, POSITION], offsets[1:, VELOCITY] = shifts, kicks
        places = np.repeat(state["places"][np.newaxis], len(offsets), axis=0)
        out = np.empty((len(offsets), 3, lags, 2))
        summed = np.zeros_like(out)
        for _ in range(runs):
            places[1:] = places[0]
            tracer = state["tracer"] + offsets
            _advance_copies(
                physics,
                pace,
                places,
                state["angle"],
                state["random"],
                tracer,
                no_drive,
                stride,
                out,
                None,
                None,
            )
            state["tracer"][:] = tracer[0]
            summed += out
        state["places"][:] = places[0]
        difference = (summed[1:] - summed[0]) / runs
        return difference[:, 1], difference[:, 2]


def _advance_copies(
    physics: Physics, pace: adaptive.Pace | None, places: Words, *others: Any
) -> None:
    """Call the kernel that the pace asks for. Each is compiled only when it is first needed."""
    if pace is None:
        kernel.advance(physics, places, *others)
    else:
        adaptive.advance(physics, pace, adaptive.workspace(places), places, *others)


def _is_linear(function: ForceFunction, position: Array) -> bool:
    """Return whether a force starts out linear between the origin and `position`.

    Such a force finds the tracer where equilibration left it, as `trap` does, and so gives the same
    trajectory. Any other could find it far up a wall.
    """
    shares = np.array([0, 1, 1 / math.e, 1 / math.sqrt(2)])[:, np.newaxis]
    force = function(shares * position, np.zeros(len(shares)))
    line = force[0] + shares * (force[1] - force[0])
    return bool(np.abs(force - line).max() <= 1e-9 * np.abs(force).max())
