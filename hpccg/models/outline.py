"""What the plan of a study reads of a model, as plain values that can be stored.

A user's model is a program, and so is a LAMMPS script. Its outline stands in for it wherever a run
folder is only read, so that looking at a folder runs nothing that the folder holds.
"""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from hpccg.core.arrays import Array
from hpccg.models.base import Model

_PLANNED = (
    *("dt", "mass", "stride", "dimension", "tracer_count", "isotropic", "positional", "linear"),
    *("overdamped", "drives_itself", "has_hidden", "start_steps", "step_cost", "call_cost"),
)


def outline_of(model: Model) -> dict[str, Any]:
    """Return the values from which `Outline` is made."""
    names = [*_PLANNED, *["instant_mobility"] * model.overdamped]
    return {name: np.asarray(getattr(model, name)).tolist() for name in names}


class Outline(Model):
    """A model that can be planned for, and cannot be run.

    It accepts any trap. Its original has accepted those of the study, and bears every spring that a
    closure's step resolves.
    """

    # Plain attributes, in the place of the properties of `Model`.
    dimension: int = 1
    drives_itself: bool = False
    has_hidden: bool = False
    instant_mobility: Array = np.ones((1, 1))
    smooth: bool = False
    step_cost: float = 0.0

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update({name: values[name] for name in _PLANNED})
        if self.overdamped:
            self.instant_mobility = np.array(values["instant_mobility"], dtype=float)

    def _refuse(self, *given: Any, **named: Any) -> NoReturn:
        raise NotImplementedError("the outline of a model has no dynamics")

    parameters = start = advance = _refuse
