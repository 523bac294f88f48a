"""The one path from a recording to its block averages, whatever the kind of motion:

series → less the drive's effect → less artefacts → statistics
"""

from dataclasses import dataclass, replace

from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import Blocks
from hpccg.measure.measurements import Measurements, Overdamped
from hpccg.measure.recordings import checks, lags
from hpccg.measure.recordings.artefacts import ARTEFACTS
from hpccg.measure.recordings.drive.response import without_drive
from hpccg.measure.recordings.force import aligned, force_mismatch, has_white_noise
from hpccg.measure.recordings.recording import SHORTEST_BLOCK, Recording
from hpccg.measure.recordings.statistics import correlation_blocks

BLOCK_LAGS = 5  # the length of a block over max_lag, lest blocks share their noise
FEWEST_LAGS_RECORDED = 8  # the length of the recording over max_lag
ARROW_LAGS = 64  # the arrow of time is looked for at least this far
_EXCERPT_LAGS = 200


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What is known of the particle and its surroundings."""

    #: None for motion with inertia.
    overdamped: Overdamped | None = None
    mass: float = 1.0
    trap: float = 0.0
    symmetry: Symmetry = Symmetry.NONE
    max_lag: float | None = None
    #: A response comes from elsewhere.
    has_response: bool = False

    @property
    def inertia(self) -> float:
        """The mass in the equation of motion."""
        return 0.0 if self.overdamped else self.mass


def measure_recording(
    raw: Recording, given: Conditions, notes: Notes
) -> tuple[Measurements, Recording, list[Diagnostic]]:
    """Return the averages, the recording as they used it, and its own checks."""
    asked = None if given.max_lag is None else _asked_lags(raw, given.max_lag)
    recording, driven = _with_usable_force(raw, given, asked, notes)
    count = asked or lags.default_lags(recording, bool(given.inertia))
    recording = replace(recording, shortest_block=max(SHORTEST_BLOCK, BLOCK_LAGS * count))
    reach = 0 if asked else lags.reach(recording)
    correlation = correlation_blocks(recording, count, reach)
    if recording.force is not None and has_white_noise(correlation):
        notes.say("the force holds white noise, so the velocities alone are used")
        recording = replace(recording, force=None)
        correlation = correlation.drop_vars([name for name in correlation if "force" in str(name)])
    if driven is not None and recording.force is None:
        driven = driven.drop_vars("response_slope", errors="ignore")

    longest = float(correlation["time"][-1])
    if not asked:
        is_most = not given.inertia or count == lags.longest_lags(recording)
        reason = "what the recording allows" if is_most else "twice the time in which C decays"
        notes.say(f"max_lag is {longest:g}, {reason}")
    elif correlation.sizes["time"] < asked:
        raise InputError(
            f"--max-lag is {given.max_lag:g}, but the tracks reach {longest:g}; lower it"
        )

    diagnostics = [checks.stationarity(recording)]
    if len(recording.bounds) > 1:
        diagnostics.append(checks.one_population(recording))
    if driven is None and recording.hidden is None and not given.has_response:
        is_observable = recording.instrument.is_camera and not recording.differenced
        span = count if given.inertia else min(count, ARROW_LAGS)
        diagnostics.append(checks.reversibility(recording, span, is_even=is_observable))
    measured = Measurements(
        correlation=correlation,
        driven=driven,
        mass=given.mass,
        trap=given.trap,
        symmetry=given.symmetry,
        smooth=False if given.overdamped else None if recording.force is None else True,
        overdamped=given.overdamped,
        instrument=recording.instrument,
        longest_lag=max(longest, (lags.longest_lags(recording) - 1) * recording.interval),
    )
    if given.inertia:
        start, stop = max(recording.without_missed().tolist(), key=lambda ends: ends[1] - ends[0])
        rows = slice(start, min(stop, start + _EXCERPT_LAGS * count))
        measured = replace(measured, excerpt=recording.excerpt(rows))
    return measured, recording, diagnostics


def _asked_lags(recording: Recording, max_lag: float) -> int:
    count = lags.lags_within(max_lag, recording.interval)
    if recording.samples < FEWEST_LAGS_RECORDED * count:
        raise InputError(
            f"{recording.samples:,} samples are too few for errors at {count - 1:,} lags; record "
            f"at least {FEWEST_LAGS_RECORDED * count:,}, or lower --max-lag"
        )
    return count


def _cleaned(
    recording: Recording, given: Conditions, asked: int | None, notes: Notes
) -> tuple[Recording, Blocks | None]:
    """Return the particle's own, undriven motion, and its response to the drive."""
    driven = None
    if recording.drive is not None:
        recording, driven = without_drive(recording, given.inertia, given.symmetry, asked, notes)
    for without_artefact in ARTEFACTS:
        recording = without_artefact(recording, notes)
    further = {"force": recording.force, "hidden": recording.hidden}
    centred = {name: recording.centred(one) for name, one in further.items() if one is not None}
    return replace(recording, force=centred.get("force"), hidden=centred.get("hidden")), driven


def _with_usable_force(
    raw: Recording, given: Conditions, asked: int | None, notes: Notes
) -> tuple[Recording, Blocks | None]:
    """Return `_cleaned`, with the force if that is m dV/dt or can be made so, and else without."""
    recording, driven = _cleaned(raw, given, asked, notes)
    if raw.force is None:
        return recording, driven
    if usable := _in_step(recording, given.mass, notes):
        return usable, driven
    if given.trap and raw.position is not None:
        whole = raw.masked(raw.force - given.trap * raw.position)
        trapped, own = _cleaned(replace(raw, force=whole), given, asked, notes)
        if usable := _in_step(trapped, given.mass, notes):
            notes.say("the force leaves out the trap's, which is added")
            return usable, own
    notes.warn(f"the force {force_mismatch(recording, given.mass)}; the velocities alone are used")
    return replace(recording, force=None), driven


def _in_step(recording: Recording, mass: float, notes: Notes) -> Recording | None:
    """Return the recording with V at the time of the force, or None if that is not m dV/dt."""
    moved, delay = aligned(recording, mass)
    if delay and force_mismatch(moved, mass) is None:
        notes.say(
            f"the velocities are taken {abs(delay):.2g} {'before' if delay > 0 else 'after'} the "
            "forces, as under leapfrog, and are moved to their time"
        )
        return moved
    return None if force_mismatch(recording, mass) else recording
