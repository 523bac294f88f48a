"""One point of a sweep, in a form that can be sent to a worker and hashed."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hpccg.core.errors import RunError
from hpccg.models.base import Model
from hpccg.models.catalog import make_model
from hpccg.models.outline import Outline
from hpccg.models.user.model import UserModel

#: Enters every task's name. Raise it whenever the same seed and model give other block averages.
SAMPLING_VERSION = 1

# The parameters that format 1 hashes even at their defaults. Never add to these.
_RELEASED = {
    "chiral-bath": "omega particles box propulsion friction translational_diffusion "
    "rotational_diffusion interaction_stiffness interaction_range mass dt scheme",
    "linear": "drift noise coarse dt mass isotropic",
}


def digest(*facts: Any) -> str:
    """Return 96 bits that stand for some plain values, the same on every machine."""
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:24]


def identity(name: str, model: Model, defaults: Mapping[str, Any]) -> str:
    """Return the parameters that name a model's samples: a later one only away from its default.

    A new parameter thus renames nothing, and its default must give the samples of before.
    """
    released = _RELEASED.get(name, "").split()
    if isinstance(model, UserModel):
        own = {
            key for kind in type(model).mro() if kind not in UserModel.mro() for key in vars(kind)
        }
        released = [key for key in {"dt", "mass", *own} if type(defaults.get(key)) in (int, float)]
    named = {k: v for k, v in model.parameters().items() if k in released or v != defaults.get(k)}
    return json.dumps({k: v for k, v in named.items() if k not in model.unnamed}, sort_keys=True)


@lru_cache(maxsize=64)
def _build(name: str, parameters: str, source: str | None) -> Model:
    with make_model(name, json.loads(parameters), source) as model:
        return model


@dataclass(frozen=True)
class System:
    """A model with all of its parameters, and the study's seed.

    Its place in the sweep orders and labels the work, and enters neither names nor streams.
    """

    name: str
    parameters: str
    #: Those of the parameters that enter names and streams.
    identity: str
    source: str | None
    version: str
    seed: int
    index: int = 0
    coordinates: dict[str, float] = field(default_factory=dict)
    #: What a plan reads of the model, if the model is a user's program.
    outline: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        """The model, to read its properties. It is closed, and `opened` gives one to run."""
        return self._checked(_build(self.name, self.parameters, self.source))

    def _checked(self, model: Model) -> Model:
        if model.version != self.version:
            raise RunError(
                f'a worker has the model "{model.version}" and the driver "{self.version}"; '
                "install the same hpccg on both"
            )
        return model

    def opened(self) -> Model:
        """Return a model of its own for one piece of work, which closes it by `with`."""
        return self._checked(make_model(self.name, json.loads(self.parameters), self.source))

    @property
    def label(self) -> str:
        """The swept parameters, such as ``omega=5``."""
        return " ".join(f"{name}={value:.12g}" for name, value in self.coordinates.items())

    def stream(self, *purpose: Any) -> np.random.SeedSequence:
        """Return the random stream of one purpose, independent of every other."""
        key = digest(self.name.rpartition(":")[2], self.identity, *purpose)
        return np.random.SeedSequence(self.seed, spawn_key=(int(key, 16),))

    def fingerprint(self, *purpose: Any) -> str:
        """Return a hash of everything that the samples for one purpose depend on."""
        return digest(SAMPLING_VERSION, self.version, self.identity, self.seed, *purpose)


class OutlinedSystem(System):
    """A point that names the same tasks as its original, and has none of its code."""

    @cached_property
    def model(self) -> Model:
        return Outline(self.outline)
