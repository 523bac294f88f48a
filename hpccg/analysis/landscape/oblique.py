"""The mean force, the friction and the noise from the response to a drive.

The noise is independent of the drive, which so gives instrumental variables: the equation of
motion holds for the correlation with each of them. For a random drive they are its innovations,
apart by where they find the particle. For a sum of sines they are its tones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from hpccg.analysis.landscape.observed import LandscapeObservations, Mean
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.splines import along_axes
from hpccg.core.statistics import mean_and_error, scatter_of
from hpccg.fitting.landscape.equation import Equation, fitted_rows, onset
from hpccg.fitting.landscape.noise import Noise, fit_noise, unexplained
from hpccg.fitting.landscape.problem import AnyEquation, FrictionFit, Problem
from hpccg.fitting.landscape.search import fit_friction
from hpccg.fitting.landscape.sines import SineEquation

_LAG_RATIO = 1.3  # between fitted lags; more rows would add more noise than they tell
_FEWEST_ROWS = 10  # in a bin of one block, from which it counts as visited
_VISITED = 0.9  # the share of the blocks that must visit a bin for it to be used
_CLEAR = 5.0  # standard errors by which the first response must exceed 0
_WILD = 3e-4  # ρ/ρ_max at which a polynomial may run wild, and the histogram's force takes over
_TRUSTED = 3e-3  # ρ/ρ_max at which the results end
_LARGEST_FORCE = 10.0  # the prior width of a coefficient, in the units of the fit
_FIRST_BASIS = (4, 2)  # of the force, where the search starts; in 1D and in 2D
_EXPLAINED = 0.98  # the share of the histogram's <F²> that a basis must hold under sines
_NOISE_ROWS = 1 << 21


@dataclass(frozen=True)
class Response:
    """What stays the same in every pass: the units, the columns and the shapes of the force."""

    data: LandscapeObservations
    stiffness: Array

    @cached_property
    def _used(self) -> np.ndarray:
        blocks = self.data.blocks["pushed"]
        rows = blocks["pushes"].values * blocks["weight"].values[:, None]
        used = np.mean(rows >= _FEWEST_ROWS * self.data.known.weight_of_row, axis=0)
        return np.asarray(used >= min(_VISITED, used.max()))

    @cached_property
    def _combinations(self) -> Array:
        """The matrix to shapes that have no mean and are orthonormal over the samples."""
        gram = self.data.means["pushed"]["shapes"]
        root = np.linalg.cholesky(gram / gram[0, 0] + 1e-13 * np.eye(len(gram)))
        return np.asarray(solve_triangular(root, np.eye(len(gram)), lower=True)[1:].T)

    @cached_property
    def lags(self) -> np.ndarray:
        """Those of the response."""
        return self.data.layout.lags(self.data.blocks["pushed"].sizes["time"])

    @cached_property
    def energy(self) -> float:
        """The unit of energy in which the mass or the friction is of order one."""
        blocks = self.data.blocks["pushed"]
        _, moved, impulse = self._curves(blocks["answers"].values[..., :4, :])
        whole = np.average(impulse, 0, blocks["weight"].values)
        lag = onset(whole)
        response = self._clearly_positive(np.sum(moved[:, lag] * whole[lag], (1, 2)))
        return float(np.sum(whole[lag] ** 2) / response / 2)

    def _clearly_positive(self, each_block: Array) -> float:
        mean, error = mean_and_error(each_block, self.data.blocks["pushed"]["weight"].values)
        if not mean > _CLEAR * error:
            raise InputError(
                "the coordinate does not clearly follow the drive; drive harder, and check the "
                "drive's sign and that it stands on the row at which it acts"
            )
        return float(mean)

    def _curves(self, sums: Array) -> tuple[Array, Array, Array]:
        """Return the shapes, the displacement and the impulse, as (…, lag, series, column)."""
        d, step = self.data.dimension, self.data.step[:, None]
        own = sums[..., self._used, :, :, :]
        own = np.moveaxis(own.reshape(*own.shape[:-4], -1, *own.shape[-2:]), -3, -1)
        # What was there before the innovation is only noise. Left in the force alone, it would
        # reward a fit for turning stiffness into slow memory.
        own = own - own[..., :1, :, :]
        return own[..., : -2 * d, :], own[..., -2 * d : -d, :] / step, own[..., -d:, :] * step

    def _steady(self, mean: Mean) -> Array:
        """Return the mean step and the mean drive, in the units of the fit."""
        step, drive = mean["drift"] / mean["pushes"].sum()
        return np.array([step / self.data.step, drive * self.data.step / self.energy])

    def problem(self, means: Means) -> Problem:
        """Return the problem in units of the step, the row and `energy`."""
        shapes, moved, impulse = self._curves(means["pushed"]["answers"])
        rows = fitted_rows(self.lags, _LAG_RATIO, onset(impulse) - 1)
        curves = moved, 0 * moved, impulse / self.energy, self._terms(shapes)
        equation = Equation(self.lags, rows, self.stiffness, *curves)

        def scatter(coefficients: Array) -> Equation:
            shapes, moved, impulse = self._scatter
            force = self._table(coefficients).T @ shapes
            return equation.side_by_side(moved, force, impulse / self.energy)

        problem = self._posed(equation, scatter, self.data.known.phase)
        if self.data.known.has_camera:  # Its exposure may begin anywhere between two rows.
            return replace(problem, doubtful=(*problem.doubtful, "phase"))
        return problem

    def _terms(self, shapes: Any) -> Any:
        """Return (lag, alpha, column, term) from the shapes as (lag, shape, column)."""
        d, combined = self.data.dimension, shapes.swapaxes(1, 2) @ self._combinations
        terms = np.einsum("tck,ab->tackb", combined, np.eye(d))
        return terms.reshape(*terms.shape[:3], -1)

    def _posed(
        self, equation: AnyEquation, scatter: Callable[[Array], AnyEquation], phase: float
    ) -> Problem:
        data, mass = self.data, None
        if data.known.is_mass_exact and data.known.mass:
            mass = np.diag(data.known.mass * (data.step / data.interval) ** 2 / self.energy)
        return Problem(
            equation,
            scatter,
            self._basis_sizes,
            np.full(self._basis_sizes[-1], 1 / _LARGEST_FORCE),
            mass,
            is_oblique=True,
            shutter=data.shutter._replace(phase=phase),
            doubtful=data.doubtful_exposure,
        )

    @cached_property
    def _basis_sizes(self) -> tuple[int, ...]:
        degrees = self.data.layout.degrees[1:]
        return tuple(self.data.dimension * int(np.sum(degrees <= n)) for n in np.unique(degrees))

    def fit(self, has_mass: bool | None, max_order: int) -> FrictionFit:
        """Return the friction, and as its coefficients the force, of all the data."""
        first = self._first_basis()
        return fit_friction(self.problem(self.data.means), has_mass, max_order, first)

    def _first_basis(self) -> int:
        return _FIRST_BASIS[self.data.dimension - 1]

    @cached_property
    def _scatter(self) -> tuple[Array, Array, Array]:
        blocks = self.data.blocks["pushed"]
        return self._curves(scatter_of(blocks["answers"].values, blocks["weight"].values))

    def _table(self, coefficients: Array) -> Array:
        """Return the size of each of the layout's shapes in each component."""
        each = coefficients.reshape(-1, self.data.dimension)
        return np.asarray(self._combinations[:, : len(each)] @ each)

    def _force(self, shapes: Array, means: Means, fit: FrictionFit) -> Array:
        """A drive cannot show a constant force, but the mean of all forces vanishes."""
        step, drive = self._steady(means["pushed"])
        return np.asarray(
            shapes @ self._table(fit.coefficients) + fit.friction.total @ step - drive
        )

    @cached_property
    def _mesh(self) -> tuple[Array, Array]:
        """The shapes on the histogram's mesh, and the share of the force that they give there."""
        histogram = self.data.histogram
        points = np.stack(np.meshgrid(*histogram.splines.points, indexing="ij"), axis=-1)
        shapes = self.data.layout.shapes(points.reshape(-1, self.data.dimension))
        hull = self._hull(histogram.density / histogram.density.max())[..., None]
        return shapes.reshape(*points.shape[:-1], -1), hull**2 / (hull**2 + _WILD**2)

    def _hull(self, density: Array) -> Array:
        """Return the density with its barriers filled in."""
        for index, axis in enumerate(self.data.layout.grid):
            rising = np.maximum.accumulate(density, index)
            falling = np.flip(np.maximum.accumulate(np.flip(density, index), index), index)
            density = (
                np.maximum(rising, falling) if axis.is_periodic else np.minimum(rising, falling)
            )
        return density

    @property
    def is_trusted(self) -> np.ndarray:
        """Whether the drive tells the force at each of the levels."""
        return np.asarray(self._hull(self.data.density) > _TRUSTED)

    def force(self, means: Means, fit: FrictionFit, outside: Array) -> Array:
        """Return the coefficients of the force in the data's units. It fades into `outside`."""
        splines, (shapes, share) = self.data.histogram.splines, self._mesh
        inside = self._force(shapes, means, fit) * self.energy / self.data.step
        whole = share * inside + (1 - share) * along_axes(splines.plain, outside)
        return along_axes(splines.projections, whole)

    @cached_property
    def _links(self) -> tuple[sparse.csr_array, Array]:
        """The differences between neighbouring levels, and how much each counts."""
        index = np.arange(self.data.density.size).reshape(self.data.density.shape)
        ends = [
            np.concatenate([np.delete(index, end, axis).ravel() for axis in range(index.ndim)])
            for end in (0, -1)
        ]
        one = sparse.eye_array(index.size, format="csr")
        return one[ends[0]] - one[ends[1]], self.data.density.ravel()[ends[0]].clip(1e-6, _TRUSTED)

    def potential(self, force: Array) -> Array:
        """Return the energy at the levels whose slope is closest to a force there."""
        (links, weight), layout = self._links, self.data.layout
        works = [
            np.ravel(np.delete(force[..., i], 0, i) + np.delete(force[..., i], -1, i))
            * (axis.length / layout.parts / 2)
            for i, axis in enumerate(layout.grid)
        ]
        laplacian = (links.T * weight @ links)[1:, 1:].tocsc()
        found = splu(laplacian).solve(-(links.T @ (weight * np.concatenate(works)))[1:])
        return np.append(0, found).reshape(force.shape[:-1])

    def noise(self, fit: FrictionFit, has_error: bool, slowest: float = 0.0) -> list[Noise]:
        """Return what `fit_noise` does, in the data's units."""
        data, trap, paths, left = self.data, fit.friction.in_trap(self.stiffness), [], _NOISE_ROWS
        for whole, applied in data.known.paths:
            position = whole[:left]
            moved = (position - position[0]) / data.step
            pieces = np.array_split(position, -(-len(position) // (1 << 16)))
            force = np.vstack([self._force(data.layout.shapes(p), data.means, fit) for p in pieces])
            drive = 0 * moved if applied is None else applied[:left] * data.step / self.energy
            rows = np.arange(len(drive))
            drive = np.transpose([np.interp(rows + fit.shutter.phase, rows, f) for f in drive.T])
            paths.append(unexplained(trap, moved, force + moved @ self.stiffness, drive))
            if (left := left - len(position)) < len(data.time):
                break
        camera = fit.shutter.exposure, has_error
        found = fit_noise(
            fit.friction, trap, paths, len(data.time), slowest * data.interval, camera
        )
        return [one.in_units(data.interval, self.energy / data.step) for one in found]


class SineResponse(Response):
    """The same for a drive that is a sum of sines, whose timing is fitted with the friction."""

    def _amplitudes(self, parts: Array) -> tuple[Complex, Complex, Complex]:
        """Return the shapes, the velocity and the drive, as (…, tone, series, 1)."""
        d, step = self.data.dimension, self.data.step[:, None]
        own = (parts[..., 0, :, :] + 1j * parts[..., 1, :, :])[..., None]
        per_step = (1j * self._frequency / np.expm1(1j * self._frequency))[:, None, None] / step
        return own[..., : -2 * d, :], own[..., -2 * d : -d, :] * per_step, own[..., -d:, :] * step

    @property
    def _frequency(self) -> Array:
        assert self.data.known.frequencies is not None
        return self.data.known.frequencies

    @cached_property
    def energy(self) -> float:
        """The unit of energy in which the friction is of order one."""
        drive = self._amplitudes(self.data.means["pushed"]["tones"])[2]
        velocity = self._amplitudes(self.data.blocks["pushed"]["tones"].values)[1]
        power = self._clearly_positive(np.sum((velocity * drive.conj()).real, axis=(1, 2, 3)))
        return float(np.sum(np.abs(drive) ** 2) / power)

    def problem(self, means: Means) -> Problem:
        equation = self._equation(*self._amplitudes(means["pushed"]["tones"]))

        def scatter(coefficients: Array) -> SineEquation:
            force = self._blocks.terms[..., : len(coefficients)] @ coefficients
            return replace(self._blocks, force=force).first_terms(0)

        problem = self._posed(equation, scatter, 0.5)
        return replace(problem, unknown=("phase",))

    def _equation(self, shapes: Complex, velocity: Complex, drive: Complex) -> SineEquation:
        amplitudes = velocity, 0 * velocity, drive / self.energy, self._terms(shapes)
        return SineEquation(self._frequency, self.stiffness, int(self.lags[-1]), *amplitudes)

    @cached_property
    def _blocks(self) -> SineEquation:
        """The equation of the blocks' departures from the mean, side by side."""
        blocks = self.data.blocks["pushed"]
        each = self._amplitudes(scatter_of(blocks["tones"].values, blocks["weight"].values))
        return self._equation(*(np.concatenate(list(one), axis=2) for one in each))

    @cached_property
    def _basis_sizes(self) -> tuple[int, ...]:
        """Only those that can hold the histogram's force. Under weak sines a smaller one would fit
        as well, with memory in the place of the wells."""
        histogram, d = self.data.histogram, self.data.dimension
        if self.data.known.is_undriven:  # The well is harmonic.
            return super()._basis_sizes[:1]
        weighted = histogram.density[..., None] * along_axes(
            histogram.splines.plain, histogram.force
        )
        shapes = self._mesh[0].reshape(histogram.density.size, -1) @ self._combinations
        held = np.cumsum((shapes.T @ weighted.reshape(-1, d) * self.data.step) ** 2)
        return tuple(n for n in super()._basis_sizes if held[n - 1] >= _EXPLAINED * held[-1])

    def _first_basis(self) -> int:
        return 0
