"""First-passage times along a path of positions.

Every crossing of the start begins a passage, which ends when the path first reaches a level. A
passage that the end of the path cuts off adds its waiting but no arrival. Leaving it out would
favour the quick ones, and this is exact for an exponential tail.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.splines import Axis
from hpccg.models.compiling import cached_njit

#: The edges, in rows, of the bins that hold the distribution of the passages.
DURATIONS = np.append(0, 2 ** (np.arange(97) / 4))

#: The dimensions of what `passage_sums` returns, after that of the stretches.
DIMENSIONS = {
    "waiting": ("level",),
    "arrivals": ("level",),
    "journeys": ("level",),
    "ended": ("duration",),
    "cut_off": ("duration",),
}


def passage_sums(
    path: Array, axis: Axis, parts: int, start: int, goal: int, edges: Sequence[int] = ()
) -> dict[str, Array]:
    """Return sums over the passages that begin in each stretch of one unbroken path.

    They may be added up over stretches and paths. Times are in rows.

    Parameters
    ----------
    path
        One coordinate against time, unwrapped if the axis is periodic.
    start, goal
        Indices of the levels ``axis.nodes(parts)``. `waiting` and `arrivals` are for every level,
        and `journeys` counts arrivals that several passages share only once. `ended` and `cut_off`
        count the passages to the goal by their `DURATIONS`.
    edges
        The rows that bound the stretches. By default the whole path is one.
    """
    bounds = np.array(edges if len(edges) else (0, len(path)))
    to_levels = np.zeros((len(bounds) - 1, 3, len(axis.nodes(parts))))
    to_goal = np.zeros((len(bounds) - 1, 2, len(DURATIONS)))
    ruler = axis.lower, parts / axis.length, axis.is_periodic
    _sweep(np.ascontiguousarray(path), *ruler, start, goal, bounds, to_levels, to_goal)
    return dict(zip(DIMENSIONS, (*to_levels.swapaxes(0, 1), *to_goal.swapaxes(0, 1)), strict=True))


def passage_times(sums: Mapping[str, Array]) -> Array:
    """Return the mean first-passage time to each level, in rows; NaN where none arrived."""
    return np.asarray(sums["waiting"] / np.where(sums["arrivals"] > 0, sums["arrivals"], np.nan))


def survival(sums: Mapping[str, Array]) -> Array:
    """Return the share of passages to the goal that outlast each of the `DURATIONS`."""
    ended, cut_off = sums["ended"], sums["cut_off"]
    under_way = np.cumsum((ended + cut_off)[::-1])[::-1] - cut_off / 2
    with np.errstate(all="ignore"):
        lasting = np.cumprod(1 - ended / np.where(under_way > 0, under_way, np.nan))
    # Once the last passage has ended, none is left at any later time.
    lasting[np.maximum.accumulate(lasting < 1e-9)] = 0
    return np.append(1, lasting[:-1])


@cached_njit(nogil=True)
def _sweep(
    path: Array,
    lower: float,
    density: float,
    is_periodic: bool,
    start: int,
    goal: int,
    edges: np.ndarray,
    to_levels: Array,
    to_goal: Array,
) -> None:
    """Go backwards in time, so that the next visit of every level is known at each start."""
    count, end, stretch = to_levels.shape[2], len(path) - 1.0, len(edges) - 2
    visit, is_seen, is_new = np.full(count, end), np.zeros(count), np.zeros(count)
    for row in range(len(path) - 2, edges[0] - 1, -1):
        while row < edges[stretch]:
            stretch -= 1
        here, there = (path[row] - lower) * density, (path[row + 1] - lower) * density
        low, high = int(np.floor(min(here, there))) + 1, int(np.floor(max(here, there)))
        if not is_periodic:
            low, high = max(low, 0), min(high, count - 1)
        for passed in range(high - low + 1):
            place = high - passed if there > here else low + passed
            level, time = place % count, row + (place - here) / (there - here)
            visit[level], is_seen[level], is_new[level] = time, 1.0, 1.0
            if level != start or row >= edges[-1]:
                continue
            waiting, arrivals, journeys = to_levels[stretch]
            for other in range(count):
                waiting[other] += visit[other] - time
                arrivals[other] += is_seen[other]
                journeys[other] += is_new[other]
                is_new[other] = 0.0
            duration = visit[goal] - time
            index = int(4 * np.log2(duration)) + 1 if duration >= 1 else 0
            to_goal[stretch, 1 - int(is_seen[goal]), min(index, to_goal.shape[2] - 1)] += 1
