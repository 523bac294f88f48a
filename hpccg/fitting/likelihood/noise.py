"""The covariance of a measured curve's rows, learned from its blocks.

A few dozen blocks cannot give a whole matrix. They do give the strengths of a few known kinds of
noise, each a positive matrix: variance components, fitted by maximum likelihood.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hpccg.core.arrays import Array

_ITERATIONS = 40
_RIDGE = 1e-10  # of each row's variance, which keeps the matrix positive under rounding


def bands(frequency: Array, lowest: float, ratio: float) -> Array:
    """Return overlapping bands that add up to 1, shape (band, frequency).

    Their peaks lie about `ratio` apart, from the highest frequency down to `lowest`.
    """
    count = max(int(np.ceil(np.log(frequency[-1] / lowest) / np.log(ratio))), 1) + 1
    peaks = np.linspace(np.log(min(lowest, frequency[-1] / ratio)), np.log(frequency[-1]), count)
    return np.array([np.interp(np.log(frequency), peaks, one) for one in np.eye(count)])


def stationary(waves: Array, spectra: Array) -> Array:
    """Return Re Σ S(ν) w(ν) w(ν)† for each spectrum S, shape (spectrum, row, row).

    `waves` has the shape (row, frequency), and holds the rows w of noise at each frequency.
    """
    parts = ((waves[:, own > 0], own[own > 0]) for own in spectra)
    return np.array([(some * weight @ some.conj().T).real for some, weight in parts])


def likeliest_covariance(samples: Array, components: Array, floor: Array) -> Array:
    """Return Σ = diag(floor) + Σ sₚ Pₚ with the s ≥ 0 under which the samples are likeliest.

    `samples` has the shape (sample, row), and `components` (component, row, row). The update
    s ← s √(tr(Σ⁻¹ S Σ⁻¹ P) / tr(Σ⁻¹ P)), with S the samples' covariance, never lowers the
    likelihood (H. Zhou and others, "MM algorithms for variance components models", 2019).
    """
    scatter = samples.T @ samples / len(samples) + np.diag(floor)
    sizes = np.einsum("pii->pi", components) / np.diag(scatter)
    components, sizes = components[sizes.any(axis=1)], sizes[sizes.any(axis=1)]
    strengths = 1 / sizes.max(axis=1)
    for _ in range(_ITERATIONS):
        covariance = np.tensordot(strengths, components, 1)
        covariance += np.diag(floor + _RIDGE * np.diag(covariance))
        inverse = cho_solve(cho_factor(covariance), np.eye(len(covariance)))
        seen, expected = (
            np.tensordot(components, x) for x in (inverse @ scatter @ inverse, inverse)
        )
        strengths *= np.sqrt(np.abs(seen / expected))
    return np.asarray(covariance)
