"""What the reducer asks of the stages, whatever the kind of motion."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np

from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.excerpt import measured_noise
from hpccg.analysis.fits import UncorrelatedRows
from hpccg.analysis.instrument import localization
from hpccg.analysis.observed import Observations
from hpccg.analysis.resampling import Means
from hpccg.analysis.settings import Settings
from hpccg.analysis.simulation import rough_seconds, simulate_gle
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError, RunError
from hpccg.core.forking import shared_map
from hpccg.gle.embedding import Embedding
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates, Source

Product = TypeVar("Product")
Data = TypeVar("Data", bound=Observations)
Fitted = TypeVar("Fitted")


class Stages(ABC, Generic[Data, Fitted]):
    """The estimates from one set of means. A stage that fails loses only what depends on it."""

    fits: Fitted

    def __init__(
        self, data: Data, settings: Settings, means: Means, failures: dict[str, str] | None
    ) -> None:
        self.data, self.settings, self._means = data, settings, means
        self.estimates: Estimates = data.estimate(means)
        #: Why a stage failed, by its title. One that failed in the first pass is not tried again.
        self.failures = dict(failures or {})
        self.gles: dict[Source, Embedding] = {}

    def repeated(self, means: Means, starts: Fitted | None = None) -> Self:
        """Return the same analysis of other means, or from other starts."""
        again: Callable[..., Self] = type(self)
        return again(self.data, self.settings, means, starts or self.fits, self.failures)

    def rivals(self) -> Iterator[tuple[float, Self]]:
        """Yield the analysis under each other model that the data allow, and its weight."""
        fits: Any = self.fits
        return ((weight, self.repeated(self.data.means, other)) for weight, other in fits.rivals())

    def birge_ratio(self) -> float:
        """Return √(χ²/freedom) if that is above 1 and the noise was only told from one curve."""
        return 1.0

    def widened(self, values: Estimates, errors: Estimates, recorded: bool) -> Estimates:
        """Return those errors that must hold more than the jackknife and the rivals show."""
        return {}

    def further(
        self, values: Estimates, errors: Estimates, seed: int
    ) -> Iterator[tuple[Estimates, Estimates]]:
        """Yield the estimates that bring their own errors, such as those of simulations."""
        yield measured_noise(self.data, values)
        yield localization(values, errors)
        length = self.settings.simulation_length

        def simulated(projector: Source) -> tuple[Estimates, Estimates] | str:
            stream = np.random.SeedSequence([seed, (MORI, OBLIQUE).index(projector)])
            try:
                return simulate_gle(self.gles[projector], projector, self.data, length, stream)
            except (InputError, RunError) as error:
                return str(error)

        projectors = list(self.gles) if length else []
        seconds = [rough_seconds(self.data, length)] * len(projectors)
        outcomes = shared_map(simulated, projectors, seconds)
        for projector, outcome in zip(projectors, outcomes, strict=True):
            if isinstance(outcome, str):
                self.failures[f"simulation of the {projector} GLE"] = outcome
            else:
                yield outcome

    @abstractmethod
    def checks(self, point: AnalysedPoint) -> list[Diagnostic]:
        """Return every check that the stages which succeeded allow."""

    def given(self: "Stages[Any, Any]") -> Estimates:
        """Return the numbers that are given or counted, and so have no error."""
        data, orders = self.data, {MORI: var.CORRELATION_ORDER, OBLIQUE: var.RESPONSE_ORDER}
        facts = {
            var.MASS: 0.0 if data.measurements.overdamped else data.measurements.mass,
            var.DATA_TRAP: data.measurements.trap or None,
            var.PULL_FORCE: data.pull,
            **{orders[projector]: fit.order for projector, fit in self.fits.exponentials.items()},
        }
        return {(v, MEASURED): np.asarray(fact) for v, fact in facts.items() if fact is not None}

    def axes(self) -> dict[str, Any]:
        """Return the coordinates that only this kind of results has."""
        return {}

    def attrs(self, point: AnalysedPoint) -> dict[str, Any]:
        """Return the attributes that only this kind of results has."""
        return {}

    def _attempt(self, title: str, stage: Callable[..., Product], *given: object) -> Product | None:
        try:
            return None if title in self.failures else stage(*given)
        except (InputError, np.linalg.LinAlgError) as error:
            if isinstance(error, UncorrelatedRows) and self.data.measurements.instrument.is_camera:
                raise
            self.failures[title] = str(error)
            return None
