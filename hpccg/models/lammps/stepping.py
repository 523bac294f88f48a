"""One run of LAMMPS from a snapshot, under outside forces, with the tracers recorded."""

import ctypes
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.models.lammps.facts import Facts
from hpccg.models.lammps.files import Files
from hpccg.models.lammps.instance import Instance, LammpsError
from hpccg.models.lammps.session import BRACKETS, Snapshot, resumed, supply


@dataclass(frozen=True)
class Order:
    """What to run. Arrays are over the tracers, and `drive` over the rows before that."""

    seed: int
    samples: int
    stride: int
    #: R, and what is added to V and R before the first step.
    place: Array
    kick: Array
    shift: Array
    stiffness: Array
    constant: Array
    drive: Array | None
    #: LAMMPS hands out noise in the order of the atoms, so twins must not be sorted.
    keeps_order: bool


@dataclass(frozen=True)
class Outcome:
    """What came of it, over (time, alpha, tracer). `position` has a last row for the end."""

    snapshot: Snapshot
    position: Array
    velocity: Array
    force: Array | None
    white: Array | None
    #: How far the centre of mass of all atoms has moved.
    carried: Array


# Kept from run to run, since the system takes as long to hand out memory as we take to fill it.
_memory = np.empty(0)


def advance(files: Files, facts: Facts, snapshot: Snapshot, order: Order) -> Outcome:
    """Run an order. The outcome's arrays last until the next call."""
    global _memory
    shape = 4, order.samples + 1, facts.dimension, facts.tracers
    if _memory.size < math.prod(shape):
        _memory = np.empty(math.prod(shape))
    position, velocity, force, mean_force = rows = _memory[: math.prod(shape)].reshape(shape)
    own = ["fix hpccg all external pf/callback 1 1", *["atom_modify sort 0 0"] * order.keeps_order]
    supply(files)
    with resumed(snapshot, order.seed, own, facts.langevin[0] if facts.langevin else "") as lammps:
        job, _alive = _job(lammps, facts, snapshot.tags, order, rows)
        before = _centre(lammps)
        try:
            lammps.send(f"run {order.samples * order.stride} post no", "while sampling")
        except LammpsError as error:
            cause = str(error).rpartition(";")[0]
            raise RunError(
                f"{cause}; lower the timestep from {facts.dt:g}, or the forces"
            ) from None
        if job["lost"]:
            raise RunError(
                "a tracer has left the box or was deleted; confine it, or lower timestep"
            )
        carried = (_centre(lammps) - before)[: facts.dimension]
        snapshot = replace(snapshot, restart=lammps.saved())
    white = None
    if facts.mobility:
        np.subtract(position[1:], position[:-1], out=velocity[:-1])
        velocity[:-1] /= order.stride * facts.dt
        if facts.noise_is_known:
            white = mean_force[:-1]
            white *= -facts.mobility
            white += velocity[:-1]
    known = force[:-1] if facts.forces_are_known else None
    return Outcome(snapshot, position, velocity[:-1], known, white, carried)


def _centre(lammps: Instance) -> Array:
    return np.array([lammps.number(f"xcm(all,{axis})") for axis in "xyz"])


def _job(
    lammps: Instance, facts: Facts, tags: np.ndarray, order: Order, rows: Array
) -> tuple[np.ndarray, object]:
    """Hand the hook to LAMMPS. Return its job, and all that the job points to."""
    # Only a process that samples waits for numba.
    from hpccg.models.lammps.hook import JOB, bracket, hook

    ids = lammps.array("id")
    slot, share = np.full(max(ids.max(), tags.max()) + 1, -1), None
    slot[tags] = np.arange(len(tags))
    push = 1.0
    if facts.is_floating:
        # All atoms share the opposite of the net force, which keeps the centre of mass at rest.
        # A tracer's own share is added back, so that it gets the push that was asked for.
        masses, share = lammps.per_atom("mass"), np.zeros(len(slot))
        share[ids] = masses / masses.sum()
        push = 1 / (1 - share[tags[0]] * _drag(lammps, facts, masses[slot[ids] >= 0][0]))
    is_differenced = not facts.forces_are_known
    for name, change in ("x", order.shift), ("v", order.kick * (not is_differenced)):
        if change.any():
            values, chosen = lammps.array(name)[:, : facts.dimension], slot[ids] >= 0
            values[chosen] += push * change[slot[ids[chosen]]]
            values -= 0 if share is None else push * share[tags] @ change

    # In one step the thermostat takes the share `loss` of V. The continuous motion that passes
    # through the same samples has this friction, and forces that are larger by `gain`.
    loss = facts.langevin[1] * facts.dt if facts.langevin else 0.0
    arrays = {
        **{name: np.frombuffer(f"{name}\0".encode(), np.uint8) for name in ("v", "f", "image")},
        **dict(zip(("position", "velocity", "force", "mean_force"), rows, strict=True)),
        "slot": slot,
        "share": share,
        "tag": tags,
        "index": np.zeros_like(tags),
        "last_image": np.zeros_like(tags),
        "last_x": np.zeros_like(order.place),
        "thermostat": np.zeros_like(order.place),
        "place": order.place + order.shift,
        "stiffness": order.stiffness,
        "constant": order.constant,
        "kick": order.kick if is_differenced else None,
        "drive": order.drive,
    }
    library, job = lammps.library, np.zeros((), JOB)
    arrays = {
        key: np.ascontiguousarray(array) for key, array in arrays.items() if array is not None
    }
    numbers: dict[str, Any] = {
        **{key: array.ctypes.data for key, array in arrays.items() if array is not None},
        **_addresses(library),
        "first": library.extract_global("ntimestep"),
        "samples": order.samples,
        "stride": order.stride,
        "tracers": facts.tracers,
        "dimension": facts.dimension,
        "ids": len(slot),
        "overdamped": bool(facts.mobility),
        "differenced": is_differenced,
        "stirred": facts.is_stirred,
        "trapped": order.stiffness.any(),
        "dt": facts.dt,
        "mass": facts.mass,
        "push": push,
        "gain": 1 + loss,
        "friction": -facts.mass * math.log1p(-loss) / facts.dt,
    }
    for key, value in numbers.items():
        job[key] = value
    register = _function(library, "set_fix_external_callback", None, 4)
    for fix, callback in {"hpccg": hook, **dict.fromkeys(BRACKETS * bool(loss), bracket)}.items():
        register(library.lmp, fix.encode(), callback.address, job.ctypes.data)
    return job, arrays


def _drag(lammps: Instance, facts: Facts, own_mass: float) -> float:
    """Return the mass that a tracer drags along over its own, which is 1 without constraints."""
    return float(facts.mass * lammps.library.extract_global("ftm2v") / own_mass)


def _function(library: Any, name: str, result: Any, arguments: int) -> Any:
    """Return a function of the C library that takes addresses. The module's own wrap them."""
    address = ctypes.cast(getattr(library.lib, f"lammps_{name}"), ctypes.c_void_p).value
    return ctypes.CFUNCTYPE(result, *[ctypes.c_void_p] * arguments)(address or 0)


def _addresses(library: Any) -> dict[str, int | None]:
    box = {"low": b"boxlo", "high": b"boxhi", "xy": b"xy", "xz": b"xz", "yz": b"yz"}
    extract = _function(library, "extract_global", ctypes.c_void_p, 2)
    return {
        "lammps": library.lmp.value,
        **{key: extract(library.lmp, name) for key, name in box.items()},
        "extract_atom": ctypes.cast(library.lib.lammps_extract_atom, ctypes.c_void_p).value,
    }
