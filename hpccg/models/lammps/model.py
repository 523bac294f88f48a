"""A LAMMPS script as a model, in which every atom of one group is a tracer."""

import json
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.models import gaussians
from hpccg.models.base import Model, State, Trajectory
from hpccg.models.forcing import FREE, Forcing
from hpccg.models.lammps import session, stepping
from hpccg.models.lammps.engine import Engine
from hpccg.models.lammps.facts import Facts
from hpccg.models.lammps.files import SCRIPT, digest, packed, unpacked

NAME = "lammps"

# Rough seconds for a step, for each atom in it, and for each pair in the neighbour list.
_STEP_SECONDS, _ATOM_SECONDS, _PAIR_SECONDS = 2e-6, 8e-8, 2e-8
# Resuming makes a new instance, reads the atoms and lists their neighbours.
_RESUME_SECONDS, _RESUME_STEPS = 5e-3, 8
# Steps between samples, with inertia and without. Molecular collisions last some 20 steps.
_STRIDES = 4, 10
# Trapped tracers hinder each other, so at most this share of interacting atoms is trapped.
_TRAPPED_SHARE = 1 / 16
# So few atoms are one body rather than a bath, and are meant to move as a whole.
_LARGEST_BODY = 32


class LammpsModel(Model):
    """The dynamics with which a script ends, once its own runs have equilibrated it.

    Each call of `advance` resumes LAMMPS from a restart file in the state, with fresh seeds. It
    thus follows from the state alone, and copies of a state share their noise.
    """

    #: The script and the files that it reads, packed. `with_files` makes a class that has them.
    source: ClassVar[str]
    has_hidden = False
    unnamed = ("input",)

    def __init__(
        self,
        input: str,
        group: str = "tracer",
        variables: Mapping[str, float | str] = {},
        isotropic: bool = False,
    ) -> None:
        self._parameters = {"input": input, "group": group, "variables": _checked(variables)}
        self._engine: Engine | None = None
        self._is_twin = self._was_heated = False
        self.facts, self._source = _inspected(self.source, json.dumps(self._parameters))
        facts = self.facts
        self.isotropic = Symmetry.of(isotropic, facts.dimension).is_isotropic
        self.version = f"lammps 1 {_digest(self.source, json.dumps(self._parameters))}"
        self.dt, self.mass, self.tracer_count = facts.dt, facts.mass, facts.tracers
        self.overdamped, self.kT = bool(facts.mobility), facts.kT or None
        self.stride, self.start_steps = _STRIDES[self.overdamped], facts.start_steps
        self.call_cost = _RESUME_SECONDS + _RESUME_STEPS * self.step_cost
        self.positional = facts.is_positional
        self.units, self.thermostat_share = facts.units, facts.thermostat_share
        self.imprinted = facts.has_white_noise and not (facts.forces_are_known or facts.is_stirred)

    @property
    def dimension(self) -> int:
        return self.facts.dimension

    @property
    def instant_mobility(self) -> Array:
        return self.facts.mobility * np.eye(self.dimension)

    @property
    def drives_itself(self) -> bool:
        return self.facts.noise_is_known

    @property
    def smooth(self) -> bool:
        return not (self.facts.has_white_noise or self.overdamped)

    @property
    def step_cost(self) -> float:
        each = _ATOM_SECONDS + _PAIR_SECONDS * self.facts.neighbours
        return float(f"{_STEP_SECONDS + each * self.facts.atoms:.1g}")

    def parameters(self) -> dict[str, Any]:
        return self._parameters | {"isotropic": self.isotropic}

    def check_forcing(self, forcing: Forcing) -> None:
        super().check_forcing(forcing)
        if forcing.function is not None:
            raise InputError("LAMMPS cannot call a force function; add the force to the script")

    @property
    def _open(self) -> Engine:
        self._engine = self._engine or Engine.take()
        return self._engine

    def __exit__(self, *error: object) -> None:
        if self._engine is not None:
            self._engine.release()
        self._engine = None

    def clock(self) -> float:
        return time.thread_time() + self._open.seconds

    def start(self, seed: np.random.SeedSequence) -> State:
        state: State = {"random": gaussians.generator(seed), "carried": np.zeros(self.dimension)}
        snapshot = self._open.call(session.start, self._source, self.facts, _seed(state))
        return state | {
            "restart": np.frombuffer(snapshot.restart, np.uint8),
            "commands": np.frombuffer(snapshot.commands, np.uint8),
            "tags": snapshot.tags,
            # R, and what the next run adds to V and to R.
            "tracers": np.zeros((3, self.tracer_count, self.dimension)),
        }

    def start_doubt(self) -> str:
        if not (self._was_heated and self.facts.is_isolated):
            return ""
        return (
            f"{self._source.title} ends without a thermostat, so a drive or a pull heats it "
            "without end; add one, such as fix nvt"
        )

    def kick(self, state: State, velocity: Array, position: Array) -> None:
        state["tracers"][1] += velocity
        state["tracers"][2] += position

    def twins(
        self, state: State, runs: int, lags: int, stride: int, kicks: Array, shifts: Array
    ) -> tuple[Array, Array | None]:
        self._is_twin = True
        try:
            return super().twins(state, runs, lags, stride, kicks, shifts)
        finally:
            self._is_twin = False

    def carried(self, state: State) -> Array | None:
        return state["carried"].copy() if self.facts.atoms > _LARGEST_BODY else None

    def advance(
        self,
        state: State,
        samples: int,
        stride: int,
        forcing: Forcing = FREE,
        drive: Array | None = None,
        hidden: bool = False,
    ) -> Trajectory:
        """Under a constant force half of the tracers go the other way, and are returned mirrored.

        In a trap only those that are trapped are returned.
        """
        self.check_forcing(forcing)
        count, shape = self.tracer_count, (samples, self.tracer_count, self.dimension)
        signs = opposed_signs(count)[:, None] if forcing.force else np.ones((count, 1))
        trapped = self._trapped() if forcing.trap else slice(None)
        stiffness = np.zeros(count)
        stiffness[trapped] = forcing.trap
        applied = None if drive is None else np.asarray(drive, dtype=float).reshape(shape)
        order = stepping.Order(
            _seed(state),
            samples,
            stride,
            place=state["tracers"][0],
            kick=state["tracers"][1],
            shift=state["tracers"][2],
            stiffness=stiffness,
            constant=signs * forcing.vector(self.dimension),
            drive=signs * applied if applied is not None and forcing.force else applied,
            keeps_order=self._is_twin,
        )
        snapshot = session.Snapshot(
            state["restart"].tobytes(), state["commands"].tobytes(), state["tags"]
        )
        files = snapshot.needed(self._source.files)
        outcome = self._open.call(stepping.advance, files, self.facts, snapshot, order)
        self._was_heated |= drive is not None or bool(forcing.force)
        state["restart"] = np.frombuffer(outcome.snapshot.restart, np.uint8)
        state["tracers"][0], state["tracers"][1:] = outcome.position[-1].T, 0
        state["carried"] += signs.mean() * outcome.carried

        def seen(rows: Array | None) -> Any:
            if rows is None:
                return None
            rows = rows.swapaxes(1, 2)
            chosen = (signs * rows if forcing.force else rows)[:samples, trapped]
            return chosen[:, 0] if count == 1 else chosen

        return Trajectory(
            velocity=seen(outcome.velocity),
            position=seen(outcome.position),
            force=seen(outcome.force),
            drive=drive if applied is None or count == 1 else applied[:, trapped],
            white=seen(outcome.white),
        )

    def _trapped(self) -> slice:
        most = max(1, int(_TRAPPED_SHARE * self.facts.atoms))
        return slice(None, None, -(-self.tracer_count // most) if self.facts.neighbours else 1)


def opposed_signs(count: int) -> Array:
    """Return ±1 for each tracer, as many of one as of the other.

    Half of them follow the Rudin–Shapiro sequence, which is uncorrelated at every distance, so
    what the tracers of a molecule do to each other cancels more surely than by chance.
    """
    index = np.arange((count + 1) // 2)
    half = 1.0 - 2 * (np.bitwise_count(index & (index >> 1)) % 2)
    return np.concatenate([half, -half])[:count]


def _seed(state: State) -> int:
    """Return a new seed from the state's generator."""
    return int.from_bytes(gaussians.normal(state["random"], 4).tobytes(), "little")


def _checked(variables: Any) -> dict[str, float | str]:
    if not isinstance(variables, Mapping):
        raise InputError("variables must be a section; write [model.variables] above its keys")
    for name in variables:
        if name == "seed":
            raise InputError("variables: hpccg sets ${seed}; put seed above the first section")
        if not re.fullmatch(r"\w+", name, re.ASCII):
            raise InputError(
                f'variables: "{name}" is no name for LAMMPS; use letters, digits and _'
            )
    return {
        name: value if isinstance(value, str) else validation.number(f"variables.{name}", value)
        for name, value in sorted(variables.items())
    }


def _as_source(files: Mapping[str, bytes], parameters: Mapping[str, Any]) -> session.Source:
    if not isinstance(group := parameters.get("group", "tracer"), str):
        raise InputError(f'group is {group!r}; give the name of a LAMMPS group, such as "all"')
    texts = {
        # LAMMPS refuses 100.0 where it needs a whole number.
        name: value if isinstance(value, str) else repr(value).removesuffix(".0")
        for name, value in _checked(parameters.get("variables", {})).items()
    }
    return session.Source(files, parameters["input"], group, texts)


def _inspect(source: session.Source, homes: Sequence[Path] = ()) -> tuple[Facts, dict[str, bytes]]:
    engine = Engine.take()
    try:
        return engine.call(session.inspect, source, homes)
    finally:
        engine.release()


@lru_cache(maxsize=1024)
def _inspected(source: str, parameters: str) -> tuple[Facts, session.Source]:
    """Return the facts at one point of a sweep, and the script with the files read there."""
    files, given = _files(source), json.loads(parameters)
    facts, read = _inspect(_as_source(files, given))
    return facts, _as_source({name: files[name] for name in read}, given)


@lru_cache(maxsize=1024)
def _digest(source: str, parameters: str) -> str:
    return digest(_inspected(source, parameters)[1].files)


_files = lru_cache(maxsize=4)(unpacked)


@lru_cache(maxsize=16)
def with_files(source: str) -> type[LammpsModel]:
    """Return the class of the model whose files were packed by `gather`."""
    return type(LammpsModel.__name__, (LammpsModel,), {"source": source})


def gather(script: str, homes: Sequence[Path], points: Iterable[Mapping[str, Any]]) -> str:
    """Return a script, packed with every file that it reads at any point of a sweep."""
    files = {SCRIPT: script.encode()}
    for parameters in points:
        files |= _inspect(_as_source(files, parameters), [home.absolute() for home in homes])[1]
    return packed(files)
