"""The driven motion that a closure learns from, handed out in chunks of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hpccg.closure.inputs import Rows, Senses, examples
from hpccg.closure.memory import Floats
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry

#: So many closures, each trained on its own share of the data, give the errors of the whole one.
MEMBERS = 4
#: Runs of `_RUN` examples are dealt in turn to so many folds, of which the last is held out.
FOLDS = 3 * MEMBERS + 1
TRAINING = tuple(range(FOLDS - 1))
HELD_OUT = (FOLDS - 1,)

_RUN = 256
# The examples in memory at once, times their dimension.
_CHUNK = 1 << 17


def folds_of(member: int | None) -> tuple[int, ...]:
    """Return the folds that a member trains on, or with None those of the whole closure."""
    return TRAINING if member is None else TRAINING[member::MEMBERS]


@dataclass(frozen=True)
class Chunk:
    """Inputs, the velocities that followed them, and the fold of each."""

    inputs: Floats
    moods: Floats
    targets: Floats
    folds: NDArray[np.int64]

    def rows(self, folds: Sequence[int]) -> NDArray[np.int64]:
        """Return the examples that lie in some folds."""
        return np.flatnonzero(np.isin(self.folds, folds))


@dataclass(frozen=True, kw_only=True)
class Lessons:
    """Driven motion in `parts`, each of which is loaded only while it is needed."""

    parts: Sequence[Callable[[], list[Rows]]]
    step: float
    dimension: int
    symmetry: Symmetry
    #: The velocity is that at an instant, and not the last displacement over the step.
    is_instant: bool
    #: The mass, or 0 without inertia.
    mass: float
    #: The time after which the system has forgotten its past.
    max_lag: float
    #: The strongest slow force of a study's drive.
    strength: float = 0.0
    #: The stiffness of a trap in which a recording was taken. Its force is part of the applied one.
    trap: float = 0.0
    #: The steps at the start of a stretch that are not learned from, if the filters need fewer.
    skipped: int = 0
    #: A row for each position that is an input, as `inputs.place` takes it.
    chart: Array = field(default_factory=lambda: np.zeros((0, 3)))

    def chunks(self, senses: Senses, part: int) -> Iterator[Chunk]:
        """Yield the examples of one part."""
        size, overlap = _CHUNK // self.dimension, max(senses.memory.warm_up, self.skipped) + 1
        pending: list[tuple[Floats, Floats, Floats]] = []
        dealt, held, direct = 0, 0, self.step / (self.mass or 1)
        stretches = [
            rows[start : start + size + overlap]
            for rows in self.parts[part]()
            for start in range(0, len(rows) - overlap, size)
        ]
        for rows in stretches:
            pending.append(examples(rows, senses, self.chart, self.symmetry, overlap - 1, direct))
            held += len(rows) - overlap
            if 2 * held > size or rows is stretches[-1]:
                joined = (
                    pending[0] if len(pending) == 1 else map(np.vstack, zip(*pending, strict=True))
                )
                inputs, moods, targets = joined
                folds = ((dealt + np.arange(held)) // _RUN + part) % FOLDS
                yield Chunk(inputs, moods, targets, folds)
                pending, dealt, held = [], dealt + held, 0

    def all_chunks(self, senses: Senses, most: float = np.inf) -> Iterator[Chunk]:
        """Yield the examples of part after part, until there have been `most`."""
        for part in range(len(self.parts)):
            for chunk in self.chunks(senses, part):
                yield chunk
                if (most := most - len(chunk.folds)) <= 0:
                    return
