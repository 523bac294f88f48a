"""U = −ln ρ as a spline, by penalised maximum likelihood, as smooth as the data ask for.

The mean of each spline over the samples is all that the likelihood needs, so there are no bins.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hpccg.core.arrays import Array
from hpccg.core.splines import Grid, along_axes

# A quartic well is free of penalty, so steep walls are not flattened where they hold few samples.
_DERIVATIVE = 5  # the one whose square is penalised
_PENALTIES = (10 ** np.arange(3, -12, -0.75), 10 ** np.arange(0, -12, -1.0))  # in 1D and in 2D
_RIDGE = 1e-11  # keeps U finite where there are no samples
# The penalty that predicts best leaves a bias of about half the error.
_UNDERSMOOTHING = 0.3  # the penalty that is used, over that one
_LOOSER = 0.03  # the same for an alternative, whose distance adds to the error
_POINTS = (6, 4)  # of the mesh in each interval, in 1D and in 2D
_MOST_STEPS = 60
_CONVERGED = 1e-9  # Newton's decrement
LARGEST_SMEARING = 0.5  # s U'' up to which a histogram can be sharpened


class Splines:
    """The splines of a grid, combined so that the penalty is diagonal, on a fine mesh."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.shape = grid, tuple(axis.size for axis in grid)
        self.points = [axis.middles(axis.intervals * _POINTS[len(grid) - 1]) for axis in grid]
        self.rotations, self.bases, self.projections, self.slopes, roughness = [], [], [], [], []
        self.plain = [axis.basis(points) for axis, points in zip(grid, self.points, strict=True)]
        for axis, points, basis in zip(grid, self.points, self.plain, strict=True):
            one = np.eye(axis.size)
            rows = np.vstack([one, one[:_DERIVATIVE]]) if axis.is_periodic else one
            _, sizes, rotation = np.linalg.svd(np.diff(rows, _DERIVATIVE, axis=0))
            roughness.append(np.pad(sizes**2, (0, axis.size - len(sizes))))
            self.rotations.append(rotation)
            self.bases.append(basis @ rotation.T)
            self.projections.append(np.linalg.pinv(basis))
            self.slopes.append(self.projections[-1] @ axis.basis(points, 1))
        self.roughness = np.ravel(reduce(np.add.outer, roughness))
        self._level = self.rotated(np.ones(len(self.roughness))) / np.sqrt(len(self.roughness))

    def rotated(self, moments: Array) -> Array:
        """Return means of the splines, along the first axis, as those of their combinations."""
        shaped = moments.reshape(*self.shape, *moments.shape[1:])
        return along_axes(self.rotations, shaped).reshape(moments.shape)

    def coefficients(self, weights: Array) -> Array:
        """Return the coefficients of the plain splines, with the shape of the grid."""
        shaped = weights.reshape(*self.shape, *weights.shape[1:])
        return along_axes([rotation.T for rotation in self.rotations], shaped)

    def force(self, coefficients: Array) -> Array:
        """Return the coefficients of −∇U, with the component as a last axis."""
        each = [
            np.moveaxis(np.tensordot(-slope, coefficients, (1, axis)), 0, axis)
            for axis, slope in enumerate(self.slopes)
        ]
        return np.stack(each, axis=-1)

    def smeared(self, coefficients: Array, variance: Array) -> Array:
        """Return those of g + Σ s ∂²g/2, the mean of g under errors of these variances s."""
        bends = np.diagonal(self.force(self.force(coefficients)), axis1=-2, axis2=-1)
        return np.asarray(coefficients + bends @ variance / 2)

    def density(self, weights: Array) -> tuple[Array, float]:
        """Return the probability of each point of the mesh, and ln Z."""
        potential = along_axes(self.bases, weights.reshape(self.shape))
        density = np.exp(potential.min() - potential)
        return density / density.sum(), float(np.log(density.sum()) - potential.min())

    def moments(self, density: Array) -> Array:
        """Return the mean of each combination."""
        return along_axes([basis.T for basis in self.bases], density).ravel()

    @cached_property
    def _pairs(self) -> list[Array]:
        return [np.einsum("pi,pj->ijp", b, b).reshape(-1, len(b)) for b in self.bases]

    def gram(self, density: Array) -> Array:
        """Return the mean of each product of two combinations."""
        if len(self.shape) == 1:
            return np.asarray(self.bases[0].T * density @ self.bases[0])
        second = along_axes(self._pairs, density).reshape(np.repeat(self.shape, 2))
        return second.swapaxes(1, 2).reshape(len(self.roughness), -1)

    def curvature(self, density: Array, penalty: Array) -> Any:
        """Return the factorised Hessian of the penalised likelihood."""
        mean = self.moments(density)
        hessian = self.gram(density) - np.outer(mean, mean)
        # The level of U is free, so any curvature will do along it.
        return cho_factor(hessian + np.outer(self._level, self._level) + np.diag(penalty))


@dataclass(frozen=True)
class PotentialFit:
    """U in units of k_B T, up to a constant."""

    splines: Splines
    weights: Array
    penalty: Array
    curvature: Any
    #: The same with less smoothing.
    looser: "PotentialFit | None" = None

    @cached_property
    def coefficients(self) -> Array:
        """Those of U."""
        return self.splines.coefficients(self.weights)

    @cached_property
    def force(self) -> Array:
        """The coefficients of −∇U."""
        return self.splines.force(self.coefficients)

    @cached_property
    def density(self) -> Array:
        """The probability of each point of the mesh."""
        return self.splines.density(self.weights)[0]

    def refit(self, moments: Array) -> "PotentialFit":
        """Return the fit of nearby means, by one step of Newton's method."""
        slope = self.splines.rotated(moments) - self.splines.moments(self.density)
        step = cho_solve(self.curvature, slope + self.penalty * self.weights, check_finite=False)
        return replace(self, weights=self.weights - step)

    def deconvolved(self, variance: Array) -> "PotentialFit":
        """Return the potential whose density gives this one when a Gaussian smears it.

            U → U + s U'² / 2(1 − s U'') + ln(1 − s U'') / 2

        along each axis, for its `variance` s of either sign. This is Laplace's method: exact for
        a harmonic well, and otherwise to first order in s.
        """
        splines, found = self.splines, self
        for axis in np.flatnonzero(variance):
            force = found.force[..., axis]
            slope = along_axes(splines.plain, force)
            bend = along_axes(splines.plain, splines.force(force)[..., axis])
            left = np.clip(1 - variance[axis] * bend, 1 - LARGEST_SMEARING, None)
            change = (variance[axis] * slope**2 / left + np.log(left)) / 2
            added = splines.rotated(along_axes(splines.projections, change).ravel())
            found = replace(found, weights=found.weights + added)
        return found


def fit_potential(grid: Grid, moments: Array, scatter: Array) -> PotentialFit:
    """Return the fit that would best predict a block that it has not seen.

    The penalty minimises Takeuchi's information criterion, −ln L + tr(H⁻¹ Σ), for the Hessian H and
    the covariance Σ of the moments.

    Parameters
    ----------
    moments
        The mean of each spline.
    scatter
        Rows whose squares add up to the covariance of those means. It comes from blocks, so
        correlated samples do not pass for many.
    """
    splines = Splines(grid)
    moments, scatter = splines.rotated(moments), splines.rotated(scatter.T)
    weights, tried = np.zeros(len(moments)), []
    for strength in _PENALTIES[len(grid) - 1]:
        fit = _maximise(splines, moments, strength, weights)
        weights = fit.weights
        complexity = float(np.sum(scatter * cho_solve(fit.curvature, scatter)))
        score = moments @ weights + splines.density(weights)[1] + complexity
        tried.append((score, strength, weights))
        if score > min(one[0] for one in tried) + complexity / 4:
            break
    _, strength, weights = min(tried, key=lambda one: one[0])
    fit = _maximise(splines, moments, _UNDERSMOOTHING * strength, weights)
    return replace(fit, looser=_maximise(splines, moments, _LOOSER * strength, fit.weights))


def _maximise(splines: Splines, moments: Array, strength: float, weights: Array) -> PotentialFit:
    """Newton's method, with steps that are halved until they gain. The problem is convex."""
    penalty = strength * splines.roughness + _RIDGE

    def loss(trial: Array) -> float:
        return float(moments @ trial + splines.density(trial)[1] + penalty @ trial**2 / 2)

    for _ in range(_MOST_STEPS):
        density = splines.density(weights)[0]
        curvature = splines.curvature(density, penalty)
        slope = moments - splines.moments(density) + penalty * weights
        step, before = cho_solve(curvature, slope), loss(weights)
        if slope @ step < _CONVERGED:
            break
        while not loss(weights - step) <= before and slope @ step > _CONVERGED / 1e3:
            step = step / 2
        weights = weights - step
    return PotentialFit(splines, weights, penalty, curvature)
