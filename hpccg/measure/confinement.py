"""Whether a coordinate is held in wells, whose force a linear kernel would take for friction."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from hpccg.core.arrays import Array
from hpccg.core.diagnostic import CONFINEMENT, Diagnostic

# A free path goes from one flank of its histogram to the other a few times, however long it is.
# A confined one does so at least this often in all, and this often in each of many paths.
_TRIPS, _TRIPS_EACH, _OWN_TRIPS = 20, 3, 12
_FLANKS = 0.16, 0.84
# Between two wells the density falls by this factor, and each well has this share of the highest.
_DIP, _LOWEST_PEAK = 1.6, 0.02
_BINS, _FEWEST_ROWS = 60, 2000


def confinement(
    paths: Sequence[Array], remedy: str, only_wells: bool, shares_origin: bool = True
) -> Iterator[Diagnostic]:
    """Yield a failed check if a coordinate has several wells or, unless `only_wells`, is confined.

    Paths have the shape (time, coordinate). Summed velocities share no origin.
    """
    if sum(map(len, paths)) < _FEWEST_ROWS:
        return
    for axis in range(paths[0].shape[1]):
        each = [path[:, axis] for path in paths]
        pooled = each if shares_origin else [max(each, key=len)]
        wells = _wells(pooled)
        if wells > 1 or (not only_wells and _is_confined(each, pooled)):
            which = f"coordinate {axis + 1}" if paths[0].shape[1] > 1 else "the coordinate"
            state = f"is confined to {wells} wells" if wells > 1 else "is confined"
            advice = (
                f"{which} {state}, so the linear kernel includes the confinement, and the mobility "
                f"is not that of the free particle; separate the two with {remedy}"
            )
            yield Diagnostic.at_most(CONFINEMENT, max(wells, 1), 0, advice)
            return


def _trips(path: Array, low: float, high: float) -> int:
    """Return how often a path goes from below one level to above another, or back."""
    sides = path[(path < low) | (path > high)] > high
    return int(np.count_nonzero(sides[1:] != sides[:-1]))


def _is_confined(each: Sequence[Array], pooled: Sequence[Array]) -> bool:
    flanks = np.quantile(np.concatenate(pooled), _FLANKS)
    trips = sum(_trips(path, *flanks) for path in pooled)
    if trips >= max(_TRIPS, _TRIPS_EACH * len(pooled)):
        return True
    own = [_trips(path, *np.quantile(path, _FLANKS)) for path in each]
    return sum(own) >= _TRIPS and bool(np.median(own) >= _OWN_TRIPS)


def _wells(paths: Sequence[Array]) -> int:
    """Return the number of peaks of the histogram, if the paths go to and fro between them."""
    values = np.concatenate(paths)
    lower, upper = np.quantile(values, [0.001, 0.999])
    if not upper > lower or len(np.unique(values[:_FEWEST_ROWS])) < _BINS:
        return 1
    counts, edges = np.histogram(values, _BINS, (lower, upper))
    heights = np.log(gaussian_filter1d(np.pad(counts, 2), 1.0, output=float) + 10)
    peaks = find_peaks(heights, heights.max() + np.log(_LOWEST_PEAK), prominence=np.log(_DIP))[0]
    if len(peaks) < 2:
        return 1
    places = np.sort(edges[(peaks[np.argsort(heights[peaks])[-2:]] - 2).clip(0, _BINS)])
    trips = sum(_trips(path, *places) for path in paths)
    # A free path has peaks too, but only close ones are visited often.
    is_apart = np.ptp(places) > (upper - lower) / 4
    return len(peaks) if is_apart and trips >= max(_TRIPS, len(paths)) else 1
