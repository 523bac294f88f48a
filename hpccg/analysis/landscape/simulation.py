"""A GLE in its landscape, put through the same measurements as the data."""

from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.landscape.observed import FEWEST_PASSAGES, LandscapeObservations
from hpccg.analysis.resampling import JackknifeGroups, Means, jackknife
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError, RunError
from hpccg.core.statespace import StateSpace, square_root
from hpccg.core.statistics import mean_and_error
from hpccg.fitting.landscape.friction import Friction
from hpccg.fitting.landscape.noise import Noise
from hpccg.gle.landscape import embedded
from hpccg.measure.blocks import Block, stack
from hpccg.measure.landscape.sums import as_block, path_sums
from hpccg.measure.trajectory import advance_checked
from hpccg.models.base import Model, State
from hpccg.models.forcing import FREE, Forcing
from hpccg.results import landscape as names
from hpccg.results.variables import MEASURED, OBLIQUE, Estimates, Source, Variable

if TYPE_CHECKING:
    from hpccg.analysis.landscape.stages import LandscapeAnalysis

Found = dict[Variable, np.ndarray]

_USUAL_LENGTH = 500  # the simulation_length for which the next three hold
_GAIN = 3  # a run lasts for this many times the data's passages,
_PASSAGES = (300, 3000)  # but within these bounds,
_MOST_STEPS = 4e7  # and for no more steps
_BLOCKS = 20
_MOST_ROWS = 1 << 17  # in a block
_THINNING = 8  # rows between the starts of lags; neighbouring ones tell the same


def simulated(
    analysis: "LandscapeAnalysis",
    projector: Source,
    noises: list[Noise],
    errors: Estimates,
    seed: int,
) -> tuple[Estimates, Estimates]:
    """Return the tests of one GLE with their errors, and for the best those without its memory.

    `noises` holds the noise, and then any estimates of it from parts of the data.
    """
    data, friction = analysis.data, analysis.frictions[projector]
    effort, landscape = (
        analysis.settings.simulation_length / _USUAL_LENGTH,
        analysis.landscape(projector),
    )
    doubt = np.nan_to_num(errors[names.DIFFUSIVE_PASSAGE, projector])
    # The rate over a barrier goes exponentially with the strength of the noise.
    if len(noises) > 1:
        heat, error = mean_and_error(
            np.array([_heat(analysis, friction, one) for one in noises[1:]])
        )
        doubt = np.hypot(doubt, (1 + _climbs(data)) * error / heat)
    models = {
        False: (embedded(friction, noises[0]), effort if projector is analysis.best else effort / 3)
    }
    if projector is analysis.best:
        none = StateSpace.empty(data.dimension, data.dimension)
        white = Noise(StateSpace.empty(data.dimension, 0), square_root(noises[0].intensity))
        models[True] = embedded(Friction(friction.mass, friction.total, none), white), effort / 2
    # The histogram, and so the Mori GLE, already holds the effect of a recorded drive.
    recorded = [applied for _, applied in data.known.paths if applied is not None]
    is_driven = recorded and projector is OBLIQUE and not data.known.is_undriven
    drive = np.vstack(recorded) @ landscape.gain.T if is_driven else None
    values: Estimates = {}
    found_errors: Estimates = {}
    for is_markovian, (gle, share) in models.items():
        stream = np.random.SeedSequence([seed, projector is OBLIQUE, is_markovian])
        model, forcing = gle.as_model(data.interval), landscape.forcing(FREE)
        own = landscape.origin, analysis.smearing, None if drive is None else drive / model.mass
        found, spread = measured_kinetics(model, forcing, data, share, stream, *own)
        for variable, place in (
            (names.FIRST_PASSAGE, data.kept[0]),
            (names.PASSAGE_TIME, data.kinetics.goal),
        ):
            spread[variable] = np.hypot(spread[variable], found[variable] * doubt[place])
        for variable, value in found.items():
            key = (names.markovian(variable), MEASURED) if is_markovian else (variable, projector)
            values[key], found_errors[key] = value, spread[variable]
    return values, found_errors


def _heat(analysis: "LandscapeAnalysis", friction: Friction, noise: Noise) -> float:
    """Return the variance of the first coordinate in a trap like the wells."""
    data = analysis.data
    stiffness = (
        analysis.problem.equation.stiffness * analysis.energy / np.outer(data.step, data.step)
    )
    trap, colour = friction.in_trap(stiffness), noise.filter
    below = np.zeros((len(colour.drift), len(trap.drift)))
    drift = np.block([[trap.drift, trap.inputs @ colour.outputs], [below, colour.drift]])
    inputs = np.block(
        [
            [trap.inputs @ noise.white, np.zeros((len(trap.drift), colour.inputs.shape[1]))],
            [np.zeros((len(colour.drift), data.dimension)), colour.inputs],
        ]
    )
    return float(
        StateSpace(drift, inputs, np.eye(1, len(drift))).correlation().curve(np.zeros(1)).item()
    )


def _climbs(data: LandscapeObservations) -> np.ndarray:
    """Return the highest point of the histogram's potential on the way to each level."""
    start = data.layout.starts[data.start]
    ahead = np.maximum.accumulate(np.roll(data.profile, -start))
    behind = np.maximum.accumulate(np.roll(data.profile, -start)[::-1])[::-1]
    return np.roll(np.minimum(ahead, behind), start)


def measured_kinetics(
    model: Model,
    forcing: Forcing,
    data: LandscapeObservations,
    effort: float,
    seed: np.random.SeedSequence,
    origin: Array | float = 0.0,
    smearing: Array | float = 0.0,
    drive: Array | None = None,
) -> tuple[Found, Found]:
    """Return the tests of a model whose positions count from `origin`, and their errors.

    It runs under the `drive`, over and over, and is seen by a camera of this `smearing`.
    """
    random = np.random.default_rng(seed)
    kinetics = data.kinetics
    layout = data.layout._replace(starts=(data.layout.starts[data.start],), goals=(kinetics.goal,))
    state, rows = model.start(seed), 8 * len(data.time)
    wanted = effort * np.clip(_GAIN * data.passage_counts[kinetics.goal], *_PASSAGES)
    blocks, weights, passages, steps = list[Block](), list[float](), 0.0, 0
    try:
        advance_checked(model, state, len(data.time), 1, forcing)
        # Stretches that are long beside a passage cut few of them off.
        share = min(1, wanted / effort / _GAIN / max(data.passage_counts[kinetics.goal], 1))
        usual = _GAIN * data.rows * effort / _BLOCKS * share
        affordable = effort * _MOST_STEPS / _BLOCKS / _substeps(state)
        rows = int(max(rows, min(usual, affordable, _MOST_ROWS)))
        while len(blocks) < _BLOCKS or (passages < wanted and steps < effort * _MOST_STEPS):
            now = len(blocks) * rows + np.arange(rows)
            applied = None if drive is None else drive[now % len(drive)]
            position = advance_checked(model, state, rows, 1, forcing, applied).position
            assert position is not None
            if np.any(smearing):
                position = _filmed(position, np.asarray(smearing), data.step, random)
            (sums,) = path_sums(layout, data.lags, origin + position, every=_THINNING)
            del sums["sway"]
            blocks.append(as_block(sums, rows))
            weights.append(rows)
            passages += sums["journeys"][0, kinetics.goal]
            steps += rows * (_substeps(state) + 1)
    except RunError as error:
        raise InputError(str(error)) from None
    if doubt := model.doubt(state):
        raise InputError(doubt)
    groups = JackknifeGroups.of(stack(blocks, weights, data.time), _BLOCKS)
    is_reached = groups.mean["journeys"][0] * sum(weights) >= FEWEST_PASSAGES

    def estimate(means: Means) -> Estimates:
        with np.errstate(all="ignore"):
            found = kinetics.of(means["landscape"], 0, is_reached)
        return {(variable, MEASURED): value for variable, value in found.items()}

    values = estimate({"landscape": groups.mean})
    errors = jackknife({"landscape": groups}, estimate, values)
    return {v: x for (v, _), x in values.items()}, {v: x for (v, _), x in errors.items()}


def _filmed(position: Array, smearing: Array, step: Array, random: np.random.Generator) -> Array:
    """Return a path whose variance has changed by s squared steps, by noise or else by blur."""
    seen = position + np.sqrt(smearing.clip(min=0)) * step * random.normal(size=position.shape)
    seen[1:-1] -= smearing.clip(max=0) / 2 * np.diff(position, 2, axis=0)
    return np.asarray(seen)


def _substeps(state: State) -> int:
    return int(state.get("substeps", [1])[0])
