"""The mean force, the friction and the noise from the response to a drive.

The noise knows nothing of a push, wherever that finds the particle. So the equation of motion
holds for the mean answer to the pushes in each place, and these together tell the force.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from hpccg.analysis.landscape.observed import LandscapeObservations, Mean
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.splines import along_axes
from hpccg.core.statistics import mean_and_error, scatter_of
from hpccg.fitting.landscape.equation import Equation, fitted_rows, side_by_side
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.noise import Noise, fit_noise, unexplained
from hpccg.fitting.landscape.problem import Problem

# Fitted lags lie this ratio apart. More rows would add more noise than they tell.
_RATIO = 1.3
# A bin is used if this share of the blocks has so many pushes in it.
_VISITED, _FEWEST_PUSHES = 0.9, 10
# The first answer must exceed so many of its errors.
_CLEAR = 5.0
# Where the density has fallen to this share, a polynomial may run wild, and the histogram's force
# takes over. Results end at the second share.
_WILD, _TRUSTED = 3e-4, 3e-3
_LARGEST_FORCE = 10.0
_NOISE_ROWS = 1 << 21


@dataclass(frozen=True)
class Response:
    """What stays the same in every pass: the units, the columns and the shapes of the force."""

    data: LandscapeObservations
    stiffness: Array

    @cached_property
    def _used(self) -> np.ndarray:
        blocks = self.data.blocks["pushed"]
        pushes = blocks["pushes"].values * blocks["weight"].values[:, None]
        used = np.mean(pushes >= _FEWEST_PUSHES * self.data.known.weight_of_row, axis=0)
        return np.asarray(used >= min(_VISITED, used.max()))

    @cached_property
    def _combinations(self) -> Array:
        """The matrix to shapes that have no mean and are orthonormal over the samples."""
        gram = self.data.means["pushed"]["shapes"]
        root = np.linalg.cholesky(gram / gram[0, 0] + 1e-13 * np.eye(len(gram)))
        return np.asarray(solve_triangular(root, np.eye(len(gram)), lower=True)[1:].T)

    @cached_property
    def lags(self) -> np.ndarray:
        """Those of the answers."""
        return self.data.layout.lags(self.data.blocks["pushed"].sizes["time"])

    @cached_property
    def energy(self) -> float:
        """The unit of energy in which the mass or the friction is of order one."""
        blocks = self.data.blocks["pushed"]
        _, moved, impulse = self._curves(blocks["answers"].values[..., :2, :])
        whole = np.average(impulse[:, 1], 0, blocks["weight"].values)
        answer, error = mean_and_error(np.sum(moved[:, 1] * whole, (1, 2)), blocks["weight"].values)
        if not answer > _CLEAR * error:
            raise InputError(
                "the coordinate does not clearly follow the drive; drive harder, and check the "
                "drive's sign and that it stands on the row at which it acts"
            )
        return float(np.sum(whole**2) / answer / 2)

    def _curves(self, answers: Array) -> tuple[Array, Array, Array]:
        """Return the shapes, the displacement and the impulse, as (…, lag, series, column)."""
        d, step = self.data.dimension, self.data.step[:, None]
        own = answers[..., self._used, :, :, :]
        own = np.moveaxis(own.reshape(*own.shape[:-4], -1, *own.shape[-2:]), -3, -1)
        # What was there before the push is only noise. Left in the force alone, it would reward a
        # fit for turning stiffness into slow memory.
        own = own - own[..., :1, :, :]
        return own[..., : -2 * d, :], own[..., -2 * d : -d, :] / step, own[..., -d:, :] * step

    def _steady(self, mean: Mean) -> Array:
        """Return the mean step and the mean drive, in the units of the fit."""
        step, drive = mean["drift"] / mean["pushes"].sum()
        return np.array([step / self.data.step, drive * self.data.step / self.energy])

    def problem(self, means: Means) -> Problem:
        """Return the problem in units of the step, the row and `energy`."""
        data, d = self.data, self.data.dimension
        shapes, moved, impulse = self._curves(means["pushed"]["answers"])
        terms = np.einsum("tck,ab->tackb", shapes.swapaxes(1, 2) @ self._combinations, np.eye(d))
        terms = terms.reshape(*moved.shape, -1)
        rows, known = fitted_rows(self.lags, _RATIO), (moved, 0 * moved)
        equation = Equation(
            self.lags, rows, self.stiffness, *known, impulse / self.energy, terms, terms[..., :0]
        )

        def scatter(sizes: Array) -> Equation:
            shapes, moved, impulse = self._scatter
            force = self._table(sizes).T @ shapes
            return side_by_side(equation, moved, force, impulse / self.energy)

        degrees, mass = data.layout.degrees[1:], None
        tiers = tuple(d * int(np.sum(degrees <= degree)) for degree in np.unique(degrees))
        if data.known.is_mass_exact and data.known.mass:
            mass = np.diag(data.known.mass * (data.step / data.interval) ** 2 / self.energy)
        restraint = np.full(tiers[-1], 1 / _LARGEST_FORCE)
        return Problem(equation, scatter, tiers, restraint, mass, is_oblique=True)

    @cached_property
    def _scatter(self) -> tuple[Array, Array, Array]:
        blocks = self.data.blocks["pushed"]
        return self._curves(scatter_of(blocks["answers"].values, blocks["weight"].values))

    def _table(self, sizes: Array) -> Array:
        """Return the size of each of the layout's shapes in each component."""
        each = sizes.reshape(-1, self.data.dimension)
        return np.asarray(self._combinations[:, : len(each)] @ each)

    def _force(self, shapes: Array, means: Means, friction: Friction, sizes: Array) -> Array:
        """A push cannot show a constant force, but the mean of all forces vanishes."""
        step, drive = self._steady(means["pushed"])
        return np.asarray(shapes @ self._table(sizes) + friction.total @ step - drive)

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

    def force(self, means: Means, friction: Friction, sizes: Array, outside: Array) -> Array:
        """Return the coefficients of the force in the data's units. It fades into `outside`."""
        splines, (shapes, share) = self.data.histogram.splines, self._mesh
        inside = self._force(shapes, means, friction, sizes) * self.energy / self.data.step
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

    def noise(
        self, friction: Friction, sizes: Array, with_drive: bool, slowest: float = 0.0
    ) -> list[Noise]:
        """Return what `fit_noise` does, in the data's units; `with_drive` counts that as noise."""
        data, trap, paths, left = self.data, friction.in_trap(self.stiffness), [], _NOISE_ROWS
        steady = self._steady(data.means["pushed"])[1] * (data.known.paths[0][1] is not None)
        for whole, pushed in data.known.paths:
            position = whole[:left]
            moved = (position - position[0]) / data.step
            pieces = np.array_split(position, -(-len(position) // (1 << 16)))
            force = [
                self._force(data.layout.shapes(p), data.means, friction, sizes) for p in pieces
            ]
            drive = steady + 0 * moved
            if pushed is not None and not with_drive:
                drive = pushed[:left] * data.step / self.energy
            paths.append(unexplained(trap, moved, np.vstack(force) + moved @ self.stiffness, drive))
            if (left := left - len(position)) < len(data.time):
                break
        found = fit_noise(friction, trap, paths, len(data.time), slowest * data.interval)
        return [one.in_units(data.interval, self.energy / data.step) for one in found]
