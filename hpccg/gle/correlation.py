"""The measured correlation, fitted as that of filtered white noise and so positive definite."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statespace import StateSpace, adjoint, square_root
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.filters.chain import Chain, ChainFit, plain_chain, to_chain
from hpccg.fitting.filters.realize import Hankel, spectral_factor
from hpccg.fitting.filters.refine import ChainProblem, best_chains, follow, orders
from hpccg.fitting.filters.samples import Samples, Scaling, check_curves, decay_lags, prepare
from hpccg.gle.embedding import EmbeddingError


@dataclass(frozen=True, eq=False)
class CorrelationModel:
    """V as the output of a filter, whose states all have the same variance and are uncorrelated.

    Attributes
    ----------
    velocity
        The filter from unit white noise to V.
    trap
        The stiffness per unit mass of the trap in which C was measured.
    alternative
        The best fit with more states, to judge the choice of order by. A warm refit has none.
    """

    velocity: StateSpace
    trap: float
    fit: ChainFit | None = field(default=None, repr=False)
    alternative: "CorrelationModel | None" = field(default=None, repr=False)


def fit_correlation_model(
    curves: Sequence[Array],
    interval: float,
    errors: Sequence[Array | None] | None = None,
    *,
    smooth: bool = False,
    symmetry: Symmetry = Symmetry.NONE,
    trap: float = 0.0,
    start: CorrelationModel | None = None,
) -> CorrelationModel:
    """Fit a linear SDE to C(t), choosing its order and starting values from the data.

    Parameters
    ----------
    curves, errors
        C and, where known, C' and C'' at t = 0, interval, …, with their standard errors.
    smooth
        Whether V is free of white noise.
    trap
        The stiffness per unit mass of a trap that holds the position, so that ∫C dt = 0.
    start
        A fit to similar data on the same grid. Its order and weights are kept, which makes the
        refit fast and a smooth function of the curves.
    """
    check_curves(curves, interval)
    if start is not None and start.fit is not None:
        samples = start.fit.samples.with_curves(curves)
        before, after = (filter_problem(s, bool(trap)) for s in (start.fit.samples, samples))
        return _model(follow(before, after, start.fit.chain), samples, trap)
    samples = prepare(curves, errors, interval, correlation_units(curves[0], interval, symmetry))
    chains = fit_filter(samples, smoothness=int(smooth), derivative=bool(trap))
    best, *longer = (_model(chain, samples, trap) for chain in chains)
    return replace(best, alternative=longer[0] if longer else None)


def _model(chain: Chain, samples: Samples, trap: float) -> CorrelationModel:
    scaled = chain.system().derivative() if trap else chain.system()
    # States in units of the velocity make every entry of the drift matrix a rate.
    size = float(np.exp(np.log(samples.units.left).mean()))
    velocity = unscaled_filter(scaled, samples.units, size)
    return CorrelationModel(velocity, trap, ChainFit(chain, samples))


def correlation_units(correlation: Array, interval: float, symmetry: Symmetry) -> Scaling:
    """Return the units in which the correlation starts at one and has decayed by time one."""
    scale = np.sqrt(np.maximum(np.diag(symmetry.averaged(correlation[0])), 0))
    if not scale.all() or np.linalg.eigvalsh(correlation[0] / np.outer(scale, scale))[0] < 1e-10:
        raise EmbeddingError(
            "the correlation at t = 0 is not positive definite; leave out components that are "
            "constant or combinations of the others"
        )
    time = interval * decay_lags(correlation / np.outer(scale, scale), 0.5)
    scale = symmetry.independent(scale)
    return Scaling(time, scale, scale, symmetry)


def unscaled_filter(scaled: StateSpace, units: Scaling, size: float) -> StateSpace:
    """Return the real filter in the units of the data, with states of variance size²."""
    gain = np.full(len(units.left), size / np.sqrt(units.time))
    return scaled.rescaled(units.time, units.left / size, gain).expanded(units.symmetry)


def filter_problem(
    samples: Samples, derivative: bool = False, white: Array | None = None
) -> ChainProblem:
    """Return the problem of matching the correlation of a filter's output y, or of dy/dt."""
    feedthrough = None if white is None else square_root(white)

    def correlation(system: StateSpace) -> StateSpace:
        start = adjoint(system.outputs)
        if feedthrough is not None:
            start = start + system.inputs @ feedthrough
        return system._replace(inputs=-start if derivative else start)

    return ChainProblem(samples, correlation, 2 * derivative)


def fit_filter(
    samples: Samples, smoothness: int = 0, derivative: bool = False, white: Array | None = None
) -> list[Chain]:
    """Return the filter whose output has the sampled correlation, and maybe a longer one.

    Parameters
    ----------
    smoothness
        How many times the sampled process can be differentiated.
    derivative
        Whether the samples are of the derivative of the output.
    white
        The intensity of white noise in the output, apart from the samples.
    """
    hankel = Hankel(samples)
    dimension, is_complex = samples.values.shape[2], samples.units.symmetry.is_complex
    blind = dimension * (smoothness + derivative)
    ladder = orders(samples, lowest=smoothness + derivative + 1)

    def starts(order: int) -> Iterator[Chain]:
        if order == ladder[0]:
            yield plain_chain(order, dimension, is_complex, blind)
        # An exact curve may hold fewer exponentials than any rung has states.
        if order - dimension < hankel.rank < order and hankel.rank >= blind + dimension:
            order = hankel.rank
        with suppress(ValueError):
            drift, inputs, outputs = hankel.system(order)
            if derivative:
                inputs = -np.linalg.solve(drift @ drift, inputs)
            floor = np.zeros((dimension, dimension)) if white is None else white
            yield to_chain(spectral_factor(StateSpace(drift, inputs, outputs), floor), blind)

    chains = best_chains(filter_problem(samples, derivative, white), ladder, starts)
    if not chains:
        raise EmbeddingError("no linear SDE fits the correlation; sample for longer or more often")
    return chains
