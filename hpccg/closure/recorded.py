"""From a user's recording to the lessons of a closure, if it can identify one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from hpccg.closure.examples import Lessons
from hpccg.closure.inputs import Rows, chart_of
from hpccg.closure.training import FEWEST_EXAMPLES
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.splines import periods
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import average
from hpccg.measure.exploration import step_multiple, through_spring
from hpccg.measure.measurements import Measurements
from hpccg.measure.recordings.preparation import segment_bounds

# The rows of one part, and the fewest in a segment that is of any use.
_PART, _SHORTEST = 1 << 18, 16
# The drive's timing is found from so many rows, with so many of the past and of the future.
_TIMING_ROWS, _PAST, _FUTURE = 1 << 19, 4, 2
# In standard errors: what the drive does at once must be known this well,
_IDENTIFIED = 10.0
# and what a later row of it seems to do counts from here on, if it is this share of that.
_SIGNIFICANT, _FAINT = 5.0, 0.05

_UNDRIVEN = (
    "--closure needs a recorded drive: free motion cannot tell the system's own force from its "
    "answer to ours; record a strong random force that varies in strength and in colour, and name "
    "it with --drive or --trap-position"
)


@dataclass(frozen=True)
class _Motion:
    """The columns of a recording, and how they become the rows of a closure."""

    velocity: Array | None
    position: Array | None
    drive: Array | None
    interval: float
    #: The rows in one step.
    multiple: int
    trap: float
    mass: float
    keeps_position: bool
    #: The share of a row's drive that acts before that row.
    lead: float = 0.0
    #: The steady force that a trap's unknown centre adds.
    offset: Array | float = 0.0

    def rows(self, segment: slice) -> Rows:
        """Return the steps of one segment."""
        every, step = self.multiple, self.multiple * self.interval
        count = (segment.stop - segment.start - 1) // every
        starts = slice(segment.start, segment.start + count * every, every)
        position = None if self.position is None else self.position[starts]
        if self.velocity is not None:
            velocity = self.velocity[starts]
        else:
            assert position is not None
            velocity = np.diff(position, axis=0, prepend=position[:1]) / step
        applied = np.zeros_like(velocity) + self.offset
        if self.drive is not None:
            drive = self.drive[starts.start : starts.stop + 1]
            between = (1 - self.lead) * drive[:-1] + self.lead * drive[1:]
            applied += between.reshape(count, every, -1).mean(axis=1)
        late = None
        if self.trap and position is not None:
            pull = -self.trap * position
            if self.velocity is not None:
                velocity, pull, late = through_spring(
                    position, velocity, self.trap, self.mass, step
                )
            applied += pull
        return Rows(velocity, applied, position if self.keeps_position else None, late)[1:]

    def part(self, segments: list[slice]) -> list[Rows]:
        """Return the steps of several segments."""
        return list(map(self.rows, segments))


def identifying(dataset: xr.Dataset | None, is_placed: bool) -> xr.Dataset:
    """Refuse, before any work, data that plainly cannot identify a closure.

    One that `is_placed` in a landscape may do without a drive, since it is asked for no more.
    """
    if dataset is None:
        raise InputError("--closure learns from trajectories; leave it out with --correlation")
    if "drive" not in dataset and not is_placed:
        raise InputError(_UNDRIVEN)
    return dataset


def lessons_of(dataset: xr.Dataset, measured: Measurements, notes: Notes) -> Lessons:
    """Return what a closure can learn from a recording, or refuse it.

    In a landscape the position is an input, and each row is a step, as in the tests of its GLE.
    """
    place = measured.landscape
    mass = 0.0 if measured.overdamped else measured.mass
    if place:
        mass = 0.0 if place.has_mass is False else place.mass or 1.0
    columns = {name: dataset[name].values for name in map(str, dataset.data_vars)}
    velocity = columns.get("velocity", columns.get("observable")) if mass else None
    position, drive = columns.get("position"), columns.get("drive")
    correlation = average(measured.correlation)["velocity_correlation"].values
    time, dimension = measured.correlation["time"].values, correlation.shape[1]
    interval, multiple = float(time[1]), 1 if place else _multiple(dataset, correlation)
    motion = _Motion(velocity, position, drive, interval, 1, measured.trap, mass, bool(place))
    parts = _parts(dataset, multiple)
    if drive is not None:
        is_differenced = velocity is None and mass > 0
        blind = replace(motion, trap=0.0).part(parts[0])
        motion = replace(motion, lead=_lead(blind, measured.symmetry, 1 + is_differenced))
    if measured.trap and position is not None:
        pushed = 0.0 if drive is None else drive.mean(axis=0)
        motion = replace(motion, offset=measured.trap * position.mean(axis=0) - pushed)
    chart = np.zeros((0, 3))
    if place and position is not None:
        energy = place.kT or mass * np.trace(correlation[0]) / dimension or 1.0
        pairs = zip(position.T, periods(place.layout.grid), strict=True)
        chart = np.array([chart_of(x, period, energy) for x, period in pairs])
    if drive is None:
        notes.say("with no drive the closure knows the unforced motion alone")
    return Lessons(
        parts=[partial(replace(motion, multiple=multiple).part, part) for part in parts],
        step=multiple * interval,
        dimension=dimension,
        symmetry=Symmetry.NONE if len(chart) else measured.symmetry,
        is_instant=velocity is not None,
        mass=mass,
        max_lag=float(time[-1]),
        trap=measured.trap,
        chart=chart,
    )


def _multiple(dataset: xr.Dataset, correlation: Array) -> int:
    """Return the rows in a step: as many as resolve the motion, and leave steps to learn from."""
    lengths = np.diff(segment_bounds(dataset)).ravel()
    most = min(lengths.sum() // FEWEST_EXAMPLES, lengths.max() // _SHORTEST) // 2
    return max(1, min(step_multiple(correlation), int(most)))


def _parts(dataset: xr.Dataset, multiple: int) -> list[list[slice]]:
    """Return the segments, cut or gathered into parts of bounded length."""
    parts: dict[int, list[slice]] = {}
    size, rows = _PART * multiple, 0
    for start, stop in segment_bounds(dataset).tolist():
        for first in range(start, stop - _SHORTEST * multiple, size):
            parts.setdefault(rows // size, []).append(slice(first, min(first + size, stop)))
            rows += min(size, stop - first)
    if not parts:
        raise InputError(
            f"--closure needs unbroken tracks of more than {_SHORTEST * multiple} rows; "
            "record longer ones, or leave it out"
        )
    return list(parts.values())


def _lead(stretches: list[Rows], symmetry: Symmetry, spread: int) -> float:
    """Return the share of a row's drive that acts before that row, from a linear regression.

    A velocity that is a difference of positions takes `spread` steps to show all of a push.
    """
    span, lines = _PAST + _FUTURE, []
    for rows in stretches:
        if (count := min(len(rows), _TIMING_ROWS) - span) > 0:
            # The latest drive comes first, and the velocity that is to be predicted last.
            pushes = [rows.applied[span - i : span - i + count] for i in range(span + 1)]
            past = [rows.velocity[i : i + count] for i in range(_PAST + 2)]
            lines.append(np.hstack([*pushes, np.ones((count, 1)), *past]))
    table, size = np.vstack(lines), stretches[0].velocity.shape[1]
    scale = np.sqrt(np.mean(table**2, axis=0)).clip(min=1e-300)
    inputs, targets = np.hsplit(table / scale, [-size])
    # What the data leave open gets a huge error, and not a pseudo-inverse's zero.
    inverse = np.linalg.inv(inputs.T @ inputs + 1e-12 * len(inputs) * np.eye(inputs.shape[1]))
    fitted = inverse @ (inputs.T @ targets)
    errors = np.sqrt(np.outer(np.diag(inverse), np.var(targets - inputs @ fitted, axis=0)))
    (later, soon, now), (later_error, soon_error, now_error) = (
        np.einsum("taa->ta", one[: (_FUTURE + 1) * size].reshape(-1, size, size))
        for one in (fitted, errors)
    )
    clarity = (soon + now) / np.hypot(soon_error, now_error)
    if not (clarity.max() if symmetry.is_isotropic else clarity.min()) > _IDENTIFIED:
        raise InputError(
            "the drive cannot identify a closure: it is too weak or too regular for its own effect "
            "to show in every component; use a stronger force that changes at random in each row"
        )
    least = _FAINT * (soon + now)
    if (np.abs(later) > np.maximum(_SIGNIFICANT * later_error, least)).any():
        raise InputError(
            "the drive cannot identify a closure: the motion answers it before it acts; record it "
            "on the row at which it acts, without feedback"
        )
    if (soon < np.maximum(_SIGNIFICANT * soon_error, least)).all():
        return 0.0
    return float(np.clip(spread * soon.sum() / (soon + now).sum(), 0, 1))
