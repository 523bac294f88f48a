"""The displacement after an impulse, timed by where its instantaneous step falls among the frames.

A drive that is held for a frame spreads that step over a box. However the shutter blurs it further,
the displacements at all frames up to some time then add up to the integral of the sharp one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import Blocks, stack
from hpccg.measure.recordings.drive.mobility import REVERSED, described
from hpccg.measure.recordings.drive.timing import EARLY, FEEDBACK

# The step is looked for within so many lags of the row, and continued back from so many after it.
_NEAR, _CONTINUED = 2, 6
# Shares of the largest lag: a neighbour above the first shares the step evenly, and what lies
# below the second is nothing.
_EVEN, _NOTHING = 0.6, 0.05
# In frames: a larger error than the first cannot tell the usual timings apart, and a delay within
# the second of one is that timing.
_DELAY_ERROR, _DELAY_TOLERANCE = 0.15, 0.03
_SEEN_ERRORS, _DELAY_ERRORS = 5, 3.5


@dataclass(frozen=True)
class Onset:
    """When the step falls."""

    #: From the middle of a row's exposure to the middle of its impulse, in frames.
    delay: float = 0.5
    error: float = np.inf
    #: The whole step lies between two frames, so the drive is held and nothing is blurred.
    is_sharp: bool = False
    #: The bead moves before the drive does.
    is_early: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether the step can be timed."""
        return self.error < _DELAY_ERROR and not self.is_early


def find_onset(responses: Array, weight: Array) -> Onset:
    """Time the step in h, which has the shape (block, lag, alpha, beta) from lag −`EARLY` on."""
    trace = np.einsum("ktaa->kt", responses)
    mean, error = mean_and_error(trace, weight)
    peak = EARLY - _NEAR + int(np.argmax(np.abs(mean[EARLY - _NEAR : EARLY + _NEAR + 1])))
    is_early = bool(
        np.any(np.abs(mean[:2]) > _NOTHING * abs(mean[peak]) + _SEEN_ERRORS * error[:2])
    )
    if abs(mean[peak]) < _SEEN_ERRORS * error[peak] or is_early:
        return Onset(is_early=is_early)
    if mean[peak] < 0:
        raise InputError(REVERSED)
    before, after = mean[[peak - 1, peak + 1]] / mean[peak]
    first, last = peak - 1 - (before > _EVEN), peak + 1 + (after > _EVEN)
    moved = np.cumsum(trace[:, first : last + _CONTINUED], axis=1)
    whole, shares = np.average(moved, 0, weight), weight / weight.sum()
    # Each block moves the mean as far as it does the estimate, so that the delay stays linear.
    nudged = whole + shares[:, None] * (moved - whole)
    since = None
    for degree in 1, 2, 3:
        centre = _since(whole, last - first, degree)
        each = (
            centre + (np.array([_since(m, last - first, degree) for m in nudged]) - centre) / shares
        )
        if since is not None:
            change, noise = mean_and_error(each - since, weight)
            if abs(change) < 2 * noise:
                break
        since = each
    assert since is not None
    time, time_error = mean_and_error(since, weight)
    delay = last - EARLY + 1 - float(time)
    return Onset(delay, float(time_error), abs(before) < _NOTHING and after < _NOTHING)


def _since(moved: Array, partial: int, degree: int) -> float:
    """Return the time from the impulse to the first frame that lies wholly after it."""
    later = moved[partial:]
    curve = Polynomial.fit(np.arange(len(later)), later, degree).convert()
    area, time = curve.integ(), partial / 2 + 0.5
    for _ in range(6):
        missing = moved[:partial].sum() - area(-0.5) + area(-time)
        time += float(np.clip(missing / curve(-time), -0.5, 0.5))
    return time


def impulse_blocks(
    responses: Array,
    weight: Array,
    onset: Onset,
    is_white: bool,
    interval: float,
    exposure: float | None,
    notes: Notes,
) -> Blocks:
    """Return the displacement per unit impulse. The `exposure` is in frames."""
    delay = _usual(onset, exposure or 0.0)
    # A coloured drive may move between rows, and the rows then stand for it as triangles.
    is_held = is_white or onset.is_sharp
    if onset.is_early:
        notes.warn(FEEDBACK)
    elif not onset.is_clear:
        notes.warn("the drive is too weak to show when it acts; drive harder or record for longer")
    notes.say(described(delay, is_held))
    reach = ((1 if is_held else 2) + (1.0 if exposure is None else exposure)) / 2
    time = np.arange(responses.shape[1]) - EARLY + 1 - delay
    slack = _DELAY_TOLERANCE if onset.is_clear else -0.5
    moved = np.cumsum(responses * (time > slack - reach)[:, None, None], axis=1)
    is_whole = time > reach - slack
    # A box √2 as wide has the second moment of a triangle.
    attrs = {"window": interval * (1 if is_held else np.sqrt(2))}
    blocks = [{"displacement_response": (CURVE, curve[is_whole])} for curve in moved]
    return stack(blocks, list(weight), interval * time[is_whole], attrs)  # type: ignore[arg-type]


def _usual(onset: Onset, exposure: float) -> float:
    """Return the usual timing that the measured one cannot be told from, or else the measured."""
    if not np.isfinite(onset.error):
        return onset.delay
    usual = (np.arange(-4, 5)[:, None] + np.array([0, -exposure, exposure])).ravel() / 2
    nearest = float(usual[np.argmin(np.abs(usual - onset.delay))])
    is_near = abs(nearest - onset.delay) < _DELAY_TOLERANCE + _DELAY_ERRORS * onset.error
    return nearest if is_near else onset.delay
