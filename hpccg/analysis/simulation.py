"""A GLE put through the same experiments as the system that it stands for."""

import numpy as np

from hpccg.analysis.observed import Observations
from hpccg.analysis.predicted import derive
from hpccg.analysis.resampling import Means, jackknife
from hpccg.gle.embedding import Embedding
from hpccg.measure.blocks import Blocks
from hpccg.measure.experiments import Correlation, Experiment, Pull, Trap, Twins
from hpccg.measure.measurements import Measurements
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Source

BLOCKS = 20
_SAMPLE_SECONDS = 3e-7


def rough_seconds(data: Observations, length: int) -> float:
    """Return roughly how long `simulate_gle` takes."""
    experiments = 1 + len(data.measurements.traps) + (data.pull is not None)
    return _SAMPLE_SECONDS * experiments * length * len(data.time)


# These are Gaussian by construction.
_SHAPES = [variable for pair in var.SHAPES.values() for variable in pair]


def simulate_gle(
    gle: Embedding, projector: Source, data: Observations, length: int, seed: np.random.SeedSequence
) -> tuple[Estimates, Estimates]:
    """Return what the experiments measure on a GLE, with errors.

    Each experiment lasts `length` times the longest lag. Traps that make it unstable are left out.
    """
    model, lags = gle.as_model(data.interval), len(data.time)

    def run(experiment: Experiment, blocks: int = BLOCKS) -> Blocks:
        state = experiment.prepare(model, seed.spawn(1)[0])
        steps = max(length * lags if blocks > 1 else 0, blocks * experiment.steps_per_block_min)
        return experiment.run(model, state, steps, blocks)

    smoothing = {k: one.attrs.get("smoothing", 0.0) for k, one in data.measurements.traps.items()}
    stable = [k for k in sorted(smoothing) if gle.is_stable(k)]
    measurements = Measurements(
        mass=model.mass,
        symmetry=data.symmetry,
        linear=True,
        correlation=run(Correlation(1, lags)),
        twins=run(Twins(1, lags, kick=1.0, literal=True), blocks=1) if gle.mass else None,
        traps={k: run(Trap(1, lags, k, smoothing[k])) for k in stable},
        pull=None if data.pull is None else run(Pull(1, lags, tuple(data.pull))),
    )
    simulated = Observations(measurements, BLOCKS)
    simulated.stiffnesses = data.stiffnesses

    def estimate(means: Means) -> Estimates:
        found = simulated.estimate(means)
        found |= derive(found, simulated)
        # These were simulated without the data's trap, and steps hold a white part as well.
        if data.spring or not gle.mass:
            del found[var.CORRELATION, MEASURED]
        else:
            found[var.RESPONSE, MEASURED] = simulated.response(means)
        kept = {v: value for (v, _), value in found.items() if v.axis and v not in _SHAPES}
        return {(v.simulated, projector): value for v, value in kept.items()}

    values = estimate(simulated.means)
    return values, jackknife(simulated.groups, estimate, values)
