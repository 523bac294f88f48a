"""The drive in missed frames, which pushed the particle although nobody wrote it down."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hpccg.core.arrays import Array
from hpccg.measure.recordings.recording import Recording

# A higher order of the autoregression would find few unbroken stretches to be fitted to.
_ORDER = 4
_FITTED_ROWS = 1 << 18


def filled_drive(tracks: Recording) -> tuple[Array, Array | None]:
    """Return the drive less its mean, with its expected values in the gaps under its own
    autoregression, and a sample of their errors."""
    assert tracks.drive is not None
    is_missed = np.isnan(tracks.drive[:, 0])
    if not len(missed := np.flatnonzero(is_missed)):
        return tracks.drive - tracks.drive.mean(axis=0), None
    drive = np.nan_to_num(tracks.drive - np.nanmean(tracks.drive, axis=0))
    error, shifts = np.zeros_like(drive), np.arange(_ORDER + 1)
    # A row is predicted from those before it, which must be of its own track.
    is_predicted = np.ones(len(drive) + _ORDER, bool)
    is_predicted[np.append(tracks.bounds[:, 0], len(drive))[:, None] + shifts[:-1]] = False
    fitted = np.flatnonzero(is_predicted)[:_FITTED_ROWS, None] - shifts
    fitted = fitted[~is_missed[fitted].any(axis=1)]
    touched = missed[:, None] + shifts
    rows, places = np.unique(touched, return_inverse=True)
    entries = places.ravel(), np.repeat(np.arange(len(missed)), len(shifts))
    rng = np.random.default_rng(0)
    for column, own_error in zip(drive.T, error.T, strict=True):
        past = column[fitted]
        taps = np.append(1, -np.linalg.lstsq(past[:, 1:], past[:, 0], rcond=1e-9)[0])
        surprise = np.std(past @ taps) if len(past) else column.std()
        # Of a track's first rows only the variance is known.
        alone = (shifts == 0) * surprise / (column.std() or 1)
        design = sparse.csc_array((np.where(is_predicted[touched], taps, alone).ravel(), entries))
        solve = splu((design.T @ design + 1e-9 * sparse.eye_array(len(missed))).tocsc()).solve
        misses = column.take(rows[:, None] - shifts, mode="clip") @ taps * is_predicted[rows]
        column[missed] = -solve(design.T @ misses)
        own_error[missed] = solve(design.T @ rng.normal(0, surprise, len(rows)))
    return drive, error
