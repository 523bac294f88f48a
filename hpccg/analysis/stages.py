"""One pass from mean curves to kernels, GLEs and their predictions.

The first pass chooses orders and finds the minima. Each later pass, on resampled means, starts
every stage from what the first one found.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpccg.analysis import smoothing
from hpccg.analysis.base import Stages
from hpccg.analysis.camera import without_camera
from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.checks.kernels import kernel_checks
from hpccg.analysis.checks.models import model_checks
from hpccg.analysis.checks.sampling import sampling_checks
from hpccg.analysis.observed import Observations
from hpccg.analysis.predicted import derive, predict
from hpccg.analysis.resampling import Means
from hpccg.analysis.settings import Settings
from hpccg.analysis.spectra import spectra
from hpccg.analysis.unresolved import unresolved
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.blend import Blend
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.exponentials.fit import ExponentialFit
from hpccg.gle.construct import mori_gle, oblique_gle
from hpccg.gle.correlation import CorrelationModel, fit_correlation_model
from hpccg.gle.embedding import Memory
from hpccg.gle.memory import memory_from_curves, memory_from_response, split
from hpccg.gle.two_stage import StageModes, two_stage_gle
from hpccg.memory.force import noise_correlation
from hpccg.memory.volterra import invert, residual
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates, Source

Derivatives = tuple[Array, Array, Array]


@dataclass
class Fits:
    """What the stages fitted, where they did."""

    #: C for Mori and χ for oblique, as sums of exponentials.
    exponentials: dict[Source, ExponentialFit] = field(default_factory=dict)
    blend: Blend | None = None
    correlation: CorrelationModel | None = None
    memory: Memory | None = None
    modes: dict[Source, tuple[StageModes, StageModes]] = field(default_factory=dict)

    def with_higher_orders(self) -> Iterator["Fits"]:
        """Yield these fits again, with the higher orders that they offer."""
        longer = self.correlation and self.correlation.alternative
        offers = {name: fit.alternatives for name, fit in self.exponentials.items()}
        for rank in range(max([bool(longer), *map(len, offers.values())])):
            higher = {name: fits[rank] for name, fits in offers.items() if rank < len(fits)}
            correlation = longer if longer and not rank else self.correlation
            yield replace(self, exponentials=self.exponentials | higher, correlation=correlation)


class Analysis(Stages[Observations, Fits]):
    """The stages of motion with inertia."""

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
        #: The measured correlations, less an imprint on lag 0.
        self._correlation = means["correlation"]
        #: X, X' and X'' of each projector.
        self.curves: dict[Source, Derivatives] = {}
        with np.errstate(all="ignore"):
            self._smooth_correlation()
            if data.response_sections:
                self._smooth_response()
            for projector in self.curves:
                self._attempt(f"{projector} kernel", self._reconstruct, projector)
            if settings.embedding == "filter":
                self._embed_with_filter()
            else:
                self._embed_in_two_stages()
            for projector, gle in self.gles.items():
                found = self._attempt(
                    f"{projector} predictions",
                    predict,
                    gle,
                    projector,
                    data,
                    data.measurements.trap,
                )
                self.estimates |= found or {}
            self.estimates |= derive(self.estimates, data)
            self.estimates |= (
                self._attempt("spectra", spectra, self.estimates, self.gles, data) or {}
            )

    def other_routes(self) -> Estimates:
        """Return the transport that the fit of C gives without an embedding."""
        fit = self.fits.exponentials.get(MORI)
        return self.transport(fit.curve) if fit else {}

    def widened(self, values: Estimates, errors: Estimates, recorded: bool) -> Estimates:
        return unresolved(self, values, errors) if recorded else {}

    def checks(self, point: AnalysedPoint) -> list[Diagnostic]:
        return [*sampling_checks(point), *kernel_checks(point), *model_checks(point)]

    def transport(self, correlation: ExponentialSum) -> Estimates:
        """Return Mori's mobility and the diffusivity of a free particle with this correlation."""
        if self.data.spring:
            return {}
        mobility = correlation.state_space().integral()
        return {
            (var.MOBILITY, MORI): mobility / self.data.measurements.mass,
            (var.DIFFUSIVITY, MORI): mobility @ correlation.curves(np.zeros(1))[0][0],
        }

    def _fit(self, projector: Source, fit: Callable[..., ExponentialFit]) -> None:
        start = self._starts.exponentials.get(projector)
        found = fit(self.data, self._means, self.settings.max_order, start)
        self.fits.exponentials[projector] = found
        self.curves[projector] = found.curve.curves(self.data.time)

    def _smooth_correlation(self) -> None:
        curves = self.data.correlation_curves(self._correlation)
        if len(curves) == 3:
            self.curves[MORI] = (curves[0], curves[1], curves[2])
        else:
            self._attempt("correlation fit", self._fit, MORI, smoothing.fit_correlation)
        if self.data.measurements.first_fitted and MORI in self.curves:
            # The fit gives the fall over the first lag. Its level shares the noise of all lags.
            start = curves[0][1] + self.curves[MORI][0][0] - self.curves[MORI][0][1]
            self.estimates[var.IMPRINT, MEASURED] = np.diag(curves[0][0]) / np.diag(start) - 1
            cleaned = np.concatenate([[(start + start.T) / 2], curves[0][1:]])
            if (camera := self.data.measurements.camera) and MORI in self.fits.exponentials:
                fitted = self.fits.exponentials[MORI].curve
                cleaned, found = without_camera(curves[0], fitted, camera, self.data.time)
                self.estimates |= found
            self._correlation = self._correlation | {var.CORRELATION.name: cleaned}

    def _smooth_response(self) -> None:
        response = self._attempt("response", self.data.response, self._means)
        if response is None:
            return
        self.estimates[var.RESPONSE, MEASURED] = response
        if self.settings.fit == "blend":
            self._attempt("response fit", self._blend)
        else:
            self._attempt("response fit", self._fit, OBLIQUE, smoothing.fit_response)
        if OBLIQUE in self.curves:
            self.estimates[var.FITTED_RESPONSE, MEASURED] = self.curves[OBLIQUE][0]

    def _blend(self) -> None:
        self.fits.blend = smoothing.blend_response(self.data, self._means, self._starts.blend)
        self.curves[OBLIQUE] = self.fits.blend.curves(self.data.time)

    def _reconstruct(self, projector: Source) -> None:
        """Find Ω and K, in closed form for a sum of exponentials, and from them the noise."""
        data = self.data
        if fit := self.fits.exponentials.get(projector):
            memory = split(fit.curve.state_space().balanced())[0]
            frequency, kernel = memory.frequency, memory.kernel.curve(data.time)
            if not np.isfinite(kernel).all():
                raise InputError("it grows beyond all bounds; sample for longer or shorten max_lag")
        else:
            frequency, kernel = invert(*self.curves[projector], data.interval)
        if projector is MORI:
            measured, slope = data.correlation_curves(self._correlation)[0], self.curves[MORI][1]
            left = residual(measured, slope, frequency, kernel, data.interval)
            self.estimates[var.KERNEL_RESIDUAL, MORI] = left
        kernel = kernel - data.spring * np.eye(data.dimension)
        self.estimates |= {(var.FREQUENCY, projector): frequency, (var.KERNEL, projector): kernel}
        if MORI in self.curves:
            coloured, white = noise_correlation(
                frequency, kernel, *self.curves[MORI], data.interval, trap=data.spring
            )
            white = np.zeros_like(white) if data.measurements.smooth else white
            self.estimates |= {
                (var.NOISE, projector): coloured,
                (var.WHITE_NOISE, projector): white,
            }

    def _embed_with_filter(self) -> None:
        mass = self.data.measurements.mass
        model = self.fits.correlation = self._attempt("correlation model", self._correlation_model)
        if model is None:
            return
        if mori := self._attempt("mori embedding", mori_gle, model, mass):
            self.gles[MORI] = mori
        if (var.KERNEL, OBLIQUE) not in self.estimates:
            return
        memory = self.fits.memory = self._attempt("oblique memory", self._memory)
        if memory and (gle := self._attempt("oblique embedding", oblique_gle, memory, model, mass)):
            self.gles[OBLIQUE] = gle

    def _correlation_model(self) -> CorrelationModel:
        data = self.data
        return fit_correlation_model(
            data.completed_correlation(self._correlation),
            data.interval,
            errors=data.correlation_errors,
            smooth=data.measurements.smooth,
            symmetry=data.symmetry,
            trap=data.spring,
            start=self._starts.correlation,
        )

    def _memory(self) -> Memory:
        data = self.data
        if fit := self.fits.exponentials.get(OBLIQUE):
            find = partial(memory_from_response, fit.curve.state_space(), lags=len(data.time))
        else:
            find = partial(memory_from_curves, self.curves[OBLIQUE])
        start = self._starts.memory
        return find(data.interval, symmetry=data.symmetry, trap=data.spring, start=start)

    def _embed_in_two_stages(self) -> None:
        if self.data.dimension > 1 and self.data.symmetry is not Symmetry.PLANE:
            self.failures["two-stage embedding"] = (
                'it is for 1D and isotropic 2D systems; set analysis.embedding = "filter"'
            )
            return
        for projector in self.curves:
            if (var.NOISE, projector) in self.estimates:
                self._attempt(f"{projector} embedding", self._two_stage, projector)

    def _two_stage(self, projector: Source) -> None:
        terms = var.FREQUENCY, var.KERNEL, var.NOISE, var.WHITE_NOISE
        frequency, kernel, coloured, white = (self.estimates[term, projector] for term in terms)
        mass, start = self.data.measurements.mass, self._starts.modes.get(projector)
        self.gles[projector], self.fits.modes[projector] = two_stage_gle(
            frequency, kernel, coloured, white, self.data.interval, mass, start
        )
