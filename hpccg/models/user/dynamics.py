"""A user's model with its methods compiled: the runs, and what trial runs tell about it."""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError, RunError
from hpccg.models import gaussians
from hpccg.models.base import DIVERGED, State
from hpccg.models.compiling import fingerprint
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.user import equilibration, kernel

# Up to this size all rates come from the Jacobian. Beyond it, the fastest alone is iterated for.
_MOST_DIAGONALISED, _ITERATIONS = 200, 50
# A trial takes at most so many steps times variables, which is some ten seconds for a cheap drift,
# yet even the largest model may take so many steps.
_TRIAL_WORK, _TRIAL_STEPS = 3e8, 1 << 19
# The trial watches the drift of at most so many variables.
_MOST_WATCHED = 512
# A move that changes the drift by this share, as a Jacobian from differences may, is a symmetry.
_SAME = 1e-4
# The step of a finite difference: √ε, held between these shares of a variable's size, so that
# neither rounding nor curvature spoils it in any units.
_NUDGE, _LEAST_NUDGE, _MOST_NUDGE = 2.0**-26, 1e-11, 1e-3
# A variable gets its size from a noise that is at most so many couplings away.
_MOST_LINKS = 4

_trials: dict[Hashable, "Trial"] = {}


@dataclass(frozen=True)
class Trial:
    """What one long run from a fixed seed shows, so that all seeds are treated alike."""

    relaxation: equilibration.Relaxation
    #: What had not settled by its end, in words.
    restless: str
    #: Noise that depends on the state, or a jump, has moved V.
    shaken: bool


@dataclass(frozen=True)
class Dynamics:
    """The compiled methods, what they read as ``self``, and the constants of a step."""

    name: str
    drift: Any
    strength: Any
    jump: Any
    values: tuple[Any, ...]
    initial: Array
    coarse: Array
    #: The entries of ξ that may be other than zero, as (value, row, column), and its columns.
    entries: tuple[Array, Array, Array]
    noises: int
    dt: float
    mass: float
    #: None for a model with inertia.
    drag: kernel.Drag | None

    def new_state(self, seed: np.random.SeedSequence) -> State:
        """Return the initial state."""
        random = gaussians.generator(seed)
        state = {"variables": np.pad(self.initial, (0, len(self.coarse))), "random": random}
        if self.jump is not None:
            state["jumps"] = seed.generate_state(len(random), np.uint64)[-1:].view(np.int64)
        return state

    def scheme(self, kept: Any = (), kept_drift: Any = (), trap: float = 0.0) -> kernel.Scheme:
        """Return the scheme that records these entries of (v, R) and of F."""
        values, rows, columns = self.entries
        return kernel.Scheme(
            kicks=values * np.sqrt(self.dt),
            starts=np.searchsorted(rows, np.arange(len(self.initial) + 1)).astype(np.uint64),
            columns=columns.astype(np.uint64),
            noises=self.noises,
            coarse=self.coarse.astype(np.uint64),
            dt=self.dt,
            mass=self.mass,
            spring=trap / self.mass,
            kept=np.array(kept, np.uint64),
            kept_drift=np.array(kept_drift, np.uint64),
            tally=np.zeros(2, np.int64),
        )

    def run(
        self,
        state: State,
        scheme: kernel.Scheme,
        push: Array,
        stride: int,
        forcing: Forcing = FREE,
        offsets: Array | None = None,
        runs: int = 1,
    ) -> Array:
        """Return what `kernel.advance` does; without `offsets`, for the state alone."""
        variables = state["variables"]
        offsets = np.zeros((1, len(variables))) if offsets is None else offsets
        dice = None if self.jump is None else kernel.Dice.of(state["jumps"])
        methods = self.drift, self.strength, self.jump, self.values
        moving = offsets, variables, state["random"], dice, forcing.field(), self.drag
        try:
            return np.asarray(kernel.advance(*methods, scheme, push, stride, runs, *moving))
        except (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError) as error:
            if forcing.function is not None:
                forcing.function.raise_fault()
            if isinstance(error, ArithmeticError):
                raise RunError(
                    f"the trajectory blew up, and {self.name} met a {type(error).__name__}: "
                    f"dt = {self.dt:g} is likely too long; lower it, or check that the model is "
                    "stable"
                ) from None
            raise InputError(
                f"{self.name} raised {type(error).__name__} while it ran: {error}; "
                f"correct its methods, or lower dt from {self.dt:g}"
            ) from None

    def run_free(self, state: State, scheme: kernel.Scheme, rows: int, stride: int) -> Array:
        """Return rows of the unforced motion during equilibration, and raise if it diverges."""
        (path,) = self.run(state, scheme, np.zeros((rows, len(self.coarse))), stride)
        bounded = (np.abs(path) < DIVERGED).all(axis=1)
        if not (bounded.all() and np.abs(state["variables"]).max() < DIVERGED):
            step = stride * (rows if bounded.all() else int(np.argmin(bounded)))
            raise RunError(
                f"the trajectory diverged by step {step} of a run to equilibrate; "
                f"lower dt from {self.dt:g}, or check that the model is stable"
            )
        return np.asarray(path)

    def trial(self) -> Trial:
        """Return the trial, which is run once in a process for equal dynamics."""
        key = fingerprint(tuple(vars(self).values()))
        if key not in _trials:
            _trials[key] = self._new_trial()
        return _trials[key]

    def _new_trial(self) -> Trial:
        size, dimension = len(self.initial), len(self.coarse)
        watched = np.linspace(0, size - 1, min(size, _MOST_WATCHED)).round().astype(int)
        kept, state = self.coarse, self.new_state(np.random.SeedSequence(0))
        if self.drag is not None:  # Positions may wander for ever, so their drift stands for V.
            kept, watched = kept[:0], np.concatenate([kept, watched])
        scheme = self.scheme(kept, watched)

        def run(rows: int, stride: int) -> tuple[Array, float]:
            path = self.run_free(state, scheme, rows, stride)
            return path, math.inf if self.jump is None else scheme.tally[kernel.JUMPS]

        relaxation = equilibration.measure(run, dimension, max(_TRIAL_WORK / size, _TRIAL_STEPS))
        names = [f"v[{i}]" for i in kept] + [f"the drift of v[{i}]" for i in watched]
        restless = "" if relaxation.restless is None else names[relaxation.restless]
        return Trial(relaxation, restless, bool(scheme.tally[kernel.SHAKES]))

    def centre(self, v: Array) -> None:
        """Move free positions back to where they began, with whatever has followed them."""
        others = np.delete(np.arange(len(v)), self.coarse)
        move, slope = np.zeros(len(v)), self._slope(v)
        move[self.coarse] = (self.initial - v)[self.coarse]
        if not move.any():
            return
        if 0 < len(others) <= _MOST_DIAGONALISED:
            jacobian = np.transpose([slope(axis) for axis in np.eye(len(v))[others]])
            length = np.linalg.norm(move)
            move[others] = length * np.linalg.lstsq(jacobian, -slope(move / length), _SAME)[0]
        here = self._drift_at(v)
        # The model has never been there, so its drift may fail.
        with suppress(ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError):
            if np.abs(self._drift_at(v + move) - here).max() <= _SAME * np.abs(here).max():
                v += move

    def _slope(self, v: Array) -> Callable[[Array], Array]:
        """Return the derivative of the drift at v, as a function of the direction."""
        here, (values, rows, _) = self._drift_at(v), self.entries
        # The size of a variable is its value or its change in a step. 0 stands for unknown.
        sizes = np.fmax(np.abs(v), self.dt * np.abs(here))
        np.maximum.at(sizes, rows, np.abs(values) * math.sqrt(self.dt))

        def slope(direction: Array) -> Array:
            known = (sizes > 0) & (direction != 0)
            reach = (sizes[known] / np.abs(direction[known])).min() if known.any() else 1.0
            nudge = np.clip(_NUDGE, _LEAST_NUDGE * reach, _MOST_NUDGE * reach)
            change = self._drift_at(v + nudge * direction) - here
            return np.asarray(np.nan_to_num(change / nudge, posinf=0, neginf=0))

        for _ in range(_MOST_LINKS):  # Variables without noise are moved by the others.
            sizes = np.where(sizes > 0, sizes, self.dt * np.abs(slope(sizes)))
        return slope

    def fastest_decay(self) -> float:
        """Return the fastest rate of decay at the initial state, or 0 where none stands out."""
        size, slope = len(self.initial), self._slope(self.initial)
        if size <= _MOST_DIAGONALISED:
            return float(-np.linalg.eigvals([slope(axis) for axis in np.eye(size)]).real.min())
        image = np.random.default_rng(0).normal(size=size)
        for _ in range(_ITERATIONS):
            direction = image / (np.linalg.norm(image) or 1)
            image = slope(direction)
        # Only along a direction that the drift keeps is this quotient a rate.
        rate = -direction @ image
        return float(rate) if rate > 0.99 * np.linalg.norm(image) else 0.0

    def _drift_at(self, v: Array) -> Array:
        return np.array(self.drift(self.values, v.copy()), dtype=float)
