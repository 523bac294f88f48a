"""One pass from the mean steps and response to both overdamped GLEs and their predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from hpccg.analysis.base import Stages
from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.checks.models import model_checks
from hpccg.analysis.checks.sampling import sampling_checks
from hpccg.analysis.overdamped.checks import WHITE_PART, findings, overdamped_checks
from hpccg.analysis.overdamped.observed import OverdampedObservations
from hpccg.analysis.overdamped.unresolved import errors_of_zeros, hidden_by_trap
from hpccg.analysis.predicted import derive, predict
from hpccg.analysis.resampling import Means
from hpccg.analysis.settings import Settings
from hpccg.analysis.spectra import released, spectral_estimates
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.overdamped.fit import OverdampedFit
from hpccg.fitting.overdamped.views import Steps
from hpccg.gle import predictions, rheology
from hpccg.gle.embedding import EmbeddingError
from hpccg.gle.overdamped import Motion, memory_of, motion_of, overdamped_gle
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates, Source

_TRANSPORT = (var.MOBILITY, var.DIFFUSIVITY, var.DRIFT_CURVE)
# The share of one step's variance from which its white part counts as thermal noise.
_FAINTEST_WHITE = 0.02


@dataclass
class OverdampedFits:
    """The fit of the steps for Mori, and that of the response for oblique."""

    exponentials: dict[Source, OverdampedFit] = field(default_factory=dict)
    is_confined: bool = False
    #: Confined steps with no odd part are symmetrised, which lets their fit hold ∫C = 0.
    is_even: bool = False

    def with_higher_orders(self) -> Iterator["OverdampedFits"]:
        """Yield these fits again, each time with one that came close in place of the best."""
        for name, fit in self.exponentials.items():
            for other in fit.alternatives:
                yield replace(self, exponentials=self.exponentials | {name: other})


class OverdampedAnalysis(Stages[OverdampedObservations, OverdampedFits]):
    """The estimates from one set of means, in force units."""

    def __init__(
        self,
        data: OverdampedObservations,
        settings: Settings,
        means: Means,
        starts: OverdampedFits | None = None,
        failures: dict[str, str] | None = None,
    ) -> None:
        super().__init__(data, settings, means, failures)
        self._starts = starts
        self.fits = replace(starts or OverdampedFits(), exponentials={})
        #: The trap that the data were in, as each GLE knows it.
        self.stiffness: dict[Source, Array] = {}
        #: Whether the Mori GLE is in units of k_B T, since no energy is known.
        self.is_in_kT = False
        #: D₀, as fitted.
        self.instant = np.zeros(())
        with np.errstate(all="ignore"):
            motion = self._attempt("correlation fit", self._motion)
            if motion is None:
                return
            if data.response_sections:
                self._attempt("oblique embedding", self._oblique, motion[2])
            self._attempt("mori embedding", self._mori, *motion)
            self._attempt("predictions", self._predict)

    def added_noise(self) -> float:
        """Return the share of a step's variance that it took to make the spectrum positive."""
        if not self.gles:
            return 0.0
        projector, gle = next(iter(self.gles.items()))
        embedded = gle.correlation(self.stiffness[projector])[0]
        smooth = np.diag(self.fits.exponentials[MORI].curve.derivative_at_zero(0))
        one_step = np.abs(np.diag(self.instant)) + smooth.clip(min=0) * self.data.interval / 2
        return float(np.abs(np.diag(embedded - self.instant) / one_step).max())

    def rivals(self) -> Iterator[Self]:
        """Leave out a fit whose spectrum is clearly negative, as with a mode that follows noise.

        No motion has such a spectrum. Its GLE is far hotter than the data, which would pass for
        doubt about the temperature and the dissipation.
        """
        most = self.added_noise() + WHITE_PART
        return (one for one in super().rivals() if not one.added_noise() > most)

    def widened(self, values: Estimates, errors: Estimates, recorded: bool) -> Estimates:
        found = errors_of_zeros(self, values, errors)
        return found | hidden_by_trap(self, values, errors | found)

    def checks(self, point: AnalysedPoint) -> list[Diagnostic]:
        return [*sampling_checks(point), *overdamped_checks(point), *model_checks(point)]

    def attrs(self, point: AnalysedPoint) -> dict[str, Any]:
        return {
            "overdamped": 1,
            **({"in_units_of_kT": 1} if self.is_in_kT else {}),
            **({"findings": "\n".join(findings(point))} if point.wording.recorded else {}),
        }

    def _motion(self) -> tuple[Array, ExponentialSum, Motion]:
        """Return D₀, the smooth part of C, and a filter that has them."""
        data, mean = self.data, self._means["correlation"]["velocity_correlation"]
        if self._starts is None:
            self._choose()
            fit = self.fits.exponentials[MORI]
        else:
            mean = (mean + mean.swapaxes(1, 2)) / 2 if self.fits.is_even else mean
            fit = self.fits.exponentials[MORI] = self._starts.exponentials[MORI].refit(mean, {})
        smooth, instant = fit.curve, fit.instant
        if self.fits.is_confined:
            # <x xᵀ> = −∬C is symmetric. The fastest mode takes up what noise leaves of that.
            odd = _odd(smooth.derivative_at_zero(-2))
            fastest = np.argmax(np.abs(smooth.poles))
            smooth = smooth.added(fastest, -odd * smooth.poles[fastest] ** 2)
            instant = smooth.derivative_at_zero(-1)
        else:  # Steps cannot show an odd white part.
            instant = instant - _odd(instant)
        instant, smooth = data.interval * instant, smooth.in_units(data.interval)
        if not self.fits.is_confined:
            self.estimates[var.DIFFUSIVITY, MEASURED] = instant - smooth.derivative_at_zero(-1)
        self.instant = instant
        self._camera(fit)
        return instant, smooth, motion_of(instant, smooth, self.fits.is_confined)

    def _choose(self) -> None:
        """Fit the steps as those of a free and of a confined particle, and keep the better."""
        data, order = self.data, self.settings.max_order
        wanted = True if data.measurements.trap else data.known.is_confined
        steps, is_odd = data.steps, data.steps.is_odd()
        even = replace(steps, blocks=(steps.blocks + steps.blocks.swapaxes(2, 3)) / 2)
        confined, free = (cache(partial(even.fit, one, {}, order)) for one in (False, True))
        if (is_confined := wanted) is None:
            # A mode that outlasts the lags mimics free diffusion, and shows no plateau.
            levels_off = -confined().curve.poles.real.max() * steps.view.longest > 1
            is_confined = bool(levels_off and even.score(confined()) < even.score(free()))
        if is_confined and not is_odd:
            fit = confined()
        else:  # An odd part needs its constant even in a trap.
            fit = free() if data.dimension == 1 else steps.fit(True, {}, order)
        is_confined &= fit.order > 0
        self.fits = OverdampedFits({MORI: fit}, is_confined, is_confined and not is_odd)

    def _camera(self, fit: OverdampedFit) -> None:
        """Take the camera out of the measured displacement and spectrum, and find its error."""
        data, view = self.data, fit.design.view
        assert isinstance(view, Steps)
        offset = np.zeros((data.dimension,) * 2)
        if view.has_camera:
            offset = data.interval**2 * (fit.constants[1] - _odd(fit.constants[1]))
            blur = np.tensordot(view.blur(fit.curve.poles), fit.curve.residues, 1).real
            blur -= fit.constants[0] * view.exposure / 3
            variance = np.diag(offset - data.interval**2 * blur).mean()
            self.estimates[var.POSITION_NOISE, MEASURED] = variance
        seen = data.mean_square_displacement(self._means)
        self.estimates[var.MSD, MEASURED] = seen - 2 * np.trace(offset) * (data.time > 0)
        spike = (1 - np.cos(data.angular_frequency * data.interval)) / data.interval
        half = data.transformed_steps(self._means) - np.multiply.outer(spike, offset)
        self.estimates |= spectral_estimates(MEASURED, half=half)

    def _oblique(self, motion: Motion) -> None:
        data, trap = self.data, self.data.measurements.trap
        # A force F displaces a trapped particle by F/k.
        pinned = {-2: -np.eye(data.dimension) / (trap * data.interval)} if trap else {}
        if self._starts is None:
            fit = data.pushes.fit(not self.fits.is_confined, pinned, self.settings.max_order)
        else:
            fit = self._starts.exponentials[OBLIQUE].refit(
                data.pushed(self._means["driven"]), pinned
            )
        self.fits.exponentials[OBLIQUE] = fit
        smooth = fit.curve.scaled(1 / data.interval).in_units(data.interval)
        self._embed(OBLIQUE, fit.instant, smooth, motion)
        self.estimates[var.FITTED_RESPONSE, MEASURED] = smooth.curves(data.time)[0]

    def _mori(self, instant: Array, smooth: ExponentialSum, motion: Motion) -> None:
        """Take the mobility as C over an energy: k <x xᵀ> in a known trap, and else k_B T."""
        data, one = self.data, np.eye(self.data.dimension)
        stiffness = self.stiffness.get(OBLIQUE, data.measurements.trap * one)
        if self.fits.is_confined and stiffness.any():
            energy = -stiffness @ smooth.derivative_at_zero(-2)
        elif OBLIQUE in self.gles and not data.known.kT:
            coloured = np.trace(smooth.derivative_at_zero(0)) * data.interval
            if not np.trace(instant) > _FAINTEST_WHITE * coloured:
                raise EmbeddingError(
                    "the motion has next to no white noise, so Mori's projector has no "
                    "temperature and no friction; use the oblique GLE"
                )
            energy = rheology.white_temperature(self.gles[OBLIQUE]) * one
        else:
            energy, self.is_in_kT = (data.known.kT or 1.0) * one, not data.known.kT
        self.estimates[var.MORI_ENERGY, MEASURED] = np.trace(energy) / len(one)
        inverse = np.linalg.inv(energy)
        self._embed(
            MORI, instant @ inverse, replace(smooth, residues=smooth.residues @ inverse), motion
        )

    def _embed(
        self, projector: Source, instant: Array, smooth: ExponentialSum, motion: Motion
    ) -> None:
        memory, stiffness = memory_of(instant, smooth.system(), self.fits.is_confined)
        self.gles[projector] = overdamped_gle(memory, motion, stiffness)
        self.stiffness[projector] = stiffness

    def _predict(self) -> None:
        data, estimates, frequency = self.data, self.estimates, self.data.angular_frequency
        for projector, gle in self.gles.items():
            trap = self.stiffness[projector]
            found = predict(gle, projector, data, trap)
            for embedded, own in (
                (var.EMBEDDED_KERNEL, var.FRICTION_KERNEL),
                (var.EMBEDDED_NOISE, var.NOISE),
            ):
                estimates[own, projector] = found.pop((embedded, projector))
            estimates |= found | spectral_estimates(
                projector,
                half=predictions.transformed_correlation(gle, frequency, trap),
                mobility=predictions.complex_mobility(gle, frequency),
            )
            estimates[var.MSD, projector] = predictions.mean_square_displacement(
                gle, data.time, trap
            )
            estimates[var.FRICTION, projector] = -gle.memory.frequency
            estimates[var.WHITE_NOISE, projector] = gle.white @ gle.white.T
        estimates |= derive({k: v for k, v in estimates.items() if k[0] in _TRANSPORT}, data)
        best = OBLIQUE if data.response_sections else MORI
        if best not in self.gles or self.is_in_kT:
            return
        gle, trap = self.gles[best], self.stiffness[best]
        if self.fits.is_confined:
            estimates[var.TRAP_STIFFNESS, MEASURED] = np.trace(trap) / data.dimension
            estimates[var.TRAP_AXES, MEASURED] = np.diag(trap)
        if data.known.radius:
            modulus = rheology.modulus(gle, frequency, data.known.radius)
            estimates |= {(var.STORAGE, MEASURED): modulus.real, (var.LOSS, MEASURED): modulus.imag}
        if best is OBLIQUE:
            in_trap = data.mobility(self._means, self.fits.exponentials[OBLIQUE].curve)
            measured = released(in_trap, frequency, trap)
            estimates |= spectral_estimates(MEASURED, mobility=measured)
            estimates[var.TEMPERATURE, MEASURED] = predictions.temperature(gle, frequency)
            estimates[var.WHITE_TEMPERATURE, MEASURED] = np.asarray(rheology.white_temperature(gle))
            estimates[var.DISSIPATION, MEASURED] = np.asarray(rheology.dissipation(gle, trap))


def _odd(tensor: Array) -> Array:
    return np.asarray((tensor - tensor.T) / 2)
