"""A user's own model, dv = F(v) dt + ξ(v) dW with jumps, given by a few methods."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import DataWarning, InputError, RunError, suggest
from hpccg.core.symmetry import Symmetry
from hpccg.models.base import DIVERGED, Model, State, Trajectory
from hpccg.models.compiling import compiled
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.overdamped import declared
from hpccg.models.user import attributes, methods
from hpccg.models.user.dynamics import Dynamics
from hpccg.models.user.equilibration import LEAST_STEPS
from hpccg.models.user.overdamped import drag_of, stepped

# Class attributes that describe a model, and so are not its parameters.
_DECLARATIONS = {"coarse", "isotropic", "linear", "stride", "version"}
# At this rate times dt, Heun's scheme lowers a variance by 8%.
_COARSE = 0.5
# One step in so many is probed under a force function.
_PROBE_SPACING = 8


class UserModel(Model):
    """Subclass this, and write `drift` and `noise`.

    Class attributes that hold numbers or arrays are parameters: a study can set them, and the
    methods read them from ``self``. `coarse` lists the indices of V in the state v. An optional
    ``jump(self, v, random)`` changes v in place after each step, with numbers from `random`, a
    seeded `numpy.random.Generator`.

    With ``overdamped = True``, v[coarse] are positions x, and a force F adds friction⁻¹ F to
    dx/dt. The class then needs a `friction`, which is a number or a matrix.

    Steps follow Heun's method, whose averages are of second order in `dt` for constant ξ.

    Examples
    --------
    >>> class Swimmer(hpccg.UserModel):
    ...     speed = 1.0
    ...     def drift(self, v):
    ...         return (v[0] * (self.speed**2 - v[0] ** 2),)
    ...     def noise(self):
    ...         return [0.5]
    >>> Swimmer(speed=2).parameters()["speed"]
    2.0
    """

    dt: float = 0.01
    mass: float = 1.0
    coarse: Sequence[int] = (0,)
    version = "user 1"

    def drift(self, v: Array) -> Any:
        """Return F(v) as a tuple or an array. numba compiles this method."""
        raise NotImplementedError("a model must define drift(self, v)")

    def noise(self) -> ArrayLike:
        """Return the matrix ξ, with one row for each state variable, or its diagonal alone.

        As ``noise(self, v)`` it depends on the state, in Itô's calculus, and numba compiles it.
        """
        raise NotImplementedError("a model must define noise(self)")

    def initial(self) -> ArrayLike:
        """Return the state from which equilibration starts; by default the origin."""
        if methods.noise_varies(self):
            raise NotImplementedError("a model with noise(self, v) must define initial(self)")
        return np.zeros(len(self._noise))

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Return the parameters and their default values."""
        # What every `Model` declares about its engine is no parameter.
        own = {name for kind in cls.mro() if kind is not Model for name in vars(kind)}
        names = [name for name in sorted(own) if name[0] != "_" and name not in _DECLARATIONS]
        return {
            name: value
            for name in names
            if type(value := getattr(cls, name)) in (int, float)
            or attributes.as_array(value) is not None
        }

    def __init__(self, **parameters: Any) -> None:
        defaults, stepping = self.defaults(), methods.to_compile(self)
        used = attributes.reached(type(self), stepping, UserModel)
        for name, given in {**defaults, **parameters}.items():
            if name not in defaults:
                raise InputError(f'there is no parameter "{name}"; {suggest(name, defaults)}')
            value = attributes.parameter(name, given, defaults[name])
            is_array = name in used and isinstance(value, list | tuple)
            setattr(self, name, np.array(value) if is_array else value)
        self.stride = validation.count("stride", self.stride)
        functions = {name: compiled(getattr(type(self), name), name == "jump") for name in stepping}
        if "noise" in functions:
            initial = methods.repeatable(self, "initial")
            start = validation.matrix("initial()", [np.ravel(initial)])[0]
            self._noise = methods.strengths(methods.call(self, "noise", start))
        else:
            self._noise = methods.strengths(methods.repeatable(self, "noise"))
            initial = methods.repeatable(self, "initial")
        initial = methods.state_vector(self, "initial", initial, len(self._noise))
        self._coarse = np.array(validation.coarse_indices(self.coarse, len(initial)))
        self.isotropic = Symmetry.of(self.isotropic, self.dimension).is_isotropic
        methods.state_vector(
            self, "drift", methods.call(self, "drift", initial.copy()), len(initial)
        )
        values = attributes.compiled_self(self, (used | defaults.keys()) - {*stepping})
        for name, function in functions.items():
            methods.check_compiles(self, name, function, values, initial)
        noise, drag = self._noise, None
        if _is_overdamped(self):
            drag, kT = drag_of(self, None if "noise" in functions else noise, self._coarse)
            self.kT = kT if self.kT is None else validation.number("kT", self.kT, "non-negative")
        # Constant noise costs only its entries that are not zero.
        place = np.nonzero(np.ones_like(noise) if "noise" in functions else noise)
        self._dynamics = Dynamics(
            name=type(self).__name__,
            drift=functions["drift"],
            strength=functions.get("noise"),
            jump=functions.get("jump"),
            values=values,
            initial=initial,
            coarse=self._coarse,
            entries=(noise[place], place[0], place[-1]),
            noises=noise.shape[-1],
            dt=float(self.dt),
            mass=float(self.mass),
            drag=drag,
        )
        self.check_forcing(FREE)

    @property
    def instant_mobility(self) -> Array:
        assert self._dynamics.drag is not None
        return self._dynamics.drag.mobility

    @property
    def drives_itself(self) -> bool:
        return self._dynamics.drag is not None and bool(self._dynamics.drag.own.size)

    def check_forcing(self, forcing: Forcing) -> None:
        super().check_forcing(forcing)
        fastest = decay = self._dynamics.fastest_decay()
        if (drag := self._dynamics.drag) is not None:
            fastest += forcing.trap * float(np.linalg.norm(drag.mobility, 2))
        else:
            fastest = max(fastest, np.sqrt(forcing.trap / self.mass) * 2)
        if fastest * self.dt > 2:
            raise InputError(
                f"dt = {self.dt:g} is unstable for a rate of {fastest:.3g}; "
                f"use dt well below {1 / fastest:.2g}"
            )
        if decay * self.dt > _COARSE:
            message = f"dt = {self.dt:g} is coarse for a rate of {decay:.3g}, which biases averages"
            warnings.warn(f"{message}; use dt below {0.2 / decay:.2g}", DataWarning, stacklevel=2)

    @property
    def dimension(self) -> int:
        return len(self._coarse)

    @property
    def smooth(self) -> bool:
        dynamics = self._dynamics
        if self._noise[self._coarse].any():
            return False
        return not ((dynamics.strength or dynamics.jump) and dynamics.trial().shaken)

    @property
    def has_hidden(self) -> bool:
        return len(self._noise) > self.dimension

    @property
    def step_cost(self) -> float:
        return 4e-8 * len(self._noise) + 8e-8 * self.dimension / self.stride

    def parameters(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.defaults()}
        return {name: x if np.isscalar(x) else np.array(x).tolist() for name, x in values.items()}

    def start(self, seed: np.random.SeedSequence) -> State:
        return self.start_ahead(seed, 0)

    def start_ahead(self, seed: np.random.SeedSequence, steps: int) -> State:
        dynamics = self._dynamics
        state = dynamics.new_state(seed)
        length = LEAST_STEPS + dynamics.trial().relaxation.further_steps(steps)
        dynamics.run_free(state, dynamics.scheme(), 1, length)
        state["variables"][len(self._noise) :] = 0
        # Noise or jumps that move the positions may depend on them, which the drift does not tell.
        if self.overdamped and not dynamics.trial().shaken:
            dynamics.centre(state["variables"][: len(self._noise)])
        return state

    def start_doubt(self) -> str:
        trial = self._dynamics.trial()
        steps = trial.relaxation.trial_steps
        return trial.restless and (
            f"{type(self).__name__} may never be stationary: {trial.restless} had not settled in a "
            f"trial of {steps:.2g} steps (t = {steps * self.dt:.3g}); check that friction or a "
            "restoring force holds it, or raise dt"
        )

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        size, d = len(self._noise), self.dimension
        push = np.zeros((samples, d)) if drive is None else drive
        push = push + forcing.vector(d) / self.mass
        others = np.delete(np.arange(size), self._coarse) if hidden else np.arange(0)
        kept = np.concatenate([self._coarse, size + np.arange(d), others])
        scheme = self._dynamics.scheme(kept, self._coarse, forcing.trap)
        (path,) = self._dynamics.run(state, scheme, push, stride, forcing)
        velocity, position = path[:, np.arange(d)], path[:, d : 2 * d]
        if np.abs(velocity).max() < DIVERGED and not np.abs(state["variables"]).max() < DIVERGED:
            if forcing.function is not None:
                forcing.function.raise_fault()
            raise RunError(
                f"a variable of {type(self).__name__} diverged; lower dt from {self.dt:g}, "
                "or check that the model is stable"
            )
        if (drag := self._dynamics.drag) is not None:
            piece = stepped(drag, path, state["variables"][kept], stride * self.dt, drive)
        else:
            rest = np.asfortranarray(path[:, 2 * d : -d]) if hidden else None
            piece = Trajectory(velocity, position, self.mass * path[:, -d:], drive, rest)
        if forcing.function is not None:
            _note_error(self, forcing.function, piece, forcing.time, stride)
        return piece

    def twins(
        self, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
    ) -> tuple[Array, Array]:
        size, d = len(self._noise), self.dimension
        offsets = np.zeros((1 + len(kicks), size + d))
        offsets[1:, self._coarse], offsets[1:, size:] = kicks, shifts
        scheme, push = self._dynamics.scheme(self._coarse, self._coarse), np.zeros((lags, d))
        summed = self._dynamics.run(state, scheme, push, stride, FREE, offsets, runs)
        difference = (summed[1:] - summed[0]) / runs
        return difference[..., np.arange(d)], self.mass * difference[..., -d:]


def _is_overdamped(model: UserModel) -> bool:
    """A number that the class's own methods read as `overdamped` is a parameter like any other."""
    read = attributes.reached(type(model), ["drift", "noise", "initial"], UserModel)
    is_parameter = "overdamped" in read and "overdamped" in model.defaults()
    return not is_parameter and declared(model.overdamped, model.mass)


def _note_error(
    model: UserModel, function: ForceFunction, piece: Trajectory, time: float, stride: int
) -> None:
    assert piece.position is not None
    moves, compliance, power = piece.velocity * model.dt, model.dt**2 / 2 / model.mass, 1
    if model.overdamped:
        # A diffusing tracer goes further in one step than its mean over many tells.
        moves, power = moves * (1 if model.smooth else stride**0.5), 2
        compliance = model.dt * float(np.linalg.norm(model.instant_mobility, 2))
    steps = stride * model.dt, model.dt, _PROBE_SPACING
    rough = function.roughness(piece.position, moves, time, *steps)
    function.note_error(rough.error(compliance, power), len(moves))
