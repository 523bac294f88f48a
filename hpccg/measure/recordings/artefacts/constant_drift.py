"""A mean of V: the steady drift of a stage, or the level of an observable."""

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.notes import Notes
from hpccg.core.statistics import largest_score, mean_and_error, significant
from hpccg.measure.recordings.recording import Recording

# A swimmer keeps its course for longer than a block, so a few long blocks must agree too.
FEW_BLOCKS = 8
FEW_ERRORS = 2.5


def without_constant_drift(recording: Recording, notes: Notes) -> Recording:
    """Subtract the mean of a recorded V, and that of steps where it is significant.

    The mean takes some of the particle's own motion with it. A drift that is too faint to be seen
    adds less to the displacement than its error.
    """
    means, weights = recording.block_means(), recording.weights
    if recording.differenced and _levels_off(recording):
        means = _slopes(recording)
    mean, error = mean_and_error(means, weights)
    listed = ", ".join(f"{m:.4g} ± {e:.2g}" for m, e in zip(mean, error, strict=True))
    if not recording.differenced:
        notes.say(f"the mean of V, {listed}, is subtracted")
        return recording.less(mean)
    few = np.array([group.mean(axis=0) for group in np.array_split(means, FEW_BLOCKS)])
    if (
        largest_score(mean, error, len(means)) > significant()
        and largest_score(*mean_and_error(few), FEW_BLOCKS) > FEW_ERRORS
    ):
        notes.say(f"the tracks drift at the mean velocity {listed}, which is subtracted")
        return recording.less(mean)
    notes.say("the tracks have no mean velocity, so no drift at a constant speed is subtracted")
    return recording


def _levels_off(tracks: Recording) -> bool:
    """Tell whether the variance of the displacement fails to double over four times the lag."""
    if tracks.position is None or (lag := tracks.typical_length // 32) < 1:
        return False
    variances = []
    for own in lag, 4 * lag:
        origins = np.arange(0, len(tracks.position) - own, max(1, lag // 8))
        origins = origins[origins + own < tracks.bounds[tracks.track_of(origins), 1]]
        variances.append(np.nanvar(tracks.position[origins + own] - tracks.position[origins], 0))
    return bool(np.all(variances[1] < 2 * variances[0]))


def _slopes(tracks: Recording) -> Array:
    """Return blocks whose mean is the least-squares slope of x against t within the tracks.

    The steps of a confined particle cancel, which their scatter does not show. It would hide a
    drift of many times the width of the trap.
    """
    assert tracks.position is not None
    starts, known = tracks.bounds[:, 0], tracks.known[:, None]

    def centred(values: Array) -> Array:
        values = np.where(known, values, 0)
        means = np.add.reduceat(values, starts) / np.add.reduceat(known, starts, dtype=int).clip(1)
        return np.asarray((values - np.repeat(means, tracks.lengths, axis=0)) * known)

    time = centred(tracks.interval * np.arange(len(known))[:, None])
    position, square = centred(tracks.position), np.sum(time**2)
    slope = time[:, 0] @ position / square
    scores = np.add.reduceat(time * (position - slope * time), tracks.edges[:-1]) / square
    return np.asarray(slope + scores * (tracks.samples / tracks.weights)[:, None])
