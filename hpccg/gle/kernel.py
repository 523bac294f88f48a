"""An embedding from a sampled kernel alone, such as one computed by another program."""

import warnings

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import DataWarning, InputError
from hpccg.core.statespace import StateSpace, square_root
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.filters.samples import Scaling, check_curves, decay_lags, prepare
from hpccg.gle.correlation import fit_filter, unscaled_filter
from hpccg.gle.embedding import Embedding, EmbeddingError, Memory

# Shares of the kernel's largest value above which its tail and the misfit are worth a warning.
TAIL_LIMIT = 0.02
MISFIT_LIMIT = 0.03
# The same for the share of its integral that rests on the shape within the first step.
FIRST_STEP_LIMIT = 0.1


def embed_kernel(
    kernel: Array,
    interval: float,
    covariance: Array | float = 1.0,
    frequency: Array | float = 0.0,
    mass: float = 1.0,
) -> Embedding:
    """Return the GLE with this kernel that obeys the second fluctuation–dissipation relation.

    K C(0) is fitted as the correlation of a filter's output. That filter is the noise, and its
    correlation gives the memory, so the relation holds exactly and the GLE is stable.

    Parameters
    ----------
    kernel
        K per unit mass at t = 0, interval, …, shape (time,) or (time, alpha, beta).
    covariance, frequency
        C(0), which is k_B T / m in equilibrium, and Ω. A number stands for a multiple of 1.
    """
    kernel = np.asarray(kernel, dtype=float)
    kernel = kernel[:, None, None] if kernel.ndim == 1 else kernel
    check_curves([kernel], interval)
    covariance, frequency = (_matrix(value, kernel.shape[1]) for value in (covariance, frequency))
    white = -frequency @ covariance - covariance @ frequency.T
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise InputError("the covariance of V is not positive definite; give k_B T / m")
    if np.linalg.eigvalsh(white)[0] < -1e-9 * np.abs(frequency @ covariance).max():
        raise InputError("Ω feeds energy into V; friction has the sign dV/dt = Ω V with Ω < 0")
    coloured = kernel @ covariance
    # Noise on V that is correlated with the coloured noise can make K(0) negative.
    if not white.any() and np.linalg.eigvalsh(coloured[0] + coloured[0].T)[0] <= 0:
        raise EmbeddingError("K(0) is not positive definite; check the sign of the kernel")
    if not kernel.any():
        raise InputError("the kernel is zero, which leaves nothing to embed; check the column")

    speeds = np.sqrt(np.diag(covariance))
    relative = coloured / np.outer(speeds, speeds)
    scale = speeds * np.sqrt(np.abs(relative).max())
    units = Scaling(interval * decay_lags(relative, 0.5), scale, scale, symmetry=Symmetry.NONE)
    samples = prepare([coloured], None, interval, units)
    scaled_white = units.scaled(white) / units.time
    chain = fit_filter(samples, white=scaled_white)[0]
    noise = unscaled_filter(chain.system(), units, speeds.mean())
    feedthrough = units.left[:, None] * square_root(scaled_white) * np.sqrt(units.time)
    fitted = noise.correlation(feedthrough)
    memory = Memory(frequency, fitted._replace(inputs=fitted.inputs @ np.linalg.inv(covariance)))
    if not memory.is_stable():
        raise EmbeddingError("the velocity does not relax under this kernel; give more of its tail")
    _warn(units.scaled(coloured), units.scaled(fitted.curve(interval * np.arange(len(kernel)))))
    _warn_of_spike(coloured, fitted, interval)
    return Embedding(memory, noise, feedthrough, mass)


def _matrix(value: Array | float, dimension: int) -> Array:
    matrix = np.asarray(value, dtype=float)
    if matrix.shape not in ((), (dimension, dimension)) or not np.isfinite(matrix).all():
        raise InputError(
            f"covariance and frequency must each be a finite number or {dimension}×{dimension}"
        )
    return matrix if matrix.ndim else matrix * np.eye(dimension)


def _warn(measured: Array, fitted: Array) -> None:
    peak = np.abs(measured).max()
    tail = np.abs(measured[-len(measured) // 10 :]).max() / peak
    misfit = np.abs(fitted - measured).max() / peak
    if tail > TAIL_LIMIT:
        warnings.warn(
            f"the kernel has not decayed: its last tenth reaches {tail:.1%} of K(0), so the "
            "friction at low frequencies is extrapolated; give more lags",
            DataWarning,
            stacklevel=3,
        )
    if misfit > MISFIT_LIMIT:
        warnings.warn(
            f"the embedding misses the kernel by up to {misfit:.1%} of K(0); the kernel is noisy "
            "or its spectrum is not positive",
            DataWarning,
            stacklevel=3,
        )


def _warn_of_spike(measured: Array, fitted: StateSpace, interval: float) -> None:
    """The samples leave the first step open, where a fit may do as it likes."""
    first = fitted.curve(np.linspace(0, interval, 65))
    lost = np.trapezoid(first, axis=0) / 64 - (first[0] + first[-1]) / 2
    share = np.abs(lost).max() / np.trapezoid(np.abs(measured), axis=0).max()
    if share > FIRST_STEP_LIMIT:
        warnings.warn(
            f"the kernel changes too much within its first step, which leaves {share:.0%} of the "
            "friction in doubt; sample it more finely, or give a spike a width of several steps",
            DataWarning,
            stacklevel=3,
        )
