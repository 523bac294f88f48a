"""Stable filters, written with unconstrained parameters.

Every stable filter with d inputs can be brought to the form

    dz/dt = (J − B B†/2) z + B ξ,    y = H z

where J is anti-Hermitian with d bands on each side and B acts on the first d states only. Any J
and B give a filter without growing modes, and white noise ξ gives z the identity as covariance.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, adjoint
from hpccg.fitting.filters.samples import Samples


@dataclass(frozen=True, eq=False)
class Chain:
    """A filter in chain form. H ignores the first `blind` states.

    Noise travels down the chain by d states for each integration in time, so an output that is
    blind to the first k·d states has k continuous derivatives.
    """

    order: int
    dimension: int
    blind: int
    is_complex: bool
    parameters: Array

    def system(self, parameters: Array | None = None) -> StateSpace:
        """Return the filter, for these parameters (with any leading axes) or for its own."""
        entries = self.parameters if parameters is None else parameters
        if self.is_complex:
            entries = np.ascontiguousarray(entries).view(complex)
        order, d, batch = self.order, self.dimension, entries.shape[:-1]
        rows, columns = _band(order, d, self.is_complex)
        lower = np.zeros((*batch, order, order), entries.dtype)
        inputs = np.zeros((*batch, order, d), entries.dtype)
        outputs = np.zeros((*batch, d, order), entries.dtype)
        lower[..., rows, columns] = entries[..., : len(rows)]
        head = entries[..., len(rows) : len(rows) + d * d].reshape(*batch, d, d)
        inputs[..., :d, :] = head
        outputs[..., self.blind :] = entries[..., len(rows) + d * d :].reshape(*batch, d, -1)
        drift = lower - adjoint(lower)
        drift[..., :d, :d] -= head @ adjoint(head) / 2
        return StateSpace(drift, inputs, outputs)

    def moved(self, parameters: Array) -> "Chain":
        """Return the chain of the same shape with other parameters."""
        return replace(self, parameters=parameters)


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A chain and the samples that it was fitted to."""

    chain: Chain
    samples: Samples


def to_chain(system: StateSpace, blind: int = 0) -> Chain:
    """Bring a stable filter to chain form, dropping its output from the first `blind` states."""
    drift, inputs, outputs = _banded(system.whitened())
    order, d = inputs.shape
    is_complex = np.iscomplexobj(drift)
    lower = (drift - adjoint(drift)) / 2
    lower[np.diag_indices(order)] /= 2
    entries = np.concatenate(
        [lower[_band(order, d, is_complex)], inputs[:d].ravel(), outputs[:, blind:].ravel()]
    )
    return Chain(order, d, blind, is_complex, entries.view(float))


def plain_chain(order: int, dimension: int, is_complex: bool, blind: int = 0) -> Chain:
    """Return a chain with all rates of order one that is read at its end, as a last resort."""
    rows, columns = _band(order, dimension, is_complex)
    outputs = np.eye(dimension, order, order - dimension)[:, blind:]
    entries = np.concatenate(
        [1.0 * (rows - columns == dimension), 2 * np.eye(dimension).ravel(), outputs.ravel()]
    )
    parameters = entries.astype(complex).view(float) if is_complex else entries
    return Chain(order, dimension, blind, is_complex, parameters)


@cache
def _band(order: int, dimension: int, with_diagonal: bool) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(order, 0 if with_diagonal else -1)
    inside = rows - columns <= dimension
    return rows[inside], columns[inside]


def _banded(system: StateSpace) -> StateSpace:
    """Rotate the states, d at a time, until each group drives only the next."""
    drift, inputs, outputs = (matrix.astype(np.result_type(*system)) for matrix in system)
    order, d = inputs.shape
    for begin in range(0, order, d):
        driven = drift[begin:, begin - d : begin] if begin else inputs
        rotation = np.linalg.qr(driven, mode="complete")[0]
        drift[begin:] = adjoint(rotation) @ drift[begin:]
        drift[:, begin:] = drift[:, begin:] @ rotation
        inputs[begin:] = adjoint(rotation) @ inputs[begin:]
        outputs[:, begin:] = outputs[:, begin:] @ rotation
    return StateSpace(drift, inputs, outputs)
