"""The GLE of overdamped motion, in force units: γ V + ∫Γ V + k x = η."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.spectra import spectra_of_steps
from hpccg.analysis.stages import Analysis
from hpccg.core.arrays import Array
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.likelihood.candidates import Candidate
from hpccg.gle import rheology
from hpccg.gle.embedding import EmbeddingError
from hpccg.gle.motion import Motion
from hpccg.gle.overdamped import memory_of, overdamped_gle
from hpccg.measure.measurements import Overdamped
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Source

FAINTEST_WHITE = 0.02  # the share of a step's variance from which its white part is thermal noise


class OverdampedAnalysis(Analysis):
    """The friction is the inverse of the mobility, which for Mori is C over an energy."""

    #: Whether the Mori GLE is in units of k_B T, since no energy is known.
    is_in_kT = False

    @property
    def known(self) -> Overdamped:
        """What the user or the model says of the particle."""
        assert self.data.measurements.overdamped is not None
        return self.data.measurements.overdamped

    def attrs(self, point: AnalysedPoint) -> dict[str, Any]:
        units = {"in_units_of_kT": 1} if self.is_in_kT else {}
        return {"overdamped": 1, **units, **super().attrs(point)}

    def _construct(self) -> None:
        self._attempt("correlation fit", self._fit_correlation)
        if self.correlation is None or self.spectrum is None:
            return
        self.estimates |= spectra_of_steps(self.data, self.residual, self.correlation)
        if not self.is_confined:
            self.estimates[var.DIFFUSIVITY, MEASURED] = self.correlation.integral
        if motion := self._attempt("correlation model", self.spectrum.motion):
            if self.data.response_sections:
                self._attempt("oblique embedding", self._oblique, motion)
            self._attempt("mori embedding", self._mori, self.correlation, motion)

    def _oblique(self, motion: Motion) -> None:
        fit = self._fit_response()
        assert isinstance(fit, Candidate)
        self._embed(OBLIQUE, fit.instant, fit.curve, motion)

    def _mori(self, fit: Candidate, motion: Motion) -> None:
        """Take for the energy k <x xᵀ> in a known trap, and else k_B T."""
        data, one, smooth = self.data, np.eye(self.data.dimension), fit.curve
        stiffness = np.dot(self.stiffness.get(OBLIQUE, data.measurements.trap), one)
        if self.is_confined and stiffness.any():
            energy = -stiffness @ smooth.derivative_at_zero(-2)
        elif OBLIQUE in self.gles and not self.known.kT:
            coloured = np.trace(smooth.derivative_at_zero(0)) * data.interval
            if not np.trace(fit.instant) > FAINTEST_WHITE * coloured:
                raise EmbeddingError(
                    "the motion has next to no white noise, so Mori's projector has no "
                    "temperature and no friction; use the oblique GLE"
                )
            energy = rheology.white_temperature(self.gles[OBLIQUE]) * one
        else:
            energy, self.is_in_kT = (self.known.kT or 1.0) * one, not self.known.kT
        self.estimates[var.MORI_ENERGY, MEASURED] = np.trace(energy) / len(one)
        inverse = np.linalg.inv(energy)
        # The white part of C has no odd part, but in a trap that of the mobility must cancel ∫C.
        instant = smooth.derivative_at_zero(-1) if self.is_confined else fit.instant
        mobility = replace(smooth, residues=smooth.residues @ inverse)
        self._embed(MORI, instant @ inverse, mobility, motion)

    def _embed(
        self, projector: Source, instant: Array, smooth: ExponentialSum, motion: Motion
    ) -> None:
        memory, stiffness = memory_of(instant, smooth.system(), self.is_confined)
        self.gles[projector] = overdamped_gle(memory, motion, stiffness)
        self.stiffness[projector] = stiffness

    def _predict(self, projector: Source) -> None:
        super()._predict(projector)
        gle, found = self.gles[projector], self.estimates
        found[var.FRICTION_KERNEL, projector] = found.pop((var.EMBEDDED_KERNEL, projector))
        found[var.NOISE, projector] = found.pop((var.EMBEDDED_NOISE, projector))
        found[var.FRICTION, projector] = -gle.memory.frequency
        found[var.WHITE_NOISE, projector] = gle.white @ gle.white.T

    def _conclude(self) -> None:
        super()._conclude()
        data, best = self.data, OBLIQUE if self.data.response_sections else MORI
        if best not in self.gles or self.is_in_kT:
            return
        gle, trap = self.gles[best], np.asarray(self.stiffness[best])
        found: dict[var.Variable, Array | float] = {}
        if self.is_confined:
            found |= {var.TRAP_STIFFNESS: np.trace(trap) / len(trap), var.TRAP_AXES: np.diag(trap)}
        if self.known.radius:
            modulus = rheology.modulus(gle, data.angular_frequency, self.known.radius)
            found |= {var.STORAGE: modulus.real, var.LOSS: modulus.imag}
        if best is OBLIQUE:
            found[var.WHITE_TEMPERATURE] = rheology.white_temperature(gle)
            found[var.DISSIPATION] = rheology.dissipation(gle, trap)
        self.estimates |= {(variable, MEASURED): np.asarray(x) for variable, x in found.items()}
