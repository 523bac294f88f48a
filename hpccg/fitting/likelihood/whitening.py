"""Measured rows, made independent and of unit variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import null_space, solve_triangular

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.statistics import scatter_of
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.exponentials.design import Channels, Design
from hpccg.fitting.likelihood.noise import likeliest_covariance
from hpccg.fitting.likelihood.views import View
from hpccg.measure.blocks import Blocks

FLOOR = 1e-6  # no number is trusted beyond this share of its curve's peak
LEAST_LEVEL = 0.5  # of the mean noise; a quieter channel would weigh more than it is modelled


def tensor_basis(dimension: int, symmetry: Symmetry, parity: int) -> Array:
    """Return the orthonormal tensors that the symmetry allows, shape (channel, alpha, beta).

    They are symmetric for the `parity` 1, antisymmetric for −1, and of both kinds for 0.
    """
    one = np.eye(dimension)
    if symmetry.is_isotropic:
        even, odd = [one], [np.array([[0.0, -1], [1, 0]])] * symmetry.is_complex
    else:
        pairs = [np.outer(a, b) for a, b in combinations(one, 2)]
        even, odd = [*map(np.diag, one), *(x + x.T for x in pairs)], [x - x.T for x in pairs]
    tensors = np.reshape(even * (parity >= 0) + odd * (parity <= 0), (-1, dimension, dimension))
    return np.asarray(tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True))


@dataclass(frozen=True)
class Whitened:
    """Some channels of a view, which share one covariance of their rows up to a factor."""

    view: View
    #: The tensor that each channel multiplies, and the one that picks it out.
    tensors: Array
    duals: Array
    whitener: Array
    #: The blocks' whitened rows, whose squares add up to the variance: (block, row, channel).
    scatter: Array
    #: The blocks only stand for the noise of one averaged curve.
    is_approximate: bool

    @classmethod
    def of(
        cls, view: View, blocks: Blocks, basis: Array, scale: Array, spectrum: Array | None
    ) -> "Whitened":
        """Learn the noise from the blocks. `scale` is the natural size of each element of X."""
        if blocks.sizes["block"] < 2:
            raise InputError("one block gives the fit no weights; sample for longer")
        weight = blocks["weight"].values
        curves = {str(n): x.values.swapaxes(0, 1) for n, x in blocks.items() if x.ndim == 4}
        tensors = view.rows(curves).swapaxes(0, 1) / scale
        scatter = scatter_of(np.tensordot(tensors, basis, ((2, 3), (1, 2))), weight)
        mean = np.average(tensors, 0, weight)
        floor = view.floor(FLOOR * np.abs(mean).max())
        samples = np.sqrt(len(scatter)) * scatter.swapaxes(1, 2).reshape(-1, len(floor))
        components = view.noise_components(np.einsum("raa->r", mean), spectrum)
        covariance = likeliest_covariance(samples, components, floor)
        whitener = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(floor)), lower=True)
        jitter = np.random.default_rng(0).standard_normal(scatter.shape) / np.sqrt(len(scatter))
        scatter = whitener @ (scatter + jitter * np.sqrt(floor)[:, None])
        # Components may differ in their dynamics, and so in their noise.
        level = np.sqrt(np.sum(scatter**2, axis=0).mean(axis=0)).clip(min=LEAST_LEVEL)
        size = level[:, None, None] * scale
        return cls(
            view,
            basis * size,
            basis / size,
            whitener,
            scatter / level,
            "approximate" in blocks.attrs,
        )

    def channels(self, tensors: Array) -> Channels:
        """Return the channels of tensors in the last two axes."""
        return np.tensordot(tensors, self.duals, ((-2, -1), (1, 2)))

    def rows(self, statistics: Mapping[str, Array]) -> Channels:
        """Return the whitened rows of measured statistics, shape (row, channel)."""
        return np.asarray(self.whitener @ self.channels(self.view.rows(statistics)))


class WhitenedDesign(Design):
    """Whitened rows for the fit of the poles, less the terms that have no pole.

    With a white part, each mode is exp(λt) + δ(t)/λ, which has no integral. The weight of δ(t)
    beside the modes is then ∫X dt, which a confined particle lacks.
    """

    def __init__(self, data: Whitened, span: View, is_white: bool, is_free: bool) -> None:
        self.data, self.is_white, self.is_complex = data, is_white, False
        self.finest, self.longest = span.finest, span.longest
        self.scale, view = data.tensors[0], data.view
        integral = view.instant[:, None] * (is_white and is_free)
        #: The whitened rows of ∫X dt and of each artefact.
        self.constants = data.whitener @ np.hstack([integral, view.artefacts])
        lengths = np.linalg.norm(self.constants, axis=0)
        spanned = self.constants[:, lengths > 0] / lengths[lengths > 0]
        #: From whitened rows to the part of them that is left for the modes.
        self.rest = null_space(spanned.T).T if spanned.size else np.eye(len(integral))
        self._operator = self.rest @ data.whitener
        typical = np.array([-1 / np.sqrt(self.finest * self.longest) + 0j])
        self.strength = float(np.linalg.norm(self.modes(typical)[0]))

    def channels(self, tensor: Array) -> Channels:
        return self.data.channels(tensor)

    def targets(self, means: Sequence[Array]) -> Channels:
        """Return the rows to be fitted, from one array of whitened rows."""
        return np.asarray(self.rest @ means[0])

    def _rows(self, poles: Complex) -> Complex:
        view = self.data.view
        return view.modes(poles) + self.is_white * np.outer(view.instant, 1 / poles)

    def modes(self, poles: Complex) -> tuple[Complex, Complex]:
        step = 1e-3 * poles.real
        rows = self._operator @ self._rows(np.concatenate([poles + step, poles - step, poles]))
        up, down, modes = rows.reshape(len(rows), 3, -1).swapaxes(0, 1)
        return modes, (up - down) / (2 * step)

    @cached_property
    def _solver(self) -> Array:
        lengths = np.linalg.norm(self.constants, axis=0)
        lengths[lengths == 0] = 1
        return np.asarray(np.linalg.pinv(self.constants / lengths) / lengths[:, None])

    def completed(self, rows: Channels, poles: Complex, amplitudes: Complex) -> tuple[Array, Array]:
        """Return the constants beside these modes, as tensors, and the whitened residual."""
        left = rows - self.data.whitener @ (self._rows(poles) @ amplitudes).real
        constants = self._solver @ left
        return np.tensordot(constants, self.data.tensors, 1), left - self.constants @ constants
