"""A short trial run that sizes the perturbations to the model's own scales."""

from dataclasses import dataclass

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import RunError
from hpccg.measure.blocks import Blocks, average
from hpccg.measure.displacements import drive_heating, running_diffusivity
from hpccg.measure.experiments import Correlation, Drive
from hpccg.models.base import Model, State

#: A full trial lasts this many times the longest lag.
TRIAL_LAGS = 1000
#: Any shorter, and a trial's heating could not be told from its noise.
FEWEST_TRIAL_LAGS = 32
#: Many tracers have enough samples sooner, but the heat needs this long to build up.
FEWEST_CROWD_LAGS = 8

# Enough heating to measure in a short trial, and little enough to scale down from.
_TRIAL_HEATING = 0.25
_MAX_TRIALS = 3
# So many blocks tell a trial's response from its noise, and the next may be so much stronger.
_TRIAL_BLOCKS, _MOST_GAIN = 8, 30
# A crowd's trials start weak, and each may be so much stronger than the last.
_CROWD_TRIALS, _CROWD_GAIN = 6, 10
#: A common thermostat turns heat into friction, which bends the response more than the heat would.
#: The drive then stays so many times weaker.
THERMOSTAT_MARGIN = 8
# Twins end once C(t) C(0)⁻¹ is this far from the identity; later they drift apart.
_TWIN_DECAY = 0.4


@dataclass(frozen=True)
class Pilot:
    """The drive's intensity σ², and the kick, shift and lags of short twins."""

    intensity: float
    kick: float
    shift: float
    twin_lags: int


def run_pilot(
    model: Model,
    seed: np.random.SeedSequence,
    stride: int,
    lags: int,
    heating: float,
    length: int = TRIAL_LAGS,
) -> Pilot:
    """Return perturbations for which the drive raises C(0) by the fraction `heating`.

    Without inertia it raises the mean square displacement at the longest lag, and there are no
    twins. There are two to four trials, each `length` times the longest lag.
    """
    # A short trial is noisier, so it heats more, up to doubling C(0).
    aim = min(1.0, _TRIAL_HEATING * (TRIAL_LAGS / (length * model.tracer_count)) ** 0.5)
    still, interval = Correlation(stride, lags), stride * model.dt
    state, steps = still.prepare(model, seed), length * lags * stride
    unforced = still.run(model, state, steps, 1)
    if model.overdamped:
        intensity = _force_intensity(model, state, still, unforced, aim)
        return Pilot(rounded(intensity * heating / aim), 0.0, 0.0, 0)
    correlation = average(unforced)["velocity_correlation"].values
    variance = np.diag(correlation[0])
    decay = _normalised(correlation)

    gain = heating_gain(correlation, interval)
    intensity, trials, growth, most = aim / gain, _MAX_TRIALS, 5, np.inf
    if model.tracer_count > 1:
        # Tracers heat each other, so the first trial would be mild even if none of its heat left.
        intensity = min(intensity, aim * variance.min() / (steps * model.dt))
        trials, growth = _CROWD_TRIALS, _CROWD_GAIN
    if model.thermostat_share:
        most = aim / (gain * THERMOSTAT_MARGIN * model.thermostat_share)
    for _ in range(trials):
        if intensity >= most:
            break
        heated = average(Drive(stride, lags, intensity).run(model, state, steps, 1))
        measured = float(np.mean(heated["velocity_variance"].values / variance)) - 1
        # The floor keeps a model that barely heats, or cools, from being driven without bound.
        intensity *= aim / max(measured, aim / growth)
        if 0.7 < measured / aim < 2:
            break

    distance = np.linalg.norm(decay - np.eye(model.dimension), ord=2, axis=(1, 2))
    reached = np.flatnonzero(distance > _TWIN_DECAY)
    twin_lags = min(lags, max(int(reached[0]) if len(reached) else lags, 8))
    speed = float(np.sqrt(variance.min()))
    return Pilot(
        intensity=rounded(min(intensity, most) * heating / aim),
        kick=rounded(speed / 12),
        shift=rounded(speed * twin_lags * interval / 50) if model.positional else 0.0,
        twin_lags=twin_lags,
    )


def heating_gain(correlation: Array, interval: float) -> float:
    """Return the share that a drive of unit intensity adds to C(0) of a lone tracer.

    A drive adds σ² ∫χ χᵀ dt. This takes χ from equilibrium's relation.
    """
    squares = _normalised(correlation) ** 2 @ (1 / np.diag(correlation[0]))
    return float(np.trapezoid(squares.mean(axis=1), dx=interval))


def _force_intensity(
    model: Model, state: State, still: Correlation, unforced: Blocks, aim: float
) -> float:
    """Return the intensity of a force that adds the share `aim` to the mean square displacement."""
    diffusivity = np.einsum("taa", average(running_diffusivity(unforced))["diffusivity"]).mean()
    if not diffusivity > 0:
        raise RunError("the positions do not fluctuate; check the model's noise and coarse")
    # The first guess takes the instantaneous mobility for all times.
    intensity = float(aim * 2 * diffusivity / np.sum(model.instant_mobility**2))
    for _ in range(_MAX_TRIALS):
        drive = Drive(still.stride, still.lags, intensity)
        driven = drive.run(model, state, int(unforced["weight"].sum()), _TRIAL_BLOCKS)
        measured = drive_heating(unforced, driven)
        intensity *= aim / max(measured, aim / _MOST_GAIN)
        if 0.7 < measured / aim < 2:
            break
    return intensity


def _normalised(correlation: Array) -> Array:
    """Return C(t) C(0)⁻¹ with each component in units of its own spread."""
    spread = np.sqrt(np.diag(correlation[0]))
    if spread.min() > 0:
        scaled = correlation / np.outer(spread, spread)
        if np.linalg.cond(scaled[0]) < 1e10:
            return scaled @ np.linalg.inv(scaled[0])
    raise RunError(
        "the coarse variables do not fluctuate independently of each other, or not at all; "
        "check the model's noise and coarse"
    )


def rounded(value: float) -> float:
    """Keep three digits: the value names tasks, so rounding errors must not show in it."""
    return float(f"{value:.3g}")
