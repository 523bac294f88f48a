"""The GLE of motion with inertia, per unit mass: dV/dt = Ω V − ∫K V + η."""

from functools import partial

import numpy as np

from hpccg.analysis.fits import blend_response
from hpccg.analysis.instrument import memory_within_one_row
from hpccg.analysis.spectra import spectra_of_correlation
from hpccg.analysis.stages import Analysis
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statistics import significant
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.likelihood.goodness import worst_misfit
from hpccg.fitting.spline import DEGREE, Spline
from hpccg.gle.construct import mori_gle, oblique_gle
from hpccg.gle.correlation import CorrelationModel, fit_correlation_model
from hpccg.gle.embedding import Memory
from hpccg.gle.memory import memory_from_curves, memory_from_response, split
from hpccg.gle.two_stage import two_stage_gle
from hpccg.measure.recordings.force import has_white_noise
from hpccg.memory.force import noise_correlation
from hpccg.memory.volterra import invert, residual
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates, Source

Derivatives = tuple[Array, Array, Array]

# Independent components up to which a filter is fitted to C, C′ and C″. Its cost goes as their
# sixth power, so more take their filter from the fit of C.
MOST_FILTERED = 3


class InertialAnalysis(Analysis):
    """Kernels come in closed form from a sum of modes, and else by Volterra inversion."""

    def widened(self, values: Estimates, errors: Estimates, recorded: bool) -> Estimates:
        is_fitted = recorded and MORI in self.closed_forms
        return memory_within_one_row(self.data, values, errors) if is_fitted else {}

    def _construct(self) -> None:
        #: X, X′ and X″ of each projector, and the sums of modes behind them.
        self.curves: dict[Source, Derivatives] = {}
        self.closed_forms: dict[Source, ExponentialSum] = {}
        #: The measured C, free of the instrument.
        self.measured: Array = self.estimates[var.CORRELATION, MEASURED]
        self.is_smooth = bool(self.data.measurements.smooth)
        self._differentiate_correlation()
        if self.data.response_sections:
            self._attempt("response fit", self._differentiate_response)
        for projector in self.curves:
            self._attempt(f"{projector} kernel", self._reconstruct, projector)
        if self.settings.embedding == "filter":
            self._embed_with_filter()
        else:
            self._embed_in_two_stages()

    def _conclude(self) -> None:
        if self.spectrum and self.settings.embedding == "filter":
            # The integrals over the lags are of second order, and the filter's noise is exact.
            for projector in (p for p in self.closed_forms if p in self.gles):
                self.estimates[var.NOISE, projector] = self.estimates[var.EMBEDDED_NOISE, projector]
        self.estimates |= spectra_of_correlation(self.data, self.measured)
        super()._conclude()

    def _differentiate_correlation(self) -> None:
        data = self.data
        curves = data.correlation_curves(self._means["correlation"])
        if len(curves) == 3:
            self.curves[MORI] = (curves[0], curves[1], curves[2])
            if len(data.symmetry.independent(data.spread)) <= MOST_FILTERED:
                return
        self._attempt("correlation fit", self._fit_correlation)
        if (fit := self.correlation) is None or MORI in self.curves:
            return
        self.is_smooth, self.curves[MORI] = fit.family.is_smooth, fit.curve.curves(data.time)
        if spline := self._starts.spline if self._starts.exponentials else self._better_spline():
            self.fits.spline, self.spectrum, self.is_smooth = spline, None, spline.is_smooth
            self.curves[MORI] = spline.curves(data.time, self.measured)
            del self.estimates[var.IMPRINT, MEASURED]
            return
        self.closed_forms[MORI], self.measured = fit.curve, self.curves[MORI][0] + self.residual
        if data.measurements.instrument.is_camera:
            self.estimates[var.CORRELATION, MEASURED] = self.measured

    def _better_spline(self) -> Spline | None:
        """Take C″ from a spline where the fit fails, and misses it by more than the spline may."""
        data, fit, scale = self.data, self.correlation, var.CORRELATION.scale(self.data.spread)
        instrument = data.measurements.instrument
        if instrument.is_camera or not instrument.has_error or len(data.time) <= 2 * DEGREE:
            return None
        if fit is None or (misfit := worst_misfit(fit)).value <= misfit.limit:
            return None
        is_smooth = not has_white_noise(data.blocks["correlation"])
        spline = Spline(is_smooth, is_smooth)
        close, rough = (
            spline._replace(degree=n).curves(data.time, self.measured)[2]
            for n in (DEGREE, DEGREE - 2)
        )
        noise = data.groups["correlation"].error(
            lambda mean: spline.curves(data.time, data.correlation_curves(mean)[0])[2]
        )
        doubt = np.linalg.norm(np.hypot(noise, close - rough) / scale)
        missed = np.linalg.norm((close - self.curves[MORI][2]) / scale)
        return spline if missed > significant() * doubt else None

    def _differentiate_response(self) -> None:
        data = self.data
        if data.sines is None:
            self.estimates[var.RESPONSE, MEASURED] = data.response(self._means)
        if self.settings.fit == "blend" and data.sines is None:
            self.fits.blend = blend_response(data, self._means, self._starts.blend)
            self.curves[OBLIQUE] = self.fits.blend.curves(data.time)
            self.estimates[var.FITTED_RESPONSE, MEASURED] = self.curves[OBLIQUE][0]
        else:
            self.closed_forms[OBLIQUE] = self._fit_response().curve
            self.curves[OBLIQUE] = self.closed_forms[OBLIQUE].curves(data.time)

    def _reconstruct(self, projector: Source) -> None:
        """Find Ω and K, and from them the noise."""
        data = self.data
        if modes := self.closed_forms.get(projector):
            memory = split(modes.state_space().balanced())[0]
            frequency, kernel = memory.frequency, memory.kernel.curve(data.time)
            if not np.isfinite(kernel).all():
                raise InputError("the fit gives one that grows beyond all bounds")
        else:
            frequency, kernel = invert(*self.curves[projector], data.interval)
            if projector is MORI:
                left = residual(*self.curves[MORI][:2], frequency, kernel, data.interval)
                self.estimates[var.KERNEL_RESIDUAL, MORI] = left
        kernel = kernel - data.spring * np.eye(data.dimension)
        self.estimates |= {(var.FREQUENCY, projector): frequency, (var.KERNEL, projector): kernel}
        if MORI in self.curves:
            coloured, white = noise_correlation(
                frequency, kernel, *self.curves[MORI], data.interval, trap=data.spring
            )
            self.estimates[var.NOISE, projector] = coloured
            self.estimates[var.WHITE_NOISE, projector] = 0 * white if self.is_smooth else white

    def _embed_with_filter(self) -> None:
        mass = self.data.measurements.mass
        if MORI not in self.curves:
            return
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
        if self.spectrum:
            return CorrelationModel(self.spectrum.motion().filter, data.spring)
        return fit_correlation_model(
            self.curves[MORI][: 2 + self.is_smooth],
            data.interval,
            errors=data.correlation_errors,
            smooth=self.is_smooth,
            symmetry=data.symmetry,
            trap=data.spring,
            start=self._starts.correlation,
        )

    def _memory(self) -> Memory:
        data = self.data
        if modes := self.closed_forms.get(OBLIQUE):
            find = partial(memory_from_response, modes.state_space(), lags=len(data.time))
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
