"""One scalar GLE for all components, which is all that LAMMPS and i-PI can express."""

import numpy as np
from scipy.linalg import block_diag

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statespace import StateSpace, decays, gramian, square_root
from hpccg.gle.embedding import Embedding

# A curve is a multiple of the identity if it stays within this many standard errors of one, plus
# this share of its value at t = 0 for the error of the embedding.
STANDARD_ERRORS = 5.0
MARGIN = 0.005
# Auxiliary variables that matter less than this, relative to the first, are dropped.
NEGLIGIBLE = 1e-6


def directional_share(curve: Array) -> float:
    """Return the curve's largest departure from a multiple of 1, in units of its first value."""
    return float(np.abs(_directional(curve)).max() / np.diag(curve[0]).mean())


def require_scalar(name: str, curve: Array, error: Array) -> None:
    """Refuse a curve that is chiral or anisotropic beyond its errors, where NaN counts as zero."""
    size = np.diag(curve[0]).mean()
    allowed = STANDARD_ERRORS * np.nan_to_num(error) + MARGIN * size
    whole = f"its {name}{' at t = 0' * (len(curve) > 1)}"
    transposed = curve.swapaxes(1, 2)
    for kind, part in (
        ("anisotropic", _directional(curve + transposed) / 2),
        ("chiral", (curve - transposed) / 2),
    ):
        if (np.abs(part) > allowed).any():
            raise InputError(
                f"the GLE is {kind} (by {np.abs(part).max() / size:.1%} of {whole}), "
                "and LAMMPS and i-PI apply one matrix to every component; run it with "
                "hpccg simulate, or give --average to export its average over directions"
            )


def scalar_filter(gle: Embedding) -> StateSpace:
    """Return the filter from white noise to v, for the GLE averaged over directions.

    Ω, K, C^η and the white noise are the means of their diagonal elements. The first state is v.
    The others are memory and noise together, with all that is redundant in them removed.
    """
    d, kernel, noise = gle.dimension, gle.memory.kernel, gle.noise
    speed = np.sqrt(np.trace(gle.velocity().correlation().curve(np.zeros(1))[0]) / d)
    rate = np.abs(np.linalg.eigvals(gle.memory.response().drift)).max()
    # One copy of all variables per component, each with a white noise of its own. The inputs are
    # v and these noises, scaled to be of like importance.
    drift = block_diag(*[kernel.drift] * d, *[noise.drift] * d)
    inputs = block_diag(
        kernel.inputs.T.reshape(-1, 1) * speed / np.sqrt(rate), block_diag(*[noise.inputs] * d)
    )
    outputs = np.hstack([-kernel.outputs.ravel() / d, noise.outputs.ravel() / np.sqrt(d)])
    hidden = _truncated(StateSpace(drift, inputs, outputs[None]))

    full = block_diag(np.trace(gle.memory.frequency) / d, hidden.drift)
    full[0, 1:] = hidden.outputs[0]
    full[1:, 0] = hidden.inputs[:, 0] * np.sqrt(rate) / speed
    if not decays(full):
        raise InputError(
            "the GLE is unstable once averaged over directions; run it with hpccg simulate"
        )
    noises = np.vstack([gle.white.ravel() / np.sqrt(d), hidden.inputs[:, 1:]])
    return StateSpace(full, noises, np.eye(1, len(full)))


def _directional(curve: Array) -> Array:
    dimension = curve.shape[1]
    mean = np.einsum("taa->t", curve) / dimension
    return np.asarray(curve - mean[:, None, None] * np.eye(dimension))


def _standardised(system: StateSpace) -> StateSpace:
    """Return the states that are excited, each in units of its own fluctuation.

    Balancing the drift would leave the units of uncoupled states as they are.
    """
    drift, inputs, outputs = system.balanced()
    size = np.sqrt(np.diag(gramian(drift, inputs)).clip(min=0))
    # Where the terms that drive a state cancel, the size of those terms counts.
    size = np.maximum(size, np.abs(drift) @ size / np.abs(np.linalg.eigvals(drift)).max())
    kept = size > 0
    drift, size = drift[np.ix_(kept, kept)], size[kept]
    return StateSpace(
        drift * size / size[:, None], inputs[kept] / size[:, None], outputs[:, kept] * size
    )


def _truncated(system: StateSpace) -> StateSpace:
    """Drop the states that are hard both to excite and to observe (balanced truncation)."""
    if not system.inputs.any():
        return StateSpace.empty(len(system.outputs), system.inputs.shape[1])
    drift, inputs, outputs = _standardised(system)
    excited = square_root(gramian(drift, inputs))
    observed = square_root(gramian(drift.T, outputs.T))
    left, importance, right = np.linalg.svd(observed @ excited)
    kept = importance > NEGLIGIBLE * importance[0]
    forward = (left[:, kept] / np.sqrt(importance[kept])).T @ observed
    back = excited @ right[kept].T / np.sqrt(importance[kept])
    return StateSpace(forward @ drift @ back, forward @ inputs, outputs @ back)
