"""One pass from the means of a landscape to its mean force, and the friction beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpccg.analysis.base import Stages
from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.landscape.checks import findings, landscape_checks
from hpccg.analysis.landscape.mori import Equilibrium, Reading, offset_of, readings
from hpccg.analysis.landscape.noise import oblique_noise
from hpccg.analysis.landscape.oblique import Response, SineResponse
from hpccg.analysis.landscape.observed import LandscapeObservations
from hpccg.analysis.landscape.predicted import diffusive_passage, of_friction, of_noise
from hpccg.analysis.landscape.simulation import simulated
from hpccg.analysis.resampling import Means
from hpccg.analysis.settings import Settings
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.splines import on_mesh
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.noise import Noise
from hpccg.fitting.landscape.potential import PotentialFit
from hpccg.fitting.landscape.problem import FrictionFit
from hpccg.gle.embedding import EmbeddingError
from hpccg.gle.landscape import Landscape, embedded, gain_of
from hpccg.measure.landscape.passages import DURATIONS
from hpccg.results import landscape as names
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE, Estimates, Source, Variable


@dataclass
class LandscapeFits:
    """The histogram, and each projector's friction."""

    potential: PotentialFit
    equilibrium: Equilibrium
    response: Response | None = None
    frictions: dict[Source, FrictionFit] = field(default_factory=dict)
    #: Further readings of the curves of equilibrium that the data allow.
    readings: list[Reading] = field(default_factory=list)
    #: The level at which each potential is zero.
    lowest: dict[Variable, int] = field(default_factory=dict)

    def rivals(self) -> Iterator[tuple[float, "LandscapeFits"]]:
        """Yield these fits with one part exchanged, each after its weight."""
        yield 1.0, replace(self, potential=self.potential.looser or self.potential)
        for projector, best in self.frictions.items():
            ratios = [np.exp(min(best.deviance - one.deviance, 0) / 2) for one in best.alternatives]
            for ratio, other in zip(ratios, best.alternatives, strict=True):
                weight = ratio / max(sum(ratios), 1)
                yield weight, replace(self, frictions=self.frictions | {projector: other})
        for equilibrium, fit in self.readings:
            reading = replace(self, equilibrium=equilibrium, frictions=self.frictions | {MORI: fit})
            yield 1 / len(self.readings), reading


class LandscapeAnalysis(Stages[LandscapeObservations, LandscapeFits]):
    """The estimates from one set of means. With a drive, the oblique ones set the units."""

    def __init__(
        self,
        data: LandscapeObservations,
        settings: Settings,
        means: Means,
        starts: LandscapeFits | None = None,
        failures: dict[str, str] | None = None,
    ) -> None:
        super().__init__(data, settings, means, failures)
        self._starts = starts
        self.fits = replace(
            starts or LandscapeFits(data.histogram, Equilibrium(data)), frictions={}
        )
        self.best = OBLIQUE if data.response_sections else MORI
        #: Each projector's friction and the coefficients of its force, in the data's units.
        self.frictions: dict[Source, Friction] = {}
        self.forces: dict[Source, Array] = {}
        #: The variance s by which a camera has smeared each coordinate, in squared steps.
        self.smearing = np.zeros(data.dimension)
        with np.errstate(all="ignore"):
            histogram = self.fits.potential.refit(means["landscape"]["density"])
            self.problem = self.fits.equilibrium.problem(means)
            if data.response_sections:
                self._attempt("oblique kernel", self._oblique)
            self._attempt("mori kernel", self._mori)
            #: The energy that makes the histogram a force.
            self.energy = self._energy()
            self._landscapes(histogram)
            for projector in self.frictions:
                self._attempt(f"{projector} embedding", self._predict, projector)

    @property
    def has_mass(self) -> bool:
        """Whether the motion has inertia, as given or as the fits found."""
        forms = [fit.form for fit in self.fits.frictions.values()]
        return forms[0].has_mass if forms else self.data.known.has_mass is not False

    @property
    def _asked_mass(self) -> bool | None:
        return self.has_mass if self.fits.frictions else self.data.known.has_mass

    def _keep(self, projector: Source, fit: FrictionFit, energy: float) -> None:
        data, friction = self.data, fit.unbiased.friction
        if not np.linalg.eigvalsh(friction.total + friction.total.T)[0] > 0:
            raise EmbeddingError("no positive friction solves the equation of motion")
        self.fits.frictions[projector] = fit
        self.frictions[projector] = friction.in_units(data.interval, data.step, energy)

    def _oblique(self) -> None:
        kind = Response if self.data.known.frequencies is None else SineResponse
        response = self.fits.response or kind(self.data, self.problem.equation.stiffness)
        self.fits.response = response
        if self._starts:
            fit = self._starts.frictions[OBLIQUE].refit(response.problem(self._means))
        else:
            fit = response.fit(self._asked_mass, self.settings.max_order)
        self._keep(OBLIQUE, fit, response.energy)

    def _mori(self) -> None:
        fits = self.fits
        if self._starts:
            fit = self._starts.frictions[MORI].refit(self.problem)
        else:
            found = readings(fits.equilibrium, self._asked_mass, self.settings.max_order)
            (fits.equilibrium, fit), *fits.readings = found
            self.problem = fits.equilibrium.problem(self._means)
        self._keep(MORI, fit, 1.0)
        if fits.equilibrium.is_camera:
            self.smearing = offset_of(self.problem, fit)

    def _energy(self) -> float:
        """Return k_B T, or else what equipartition makes of the mass or of the white noise."""
        known, d = self.data.known, self.data.dimension
        if MORI not in self.frictions:
            return known.kT or 1.0
        own, oblique = self.frictions[MORI], self.frictions.get(OBLIQUE)
        if oblique and self.has_mass:
            return float(np.trace(oblique.mass) / np.trace(own.mass))
        if known.kT or not (oblique or self.has_mass):
            return known.kT or 1.0
        if oblique:
            return float(np.trace(oblique.instant) / np.trace(own.instant))
        return float((known.mass or 1.0) * d / np.trace(own.mass))

    def _landscapes(self, histogram: PotentialFit) -> None:
        data, grid, levels = self.data, self.data.layout.grid, self.data.layout.levels
        variance = self.smearing * data.step**2
        sharp = histogram.deconvolved(variance)
        self.forces[MORI] = self.energy * sharp.force
        if MORI in self.frictions:
            self.frictions[MORI] = self.frictions[MORI].scaled(self.energy, self.energy)
        unit = data.known.kT or self.energy
        self.estimates[names.ENERGY, MEASURED] = np.asarray(unit)
        self._heights = on_mesh(grid, sharp.coefficients, levels)
        if self.best is OBLIQUE or variance.any():
            raw = histogram.coefficients, self.energy * histogram.force
            height, force = (on_mesh(grid, one, levels) for one in raw)
            own = height, force, data.is_sampled
            self._store(names.HISTOGRAM_POTENTIAL, names.HISTOGRAM_FORCE, *own)
        if self.best is MORI:
            force = on_mesh(grid, self.forces[MORI], levels)
            self._store(names.POTENTIAL, names.MEAN_FORCE, self._heights, force, data.is_sampled)
            if "pushed_back" in (mean := self._means["landscape"]):
                table = histogram.force.reshape(-1, data.dimension) * data.step
                slope = on_mesh(grid, histogram.force, histogram.splines.points) * data.step
                square = np.sum(histogram.density[..., None] * slope**2)
                ratio = np.sum(table * mean["pushed_back"] * data.step) / square / self.energy
                self.estimates[names.FORCE_RATIO, MEASURED] = ratio
        elif OBLIQUE in self.frictions and (response := self.fits.response):
            seen = response.force(
                self._means, self.fits.frictions[OBLIQUE].unbiased, self.forces[MORI]
            )
            self.forces[OBLIQUE] = histogram.splines.smeared(seen, variance)
            force = on_mesh(grid, self.forces[OBLIQUE], levels)
            potential, is_known = response.potential(force), data.is_sampled & response.is_trusted
            self._store(names.POTENTIAL, names.MEAN_FORCE, potential / unit, force, is_known)
            self._work = potential / self.energy

    def _store(
        self, height: Variable, slope: Variable, potential: Array, force: Array, known: np.ndarray
    ) -> None:
        d, mask = self.data.dimension, np.where(known, 1.0, np.nan)
        lowest = self.fits.lowest.setdefault(height, int(np.nanargmin(potential * mask)))
        force = force[..., 0] * mask if d == 1 else force * mask[..., None]
        for variable, values in (
            (height, (potential - potential.flat[lowest]) * mask),
            (slope, force),
        ):
            self.estimates[names.on_grid(variable, d), MEASURED] = values[self.data.kept]

    def _predict(self, projector: Source) -> None:
        data, friction = self.data, self.frictions[projector]
        heights = self._heights if projector is MORI else self._work
        found = of_friction(friction, data)
        found[names.DIFFUSIVE_PASSAGE] = diffusive_passage(heights, friction, self.energy, data)
        if projector is MORI:
            noise = Noise.thermal(friction, self.energy)
            self.gles[MORI] = embedded(friction, noise)
            found |= of_noise(friction, noise, data)
        if projector is self.best or self.best not in self.frictions:
            self.estimates[names.EFFECTIVE_MASS, MEASURED] = friction.mass
        self.estimates |= {(variable, projector): value for variable, value in found.items()}

    def landscape(self, projector: Source) -> Landscape:
        """Return the force of one projector as its GLE carries it."""
        data, levels = self.data, self.data.layout.levels
        first = data.layout.starts[data.start]
        place = (first, *[int(np.argmax(data.density[first]))] * (data.dimension - 1))
        origin = np.array([along[index] for along, index in zip(levels, place, strict=True)])
        known = [along[kept][[0, -1]] for along, kept in zip(levels, data.kept, strict=True)]
        gain = gain_of(self.frictions[projector].mass)
        return Landscape(
            data.layout.grid, self.forces[projector], origin, np.transpose(known), gain
        )

    def further(
        self, values: Estimates, errors: Estimates, seed: int
    ) -> Iterator[tuple[Estimates, Estimates]]:
        noises = {MORI: [Noise.thermal(self.frictions[MORI], self.energy)]} if self.gles else {}
        if (var.MOBILITY, OBLIQUE) in values:
            found = self._attempt("oblique embedding", self._oblique_noise, values, errors, noises)
            yield found or ({}, {})
        for projector, noise in noises.items() if self.settings.simulation_length else ():
            title = f"simulation of the {projector} GLE"
            yield self._attempt(title, simulated, self, projector, noise, errors, seed) or ({}, {})

    def _oblique_noise(
        self, values: Estimates, errors: Estimates, noises: dict[Source, list[Noise]]
    ) -> tuple[Estimates, Estimates]:
        noises[OBLIQUE], found, spread = oblique_noise(self, values, errors)
        self.gles[OBLIQUE] = embedded(self.frictions[OBLIQUE], noises[OBLIQUE][0])
        return found, spread

    def widened(self, values: Estimates, errors: Estimates, recorded: bool) -> Estimates:
        """Give a kernel that is zero the error of any memory that outlasts a row, or without
        inertia a well's motion.

        That is the largest δγ exp(−t/τ)/τ over those τ, for the error δγ of the total friction.
        """
        found: Estimates = {}
        for projector, friction in self.frictions.items():
            key = names.TOTAL_FRICTION, projector
            if key in errors and not friction.kernel.drift.size:
                fitted = self.fits.frictions[projector].unbiased.friction
                trap = fitted.in_trap(self.problem.equation.stiffness)
                rate = np.abs(np.linalg.eigvals(trap.drift)).min() / self.data.interval
                shortest = self.data.interval if self.has_mass else 1 / rate
                rates = 1 / self.data.time.clip(min=shortest)
                kernel = np.multiply.outer(rates * np.exp(-rates * self.data.time), errors[key])
                if self.has_mass:
                    found[var.KERNEL, projector] = kernel / np.diag(friction.mass)[:, None]
                else:
                    found[var.FRICTION_KERNEL, projector] = kernel
        return found

    def checks(self, point: AnalysedPoint) -> list[Diagnostic]:
        return list(landscape_checks(point))

    def given(self) -> Estimates:
        data, levels = self.data, self.data.layout.levels[0]
        masses = [gle.mass for gle in self.gles.values()] or [float(self.has_mass)]
        facts = {
            var.MASS: masses[-1],
            var.PULL_FORCE: data.pull,
            names.PASSAGE_START: levels[data.layout.starts[data.start]],
            names.PASSAGE_END: levels[data.kinetics.goal],
            names.PASSAGE_COUNT: np.round(data.passage_counts[data.kinetics.goal]),
        }
        found = {(v, MEASURED): np.asarray(fact) for v, fact in facts.items() if fact is not None}
        for projector in self.gles:
            found |= names.as_stored(self.landscape(projector), projector)
        return found

    def axes(self) -> dict[str, Any]:
        data, sizes = self.data, [axis.size for axis in self.data.layout.grid]
        kept = [along[one] for along, one in zip(data.layout.levels, data.kept, strict=True)]
        return {
            **dict(zip(("position", "position2"), kept, strict=False)),
            "duration": DURATIONS[: data.kinetics.durations] * data.interval,
            "node": range(sizes[0]),
            "node2": range([*sizes, 1][1]),
            "end": range(5),
        }

    def attrs(self, point: AnalysedPoint) -> dict[str, Any]:
        is_in_kT = not (self.has_mass or self.data.known.kT or OBLIQUE in self.frictions)
        return {
            "landscape": 1,
            **({} if self.has_mass else {"overdamped": 1}),
            **({"in_units_of_kT": 1} if is_in_kT else {}),
            **({"findings": "\n".join(findings(point))} if point.wording.recorded else {}),
        }
