"""The equation of the friction in equilibrium, where the histogram gives the mean force."""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve

from hpccg.analysis.landscape.observed import LandscapeObservations, Mean
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.core.splines import along_axes
from hpccg.core.statistics import scatter_of
from hpccg.fitting.landscape.equation import Equation, fitted_rows, side_by_side
from hpccg.fitting.landscape.problem import Problem

# Fitted lags lie this ratio apart.
_RATIO = 1.15
# Smoothing may scale the mean force by this share, which would else pass for endless memory.
_SMOOTHING = 0.01
# An error in each position, or motion within a row, shifts all lags by up to this share of a step.
_OFFSET = 1.0
# From the lags 1 to 3 to the coefficient of t², free of t³ and t⁴.
_CURVATURE = np.linalg.inv(np.arange(1.0, 4)[:, None] ** np.arange(2, 5))[0]
# Accelerations are used if steps keep this share of their correlation over a row, and if they
# agree with the histogram within so many standard errors.
_RESOLVED, _AGREEMENT = 0.8, 3.5
# Splines that reach fewer rows than this add no correction.
_FEWEST_ROWS = 100

_USED = ("centres", "sway", "square", "pairs")


class Equilibrium:
    """The problem of any means, in units of the step, the row and k_B T."""

    def __init__(self, data: LandscapeObservations) -> None:
        self.data, self._has_control = data, False
        moved = np.einsum("taa->ta", data.displacement(data.means["landscape"]))
        if data.known.has_mass and np.all(moved[2] / moved[1] / 2 - 1 > _RESOLVED):
            plain = self._curves(data.means["landscape"])[1], self._scatter()[1]
            self._has_control = True
            change = self._curves(data.means["landscape"])[1] - plain[0]
            error = np.linalg.norm(self._scatter()[1] - plain[1], axis=0)
            self._has_control = bool(np.all(np.abs(change[1:]) < _AGREEMENT * error[1:]))

    def _curves(self, mean: Mean) -> tuple[Array, Array]:
        """Return <Δx Δxᵀ>/2 and <F(x(t)) Δxᵀ>."""
        data, d = self.data, self.data.dimension
        table = data.histogram.refit(mean["centres"] / mean["pairs"].sum()).force
        sway, displacement = mean["sway"] / mean["pairs"].sum(), data.displacement(mean)
        force = np.tensordot(table.reshape(-1, d), sway, (0, 0))
        if self._has_control:
            mass = np.linalg.inv(np.tensordot(_CURVATURE, displacement[1:4], 1))
            measured = -(sway[..., 1:4] @ _CURVATURE) @ mass
            force += np.tensordot(measured - self._expected(table, mean), self._typical, (0, 0))
        force = np.moveaxis(force, -1, 0) * np.outer(data.step, 1 / data.step)
        return displacement / np.outer(data.step, data.step), force

    # Where friction is weak, the energy is sampled slowly, and the noise of the histogram's force
    # would swamp the kernel. The mean acceleration at each place shows that noise, so it is taken
    # off. A mass that varies would show there too, and then the histogram is left as it is.
    def _expected(self, table: Array, mean: Mean) -> Array:
        """Return the mean of each spline times the force, over the samples themselves."""
        splines = self.data.histogram.splines
        moments = mean["centres"].reshape(splines.shape) / mean["pairs"].sum()
        weights = along_axes([one.T for one in splines.projections], moments)[..., None]
        found = along_axes([b.T for b in splines.plain], weights * along_axes(splines.plain, table))
        return found.reshape(-1, self.data.dimension)

    @cached_property
    def _typical(self) -> Array:
        """The splines' coefficients of the mean sway from each place."""
        data, histogram = self.data, self.data.histogram
        mean, splines = data.means["landscape"], histogram.splines
        gram = splines.gram(histogram.density) + _FEWEST_ROWS / data.rows / 4**data.dimension * (
            np.eye(len(mean["density"]))
        )
        sway = splines.rotated(mean["sway"] / mean["pairs"].sum())
        weights = solve(gram, sway.reshape(len(sway), -1), assume_a="pos")
        return splines.coefficients(weights).reshape(sway.shape)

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

    def problem(self, means: Means) -> Problem:
        """Return the problem of these means."""
        data, d = self.data, self.data.dimension
        displacement, force = self._curves(means["landscape"])
        offsets = np.zeros((len(data.lags), d, d, d))
        offsets[1:, range(d), range(d), range(d)] = 1
        equation = Equation(
            data.lags,
            fitted_rows(data.lags, _RATIO),
            _stiffness(displacement, force, data.lags[-1]),
            displacement,
            force,
            np.multiply.outer(data.lags, np.eye(d)),
            force[..., None],
            offsets,
            is_even=True,
        )

        @cache
        def scatter() -> Equation:
            moved, pushed = self._scatter()
            return side_by_side(equation, moved, pushed, 0 * moved)

        mass = None
        if data.known.has_velocity and data.known.has_mass:
            speed = means["landscape"]["velocity_square"] * data.interval**2
            mass = np.linalg.inv(speed / np.outer(data.step, data.step))
        restraint = 1 / np.array([_SMOOTHING, *[_OFFSET] * d])
        return Problem(equation, lambda _: scatter(), (0, 1, 1 + d), restraint, mass)


def _stiffness(displacement: Array, force: Array, longest_lag: int) -> Array:
    """Return the κ that leaves nothing of the mean force at the first lag, made positive."""
    found = -force[1] @ np.linalg.inv(displacement[1])
    values, axes = np.linalg.eigh((found + found.T) / 2)
    return np.asarray(axes * np.maximum(values, longest_lag**-2.0) @ axes.T)
