"""When a recorded drive acts, relative to its row, told from the response around lag 0.

χ jumps from 0 to I when the drive acts. So the lags up to 0 hold the share of the jump that lies
before the row, and the lags after it, continued back to the jump, must give 1.
Overdamped tracks may have any delay, which `impulse` measures.
"""

from collections.abc import Callable

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.statistics import mean_and_error

#: Lags before the drive's row that are looked at.
EARLY = 6
FEEDBACK = (
    "the motion is correlated with the drive that follows it, so the response is biased; use a "
    "drive without feedback, and record it on the row at which it acts"
)

# Shares of the jump of χ: below the first, nothing has happened; an integrator may miss the second.
_NOTHING, _JUMP_TOLERANCE = 0.05, 0.03
# In intervals: the usual timings are 1/2 apart, so a larger error than the first cannot tell them
# apart; and a phase within the second of a usual timing is that timing.
_PHASE_ERROR, _PHASE_TOLERANCE = 0.1, 0.01
# In standard errors. A warning or a refusal needs more than does keeping the measured phase.
_FEEDBACK_ERRORS, _JUMP_ERRORS, _PHASE_ERRORS = 5, 4, 2.5
# The share of a drive's effect on the steps that may come two rows early, and the standard errors
# from which its effect on the step before its row is seen.
_EARLY_SHARE, _SEEN_ERRORS = 0.1, 3
_TIMED_ROWS = 1 << 20

_TIMINGS = {0.0: "after its row", 0.5: "centred on its row", 1.0: "before its row"}


def drive_phase(
    response: Array, weight: Array, differenced: bool, shutter: float, mass: float, notes: Notes
) -> float:
    """Return by how many intervals the drive starts before V is taken: 0, 1/2, 1 or in between.

    It is negative if the drive is written down early. `response` has the shape
    (block, lag, alpha, beta), from lag −`EARLY` on. The `shutter` is in intervals.
    """
    trace = np.einsum("ktaa->kt", response) / response.shape[2]
    # An open shutter spreads the jump over one more lag on each side.
    quiet = EARLY - 2 - bool(shutter)
    before, before_error = mean_and_error(trace[:, quiet], weight)
    if abs(before) > _NOTHING + _FEEDBACK_ERRORS * before_error:
        notes.warn(FEEDBACK)
    rise = trace - trace[:, quiet, None]  # Neighbouring lags share most of their noise.
    # If nothing has happened by lag 0, the drive may start as late as within lag 1.
    is_late = np.average(rise[:, quiet : EARLY + 1].sum(axis=1), weights=weight) < _NOTHING
    quiet, delay = quiet + int(is_late), int(is_late) + bool(shutter)
    rise = trace - trace[:, quiet, None]
    heads, whole = rise[:, quiet : EARLY + 1 + delay].sum(axis=1), rise[:, EARLY + 1 + delay :]
    head, slopes = np.average(heads, weights=weight), whole[:, 1] - whole[:, 0]
    first, second, third = np.average(whole[:, :3], axis=0, weights=weight)
    bend = abs(first - 2 * second + third)
    _check_jump(whole, weight, float(np.clip(head / (first or 1), 0, 1.5 + delay)), bend, mass)
    # A difference of positions lies half a row later, and is spread over its interval.
    shift, spread = 0.5 * differenced, (differenced + shutter**2) / 12
    share, error = mean_and_error(heads - slopes * (head**2 + spread) / 2, weight)
    phase = float(share) - delay - shift
    nearest = min(_TIMINGS, key=lambda timing: abs(phase - timing))
    if error > _PHASE_ERROR:
        notes.warn(
            f"the drive is too weak to show when it acts; it is taken to act {_TIMINGS[nearest]}; "
            "drive harder or record for longer"
        )
    elif abs(phase - nearest) > _PHASE_TOLERANCE + _PHASE_ERRORS * error:
        side = "before" if phase > 0 else "after"
        notes.say(f"the drive starts {abs(phase):.2f} of an interval {side} its row")
        return phase + shift
    notes.say(f"the drive acts {_TIMINGS[nearest]}")
    return nearest + shift


def _check_jump(whole: Array, weight: Array, share: float, bend: float, mass: float) -> None:
    back = 0.5 + share
    jump, error = mean_and_error((1 + back) * whole[:, 0] - back * whole[:, 1], weight)
    if abs(jump - 1) > _JUMP_TOLERANCE + _JUMP_ERRORS * error + back * (back + 1) * bend:
        raise InputError(
            f"the drive changes V by {jump:.3g} ± {error:.1g} times force × time / mass, not by 1; "
            f"correct --mass (now {mass:g}) or the drive's units, and use a random drive that is "
            "constant between rows"
        )


def phase_of_steps(
    position: Array, segments: list[slice], pushes: Callable[[slice], Array], notes: Notes
) -> float:
    """Return the share of a drive that has acted by its row, from the steps around that row.

    This is for a landscape, where neither the mass nor a single χ is known.
    """
    sums, count = np.zeros((2, 3)), 0
    for rows in segments:
        steps, push = np.diff(position[rows], axis=0), pushes(rows)[3:-1]
        steps = steps / steps.std(axis=0)
        # Less the step before them, they have far less noise under inertia.
        kept = np.sum(steps[1:] * steps[:-1]) / np.sum(steps**2)
        news = steps[1:] - kept * steps[:-1]
        each = np.array([np.sum(news[k : k + len(push)] * push, axis=1) for k in range(3)])
        sums += each.sum(axis=1), np.sum(each**2, axis=1)
        if (count := count + len(push)) > _TIMED_ROWS:
            break
    (early, before, after), noise = sums[0], np.sqrt(sums[1].max())
    if abs(early) > _EARLY_SHARE * (abs(before) + abs(after)) + _FEEDBACK_ERRORS * noise:
        notes.warn(FEEDBACK)
    # With inertia, a centred drive gives the first step 1/8 and the next 6/8; without, 1/2 each.
    ratio = before / max(abs(after), 1e-300)
    centred, whole = (1 / 6, 1.0) if kept > 0.5 else (1.0, 5.0)
    if ratio < centred / 2 or before < _SEEN_ERRORS * noise:
        phase = 0.0
    else:
        phase = 0.5 if ratio < (centred + whole) / 2 else 1.0
    notes.say(f"the drive acts {_TIMINGS[phase]}")
    return phase
