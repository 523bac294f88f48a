"""Candidate models of one curve, and the one score that compares them all.

A family says what is known of X(t) = X₀ δ(t) + Σ R exp(λt) beside its order. Each family is fitted
at every order until more modes gain nothing. The score is χ² plus a penalty for each parameter, so
large that chance seldom earns a mode. The other candidates keep a weight, by
which their distance from the best adds to the errors.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from hpccg.core.arrays import Array, Complex
from hpccg.core.errors import InputError
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.exponentials.fit import growing
from hpccg.fitting.exponentials.poles import RINGING_PRICE, Form, PoleProblem, Solution
from hpccg.fitting.likelihood.whitening import Whitened, WhitenedDesign

FALSE_MODE = 0.01  # how often chance gains a mode's penalty, before the prior on its rate
SLOWEST = 0.2  # the least rate of a mode, times the longest lag
FASTEST = 2.0  # λΔ; beside an error in each row a mode first shows at lag 2, with 2% of it left
PATIENCE = 2  # orders beyond the best that are tried: an oscillation takes two
# The share of the penalty that counts in the weights. A mode that is too weak to be told from
# chance may well be there.
WEIGHED_PENALTY = 0.5
FIRST_ODDS = 0.05  # of memory where none is found
LEAST_WEIGHT = 1e-3
PROBE_RATIO = 4.0  # between the rates at which a further mode is tried

Statistics = Mapping[str, Array]


@dataclass(frozen=True)
class Family:
    """Sums of modes under some constraints."""

    #: X has a part δ(t), so the motion is overdamped.
    is_white: bool = False
    #: ∫X dt = 0.
    is_confined: bool = False
    #: No white noise acts on V itself.
    is_smooth: bool = False
    #: For each part of the tensor, its k-th derivatives at 0, as in `PoleProblem`.
    pins: tuple[Mapping[int, Array], ...] = ({}, {})


@dataclass(frozen=True, eq=False)
class Candidate:
    """One family at one order, fitted."""

    family: Family
    designs: tuple[WhitenedDesign, ...]
    #: The smooth part of X.
    curve: ExponentialSum
    #: X₀.
    instant: Array
    #: The size of each artefact of the instrument, shape (artefact, alpha, beta).
    artefacts: Array
    #: Each part's whitened misses, shape (row, channel).
    residuals: tuple[Array, ...]
    #: The number of exponentials, with a conjugate pair counted as two.
    order: int
    chi_square: float
    solution: Solution | None
    #: The part of the order that a probe's last pole makes up, which is given and not fitted.
    held: int = 0
    #: What a probe adds to the first part's whitened rows.
    shift: Array | float = 0.0
    #: The others that the data allow, each with its weight.
    alternatives: tuple[tuple[float, "Candidate"], ...] = field(default=(), repr=False)

    @property
    def longest(self) -> float:
        """The longest time that the data resolve."""
        return self.designs[0].longest

    def is_resolved(self, fastest: float) -> bool:
        """Tell whether no mode has a higher rate per row than this, or outlasts the lags."""
        poles, row = self.curve.poles, self.designs[0].finest
        return not np.any((-poles.real * self.longest < 1) | (np.abs(poles) * row > fastest))

    @property
    def further_odds(self) -> float:
        """The prior odds of more modes. Memory that has shown several is likely to hold others,
        whereas many a system has none. The velocity's own mode and a trap's do not count."""
        found = max(self.order - (not self.family.is_white) - self.family.is_confined, 0)
        return (found**2 + FIRST_ODDS) / (found**2 + 1)

    @property
    def integral(self) -> Array:
        """∫X dt over t ≥ 0."""
        return np.asarray(self.instant - self.curve.derivative_at_zero(-1))

    @cached_property
    def parameters(self) -> float:
        """Their number, each by the variance that the blocks show along it, as in Takeuchi's
        information criterion. So an error in the weights earns no mode."""
        count = float(self.order - self.held)
        solutions = self.solution.parts if self.solution else [None] * len(self.designs)
        for design, solution in zip(self.designs, solutions, strict=True):
            scatter, span = design.data.scatter, solution.span if solution else design.rest[:, :0]
            left = design.rest @ scatter
            shown = np.sum(scatter**2) - np.sum(left**2) + np.sum((span.T @ left) ** 2)
            modelled = scatter.shape[2] * (scatter.shape[1] - left.shape[1] + np.sum(span**2))
            count += max(shown, modelled)
        return count

    @property
    def freedom(self) -> float:
        """The number of rows beyond the number of parameters, for each channel."""
        rows, channels = np.sum([(one.size, one.shape[1]) for one in self.residuals], axis=0)
        return float((rows - self.parameters) / channels)

    def score(self, share: float = 1.0) -> float:
        """Return χ² plus this share of the penalty on the parameters, less twice the logarithm of a
        prior that goes as the slowest rate over the fastest. The lowest is best.

        Without that prior, a mode far from all others would be believed as easily as one among
        them, although the data hardly bound its effect. δ(t) counts as the fastest mode resolved.
        """
        per_mode = 1 + sum(residual.shape[1] for residual in self.residuals)
        penalty = max(special.chdtri(per_mode, FALSE_MODE) / per_mode, 2.0)  # At least Akaike's.
        white = [1 / self.designs[0].finest] * self.family.is_white
        rates = np.append(white, np.abs(self.curve.poles))
        span = np.log(rates.max() / rates.min()) if len(rates) else 0.0
        # The grid bounds a probe's effect, and in a free particle slow memory is common.
        if self.held and not self.family.is_confined:
            span -= max(np.log(rates[:-1].min() / rates[-1]), 0) / 2
        return float(self.chi_square + (1 + share * (penalty - 1)) * self.parameters + 2 * span)

    def probes(
        self, statistics: Statistics, is_possible: Callable[["Candidate"], bool]
    ) -> Iterator["Candidate"]:
        """Yield the fit with one more mode, held at each rate of a grid.

        A search finds only the likeliest such mode, and the data may allow for others with quite
        another effect. If the mode's amplitude is a ± σ, the probe has √(a² + σ²).
        """
        search = _Search(self.family, self.designs, statistics)
        problem = search.problem()
        for pole in self._probed_poles():
            order = self.order + (held := 1 + bool(pole.imag))
            if not problem.least_order <= order <= search.highest_order(problem):
                continue
            solution = problem.solve(np.append(self.curve.poles, pole), 15, 1e-4, holds_last=True)
            direction, scores = solution.last_mode()
            for sign in 1, -1:
                sizes = np.copysign(np.hypot(scores, 1), sign * scores) - scores
                shift = np.outer(self.designs[0].rest.T @ direction, sizes)
                probe = replace(search.fitted(solution), held=held, shift=shift)
                if is_possible(moved := probe.refit(statistics)):
                    yield replace(probe, curve=moved.curve)
                    break

    def _probed_poles(self) -> Complex:
        """Return rates on both sides of the fitted ones. With inertia a mode may also ring."""
        fastest, own = 1 / self.designs[0].finest, np.abs(self.curve.poles)
        rates = np.outer(own if len(own) else fastest, PROBE_RATIO ** np.array([-2.0, -1, 1, 2]))
        steps = np.unique(np.rint(np.log(rates / rates.min()) / np.log(PROBE_RATIO)))
        grid = rates.min() * PROBE_RATIO**steps
        poles = -grid + 0j
        if not self.family.is_white and len(own):
            ringing = own.max() * np.array([0.5, 2, 4])
            poles = np.append(poles, ringing * (1j - 1 / PROBE_RATIO))
        # A mode that all but repeats another adds nothing to it.
        gaps = np.abs(np.log(poles[:, None] / self.curve.poles)).min(axis=1, initial=np.inf)
        limit = fastest / (1 + self.family.is_white)  # Beside δ(t), a fast mode hardly shows.
        is_resolved = (np.abs(poles) > 1 / self.longest) & (np.abs(poles) < limit)
        return np.asarray(poles[is_resolved & (gaps > 0.2)])

    def refit(self, statistics: Statistics) -> "Candidate":
        """Return the fit to other statistics, with the same order and weights."""
        search = _Search(self.family, self.designs, statistics)
        search.rows[0] += self.shift
        if not self.order:
            return search.fitted(None)
        return search.fitted(search.problem().solve(self.curve.poles, 30, 1e-7, bool(self.held)))


class _Search:
    def __init__(
        self, family: Family, designs: tuple[WhitenedDesign, ...], statistics: Statistics
    ) -> None:
        self.family, self.designs = family, designs
        self.rows = [design.data.rows(statistics) for design in designs]

    def problem(self, is_pinned: bool = True) -> PoleProblem:
        """Return the problem of the first part, which takes the others with it."""
        problem, parts = None, zip(self.designs, self.rows, self.family.pins, strict=False)
        for index, (design, rows, pins) in reversed(list(enumerate(parts))):
            form = Form(slowest=SLOWEST, ringing_price=0.0 if index else RINGING_PRICE)
            problem = PoleProblem(design, [rows], pins if is_pinned else {}, form, problem)
        assert problem is not None
        return problem

    def fitted(self, solution: Solution | None) -> Candidate:
        """Return the candidate with these modes, or with none."""
        poles: Complex = solution.poles if solution else np.zeros(0, complex)
        residues, constants, residuals = [], [], []
        for index, (design, rows) in enumerate(zip(self.designs, self.rows, strict=True)):
            amplitudes = solution.parts[index].amplitudes if solution else rows[:0] + 0j
            own, residual = design.completed(rows, poles, amplitudes)
            residues.append(np.tensordot(amplitudes, design.data.tensors, 1))
            constants.append(own)
            residuals.append(residual)
        curve = ExponentialSum(poles, np.sum(residues, axis=0))
        instant = self.family.is_white * (constants[0][0] + curve.derivative_at_zero(-1))
        if len(self.designs) > 1:  # The odd part of a correlation has no δ(t).
            instant = (instant + instant.T) / 2
        return Candidate(
            self.family,
            self.designs,
            curve,
            instant,
            constants[0][1:],
            tuple(residuals),
            solution.order if solution else 0,
            solution.cost if solution else sum(float(np.sum(one**2)) for one in residuals),
            solution,
        )

    @staticmethod
    def highest_order(problem: PoleProblem) -> int:
        """Return the order at which the parameters are as many as the rows."""
        return (len(problem.data) + len(problem.pins)) // 2

    def candidates(self, max_order: int) -> Iterator[Candidate]:
        """Yield the fit of each order that the constraints allow, as long as that gains."""
        problem, pins = self.problem(), self.family.pins[0]
        # With no mode, X can meet only constraints that it be zero.
        found = [] if any(map(np.any, pins.values())) else [self.fitted(None)]
        yield from found
        lowest = problem.least_order
        highest = min(max(max_order, lowest), self.highest_order(problem))
        for solution in growing(problem, self.problem(is_pinned=False), highest):
            if solution.order >= lowest:
                found.append(self.fitted(solution))
                yield found[-1]
                best = min(found, key=Candidate.score)
                if solution.order >= max(best.order, lowest - 1) + PATIENCE:
                    return


def fit_families(
    parts: Sequence[Whitened], statistics: Statistics, families: Sequence[Family], max_order: int
) -> list[Candidate]:
    """Return the fits of each family at each order, led by the best."""
    found: list[Candidate] = []
    for family in families:
        designs = tuple(
            WhitenedDesign(part, parts[0].view, family.is_white, not family.is_confined)
            for part in parts
        )
        found += _Search(family, designs, statistics).candidates(max_order)
    if not found:
        raise InputError("there are too few lags or frequencies to fit; measure more of them")
    return sorted(found, key=Candidate.score)


def best_of(
    candidates: Sequence[Candidate],
    statistics: Statistics,
    is_possible: Callable[[Candidate], bool],
) -> Candidate:
    """Return the best candidate that a real system could have, and the others with their weights,
    which go as exp(−score/2). If the data allow no such candidate, return the best of all."""
    limit = candidates[0].score(WEIGHED_PENALTY) - 2 * np.log(LEAST_WEIGHT)

    def is_likely(one: Candidate) -> bool:
        return bool(one.score(WEIGHED_PENALTY) < limit)

    allowed = [one for one in candidates if is_likely(one) and is_possible(one)]
    # A smooth start that needs a mode within one row is a cusp, as far as the rows can tell.
    plain = [one for one in allowed if one.is_resolved(FASTEST) or not one.family.is_smooth]
    best, *others = plain or allowed or candidates[:1]
    others = [one for one in others if one.is_resolved(1) or not best.is_resolved(1)]
    # A confined particle is another system, with other results. That choice is reported instead.
    others = [one for one in others if one.family.is_confined == best.family.is_confined]
    others += [one for one in best.probes(statistics, is_possible) if is_likely(one)]
    priors = [best.further_odds if one.order > best.order else 1 for one in (best, *others)]
    scores = np.array([one.score(WEIGHED_PENALTY) for one in (best, *others)])
    weights = special.softmax(np.log(priors) - scores / 2)
    return replace(best, alternatives=tuple(zip(weights[1:].tolist(), others, strict=True)))
