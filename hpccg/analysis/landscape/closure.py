"""A closure that takes the position as an input, put through the same measurements as the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.closure import Outcome, range_check, with_members
from hpccg.analysis.landscape.checks import kinetics_checks
from hpccg.analysis.landscape.observed import LandscapeObservations
from hpccg.analysis.landscape.simulation import Found, measured_kinetics
from hpccg.analysis.observed import Observations
from hpccg.closure.examples import MEMBERS
from hpccg.closure.law import Law
from hpccg.closure.model import ClosureModel
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.models.forcing import Forcing
from hpccg.results import landscape as names
from hpccg.results.variables import CLOSURE, Estimates

# A closure's step costs more than a GLE's, so it runs for this share as long.
_EFFORT = 0.5


@dataclass(frozen=True)
class PlacedClosure:
    """The whole closure, and then its members."""

    laws: Sequence[Law]
    seed: int

    @property
    def law(self) -> Law:
        """The whole closure."""
        return self.laws[0]

    def estimates(self, data: Observations) -> Outcome:
        """Return its passages and its position correlation, with errors."""
        assert isinstance(data, LandscapeObservations)
        found = []
        for index, law in enumerate(self.laws):
            seed = np.random.SeedSequence([self.seed, index])
            effort = _EFFORT / (MEMBERS if index else 1)
            try:
                run = measured_kinetics(
                    ClosureModel(law), Forcing(force=data.known.mean_drive), data, effort, seed
                )
            except InputError as error:
                if not index:
                    return Outcome({}, {}, [f"left to itself, {error}"])
            else:
                found.append(list(map(_labelled, run)))
        (values, errors), *members = found
        return Outcome(values, with_members(values, errors, [own for own, _ in members]), [])

    def checks(self, point: AnalysedPoint, refusals: Sequence[str]) -> list[Diagnostic]:
        """Return the same checks as a GLE's."""
        checks = [range_check(refusals)]
        if (names.PASSAGE_TIME, CLOSURE) in point.values:
            checks += kinetics_checks(point, point.analysis, CLOSURE)
        return [check.about(CLOSURE) for check in checks]


def _labelled(found: Found) -> Estimates:
    return {(variable, CLOSURE): value for variable, value in found.items()}
