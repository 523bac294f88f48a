"""The goodness of a fit, band by band.

Whitened misses r have unit variance. The part of χ² in a band is rᵀ N r, where N projects on what
noise in that band looks like. The blocks give its mean, and its distribution is nearly a scaled χ²
(F. E. Satterthwaite, "An approximate distribution of estimates of variance components", 1946).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpccg.core.arrays import Array
from hpccg.core.statistics import FALSE_ALARM
from hpccg.fitting.likelihood import noise
from hpccg.fitting.likelihood.candidates import Candidate
from hpccg.fitting.likelihood.whitening import Whitened

BAND_RATIO = 4.0  # between the peaks of neighbouring bands
CURVE_FREEDOM = 30  # behind the noise in one band of a single curve, which its tail must tell


class Misfit(NamedTuple):
    """The root mean square miss in standard errors, and the one that chance hardly ever reaches."""

    value: float
    limit: float
    #: The angular frequencies between which that is, or None for the whole curve.
    band: tuple[float, float] | None = None


def worst_misfit(fit: Candidate) -> Misfit:
    """Return the band in which the fit comes closest to its limit, or exceeds it most."""
    first = fit.designs[0].data
    view, blocks = first.view, len(first.scatter)
    bands = noise.bands(view.frequency, 1 / view.longest, BAND_RATIO)
    each = zip(fit.designs, fit.residuals, strict=True)
    sums = sum(_moments(design.data, residual, view.frequency, bands) for design, residual in each)
    found = []
    for band, (seen, expected, spread) in zip(bands, np.transpose(sums), strict=True):
        if expected > 0:
            freedom, inside = expected**2 / spread, view.frequency[band >= band.max() / 2]
            known = CURVE_FREEDOM if first.is_approximate else freedom * (blocks - 1)
            limit = special.fdtri(freedom, known, 1 - FALSE_ALARM / len(bands))
            edges = max(float(inside[0]), min(1 / view.longest, inside[-1])), float(inside[-1])
            found.append(Misfit(float(np.sqrt(seen / expected)), float(np.sqrt(limit)), edges))
    return max(found, key=lambda one: one.value / one.limit)


def _moments(data: Whitened, residual: Array, frequency: Array, bands: Array) -> Array:
    """Return rᵀ N r, its mean and half its variance, shape (3, band).

    Blocks understate noise that outlasts them, so it counts for no less than its model says.
    """
    projectors, channels = _projectors(data, frequency, bands), residual.shape[1]
    shown = projectors @ np.tensordot(data.scatter, data.scatter, ((0, 2), (0, 2))) / channels
    mean, least = np.einsum("bii->b", shown), np.einsum("bii->b", projectors)
    spread = np.einsum("bij,bji->b", shown, shown) - mean**2 / (channels * len(data.scatter))
    even = np.sum(projectors**2, axis=(1, 2)) * np.fmax(mean / least.clip(min=1e-300), 1) ** 2
    seen = np.sum(residual * (projectors @ residual), axis=(1, 2))
    return np.array([seen, channels * np.fmax(mean, least), channels * np.fmax(spread, even)])


def _projectors(data: Whitened, frequency: Array, bands: Array) -> Array:
    """Return one matrix for each band. They add up to the projector on all stationary noise."""
    waves = data.whitener @ data.view.waves
    own = np.array([np.interp(data.view.frequency, frequency, band) for band in bands])
    # Each frequency counts alike, however loud its noise.
    lengths = np.sum(np.abs(waves) ** 2, axis=0)
    parts = noise.stationary(waves, own / np.where(lengths > 0, lengths, np.inf))
    levels, axes = np.linalg.eigh(parts.sum(axis=0))
    is_seen = levels > 1e-6 * levels[-1]
    root = axes[:, is_seen] / np.sqrt(levels[is_seen]) @ axes[:, is_seen].T
    return np.asarray(root @ parts @ root)
