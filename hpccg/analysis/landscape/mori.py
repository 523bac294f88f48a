"""The equation of the friction in equilibrium, where the histogram gives the mean force.

The mean square displacement may be offset by s from its first lag on. That has two readings:

- Motion that is over within a row. It is a spring in series, so y = y_slow + s (1 + P), and the
  histogram is that of the true coordinate.
- A camera, with s = σ² − δ for the error σ of a position and the variance δ within an exposure. The
  histogram is then the true one smeared by s, and so is the force that it suggests.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from hpccg.analysis.landscape.observed import LandscapeObservations, Mean
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.core.splines import along_axes
from hpccg.core.statistics import scatter_of
from hpccg.fitting.landscape.equation import Equation, fitted_rows
from hpccg.fitting.landscape.potential import LARGEST_SMEARING
from hpccg.fitting.landscape.problem import FrictionFit, Problem
from hpccg.fitting.landscape.search import CLOSE_SCORE, fit_again, fit_friction, judged

_LAG_RATIO = 1.15  # between fitted lags
_SMOOTHING = 0.01  # δF/F that smoothing may cause, which would else pass for endless memory
_OFFSET = 1.0  # the largest s that is expected, in squared steps
_LINEAR_OFFSET = 0.01  # κ δs up to which the curves are linear in s
_CURVATURE = np.linalg.inv(np.arange(1.0, 4)[:, None] ** np.arange(2, 5))[0]  # y''/2 of lags 1 to 3
_STEP_CORRELATION = 0.8  # of neighbouring steps, from which accelerations are resolved
_AGREEMENT = 3.5  # standard errors within which they must give the histogram's force
_FEWEST_ROWS = 100  # a spline that reaches fewer adds no control variate

_USED = ("centres", "sway", "square", "pairs")


class Equilibrium:
    """The problem of any means, in units of the step, the row and k_B T.

    With a `camera_offset` s of each coordinate, offsets are read as a camera's, and the curves
    are cleared of that much.
    """

    def __init__(self, data: LandscapeObservations, camera_offset: Array | None = None) -> None:
        self.data, self._has_control, self.is_camera = data, False, camera_offset is not None
        self._removed = np.zeros(data.dimension) if camera_offset is None else camera_offset
        mean = data.means["landscape"]
        moved = np.einsum("taa->ta", data.displacement(mean))
        if data.known.has_mass and np.all(moved[2] / moved[1] / 2 - 1 > _STEP_CORRELATION):
            plain = self._curves(mean)[1], self._scatter()[1]
            self._has_control = True
            change = self._curves(mean)[1] - plain[0]
            error = np.linalg.norm(self._scatter()[1] - plain[1], axis=0)
            self._has_control = bool(np.all(np.abs(change[1:]) < _AGREEMENT * error[1:]))

    def _curves(self, mean: Mean, more_offset: Array | float = 0.0) -> tuple[Array, Array]:
        """Return y = <Δx Δxᵀ>/2 and P = <F(x(t)) Δxᵀ>, of shape (lag, alpha, beta).

        Behind a camera, P = <F̃(x̄(t)) Δx̄ᵀ> − s <∇F̃>, where F̃ has the mean F once it is smeared.
        """
        data, d, rows = self.data, self.data.dimension, mean["pairs"].sum()
        histogram = data.histogram.refit(mean["centres"] / rows)
        correlation, displacement = mean["sway"] / rows, data.displacement(mean)
        table, offset = histogram.force, (self._removed + more_offset) * data.step**2
        if offset.any():
            table = histogram.splines.smeared(histogram.deconvolved(offset).force, -offset)
        force = np.tensordot(table.reshape(-1, d), correlation, (0, 0))
        if self._has_control:
            mass = np.linalg.inv(np.tensordot(_CURVATURE, displacement[1:4], 1))
            measured = -(correlation[..., 1:4] @ _CURVATURE) @ mass
            surprise = measured - self._expected(histogram.force, mean)
            force += np.tensordot(surprise, self._typical, (0, 0))
        force = np.moveaxis(force, -1, 0)
        if offset.any():
            stiffness = histogram.splines.force(table).reshape(-1, d, d)
            force[1:] += np.tensordot(mean["centres"] / rows, stiffness, 1) * offset
            displacement[1:] -= np.diag(offset)
        units = np.outer(data.step, data.step), np.outer(1 / data.step, data.step)
        return displacement / units[0], force / units[1]

    # Where friction is weak, the energy is sampled slowly, and the noise of the histogram's force
    # would swamp the kernel. The mean acceleration at each place shows that noise, and serves as a
    # control variate. A mass that varies would show there too, and then it is not used.
    def _expected(self, table: Array, mean: Mean) -> Array:
        """Return the mean of each spline times the force, over the samples themselves."""
        splines = self.data.histogram.splines
        moments = mean["centres"].reshape(splines.shape) / mean["pairs"].sum()
        weights = along_axes([one.T for one in splines.projections], moments)[..., None]
        found = along_axes([b.T for b in splines.plain], weights * along_axes(splines.plain, table))
        return found.reshape(-1, self.data.dimension)

    @cached_property
    def _typical(self) -> Array:
        """The splines' coefficients of the mean displacement from each place."""
        data, histogram = self.data, self.data.histogram
        mean, splines = data.means["landscape"], histogram.splines
        gram = splines.gram(histogram.density) + _FEWEST_ROWS / data.rows / 4**data.dimension * (
            np.eye(len(mean["density"]))
        )
        moments = splines.rotated(mean["sway"] / mean["pairs"].sum())
        weights = solve(gram, moments.reshape(len(moments), -1), assume_a="pos")
        return splines.coefficients(weights).reshape(moments.shape)

    def _scatter(self) -> tuple[Array, Array]:
        """Return how each block moves the curves."""
        blocks, mean = self.data.blocks["landscape"], self.data.means["landscape"]
        moves = {name: scatter_of(blocks[name].values, blocks["weight"].values) for name in _USED}
        each = [
            self._curves({name: mean[name] + move[block] for name, move in moves.items()})
            for block in range(blocks.sizes["block"])
        ]
        displacement, force = np.swapaxes(np.subtract(each, self._curves(mean)), 0, 1)
        return displacement, force

    @cached_property
    def _offset_slopes(self) -> Array:
        """−∂y/∂s and ∂P/∂s, of shape (2, lag, alpha, beta, coordinate)."""
        d, mean = self.data.dimension, self.data.means["landscape"]
        curves = np.array(self._curves(mean))
        if self.is_camera:
            moved = np.stack([self._curves(mean, 1e-3 * axis) for axis in np.eye(d)], axis=-1)
            slopes = (moved - curves[..., None]) / 1e-3
            return np.array([-slopes[0], slopes[1]])
        spring = np.einsum("ac,tab->tabc", np.eye(d), np.eye(d) + curves[1])
        return np.array([spring, 0 * spring])

    def problem(self, means: Means) -> Problem:
        """Return the problem of these means. Its terms are the smoothing, and each offset."""
        data, d = self.data, self.data.dimension
        displacement, force = self._curves(means["landscape"])
        stiffness = _stiffness(displacement, force, data.lags[-1])
        offsets, pulled = self._offset_slopes
        pulled = pulled - np.einsum("ab,tbck->tack", stiffness, offsets)
        equation = Equation(
            data.lags,
            fitted_rows(data.lags, _LAG_RATIO),
            stiffness,
            displacement,
            force,
            impulse=np.multiply.outer(data.lags, np.eye(d)),
            terms=np.concatenate([force[..., None], pulled], axis=3),
            is_even=True,
            offsets=np.insert(offsets, 0, 0, axis=3),
            removed_offset=self._removed,
        )

        @cache
        def scatter() -> Equation:
            moved, pushed = self._scatter()
            return equation.side_by_side(moved, pushed, 0 * moved)

        mass = None
        if data.known.has_velocity and data.known.has_mass:
            speed = means["landscape"]["velocity_square"] * data.interval**2
            mass = np.linalg.inv(speed / np.outer(data.step, data.step))
        ridge = 1 / np.array([_SMOOTHING, *[_OFFSET] * d])
        known = Problem(equation, lambda _: scatter(), (0, 1, 1 + d), ridge, mass)
        return replace(known, shutter=data.shutter, doubtful=data.doubtful_exposure)


class Reading(NamedTuple):
    """One way to read the curves, and the friction that goes with it."""

    equilibrium: Equilibrium
    fit: FrictionFit


def offset_of(problem: Problem, fit: FrictionFit) -> Array:
    """Return s = σ² − δ of each coordinate, in squared steps."""
    equation = problem.equation
    assert isinstance(equation, Equation)
    error = fit.coefficients[1:] if len(fit.coefficients) > 1 else 0
    return np.asarray(error - equation.blur_variance(fit.friction, fit.shutter))


def readings(plain: Equilibrium, has_mass: bool | None, max_order: int) -> list[Reading]:
    """Return the readings that the data allow, the preferred one first.

    In a harmonic well both fit alike. A camera is preferred if its exposure is given, or if there
    is inertia, since a mass does not jump.
    """
    data = plain.data
    problem = plain.problem(data.means)
    fit = fit_friction(problem, has_mass, max_order)
    found, stiffness = [Reading(plain, fit)], np.diag(problem.equation.stiffness)
    offset = offset_of(problem, fit)
    if not (data.known.has_camera and offset.any()):
        return found
    offset = offset / (1 + stiffness * offset)
    for _ in range(3):
        if np.abs(stiffness * offset).max() > LARGEST_SMEARING:
            return found
        camera = Equilibrium(data, offset)
        problem = camera.problem(data.means)
        fit = fit_again(problem, fit, max_order)
        before, offset = offset, offset_of(problem, fit)
        if np.abs(stiffness * (offset - before)).max() < _LINEAR_OFFSET:
            break
    if data.known.exposure is not None:
        return [Reading(camera, fit)]
    gain = found[0].fit.score - judged(problem, fit, found[0].fit).score
    is_close = abs(gain) < CLOSE_SCORE
    found.insert(0 if (fit.form.has_mass if is_close else gain > 0) else 1, Reading(camera, fit))
    return found[: 1 + is_close]


def _stiffness(displacement: Array, force: Array, longest_lag: int) -> Array:
    """Return the κ that leaves nothing of the mean force at the first lag, made positive."""
    found = -force[1] @ np.linalg.inv(displacement[1])
    values, axes = np.linalg.eigh((found + found.T) / 2)
    return np.asarray(axes * np.maximum(values, longest_lag**-2.0) @ axes.T)
