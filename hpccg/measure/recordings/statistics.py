"""The block sums of a recording, from one frame to a fair share of the record.

Every lag is measured up to max_lag, as the correlation C of V. Beyond it only the mean square
displacement is, on a grid that thins logarithmically, which costs next to nothing.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from hpccg.core.arrays import CURVE, TENSOR, Array
from hpccg.core.errors import InputError
from hpccg.measure.blocks import Blocks
from hpccg.measure.correlation import named_products, pieces_of
from hpccg.measure.measurements import LONG_DISPLACEMENT, LONG_LAG
from hpccg.measure.recordings.recording import MIN_LAGS, Recording, Rows

FEWEST_PAIRS = 16  # a lag with fewer has no error to speak of
LONG_LAG_RATIO = 1.25  # between neighbours on the thinning grid
ORIGINS_PER_LAG = 64  # closer origins of a displacement would repeat each other


def correlation_blocks(recording: Recording, lags: int, reach: int = 0) -> Blocks:
    """Return the correlations up to `lags`, or as far as there are pairs, and the mean square
    displacement from there up to the lag `reach`. No mean is subtracted."""
    blocks = _correlations(recording, lags)
    lags = blocks.sizes["time"]
    if recording.has_path and reach > LONG_LAG_RATIO * lags:
        blocks = blocks.merge(_displacements(recording, lags, reach))
    if recording.leftover is not None:
        leftover = replace(recording.leftover, known=recording.known)
        own = _correlations(replace(leftover, shortest_block=recording.shortest_block), lags)
        blocks = blocks.assign({n: blocks[n] - own[n] for n in own if "time" in own[n].dims})
    return _restored(blocks, *recording.kept)


def lagged_sums(
    recording: Recording, rows: slice, lags: int, by_changes: bool = False
) -> tuple[Array, Array]:
    """Return Σₜ z(t + lag) z(t)ᵀ for z = (V, hidden, force), and the number of pairs at each lag.

    The sum is over the t in `rows`. The later sample may lie beyond them, but not beyond its
    track. `by_changes` takes the mean of both samples' V Vᵀ from each product of V with itself.
    The shapes are (lag, z, z) and (lag,).
    """
    first, last = recording.track_of(np.array([rows.start, rows.stop - 1]))
    starts, ends = recording.bounds[first : last + 1].T
    starts = starts.clip(min=rows.start)
    earlier, later = ends.clip(max=rows.stop) - starts, ends.clip(max=rows.stop + lags) - starts
    near = slice(rows.start, rows.stop + lags)
    parts = recording.velocity, recording.hidden, recording.force
    state = np.vstack([part[near].T for part in parts if part is not None])
    size, dimension = len(state), recording.velocity.shape[1]
    upper = np.triu_indices(dimension if by_changes else 0)
    series = np.vstack([state, state[upper[0]] * state[upper[1]], recording.known[near]])
    sums, pairs = np.zeros((lags, size, size)), np.zeros(lags)
    # Tracks of similar length are transformed together.
    for kind in np.unique(kinds := np.ceil(2 * np.log2(later))):
        own = np.flatnonzero(kinds == kind)
        frames = np.arange(later[own].max())
        reach = min(lags, len(frames))
        length = fft.next_fast_len(int(earlier[own].max()) + reach, real=True)
        values = series.take(starts[own, None] - rows.start + frames, axis=1, mode="clip")
        left = right = fft.rfft(values * (frames < later[own, None]), length)
        if np.any(earlier[own] < later[own]):
            right = fft.rfft(values * (frames < earlier[own, None]), length)
        right = right.conj()
        spectra = np.einsum("apf,bpf->fab", left[:size], right[:size])
        squares = np.zeros_like(spectra[:, :dimension, :dimension])
        both = np.sum(left[size:-1] * right[-1] + left[-1] * right[size:-1], axis=1).T
        squares[:, *upper] = squares[:, *upper[::-1]] = both / 2
        spectra[:, :dimension, :dimension] -= squares
        sums[:reach] += fft.irfft(spectra, length, axis=0)[:reach]
        pairs[:reach] += fft.irfft(np.einsum("pf,pf->f", left[-1], right[-1]), length)[:reach]
    return sums, np.rint(pairs)


def summed(
    recording: Recording, rows: slice, lags: int, by_changes: bool = False
) -> tuple[Array, Array]:
    """Return `lagged_sums` of any number of rows, in bounded memory."""
    each = (lagged_sums(recording, piece, lags, by_changes) for piece in pieces_of(rows, lags))
    sums, pairs = next(each)
    for more_sums, more_pairs in each:
        sums, pairs = sums + more_sums, pairs + more_pairs
    return sums, pairs


def _correlations(recording: Recording, lags: int) -> Blocks:
    """Each lag has other pairs. Where V changes little in a row, their noise would swamp that
    change, so C(0) − C(t) is then taken from the mean squared change of V."""
    velocity, weight, dimension = recording.velocity, recording.weights, recording.velocity.shape[1]
    kept, whole = np.einsum("ta,ta->a", velocity[1:], velocity[:-1]), np.sum(velocity**2, axis=0)
    by_changes = bool(np.all(kept > whole / 2))
    each = [summed(recording, rows, lags, by_changes) for rows in recording.blocks]
    sums, pairs = map(np.array, zip(*each, strict=True))
    lags = int(np.argmin(np.append(pairs.sum(axis=0) >= FEWEST_PAIRS, False)))
    if lags < MIN_LAGS:
        raise InputError(
            f"the tracks give {lags} lags, and {MIN_LAGS} are needed; record tracks of at least "
            f"{MIN_LAGS + recording.differenced} frames, and more of them"
        )
    products = _block_means(sums[:, :lags], pairs[:, :lags], weight)
    if by_changes:
        squares = [velocity[rows].T @ velocity[rows] for rows in recording.blocks]
        products[:, :, :dimension, :dimension] += (squares / weight[:, None, None])[:, None]
    hidden = 0 if recording.hidden is None else recording.hidden.shape[1]
    variables = named_products(products, dimension, hidden) | {
        "mean_velocity": (("alpha",), recording.block_means()),
        "velocity_fourth_moment": (("alpha",), recording.block_means(4)),
        "weight": ((), weight),
    }
    return Blocks(
        {
            name: (("block", *dimensions), values)
            for name, (dimensions, values) in variables.items()
        },
        coords={"time": recording.interval * np.arange(lags, dtype=float)},
    )


def _block_means(sums: Array, pairs: Array, weight: Array) -> Array:
    """Return blocks, of shape (block, lag, alpha, beta), in whose mean every pair counts alike.

    A block of short tracks has few pairs at a long lag, or none. So each block holds the mean and
    its own share in the error of the mean.
    """
    pairs, shares = pairs[..., None, None], (weight / weight.sum())[:, None, None, None]
    mean = sums.sum(axis=0) / pairs.sum(axis=0)
    return np.asarray(mean + (sums - mean * pairs) / (pairs.sum(axis=0) * shares))


def _displacements(recording: Recording, lags: int, reach: int) -> Blocks:
    """Return <Δx Δxᵀ> on the thinning grid. For a velocity, x is Δ times its running sum."""
    count = int(np.log(reach / lags) / np.log(LONG_LAG_RATIO))
    grid = np.rint(np.geomspace(lags, reach, count + 1)[1:]).astype(np.int64)
    path = recording.position
    if not recording.differenced or path is None:
        path = recording.interval * (np.cumsum(recording.velocity, axis=0) - recording.velocity)
    each = [_squared_displacements(recording, path, lag) for lag in grid.tolist()]
    sums, pairs = (np.stack(part, axis=1) for part in zip(*each, strict=True))
    used = np.logical_and.accumulate(pairs.sum(axis=0) >= FEWEST_PAIRS)
    means = _block_means(sums[:, used], pairs[:, used], recording.weights)
    return Blocks(
        {LONG_DISPLACEMENT: (("block", LONG_LAG, *TENSOR), means)}, coords={LONG_LAG: grid[used]}
    )


def _squared_displacements(recording: Recording, path: Array, lag: int) -> tuple[Array, Rows]:
    """Return each block's Σ Δx Δxᵀ and its number of pairs, by where the middle of a pair lies."""
    origins = np.arange(0, len(path) - lag, max(1, lag // ORIGINS_PER_LAG))
    origins = origins[origins + lag < recording.bounds[recording.track_of(origins), 1]]
    moved = path[origins + lag] - path[origins]
    is_seen = np.isfinite(moved[:, 0])
    cuts = np.searchsorted(origins[is_seen] + lag // 2, recording.edges)
    parts = np.split(moved[is_seen], cuts[1:-1])
    return np.array([part.T @ part for part in parts]), np.diff(cuts)


def _restored(blocks: Blocks, lags: Array, kept: Array) -> Blocks:
    """Return the blocks as they would be had nothing been taken out with artefacts or the drive.

    N tracks less their mean hold only N − 1 independent ones, which the blocks do not show. So
    their scatter is widened too.
    """
    if np.all(kept == 1):
        return blocks
    restored = {"velocity_fourth_moment": blocks["velocity_fourth_moment"] / kept[0] ** 2}
    for name, variable in blocks.items():
        if variable.dims[1:] in (CURVE, (LONG_LAG, *TENSOR)):
            own = blocks[LONG_LAG] if LONG_LAG in variable.dims else range(blocks.sizes["time"])
            values = variable.values / np.reshape(np.interp(own, lags, kept), (-1, 1, 1))
            mean = np.average(values, 0, blocks["weight"].values)
            restored[str(name)] = variable.copy(data=mean + (values - mean) / np.sqrt(kept[0]))
    return blocks.assign(restored)
