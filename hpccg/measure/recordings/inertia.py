"""Whether positions show inertia, or a velocity with a white part.

With c the correlation of the steps, neither an error in each position nor blur changes c₀ + 2c₁.
Less what the lags from 2 on lead back to, it is 2D₀/Δ: the white part, which inertia forbids.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.statistics import mean_and_error
from hpccg.measure.blocks import Blocks
from hpccg.measure.measurements import Measurements
from hpccg.measure.recordings.drive.sines import find_lines, fit_lines
from hpccg.measure.recordings.preparation import bridged
from hpccg.measure.recordings.recording import Recording
from hpccg.measure.recordings.statistics import correlation_blocks

_ROWS = 1 << 19
_FEWEST_STEPS = 64
#: The powers of |t| in a continuation, and the lag before which its fit ends.
_CONTINUATIONS = ((2, 4), (3, 5), (2, 8), (3, 12), (2, 16), (3, 24))
_ERRORS, _LASTING_ERRORS = 4, 2
# Shares of c₀ + 2c₁. A smaller white part changes no kernel that the frames resolve. A velocity
# that the frames resolve keeps a third at lag 2.
_SMALLEST_WHITE, _FORGOTTEN = 0.02, 0.15
# Inertia is in doubt while the errors allow a white part of this share.
_RULED_OUT = 0.3
# Shares of c₀. Blur gives c₁ at most 1/4 of it, and a trap takes at most 1/8 from c₂.
_BLURRED, _PULLED_BACK = 0.3, 0.2
# The rows of the drive, relative to a step, that may act on it at once.
_NEAR = range(-3, 4)


def is_overdamped(dataset: xr.Dataset, asked: bool | None, notes: Notes) -> bool:
    """Return whether to analyse the steps as those of overdamped motion, and say why."""
    if asked:
        _check_suited(dataset, notes)
    elif asked is None and dataset.attrs.get("overdamped"):
        notes.say("the motion is taken as overdamped, as the data say")
        return True
    elif not {"velocity", "observable", "hidden"}.isdisjoint(dataset.data_vars):
        return False
    return _decided(asked, partial(shows_no_inertia, dataset), notes)


def is_overdamped_curve(measured: Measurements, asked: bool | None, notes: Notes) -> bool:
    """Return the same of an averaged curve. A correlation is one of steps only if that is asked."""
    if not (asked or measured.instrument.differenced):
        return False
    return _decided(asked, partial(_shows_white_part, measured.correlation), notes)


def _decided(asked: bool | None, look: Callable[[], tuple[bool, bool]], notes: Notes) -> bool:
    found, is_clear = look() if asked is None else (asked, True)
    taken, other = ("overdamped", "inertial") if found else ("inertial", "overdamped")
    if asked is not None:
        notes.say(f"the motion is taken as {taken}, as --{taken} asks")
    elif is_clear:
        notes.say(
            f"the motion is taken as {taken}, since the steps hold {'a' if found else 'no'} part "
            f"that is new in every frame; overrule that with --{other}"
        )
    else:
        notes.warn(
            f"the steps do not show clearly whether the motion has inertia, and it is taken as "
            f"{taken}; confirm that with --{taken}, or overrule it with --{other}"
        )
    return found


def _check_suited(dataset: xr.Dataset, notes: Notes) -> None:
    if "observable" in dataset:
        raise InputError(
            "--overdamped is for positions, and an observable takes the place of a velocity; name "
            "its columns with --position, or leave --overdamped out"
        )
    if "position" not in dataset:
        raise InputError("overdamped motion has no velocity; name the positions with --position")
    if "hidden" in dataset:
        raise InputError("--hidden needs a velocity, which overdamped motion lacks; leave it out")
    if "velocity" in dataset:
        notes.say("the velocities are not used, since overdamped motion is told from its steps")


def shows_no_inertia(dataset: xr.Dataset) -> tuple[bool, bool]:
    """Return whether the first steps have a white part, and whether they show that clearly.

    Data that neither analysis could use count as inertial, and that analysis says what they lack.
    """
    tracks = bridged(
        dataset.drop_vars(["velocity", "force"], errors="ignore").isel(sample=slice(_ROWS))
    )
    if tracks.known.sum() < _FEWEST_STEPS or not np.abs(tracks.velocity).max() < 1e60:
        return False, True
    if tracks.drive is not None:
        tracks = _without_kicks(tracks, tracks.drive)
    tracks = tracks.less(tracks.velocity.sum(axis=0) / tracks.known.sum())
    try:
        return _shows_white_part(correlation_blocks(tracks, _CONTINUATIONS[-1][1]))
    except InputError:
        return False, True


def _shows_white_part(blocks: Blocks) -> tuple[bool, bool]:
    weight = blocks["weight"].values
    diagonal = np.einsum("ktaa->kta", blocks["velocity_correlation"].values)
    if not (variance := np.average(diagonal[:, 0], 0, weight)).all():
        return False, True
    curves = (diagonal / variance).mean(axis=2)
    if is_forgotten := _is_forgotten(curves, weight):
        return True, True
    if (has_spike := _has_spike(curves, weight)) is not None:
        return has_spike, True
    if is_forgotten is None:
        return True, False
    lasting, error = mean_and_error(curves[:, 2:6].mean(axis=1), weight)
    return bool(lasting < _LASTING_ERRORS * error and curves[:, 1].mean() < _BLURRED), False


def _without_kicks(tracks: Recording, drive: Array) -> Recording:
    """Take out what the drive does at once. A strong, smooth one would hide the white part."""
    if (lines := find_lines(tracks)) is not None:
        return tracks.less(fit_lines(tracks, lines, tracks.velocity).effect)
    near = np.hstack([np.ones((len(drive), 1)), *(np.roll(drive, k, axis=0) for k in _NEAR)])
    known = tracks.known & np.isfinite(near).all(axis=1)
    known[(tracks.bounds[:, :1] + np.array(_NEAR)) % len(known)] = False
    if known.sum() < _FEWEST_STEPS * len(_NEAR):
        return tracks
    near[~known] = 0
    near /= np.linalg.norm(near, axis=0).clip(min=1e-300)
    gains = np.linalg.lstsq(near.T @ near, near.T @ tracks.velocity, rcond=1e-12)[0]
    return replace(tracks, known=known).less(near @ gains)


def _is_forgotten(curves: Array, weight: Array) -> bool | None:
    """Tell whether nothing of a velocity outlasts two frames, for which few data suffice.

    Return None if nothing is seen to, but errors in the positions could hide it.
    """
    first, second, third = curves[:, :3].T
    least = _FORGOTTEN * (first + 2 * second)
    kept, error = mean_and_error(third - least, weight)
    (_, blur, pull), noise = mean_and_error(curves[:, :3], weight)
    if blur > _BLURRED + noise[1] or pull < -_PULLED_BACK:
        return False
    if blur < -_ERRORS * noise[1]:
        # Position errors may bury lag 2, but they cancel in a sum over lags. Inertia has to show.
        lasting, spread = mean_and_error(curves[:, 2:8].mean(axis=1) - least, weight)
        if kept >= 2 * error or lasting >= 2 * spread:
            return False
        return True if kept < -2 * error or lasting < -2 * spread else None
    return bool(kept < -2 * error)


def _has_spike(curves: Array, weight: Array) -> bool | None:
    """Tell whether a continuation leaves a white part that the closest one does not refute.

    Return None if there is none, but every continuation leaves room for a large one.
    """
    mean = np.average(curves, 0, weight)
    # Positions summed from velocities at single instants feign a third of the fall over one lag.
    least = _SMALLEST_WHITE * abs(mean[0] + 2 * mean[1]) + max(0, mean[2] - mean[3]) / 2
    closest, noise = mean_and_error(_white_part(curves, 4, 6), weight)
    most = np.inf
    for powers, reach in _CONTINUATIONS:
        if reach + 1 > len(mean):
            break
        white, error = mean_and_error(_white_part(curves, powers, reach), weight)
        truncation = abs(white - _white_part(mean, powers + 1, reach + 1))
        if white > _ERRORS * error + 2 * truncation + least and closest + 2 * noise > white / 2:
            return True
        most = min(most, white + 2 * error + truncation)
    return False if min(most, closest + 2 * noise) < _RULED_OUT * (mean[0] + 2 * mean[1]) else None


def _white_part(curves: Array, powers: int, reach: int) -> Array:
    means = triangle_means(reach, powers)
    continued = (means[0] + 2 * means[1]) @ np.linalg.pinv(means[2:])
    return curves[..., :reach] @ np.concatenate([[1, 2], -continued])


def triangle_means(lags: int, powers: int) -> Array:
    """Return the mean of |t|^j under the triangle around each lag, with t in intervals."""
    lag, power = np.arange(lags, dtype=float)[:, None], np.arange(powers)

    def twice_integrated(t: Array) -> Array:
        return np.abs(t) ** (power + 2) / ((power + 1) * (power + 2))

    return twice_integrated(lag + 1) - 2 * twice_integrated(lag) + twice_integrated(lag - 1)
