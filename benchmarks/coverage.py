"""How often do the 95% intervals, value ± 1.96 error, hold the truth?

    python benchmarks/coverage.py [--seeds 100] [CASE ...]

Each case samples a linear model anew for every seed, and reduces the samples as a study would. The
truth comes from the model's matrices. A kernel's share pools its elements and lags.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.measure.blocks import Blocks
from hpccg.measure.experiments import Correlation, Drive, Experiment, Pull, Twins
from hpccg.measure.measurements import Measurements
from hpccg.models.base import Array
from hpccg.models.linear import LinearSDE

BLOCKS = 32
FORCES = ["force_correlation", "force_velocity_correlation", "response_slope"]


@dataclass(frozen=True)
class Case:
    """A model whose first variables are the coarse ones, and how it is measured."""

    model: LinearSDE
    lags: int
    #: Kernels are compared up to this time, by which little is left of them.
    horizon: float
    intensity: float = 1.0
    forces: bool = True
    twins: bool = False
    steps: int = 200_000


def _isotropic(matrix: list[list[complex]]) -> Array:
    number = np.array(matrix)
    return np.kron(number.real, np.eye(2)) + np.kron(number.imag, [[0, -1], [1, 0]])


NONRECIPROCAL = LinearSDE([[-2, 1], [1, -1]], [[0], [1]], dt=0.1)
CHIRAL = LinearSDE(
    _isotropic([[0, 2, 1], [-2, -3 + 1j, 0], [0, 0, -1 + 1.5j]]),
    _isotropic([[0, 0], [2, 0], [0, 3]]),
    coarse=[0, 1],
    dt=0.05,
    isotropic=True,
)
SKEW = LinearSDE(
    [[-1.0, 0.6, 1.2], [-0.3, -1.5, -0.8], [-1.5, 0.4, -1.0]],
    [[1.0, 0, 0], [0.3, 0.7, 0], [0, 0, 1.5]],
    coarse=[0, 1],
    dt=0.05,
)
CASES = {
    "nonreciprocal": Case(NONRECIPROCAL, lags=181, horizon=3.0),
    "twins": Case(NONRECIPROCAL, lags=181, horizon=3.0, twins=True),
    "velocities": Case(NONRECIPROCAL, lags=181, horizon=3.0, forces=False),
    "chiral": Case(CHIRAL, lags=161, horizon=3.0),
    "skew": Case(SKEW, lags=161, horizon=3.0),
}


def measure(case: Case, seed: int) -> Measurements:
    """Return fresh samples of a case."""
    model, streams = case.model, np.random.SeedSequence(seed)

    def run(experiment: Experiment, steps: int = case.steps) -> Blocks:
        blocks = experiment.run(model, experiment.prepare(model, *streams.spawn(1)), steps, BLOCKS)
        return blocks if case.forces else blocks.drop_vars(FORCES, errors="ignore")

    return Measurements(
        isotropic=model.isotropic,
        smooth=model.smooth,
        linear=True,
        correlation=run(Correlation(1, case.lags)),
        driven=run(Drive(1, case.lags, case.intensity)),
        pull=run(Pull(1, case.lags, tuple(np.eye(model.dimension)[0]))),
        twins=run(Twins(1, 8, kick=1.0), steps=8) if case.twins else None,
    )


def truths(model: LinearSDE, times: Array) -> dict[tuple[str, str], Array]:
    """Return the exact kernels and mobilities."""
    d, covariance = model.dimension, model.covariance
    # Mori's GLE is the oblique one of the model with its hidden variables made orthogonal to V.
    change = np.eye(len(covariance))
    change[d:, :d] = -covariance[d:, :d] @ np.linalg.inv(covariance[:d, :d])
    exact = {}
    for name, a in ("oblique", model.drift), ("mori", change @ model.drift @ np.linalg.inv(change)):
        exact["kernel", name] = np.array(
            [-a[:d, d:] @ expm(a[d:, d:] * t) @ a[d:, :d] for t in times]
        )
        exact["mobility", name] = -np.linalg.inv(a)[:d, :d]
    return exact | {("mobility", "measured"): exact["mobility", "oblique"]}


def coverage(case: Case, seeds: Iterable[int]) -> tuple[dict[tuple[str, str], float], float]:
    """Return the share of intervals that hold the truth, and of runs that pass all diagnostics."""
    times = np.arange(round(case.horizon / case.model.dt) + 1) * case.model.dt
    exact, hits, passes = truths(case.model, times), defaultdict(list), []
    for seed in seeds:
        results = reduce(measure(case, seed), Settings(simulation_length=0), seed)
        passes.append(bool(results["diagnostic_passed"].all()))
        results = results.isel(time=slice(len(times)))
        for (name, label), truth in exact.items():
            value, error = (results[n].loc[label].values for n in (name, f"{name}_error"))
            # A pull along x gives one column. Any other missing number counts as a miss.
            given = np.isfinite(value) | (label != "measured")
            hits[name, label].extend((np.abs(value - truth) <= 1.96 * error)[given])
    return {key: float(np.mean(found)) for key, found in hits.items()}, float(np.mean(passes))


def main() -> None:
    """Print one row of a table for each case."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    for row, name in enumerate(arguments.cases or CASES):
        start = time.process_time()
        shares, passed = coverage(CASES[name], range(arguments.seeds))
        if row == 0:
            titles = ["case", *map(", ".join, shares), "all diagnostics pass", "CPU"]
            print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
        cells = [name, *(f"{share:.1%}" for share in (*shares.values(), passed))]
        print("| " + " | ".join([*cells, f"{time.process_time() - start:.0f} s |"]), flush=True)


if __name__ == "__main__":
    main()
