"""What every format is turned into first: named columns that can be read piece by piece."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import DataWarning

Values = NDArray[np.float64]
Indices = NDArray[np.int64]
Piece = tuple[Values, Indices]
"""Values (row, column), and the line of the file on which each row stands."""


@dataclass
class Account:
    """What was understood of the input, and what was doubtful, in plain sentences."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def say(self, note: str) -> None:
        """Record a fact, once."""
        if note not in self.notes:
            self.notes.append(note)

    def warn(self, doubt: str) -> None:
        """Record a doubt and raise it as a warning, once."""
        if doubt not in self.doubts:
            self.doubts.append(doubt)
            warnings.warn(doubt, DataWarning, stacklevel=2)

    def attrs(self) -> dict[str, str]:
        """Return both lists as dataset attributes, one sentence a line."""
        return {"understood": "\n".join(self.notes), "warnings": "\n".join(self.doubts)}


@dataclass
class Table:
    """A source whose header has been read and whose rows have not.

    `pieces(columns)` yields the rows of the given columns. The last three fields are complete
    only once it is exhausted.
    """

    origin: str
    format: str
    names: list[str]
    pieces: Callable[[Sequence[int]], Iterator[Piece]]
    text_columns: frozenset[int] = frozenset()
    defaults: dict[str, str] = field(default_factory=dict)
    """Columns for a role where the format, not the name, tells them."""
    lammps_names: bool = False
    """Whether v_, c_ and f_ are prefixes of LAMMPS, and not velocity and force."""
    row_word: str = "line"
    stated_interval: float | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    restarts: list[int] = field(default_factory=list)
    """Lines at which the file starts anew, with a repeated header or a closing mark."""
    labels: dict[str, int] = field(default_factory=dict)
    """The number that stands for each particle named by text."""
