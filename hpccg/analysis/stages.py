"""One pass from mean statistics to fits, GLEs and their predictions, whatever the mass.

The first pass chooses among the candidates and finds the minima. Each later pass, on resampled
means, starts every stage from what the first one found.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpccg.analysis import fits as fitted
from hpccg.analysis.base import Stages
from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.checks.fits import fit_checks
from hpccg.analysis.checks.kernels import kernel_checks
from hpccg.analysis.checks.models import model_checks
from hpccg.analysis.checks.sampling import sampling_checks
from hpccg.analysis.findings import findings
from hpccg.analysis.instrument import residual_correlation, row_errors
from hpccg.analysis.observed import Observations
from hpccg.analysis.predicted import derive, predict
from hpccg.analysis.resampling import Means
from hpccg.analysis.settings import Settings
from hpccg.analysis.spectra import measured_mobility, predicted_spectra
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.fitting.blend import Blend
from hpccg.fitting.likelihood.candidates import Candidate
from hpccg.fitting.spline import Spline
from hpccg.gle.correlation import CorrelationModel
from hpccg.gle.embedding import Memory, Stiffness
from hpccg.gle.motion import Spectrum
from hpccg.gle.two_stage import StageModes
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Source


@dataclass
class Fits:
    """What the stages fitted, where they did."""

    #: C for Mori and the response for oblique, as sums of exponentials.
    exponentials: dict[Source, fitted.Fit] = field(default_factory=dict)
    #: Through a C that is more precise than any fit.
    spline: Spline | None = None
    blend: Blend | None = None
    correlation: CorrelationModel | None = None
    memory: Memory | None = None
    modes: dict[Source, tuple[StageModes, StageModes]] = field(default_factory=dict)

    def rivals(self) -> Iterator[tuple[float, "Fits"]]:
        """Yield these fits again, each time with another that the data allow, and its weight."""
        for name, fit in self.exponentials.items():
            for weight, other in () if name is MORI and self.spline else fit.alternatives:
                yield weight, replace(self, exponentials=self.exponentials | {name: other})
        if self.correlation and self.correlation.alternative:
            yield 1.0, replace(self, correlation=self.correlation.alternative)
        if spline := self.spline:
            yield 1.0, replace(self, spline=spline._replace(degree=spline.degree - 2))
            yield 0.5 * spline.is_mirrored, replace(self, spline=spline._replace(is_mirrored=False))


class Analysis(Stages[Observations, Fits]):
    """The estimates from one set of means. Only the form of the GLE depends on the mass."""

    def __init__(
        self,
        data: Observations,
        settings: Settings,
        means: Means,
        starts: Fits | None = None,
        failures: dict[str, str] | None = None,
    ) -> None:
        super().__init__(data, settings, means, failures)
        self._starts, self.fits = starts or Fits(), Fits()
        #: The fit of C, with its spectrum and what it leaves of the measured C.
        self.correlation: Candidate | None = None
        self.spectrum: Spectrum | None = None
        self.residual: Array = np.zeros(())
        #: The trap that the data were in, as each GLE knows it.
        self.stiffness: dict[Source, Stiffness] = {}
        with np.errstate(all="ignore"):
            self._construct()
            for projector in self.gles:
                self._attempt(f"{projector} predictions", self._predict, projector)
            self._attempt("spectra", self._conclude)

    @abstractmethod
    def _construct(self) -> None:
        """Fit what has to be fitted, and find the kernels and the GLEs."""

    def _fit_correlation(self) -> None:
        data, mean = self.data, self._means["correlation"]
        if isinstance(start := self._starts.exponentials.get(MORI), Candidate):
            fit = start.refit(mean)
        else:
            fit = fitted.fit_correlation(data, self.settings.max_order)
        self.correlation = self.fits.exponentials[MORI] = fit
        self.spectrum, view = Spectrum(fit, data.interval), fitted.correlation_view(data)
        self.residual = residual_correlation(self.estimates[var.CORRELATION, MEASURED], fit, view)
        self.estimates |= row_errors(fit, view)

    @property
    def is_confined(self) -> bool:
        """Whether the particle is, as stated or as fitted."""
        return self.correlation.family.is_confined if self.correlation else bool(self.data.spring)

    def _fit_response(self) -> fitted.Fit:
        if start := self._starts.exponentials.get(OBLIQUE):
            fit = fitted.refit_response(self.data, self._means, start)
        else:
            fit = fitted.fit_response(self.data, self.settings.max_order, self.is_confined)
        self.fits.exponentials[OBLIQUE] = fit
        self.estimates[var.FITTED_RESPONSE, MEASURED] = fit.curve.curves(self.data.time)[0]
        return fit

    def _predict(self, projector: Source) -> None:
        gle, trap = self.gles[projector], self.stiffness.get(projector, self.data.measurements.trap)
        self.estimates |= predict(gle, projector, self.data, trap)
        self.estimates |= predicted_spectra(gle, projector, self.data, trap)

    def _conclude(self) -> None:
        """Add what follows from several estimates."""
        self.estimates |= derive(self.estimates, self.data)
        trap = self.stiffness.get(OBLIQUE, self.data.measurements.trap)
        fit = self.fits.exponentials.get(OBLIQUE)
        self.estimates |= measured_mobility(self.data, self._means, self.estimates, fit, trap)

    def birge_ratio(self) -> float:
        fit = self.correlation
        if "correlation" not in self.data.approximate or fit is None or self.fits.spline:
            return 1.0
        channels = sum(residual.shape[1] for residual in fit.residuals)
        return float(np.sqrt(max(fit.chi_square / max(fit.freedom * channels, 1), 1)))

    def checks(self, point: AnalysedPoint) -> list[Diagnostic]:
        suites = sampling_checks, fit_checks, kernel_checks, model_checks
        return [check for suite in suites for check in suite(point)]

    def attrs(self, point: AnalysedPoint) -> dict[str, Any]:
        return {"findings": "\n".join(findings(point))} if point.wording.recorded else {}
