"""A drift of the stage that changes with time, which shows where several tracks share frames.

Each frame's mean step is subtracted. That takes some of the particles' own motion with it, so it is
done only where the tracks are seen to move together, and what it takes is given back to C.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.statistics import FALSE_ALARM
from hpccg.measure.correlation import LaggedProducts
from hpccg.measure.recordings.recording import Recording, Rows

CHANCE = FALSE_ALARM / 50  # for each window: there are ten, and their tails are only roughly known
WIDER = 4  # the ratio of one window to the last; a slow drift shows only in long steps
IN_COMPANY = 0.5  # the share of a movie's steps that must have others in their frame
_NOTHING_LEFT = 1e-12
_PILOT_ROWS = 1 << 18
_PILOT_LAGS = 256
_EXACT_LAGS = 14  # the share that is kept changes smoothly with the lag


def without_common_drift(tracks: Recording, notes: Notes) -> Recording:
    """Return steps less the mean step of their frame, if the tracks move together."""
    if not tracks.differenced or len(tracks.bounds) < 2:
        return tracks
    frames = _frames(tracks)
    if frames.max() + 1 < len(frames) and _move_together(tracks, frames):
        return _without_common_steps(tracks, frames, notes)
    return tracks


def _frames(tracks: Recording) -> Rows:
    """Return each row's frame, numbered through all movies and without the empty ones."""
    assert tracks.first_frames is not None and tracks.movies is not None
    first = tracks.first_frames
    if not np.ptp(tracks.lengths) and np.all(np.diff(first) == tracks.lengths[0]):
        first = 0 * first  # The tracks of an array have no clock, and only their rows are counted.
    first = first + tracks.movies * (first + tracks.lengths).max()
    order = np.argsort(first)
    reached = np.maximum.accumulate((first + tracks.lengths)[order])
    first[order] -= np.cumsum((first[order] - np.append(0, reached[:-1])).clip(min=0))
    frames = np.repeat(first - tracks.bounds[:, 0], tracks.lengths)
    frames += np.arange(len(frames))
    return frames


def _move_together(tracks: Recording, frames: Rows) -> bool:
    """Tell whether the tracks' steps correlate, over a window of any length."""
    steps, windows, starts = tracks.velocity, frames, tracks.bounds[:, 0]
    while True:
        if _chance_of_overlap(steps, windows) < CHANCE:
            return True
        if len(steps) <= 2 * len(starts):
            return False
        windows = windows // WIDER
        is_first = np.append(True, windows[1:] != windows[:-1])
        is_first[starts] = True
        first = np.flatnonzero(is_first)
        steps, windows = np.add.reduceat(steps, first), windows[first]
        starts = np.searchsorted(first, starts)


def _chance_of_overlap(steps: Array, windows: Rows) -> float:
    """Return how often independent tracks give so large a sum of products within windows."""
    overlap = variance = 0.0
    for column in steps.T:
        squares = np.square(column)
        scale, own = squares.mean(), np.bincount(windows, squares)
        overlap += (np.sum(np.bincount(windows, column) ** 2) - own.sum()) / scale
        # Bartlett's formula, for a track whose steps correlate from window to window.
        lags = min(_PILOT_LAGS, len(own), len(column) // 2)
        curve = LaggedProducts(lags, column[:_PILOT_ROWS, None]).mean().ravel()
        sharing = 2 * np.sum(curve**2) / (curve[0] ** 2 or 1) - 1
        variance += 2 * sharing * (own @ own - squares @ squares) / scale**2
    # The overlap is a χ² less its mean, which is far from Gaussian for few windows.
    if not variance > 1e-9 * steps.size or overlap <= 0:
        return 1.0
    shape = steps.size**2 / variance
    return float(special.gammaincc(shape, shape + overlap * np.sqrt(shape / variance)))


def _without_common_steps(tracks: Recording, frames: Rows, notes: Notes) -> Recording:
    """Subtract each frame's mean step, in the movies whose tracks keep each other company."""
    counts = np.bincount(frames, tracks.known)
    movie = np.zeros(len(counts), int)
    movie[frames[tracks.bounds[:, 0]]] = tracks.movies
    movie = np.maximum.accumulate(movie)
    accompanied = np.bincount(movie, counts * (counts > 1))
    is_treated = (accompanied >= IN_COMPANY * np.bincount(movie, counts))[movie]
    if not counts[is_treated].any():
        notes.warn(
            "tracks that share frames move together, but too few do for that drift of the stage to "
            "be subtracted; track more beads at once, or subtract the motion of a fixed marker"
        )
        return tracks
    is_alone = is_treated & (counts == 1)
    known = tracks.known & ~is_alone[frames]
    share = np.where(is_treated, 1 / counts.clip(min=1), 0)
    common = np.transpose([np.bincount(frames, column) * share for column in tracks.velocity.T])
    # Where a missed step leaves the mean to the others, the means no longer add up to a path.
    has_path = tracks.has_path and np.sum(known) == np.sum(tracks.lengths - 1)
    rest = replace(tracks, known=known, has_path=bool(has_path)).less(common[frames])
    if np.any(np.sum(rest.velocity**2, 0) < _NOTHING_LEFT * np.sum(tracks.velocity**2, 0)):
        raise InputError("all tracks make the same steps; give each bead's track once")
    lags, kept = _kept(rest, frames, share)
    notes.say(
        "the tracks move together, as when the stage drifts; each frame's mean step is subtracted, "
        f"and the {100 * (1 - kept[0]):.2g}% of their own motion that goes with it is restored"
        + (
            f"; {is_alone.sum():,} steps alone in their frame are left out"
            if is_alone.any()
            else ""
        )
    )
    return replace(rest, kept=(lags, kept * np.interp(lags, *tracks.kept)))


def _kept(tracks: Recording, frames: Rows, share: Array) -> tuple[Array, Array]:
    """Return some lags, and the share of C that is left at each. With N and N′ tracks in two
    frames, of which M are in both, it is 1 − 1/N − 1/N′ + M/(N N′)."""
    shifts = np.unique(np.rint(np.geomspace(1, tracks.lengths.max(), _EXACT_LAGS)).astype(int))
    track = np.repeat(np.arange(len(tracks.bounds), dtype=np.int32), tracks.lengths)
    found = {}
    for shift in {0, 1, 2, *shifts.tolist()}:
        earlier, later = slice(len(track) - shift), slice(shift, None)
        is_pair = tracks.known[earlier] & tracks.known[later] & (track[earlier] == track[later])
        both = np.bincount(frames[earlier], is_pair, len(share))
        if both.any():
            other = np.roll(share, -shift)
            found[shift] = np.average(1 - share - other + both * share * other, weights=both)
    lags, kept = np.transpose(sorted(found.items()))
    return lags, kept
