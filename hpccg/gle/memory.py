"""The memory half of an embedding, from a response function."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import qr

from hpccg.core.arrays import Array
from hpccg.core.statespace import (
    StateSpace,
    adjoint,
    balancing_scale,
    decays,
)
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.filters.chain import Chain, ChainFit, plain_chain, to_chain
from hpccg.fitting.filters.realize import Hankel
from hpccg.fitting.filters.refine import ChainProblem, best_chains, follow, orders
from hpccg.fitting.filters.samples import Samples, Scaling, check_curves, decay_lags, prepare
from hpccg.gle.embedding import EmbeddingError, Memory, close_loop


def split(response: StateSpace) -> tuple[Memory, Array]:
    """Return the exact Ω and K of a response with χ(0) = 1, and the map to the hidden states.

    The hidden states are those that a kick on V leaves alone.
    """
    drift, kick, readout = response
    free = qr(adjoint(readout / np.linalg.norm(readout, axis=1, keepdims=True)))[0]
    free = free[:, len(readout) :]
    hidden = adjoint(free) - adjoint(free) @ kick @ readout
    kernel = StateSpace(hidden @ drift @ free, hidden @ drift @ kick, -readout @ drift @ free)
    return Memory(readout @ drift @ kick, kernel), hidden


def memory_from_response(
    response: StateSpace,
    interval: float,
    lags: int,
    *,
    symmetry: Symmetry = Symmetry.NONE,
    trap: float = 0.0,
    start: Memory | None = None,
) -> Memory:
    """Return the memory of a response with χ(0) = 1.

    This is exact if the kernel of χ decays. If it does not, or if χ was measured in a trap of
    stiffness per unit mass `trap`, the closest decaying kernel is fitted on the given lags.
    `start` is the result for similar data, as in `memory_from_curves`.
    """
    response = response.balanced()
    if not decays(response.drift):
        raise EmbeddingError("the fitted response does not decay; sample for longer")
    if not trap and (start is None or start.fit is None):
        memory = split(response)[0]
        if memory.is_stable():
            return memory
    time = interval * np.arange(lags)
    slope = response.derivative()
    curves = [system.curve(time) for system in (response, slope, slope.derivative())]
    return memory_from_curves(curves, interval, symmetry=symmetry, trap=trap, start=start)


def memory_from_curves(
    curves: Sequence[Array],
    interval: float,
    *,
    symmetry: Symmetry = Symmetry.NONE,
    trap: float = 0.0,
    start: Memory | None = None,
) -> Memory:
    """Fit a decaying kernel whose response is χ, given χ, χ' and optionally χ'' on a grid.

    Ω is χ'(0). With `start`, the result for similar data on the same grid, the order is kept and
    the refit is fast and a smooth function of the curves.
    """
    check_curves(curves, interval)
    if start is None or start.fit is None:
        samples = prepare(curves, None, interval, _units(curves[0], interval, symmetry))
        chains = _fit_to_response(_response_problem(samples, trap), trap, start is not None)
    else:
        samples = start.fit.samples.with_curves(curves)
        before, after = (_response_problem(s, trap) for s in (start.fit.samples, samples))
        chains = [follow(before, after, start.fit.chain)]
    if not chains:
        raise EmbeddingError("no decaying kernel fits the response; sample for longer")
    time, left, right = samples.units.time, samples.units.left, samples.units.right
    kernel = chains[0].system().rescaled(time, left / time, right / time).expanded(symmetry)
    memory = Memory(symmetry.averaged(curves[1][0]), kernel, ChainFit(chains[0], samples))
    if not memory.is_stable(trap):
        raise EmbeddingError(
            "with the fitted kernel the velocity does not relax; sample for longer or raise max_lag"
        )
    return memory


def _response_problem(samples: Samples, trap: float) -> ChainProblem:
    stiffness = trap * samples.units.time**2
    return ChainProblem(samples, partial(close_loop, samples.values[1, 0], trap=stiffness))


def _fit_to_response(problem: ChainProblem, trap: float, only_full_order: bool) -> list[Chain]:
    samples = problem.samples
    hankel, dimension = Hankel(samples), samples.values.shape[2]
    visible = dimension * (2 if trap else 1)
    full = hankel.rank - visible
    ladder = [order for order in orders(samples) if order < full]
    if full <= orders(samples)[-1]:
        ladder = [*([] if only_full_order else ladder), max(full, dimension)]

    def starts(order: int) -> Iterator[Chain]:
        with suppress(ValueError):
            kernel = _decaying_kernel(hankel.system(order + visible), order)
            yield _calmed(to_chain(kernel), problem)
        if order == dimension:
            yield _calmed(plain_chain(order, dimension, samples.units.symmetry.is_complex), problem)

    return best_chains(problem, ladder, starts)


def _decaying_kernel(response: StateSpace, order: int) -> StateSpace:
    """Return the kernel of a response with growing modes mirrored and ∫K kept.

    A trap shows as modes that stand still, and only the `order` fastest modes are kept.
    """
    kick = response.inputs @ np.linalg.inv(response.outputs @ response.inputs)
    drift, inputs, outputs = split(response._replace(inputs=kick))[0].kernel
    rates, modes = np.linalg.eig(drift)
    kept = np.argsort(np.abs(rates))[-order:]
    rates, modes, inverse = rates[kept], modes[:, kept], np.linalg.inv(modes)[kept]
    mirrored = -np.abs(rates.real) + 1j * rates.imag
    drift, projector, weights = (
        (modes * factor) @ inverse if np.iscomplexobj(kick) else ((modes * factor) @ inverse).real
        for factor in (mirrored, 1, mirrored / rates)
    )
    basis = np.linalg.svd(projector)[0][:, :order]
    return StateSpace(
        adjoint(basis) @ drift @ basis,
        adjoint(basis) @ projector @ inputs,
        outputs @ weights @ basis,
    )


def _calmed(chain: Chain, problem: ChainProblem) -> Chain:
    """Move the output towards that of a purely dissipative kernel until the response decays."""
    drift, inputs, outputs = chain.system()
    dissipative = adjoint(inputs) / np.linalg.norm(inputs) ** 2
    for share in (0.0, 0.03, 0.1, 0.3, 0.6, 1.0):
        kernel = StateSpace(drift, inputs, (1 - share) * outputs + share * dissipative)
        if decays(problem.wire(kernel).drift):
            return to_chain(kernel)
    return chain


def _units(response: Array, interval: float, symmetry: Symmetry) -> Scaling:
    peaks = np.abs(response).max(axis=0)
    scale = np.ones(len(peaks)) if symmetry.is_isotropic else balancing_scale(peaks)
    time = interval * decay_lags(response * scale / scale[:, None], 0.5)
    return Scaling(time, symmetry.independent(scale), symmetry.independent(1 / scale), symmetry)
