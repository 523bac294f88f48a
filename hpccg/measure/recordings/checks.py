"""What tracks say about themselves: whether they change with age, differ from one to the next, or
have an arrow of time."""

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.statistics import largest_score, mean_and_error
from hpccg.measure.blocks import MAX_BLOCKS
from hpccg.measure.correlation import LaggedProducts
from hpccg.measure.recordings.recording import Recording, Rows

SIGNIFICANT = 4.0  # standard errors
# The relative spread of the mean squared step between tracks. Beads of one batch differ by a few
# percent, and two equal groups whose diffusivities are 1.5 apart give this.
SPREAD = 0.2
LONG_STEP = 16  # frames; it shows what position errors, or thermal motion, hide in single steps
UNIFORM_KICKS = 0.03  # LAMMPS's kicks skew a higher moment by half of friction × step
_HALF_BLOCKS = MAX_BLOCKS // 2
_COMPARED_ROWS = 1 << 21
_BARTLETT_LAGS = 256


def stationarity(tracks: Recording) -> Diagnostic:
    """Return the check on a difference between early and late, in standard errors."""
    advice = (
        "the mean or variance of V differs between the early and the late halves of the "
        "trajectories, so they are not stationary; leave out the part that still relaxes"
    )
    return Diagnostic.at_most("drift", _ageing(tracks), SIGNIFICANT, advice)


def reversibility(tracks: Recording, lags: int, is_even: bool) -> Diagnostic:
    """Return the check that no moment differs from its reverse in time, within `lags`.

    In equilibrium <V_α(t) V_β(0)> is symmetric and <V(t)³ V(0)> = <V(t) V(0)³>. An observable that
    `is_even` under time reversal also has <V(t)² V(0)> = <V(t) V(0)²>.
    """
    alpha, beta = np.triu_indices(tracks.velocity.shape[1], 1)
    lags = min(lags, int(np.diff(tracks.edges).min()))
    shifts = sorted({max(1, lags // divisor) for divisor in (32, 12, 4)})
    spread = np.sqrt(np.average(tracks.block_means(2), 0, tracks.weights))

    def sums(rows: slice) -> Array:
        moments, velocity = [], tracks.velocity[rows] / spread
        for shift in shifts:
            later, earlier = velocity[shift:], velocity[:-shift]
            product, turn = later * earlier, later.T @ earlier
            higher = [later**2 - earlier**2, *([later - earlier] if is_even else [])]
            moments.append(np.append((turn - turn.T)[alpha, beta], np.sum(product * higher, 1)))
        return np.array(moments)

    difference, error = tracks.mean(sums)
    allowed = UNIFORM_KICKS * (np.arange(difference.shape[1]) >= len(alpha))
    score = largest_score((np.abs(difference) - allowed).clip(min=0), error, len(tracks.blocks))
    advice = (
        "the data break time reversal, so they are not in equilibrium and the Mori GLE "
        "mispredicts the response to a force; record a random drive (--drive), a response "
        "(--response) or the hidden variables (--hidden)"
    )
    return Diagnostic.at_most("time reversal", score, SIGNIFICANT, advice)


def _ageing(tracks: Recording) -> float:
    """Return by how many standard errors V's mean or variance differs, at most, between
    the first and the second halves of the tracks."""
    starts, stops = tracks.bounds.T
    halves = (stops - starts) // 2
    # A block is a stretch of the first halves, with the same stretch of the second halves.
    ends = np.cumsum(halves)
    cuts = np.union1d(np.append(0, ends), np.linspace(0, ends[-1], _HALF_BLOCKS + 1).astype(int))
    track = np.searchsorted(ends, cuts[:-1], side="right")
    block = np.searchsorted(np.linspace(0, ends[-1], _HALF_BLOCKS + 1).astype(int), cuts[1:]) - 1
    late = stops[track] - ends[track] + cuts[:-1]
    first = np.concatenate([late - (stops - starts - halves)[track], late])

    def sums(values: Array) -> Array:
        pieces = _totals(values, first, first + np.tile(np.diff(cuts), 2)).reshape(2, -1)
        return np.array([np.bincount(block, half, _HALF_BLOCKS) for half in pieces])

    counts, changes = sums(tracks.known), []
    for column in tracks.velocity.T:
        for moment in sums(column), sums(column**2):
            total = counts.sum(axis=1, keepdims=True).clip(min=1)
            mean = moment.sum(axis=1, keepdims=True) / total
            early, later = mean + _HALF_BLOCKS * (moment - mean * counts) / total
            changes.append(later - early)
    return largest_score(*mean_and_error(np.transpose(changes)), _HALF_BLOCKS)


def one_population(tracks: Recording) -> Diagnostic:
    """Return the check that the tracks differ by no more than chance and memory explain."""
    bounds = tracks.bounds[:: -(-len(tracks.known) // _COMPARED_ROWS)]
    bounds = tracks.bounds if len(bounds) < MAX_BLOCKS else bounds
    spread = max(_lasting_spread(tracks, bounds, width) for width in (1, LONG_STEP))
    advice = (
        f"the mean squared step differs between tracks by over {spread:.0%}, beyond chance, so "
        "they are not of one population, and the results are those of no single bead; leave out "
        "stuck beads and aggregates, and analyse each kind apart with --atoms or --type"
    )
    return Diagnostic.at_most("one population", spread, SPREAD, advice)


def _lasting_spread(tracks: Recording, bounds: Rows, width: int) -> float:
    """Return the least relative spread of the mean squared step that lasts from the first third
    of a track to its last, for steps over `width` frames."""
    thirds = (bounds[:, 1] - bounds[:, 0] - 1) // (3 * width)
    starts, thirds = bounds[thirds > 0, 0], thirds[thirds > 0]
    if len(thirds) < 2:
        return 0.0
    track = np.repeat(np.arange(len(thirds)), thirds)
    rows = starts[track] + width * (np.arange(len(track)) - (np.cumsum(thirds) - thirds)[track])
    steps, known = [], []
    for third in range(3):
        own = rows + third * width * thirds[track]
        known.append(np.all([tracks.known[own + k] for k in range(width)], axis=0))
        steps.append(sum(tracks.velocity[own + k] for k in range(width)) * known[-1][:, None])
    counts = np.array([np.bincount(track, known[third]) for third in (0, 2)])
    squares = [np.bincount(track, np.sum(steps[third] ** 2, axis=1)) for third in (0, 2)]
    if np.count_nonzero(weight := counts.min(axis=0)) < 2:
        return 0.0
    weight /= weight.sum()
    means = squares / counts.clip(min=1)
    if not (level := means @ weight).all():
        return 0.0
    early, late = means / level[:, None] - 1
    # The difference of the thirds shows their noise, whose fourth power is 12 variances squared.
    # Few tracks show it poorly, so it is at least that of Gaussian steps, by Bartlett's formula.
    curve = LaggedProducts(min(int(thirds.max()), _BARTLETT_LAGS), steps[0]).mean()
    sharing = (2 * np.sum(curve**2) - np.sum(curve[0] ** 2)) / np.trace(curve[0]) ** 2
    gaussian = 2 * sharing / counts.min(axis=0).clip(min=1)
    noise = np.sqrt(max(weight**2 @ (early - late) ** 4 / 12, weight**2 @ gaussian**2))
    # A velocity that outlasts a third of the track makes the squares correlate too.
    memory = steps[1].T @ steps[0] / max(1, np.sum(known[0] & known[1])) / level.mean()
    lasting = weight @ (early * late) - 2 * np.sum(memory**2) - SIGNIFICANT * noise
    return float(np.sqrt(max(0, lasting)))


def _totals(values: Array, starts: Rows, stops: Rows) -> Array:
    """Return the sums over stretches of rows, which are in order and may be empty."""
    running = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=running[1:])
    return running[stops] - running[starts]
