"""What a `GLE` shows of itself, in a terminal and in a notebook."""

from html import escape
from typing import NamedTuple

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.units import Units
from hpccg.gle import predictions
from hpccg.gle.embedding import Embedding
from hpccg.gle.landscape import Landscape
from hpccg.results import variables as var

_EQUATION = "dV/dt = Ω V − ∫K(t−s) V(s) ds + η + F/m"
_OVERDAMPED = "γ V = −∫Γ(t−s) V(s) ds + η + F"


class Description(NamedTuple):
    """A title, and some numbers by name."""

    title: str
    rows: dict[str, str]

    def text(self) -> str:
        """Return it as lines."""
        return "\n".join(
            [self.title, *(f"  {name:<12} {text}" for name, text in self.rows.items())]
        )

    def html(self) -> str:
        """Return it as a table."""
        cell = '<td style="text-align: left">{}</td>'.format
        body = "".join(
            f"<tr><th>{name}</th>{cell(escape(text))}</tr>" for name, text in self.rows.items()
        )
        return f"<p><b>{escape(self.title)}</b></p><table>{body}</table>"


def describe(
    gle: Embedding, projector: str, dt: float, units: Units | None, landscape: Landscape | None
) -> Description:
    """Return the equation, its terms at t = 0, and the size of its embedding."""
    times = -1 / np.linalg.eigvals(gle.memory.kernel.drift).real
    lasting = f", lasting {times.min():.3g} to {times.max():.3g}" if len(times) else ""
    start = predictions.kernel(gle, np.zeros(1))[0]
    if gle.mass:
        frequency = _shown(gle.memory.frequency, np.sqrt(np.abs(start).max()))
        rows = {"mass": f"{gle.mass:.6g}", "Ω": frequency, "K(0)": _shown(start)}
    else:
        rows = {"γ": _shown(-gle.memory.frequency), "Γ(0)": _shown(start)}
    rows |= {
        "mobility": _shown(predictions.mobility(gle)),
        "diffusivity": _shown(predictions.diffusivity(gle)),
        "dt": f"{dt:.6g}",
        "memory": f"{_counted(len(times), 'variable')}{lasting}",
        "noise": _counted(len(gle.noise.drift), "variable"),
    }
    if landscape:
        rows["landscape"] = "; ".join(
            f"period {axis.length:.6g}" if axis.is_periodic else f"{low:.4g} to {high:.4g}"
            for axis, (low, high) in zip(landscape.grid, landscape.known.T, strict=True)
        )
    if units and units.true_mass:
        rows["units"] = f"{units.name}, in which the true mass is {units.true_mass:.6g}"
    name = "Mori" if projector == var.MORI else projector
    equation = _EQUATION if gle.mass else _OVERDAMPED
    return Description(f"{name} GLE of {_counted(gle.dimension, 'component')}: {equation}", rows)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _shown(tensor: Array, scale: float = 0.0) -> str:
    """Return a small tensor on one line, or the diagonal of a large one, free of rounding."""
    tidy = np.where(np.abs(tensor) < 1e-6 * max(scale, np.abs(tensor).max()), 0.0, tensor)
    rows = [", ".join(f"{entry:.4g}" for entry in row) for row in tidy]
    if len(tensor) > 3:
        return "diagonal " + ", ".join(f"{entry:.4g}" for entry in np.diag(tidy))
    return rows[0] if len(rows) == 1 else "[" + ", ".join(f"[{row}]" for row in rows) + "]"
