"""The compiled function that LAMMPS calls in every step, which pushes and records the tracers.

It runs as `fix external`, once the forces are known and before the step's second half kick.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, from_dtype, njit, types
from numba.extending import intrinsic

from hpccg.models.compiling import cached_cfunc

# The addresses of LAMMPS's functions, of their arguments, and of its box.
_LIBRARY = "lammps extract_atom v f image low high xy xz yz"
# Those of arrays over the atoms' IDs, over the tracers, and over rows and tracers. 0 if absent.
_ARRAYS = (
    "slot share tag index stiffness constant kick place last_x last_image thermostat "
    "drive velocity position force mean_force"
)
_COUNTS = "first samples stride tracers dimension ids overdamped differenced stirred trapped lost"
_NUMBERS = "dt mass push gain friction"

#: What the hook is to do in one run.
JOB = np.dtype(
    [(name, np.int64) for name in f"{_LIBRARY} {_ARRAYS} {_COUNTS}".split()]
    + [(name, np.float64) for name in _NUMBERS.split()]
)

# The bits of each axis in an image flag.
_IMAGE_BITS = 10
# The job, the time step, the number of atoms, and their IDs, positions and external forces.
_CALLBACK = types.void(
    types.CPointer(from_dtype(JOB)), types.int64, types.int32, *[types.int64] * 3
)
# Only the callbacks are called from outside, and wrappers for the rest would double the wait.
_compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _at(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function whose arguments and result are pointers or integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * len(arguments))
        given = [builder.extract_value(values[1], n) for n in range(len(arguments))]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@_compiled
def _vectors(address: int, count: int) -> Any:
    """Return a `double **` of LAMMPS, whose rows follow each other."""
    return carray(_at(carray(_at(address), 1, np.int64)[0]), (count, 3), np.float64)


@_compiled
def _atoms(job: Any, name: int, count: int) -> Any:
    """Return a property of the atoms. LAMMPS moves its arrays whenever they have to grow."""
    return _vectors(_call(job.extract_atom, (job.lammps, name)), count)


@_compiled
def _each(job: Any, address: int) -> Any:
    return carray(_at(address), (job.tracers, job.dimension), np.float64)


@_compiled
def _row(job: Any, address: int, row: int) -> Any:
    """Return a row of the output. Its tracers lie side by side, which the estimators prefer."""
    start = address + 8 * row * job.tracers * job.dimension
    return carray(_at(start), (job.dimension, job.tracers), np.float64).T


@_compiled
def _drive(job: Any, row: int) -> Any:
    return _each(job, job.drive + 8 * row * job.tracers * job.dimension)


@_compiled
def _clear(vectors: Any) -> None:
    for j in range(len(vectors)):
        vectors[j, 0] = vectors[j, 1] = vectors[j, 2] = 0.0


@_compiled
def _locate(job: Any, tags: Any, index: Any) -> bool:
    """Find the tracers, which LAMMPS may have sorted anew. Tell whether all are there."""
    tag, stale = carray(_at(job.tag), job.tracers, np.int64), False
    for i in range(job.tracers):
        stale |= index[i] >= len(tags) or tags[index[i]] != tag[i]
    if not stale:
        return True
    slot, found = carray(_at(job.slot), job.ids, np.int64), 0
    for j in range(len(tags)):
        if tags[j] < job.ids and slot[tags[j]] >= 0:
            index[slot[tags[j]]] = j
            found += 1
    return found == job.tracers


@_compiled
def _follow(job: Any, x: Any, index: Any, is_first: bool) -> None:
    """Add the displacement since the last call to R, which thus bears a box that breathes."""
    image = carray(_at(_call(job.extract_atom, (job.lammps, job.image))), len(x), np.int32)
    place, last_x = _each(job, job.place), _each(job, job.last_x)
    last_image = carray(_at(job.last_image), job.tracers, np.int64)
    low, high = carray(_at(job.low), 3, np.float64), carray(_at(job.high), 3, np.float64)
    xy = carray(_at(job.xy), 1, np.float64)[0]
    xz, yz = carray(_at(job.xz), 1, np.float64)[0], carray(_at(job.yz), 1, np.float64)[0]
    half, mask = 1 << (_IMAGE_BITS - 1), (1 << _IMAGE_BITS) - 1
    for i in range(job.tracers):
        j = index[i]
        for a in range(job.dimension):
            place[i, a] += 0.0 if is_first else x[j, a] - last_x[i, a]
            last_x[i, a] = x[j, a]
        if image[j] != last_image[i] and not is_first:
            for a in range(job.dimension):
                # Flags wrap around after 512 boxes.
                change = (image[j] >> a * _IMAGE_BITS) - (last_image[i] >> a * _IMAGE_BITS)
                boxes = ((change + half) & mask) - half
                place[i, a] += boxes * (high[a] - low[a])
                place[i, 0] += boxes * (0.0, xy, xz)[a]
                place[i, 1] += boxes * (0.0, 0.0, yz)[a]
        last_image[i] = image[j]


@_compiled
def _push(job: Any, step: int, tags: Any, index: Any, external: Any) -> None:
    """Set the external forces. Where two rows of a drive meet, each has half of the step."""
    later = min(step // job.stride, job.samples - 1)
    earlier = later if job.overdamped else max(step - 1, 0) // job.stride
    stiffness = carray(_at(job.stiffness), job.tracers, np.float64)
    place, constant = _each(job, job.place), _each(job, job.constant)
    before, after = _drive(job, earlier), _drive(job, later)
    kick, share = _each(job, job.kick), carray(_at(job.share), job.ids, np.float64)
    weight = job.mass / (2 * job.gain)
    _clear(external)
    for a in range(job.dimension):
        total = 0.0
        for i in range(job.tracers):
            force = constant[i, a] - stiffness[i] * place[i, a]
            if job.drive:
                force += weight * (before[i, a] + after[i, a])
            if job.kick and not step:
                force += 2 * job.mass / job.dt * kick[i, a]
            external[index[i], a] = job.push * force
            total += job.push * force
        if job.share and total:
            for j in range(len(tags)):
                external[j, a] -= share[tags[j]] * total


@_compiled
def _late_part(job: Any, row: int, velocity: Any) -> None:
    """Take out what the velocity at the start of a row has of that row's drive already."""
    if job.drive and row:
        before, after, weight = _drive(job, row - 1), _drive(job, row), job.dt / (4 * job.gain)
        for i in range(job.tracers):
            for a in range(job.dimension):
                velocity[i, a] -= weight * (after[i, a] - before[i, a])


@_compiled
def _record_inertial(job: Any, step: int, index: Any, external: Any) -> None:
    """Record V and F at the start of a row.

    A Langevin thermostat's kick counts as coming wholly after that moment. Half of it in V would
    put white noise into lag 0 of the correlation. Runs then join without losing any noise, too.
    """
    row, count = step // job.stride, len(external)
    v, f = _atoms(job, job.v, count), _atoms(job, job.f, count)
    thermostat = _each(job, job.thermostat)
    velocity, force = _row(job, job.velocity, row), _row(job, job.force, row)
    half_kick = job.dt / (2 * job.mass) if step else 0.0
    gain, friction, is_last = job.gain, job.friction, row == job.samples
    for a in range(job.dimension):
        for i in range(job.tracers):
            j = index[i]
            force[i, a] = f[j, a] - thermostat[i, a]
            velocity[i, a] = v[j, a] + half_kick * (force[i, a] + external[j, a])
            if is_last or not step:
                external[j, a] += -thermostat[i, a] if step else thermostat[i, a]
    _late_part(job, 0 if is_last else row, velocity)
    for a in range(job.dimension if friction else 0):
        for i in range(job.tracers):
            force[i, a], thermostat[i, a] = gain * force[i, a] - friction * velocity[i, a], 0.0


@_compiled
def _record_differenced(job: Any, step: int, index: Any, count: int) -> None:
    """Record V as the mean of the half steps around it, which needs no forces."""
    v, row = _atoms(job, job.v, count), (step - 1) // job.stride
    if row > 0 and step - 1 == row * job.stride:
        velocity = _row(job, job.velocity, row)
        for i in range(job.tracers):
            for a in range(job.dimension):
                velocity[i, a] = (velocity[i, a] + v[index[i], a]) / 2
        _late_part(job, row, velocity)
    if step % job.stride == 0 and step < job.samples * job.stride:
        velocity, kick = _row(job, job.velocity, step // job.stride), _each(job, job.kick)
        for i in range(job.tracers):
            for a in range(job.dimension):
                velocity[i, a] = v[index[i], a] + (kick[i, a] if job.kick and not step else 0.0)


@_compiled
def _record_stirred(job: Any, step: int, index: Any, external: Any) -> None:
    """Record V as a thermostat between the steps left it: the next half step less its kick."""
    v, f = _atoms(job, job.v, len(external)), _atoms(job, job.f, len(external))
    row, half_kick = (step - 1) // job.stride, job.dt / (2 * job.mass)
    if row >= 0 and step - 1 == row * job.stride:
        velocity = _row(job, job.velocity, row)
        for i in range(job.tracers):
            for a in range(job.dimension):
                velocity[i, a] += v[index[i], a]
        _late_part(job, row, velocity)
    if step % job.stride == 0:
        velocity, kick = _row(job, job.velocity, step // job.stride), _each(job, job.kick)
        for i in range(job.tracers):
            for a in range(job.dimension):
                velocity[i, a] = -half_kick * (f[index[i], a] + external[index[i], a])
                velocity[i, a] += kick[i, a] if job.kick and not step else 0.0


@_compiled
def _record_overdamped(job: Any, step: int, index: Any, external: Any) -> None:
    """Record F at the start of a row, and the mean of all forces over the row."""
    row, f = step // job.stride, _atoms(job, job.f, len(external))
    force, mean = _row(job, job.force, row), _row(job, job.mean_force, row)
    share = 1 / job.stride
    for a in range(job.dimension):
        if step == row * job.stride:
            for i in range(job.tracers):
                force[i, a], mean[i, a] = f[index[i], a], 0.0
        for i in range(job.tracers):
            mean[i, a] += share * (f[index[i], a] + external[index[i], a])


@cached_cfunc(_CALLBACK, error_model="numpy")
def bracket(pointer: Any, timestep: int, count: int, ids: int, positions: int, forces: int) -> None:
    """Called before and after a thermostat, this leaves the force that it added."""
    job = carray(pointer, 1)[0]
    tags, index = carray(_at(ids), count, np.int32), carray(_at(job.index), job.tracers, np.int64)
    if timestep == job.first:
        _clear(_vectors(forces, len(tags)))
    if (timestep - job.first) % job.stride == 0 and _locate(job, tags, index):
        f, thermostat = _atoms(job, job.f, len(tags)), _each(job, job.thermostat)
        for i in range(job.tracers):
            for a in range(job.dimension):
                thermostat[i, a] = f[index[i], a] - thermostat[i, a]


@cached_cfunc(_CALLBACK, error_model="numpy")
def hook(pointer: Any, timestep: int, count: int, ids: int, positions: int, forces: int) -> None:
    """Do one step of a job. Between rows it has nothing to do, since LAMMPS keeps the forces."""
    job = carray(pointer, 1)[0]
    step = timestep - job.first
    row, phase = divmod(step, job.stride)
    if job.lost or (phase > 1 and not (job.trapped or job.overdamped)):
        return
    tags, index = carray(_at(ids), count, np.int32), carray(_at(job.index), job.tracers, np.int64)
    if not _locate(job, tags, index):
        job.lost = 1
        return
    external = _vectors(forces, len(tags))
    if job.trapped or not phase:
        _follow(job, _vectors(positions, len(tags)), index, step == 0)
    if not phase:
        place, position = _each(job, job.place), _row(job, job.position, row)
        for i in range(job.tracers):
            for a in range(job.dimension):
                position[i, a] = place[i, a]
    # What the first step adds, and the half of an earlier row's drive, last for one step only.
    if job.trapped or step < 2 or (job.drive and phase <= (not job.overdamped)):
        _push(job, step, tags, index, external)
    if job.overdamped:
        if row < job.samples:
            _record_overdamped(job, step, index, external)
    elif job.stirred:
        _record_stirred(job, step, index, external)
    elif job.differenced:
        _record_differenced(job, step, index, len(tags))
    elif not phase:
        _record_inertial(job, step, index, external)
