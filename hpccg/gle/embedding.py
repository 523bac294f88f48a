"""A GLE as a linear SDE, with its memory and its noise in separate auxiliary variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statespace import StateSpace, decays
from hpccg.fitting.filters.chain import ChainFit

if TYPE_CHECKING:
    from hpccg.models.linear import LinearSDE

# Name in a results file: dimensions and long name.
STORED = {
    "embedding_frequency": (("alpha", "beta"), "frequency matrix Ω of the embedding"),
    "embedding_memory_drift": (("memory", "memory2"), "drift of the memory variables"),
    "embedding_memory_input": (("memory", "beta"), "coupling of V to the memory variables"),
    "embedding_memory_output": (("alpha", "memory"), "friction per memory variable"),
    "embedding_noise_drift": (("noise", "noise2"), "drift of the noise variables"),
    "embedding_noise_input": (("noise", "channel"), "white noise on the noise variables"),
    "embedding_noise_output": (("alpha", "noise"), "fluctuating force per noise variable"),
    "embedding_white": (("alpha", "channel"), "white noise on V"),
}


#: The stiffness of a harmonic trap. For overdamped motion it may be a tensor.
Stiffness = float | Array
Result = TypeVar("Result")


def _remembered(method: Callable[[Any, Stiffness], Result]) -> Callable[..., Result]:
    """Keep a method's results for the last few traps, since most predictions start from them."""

    @wraps(method)
    def remembering(gle: Any, stiffness: Stiffness = 0.0) -> Result:
        known = vars(gle).setdefault(f"_{method.__name__}", {})
        if (key := np.asarray(stiffness, float).tobytes()) not in known:
            if len(known) > 16:
                known.clear()
            known[key] = method(gle, stiffness)
        return known[key]

    return remembering


class EmbeddingError(InputError):
    """The curves admit no stable Markovian embedding."""


@dataclass(frozen=True, eq=False)
class Memory:
    """The systematic force Ω V − ∫K V, with K(t) a sum of exponentials.

    `fit` is present where the kernel was fitted, and lets a later fit start from this one.
    """

    frequency: Array
    kernel: StateSpace
    fit: ChainFit | None = field(default=None, repr=False)

    def response(self, trap: float = 0.0) -> StateSpace:
        """Return χ(t), in a trap of this stiffness per unit mass. The states are V, u and x."""
        return close_loop(self.frequency, self.kernel, trap)

    def is_stable(self, trap: float = 0.0) -> bool:
        """Return whether both the kernel and the response decay."""
        return decays(self.kernel.drift) and decays(self.response(trap).drift)


@dataclass(frozen=True, eq=False)
class Embedding:
    """A GLE per unit mass, driven by unit white noise ξ:

        dV/dt = Ω V − G u + H w + D ξ
        du/dt = M u + E V                 memory.kernel = (M, E, G), so K(t) = G exp(M t) E
        dw/dt = N w + B ξ                 noise = (N, B, H) and white = D, so η = H w + D ξ

    η is the output of a filter, so its spectrum is positive whatever the matrices are.
    """

    memory: Memory
    noise: StateSpace
    white: Array
    mass: float = 1.0

    def __post_init__(self) -> None:
        for name, drift in (("memory kernel", self.memory.kernel), ("noise", self.noise)):
            if not decays(drift.drift):
                raise EmbeddingError(
                    f"the embedded {name} does not decay; sample for longer or raise max_lag"
                )

    @property
    def dimension(self) -> int:
        """The number of components of V."""
        return len(self.white)

    @property
    def instant_mobility(self) -> Array:
        """The weight of δ(t) in the velocity per unit impulse. With inertia there is none."""
        return np.zeros((self.dimension, self.dimension))

    def response(self, stiffness: Stiffness = 0.0) -> StateSpace:
        """Return χ(t). The states are V, u and, in a trap, x."""
        return self.memory.response(float(stiffness) / self.mass)

    def mobility(self, stiffness: Stiffness = 0.0) -> StateSpace:
        """Return V per unit impulse."""
        response = self.response(stiffness)
        return response._replace(outputs=response.outputs / self.mass)

    @_remembered
    def is_stable(self, stiffness: Stiffness = 0.0) -> bool:
        """Return whether the GLE has a stationary state in a harmonic trap of this stiffness."""
        return decays(self.response(stiffness).drift)

    def velocity(self, stiffness: Stiffness = 0.0) -> StateSpace:
        """Return the filter from ξ to the smooth part of V. Its states: `response`'s, then w."""
        (drift, kick, readout), noise = self.response(stiffness), self.noise
        below = np.zeros((len(noise.drift), len(drift)))
        return StateSpace(
            np.block([[drift, kick @ noise.outputs], [below, noise.drift]]),
            np.vstack([kick @ self.white, noise.inputs]),
            np.hstack([readout, self.instant_mobility @ noise.outputs]),
        )

    @_remembered
    def correlation(self, stiffness: Stiffness = 0.0) -> tuple[Array, StateSpace]:
        """Return D₀ and the smooth part of C(t) = 2 D₀ δ(t) + …."""
        direct = self.instant_mobility @ self.white
        return direct @ direct.T / 2, self.velocity(stiffness).correlation(direct)

    def as_model(self, dt: float) -> "LinearSDE":
        """Return the GLE as a model that can be simulated with this time step."""
        # Reading results should not wait for numba.
        from hpccg.models.linear import LinearSDE

        drift, noise, _ = self.velocity()
        return LinearSDE(drift, noise, list(range(self.dimension)), dt=dt, mass=self.mass)

    @property
    def matrices(self) -> tuple[Array, ...]:
        """The matrices, in the order of `STORED`."""
        return self.memory.frequency, *self.memory.kernel, *self.noise, self.white

    @classmethod
    def from_arrays(cls, arrays: Mapping[Any, Any], mass: float) -> "Embedding":
        """Read back `matrices` by name, also where GLEs of different sizes were padded with NaN."""
        if any(name not in arrays for name in STORED):
            raise EmbeddingError("the results hold no embedded GLE; see their diagnostics")
        padded = {name: np.asarray(arrays[name], dtype=float) for name in STORED}
        sizes = {
            **dict.fromkeys(("alpha", "beta"), len(padded["embedding_frequency"])),
            "memory": np.isfinite(padded["embedding_memory_output"][0]).sum(),
            "noise": np.isfinite(padded["embedding_noise_output"][0]).sum(),
            "channel": np.isfinite(padded["embedding_white"][0]).sum(),
        }
        values = [
            padded[name][tuple(slice(sizes[axis.removesuffix("2")]) for axis in dimensions)]
            for name, (dimensions, _) in STORED.items()
        ]
        if not all(np.isfinite(value).all() for value in values):
            raise EmbeddingError("the results hold no embedded GLE here; see their diagnostics")
        return cls(
            Memory(values[0], StateSpace(*values[1:4])), StateSpace(*values[4:7]), values[7], mass
        )


def close_loop(frequency: Array, kernel: StateSpace, trap: float) -> StateSpace:
    """Return χ for the force Ω V − ∫K V − trap·x. Leading axes of the kernel are kept."""
    dimension, order = len(frequency), kernel.drift.shape[-1]
    size = dimension + order + (dimension if trap else 0)
    velocity, hidden = slice(dimension), slice(dimension, dimension + order)
    drift = np.zeros(
        (*kernel.drift.shape[:-2], size, size), dtype=np.result_type(frequency, *kernel)
    )
    drift[..., velocity, velocity] = frequency
    drift[..., velocity, hidden] = -kernel.outputs
    drift[..., hidden, velocity] = kernel.inputs
    drift[..., hidden, hidden] = kernel.drift
    if trap:
        drift[..., velocity, -dimension:] = -trap * np.eye(dimension)
        drift[..., -dimension:, velocity] = np.eye(dimension)
    kick = np.broadcast_to(np.eye(size, dimension), (*drift.shape[:-1], dimension))
    return StateSpace(drift, kick, kick.swapaxes(-1, -2))
