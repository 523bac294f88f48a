"""Which segments can be deleted, once bundles of `size` consecutive ones hold their blocks.

A segment also holds the checkpoint from which the next one starts. With many replicas that next
one lies in another bundle, so the segment must wait for both.
"""

from collections.abc import Callable
from functools import cache

from hpccg.campaign.series import Series


def dispensable(series: Series, size: int, bundle: int) -> dict[int, int]:
    """Return the segments of a bundle that need not be kept, each with the last bundle to need it.

    What a longer series would reuse is kept. So is every `size`-th checkpoint of a trajectory, from
    which a lost bundle can be computed again.
    """

    @cache
    def fullness(index: int) -> set[bool]:
        if index >= series.count // size:
            return set()
        return {series.runs_at(n) == series.length for n in _positions(size, index)}

    found = {}
    for position in _positions(size, bundle) if len(fullness(bundle)) == 1 else ():
        if (following := series.successor(position)) is None:
            found[position] = bundle
        elif series.place(following)[1] % size and fullness(following // size) == {True}:
            found[position] = following // size
    return found


def freed(series: Series, size: int, bundle: int, is_stored: Callable[[int], bool]) -> list[int]:
    """Return the segments that nothing needs once this bundle is stored.

    Of two bundles that are stored at the same time, at least one finds the other.
    """
    is_there = cache(lambda index: index == bundle or is_stored(index))
    own = _positions(size, bundle)
    read = {*own, *(n for n in map(series.previous, own) if n is not None)}
    return [
        position
        for index in sorted({n // size for n in read})
        for position, last in dispensable(series, size, index).items()
        if position in read and is_there(index) and is_there(last)
    ]


def _positions(size: int, bundle: int) -> range:
    return range(bundle * size, (bundle + 1) * size)
