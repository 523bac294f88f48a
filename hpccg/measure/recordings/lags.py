"""How far the statistics of a recording reach."""

from dataclasses import replace

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statistics import significant
from hpccg.measure.recordings.recording import MIN_LAGS, Recording
from hpccg.measure.recordings.statistics import summed
from hpccg.readers.limits import MAX_LAGS

FEWEST_NATURAL = 16
MANY_TRACKS = 200  # they make up for the few pairs at the last lags of each
DECAYED = 0.01  # C(t)/C(0)
TAIL_ERRORS = 2.0  # a faint tail is followed while its integral has so many standard errors,
TAIL_SHARE = 0.02  # and this share of ∫C
SAMPLES_PER_LAG = 40  # at max_lag
SAMPLES_PER_REACH = 20  # at the end of the thinning grid, where the error of the MSD is 25%
# The steps of overdamped motion are white, and show no decay. Their lags follow the record.
STEPS_PER_LAG = 200
MOST_STEP_LAGS = 2001
_PILOT_SAMPLES = 1 << 21


def lags_within(max_lag: float, interval: float) -> int:
    """Return the number of lags from 0 to `max_lag`."""
    if max_lag / interval > MAX_LAGS + 0.5:
        raise InputError(
            f"--max-lag {max_lag:g} is {max_lag / interval:.3g} intervals of {interval:g}, above "
            f"the limit of {MAX_LAGS:,}; lower it, or keep fewer rows"
        )
    if (lags := round(max_lag / interval) + 1) < MIN_LAGS:
        raise InputError(
            f"--max-lag {max_lag:g} spans fewer than {MIN_LAGS - 1} intervals of {interval:g}; "
            f"give at least {(MIN_LAGS - 1) * interval:g}"
        )
    return lags


def default_lags(recording: Recording, has_inertia: bool) -> int:
    """Return the number of lags at which the results are given, unless the user says otherwise."""
    if has_inertia:
        return natural_lags(recording)
    allowed = max(FEWEST_NATURAL, recording.samples // STEPS_PER_LAG)
    return max(MIN_LAGS, min(MOST_STEP_LAGS, allowed, _lags_with_pairs(recording, 0.25)))


def longest_lags(recording: Recording) -> int:
    """Return the most lags that leave enough pairs, and enough blocks."""
    share = 0.0 if len(recording.bounds) >= MANY_TRACKS else 0.5
    typical = min(
        recording.typical_length - recording.differenced, _lags_with_pairs(recording, share)
    )
    return max(MIN_LAGS, min(MAX_LAGS + 1, typical, recording.samples // SAMPLES_PER_LAG))


def reach(recording: Recording) -> int:
    """Return the last lag of the thinning grid."""
    return min(recording.samples // SAMPLES_PER_REACH, _lags_with_pairs(recording, 0.5))


def _lags_with_pairs(recording: Recording, share: float) -> int:
    """Return the number of lags that have more than this share of the pairs of lag 0."""
    lengths, counts = np.unique(recording.lengths - recording.differenced, return_counts=True)
    lengths, counts = np.append(0, lengths), np.append(0, counts)
    # The pairs fall linearly from one length of track to the next.
    pairs = (lengths * counts)[::-1].cumsum()[::-1] - lengths * counts[::-1].cumsum()[::-1]
    return int(np.interp(-share * pairs[0], -pairs, lengths))


def natural_lags(recording: Recording, with_tail: bool = True) -> int:
    """Return twice the lags in which the correlation sinks for good below 1%, or its noise."""
    most, lags = longest_lags(recording), 256
    while True:
        lags = min(lags, most)
        curves, samples = _autocorrelations(recording, lags)
        # Bartlett's formula gives the noise of a correlation that has decayed.
        noise = np.sqrt(2 * np.cumsum(curves**2, axis=0) / samples)
        limit = np.maximum(DECAYED, significant(curves.shape[1]) * noise)
        above = np.flatnonzero(np.any(np.abs(curves) > limit, axis=1) | (np.arange(lags) == 0))
        quiet_after = np.append(above[1:], lags) > 2 * above + 2
        if quiet_after.any():
            decayed = max(FEWEST_NATURAL, 2 * int(above[quiet_after][0]) + 3)
            return _with_faint_tail(recording, min(most, decayed), most if with_tail else 0)
        if lags == most:
            return most
        lags *= 4


def _with_faint_tail(recording: Recording, lags: int, most: int) -> int:
    """Double the lags while the later ones add to the diffusivity of any component."""
    while lags < most:
        further = min(2 * lags, most)
        curves, samples = _autocorrelations(recording, further)
        whole, late = curves.sum(axis=0) - 0.5, curves[lags // 2 :].sum(axis=0)
        # Bartlett's formula for a sum over lags: smooth the curve by the width of that sum.
        width = further - lags // 2
        both_sides = np.vstack([curves[:0:-1], curves])
        running = np.pad(both_sides, ((width, width - 1), (0, 0))).cumsum(axis=0)
        noise = np.sqrt(np.sum((running[width:] - running[:-width]) ** 2, axis=0) / samples)
        # The largest of d Gaussian numbers has a square that is larger by 2 ln d.
        errors = np.sqrt(TAIL_ERRORS**2 + 2 * np.log(len(whole)))
        if np.all(np.abs(late) < np.maximum(errors * noise, TAIL_SHARE * np.abs(whole))):
            break
        lags = further
    return lags


def _autocorrelations(recording: Recording, lags: int) -> tuple[Array, float]:
    """Return C_αα(t)/C_αα(0) of the first rows, shape (lag, alpha), and the samples behind it."""
    first = int(np.argmax(recording.known))
    rows = slice(first, min(len(recording.known), first + max(_PILOT_SAMPLES, 100 * lags)))
    curves = []
    for column in recording.velocity.T:
        alone = replace(recording, velocity=column[:, None], force=None, hidden=None)
        sums, pairs = summed(alone, rows, lags)
        curves.append(sums.ravel() / pairs.clip(min=1) / (sums[0].item() / pairs[0] or 1))
    return np.transpose(curves), max(pairs[lags // 2], 1)
