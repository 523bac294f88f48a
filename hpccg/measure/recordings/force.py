"""Whether a recorded force is m dV/dt, so that it gives the derivatives of C without a fit."""

from dataclasses import replace

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.statistics import mean_and_error, significant
from hpccg.measure.blocks import Blocks
from hpccg.measure.recordings.recording import Recording

UNEXPLAINED = 0.1  # of the variance of dV/dt; the trapezoid rule leaves less if the rows resolve V
FORCE_TOLERANCE = 0.02  # by which an integrator's own error may scale a force, or its friction
# Shares of the fall of C over the first lag:
SMALLEST_CUSP = 0.005  # a smaller slope is rounding in the file
SMALLEST_IMPRINT = 0.2  # a smaller imprint hides no cusp
ONLY_FIRST_LAG = 5  # an imprint over what the next lags show; memory of 0.6 rows gives this


def aligned(recording: Recording, mass: float) -> tuple[Recording, float]:
    """Return V at the time of the force, and the time δ by which it lagged, as under leapfrog.

    A stationary force does no net work, and on V(t − δ) it seems to do −δ <F²>/m.
    """
    force, velocity = recording.force, recording.velocity
    assert force is not None

    def sums(rows: slice) -> Array:
        acceleration = force[rows] / mass
        return np.sum([acceleration * velocity[rows], acceleration**2], axis=1)

    (work, square), (error, _) = recording.mean(sums)
    if not square.all():
        return recording, 0.0
    delay, error = float(np.mean(-work / square)), np.linalg.norm(error / square) / len(square)
    # Leapfrog is off by half a step, and the rows are at least one step apart.
    if (
        max(significant() * error, 1e-3 * recording.interval)
        < abs(delay)
        < 0.55 * recording.interval
    ):
        return replace(recording, velocity=velocity + delay / mass * force), delay
    return recording, 0.0


def force_mismatch(recording: Recording, mass: float) -> str | None:
    """Say how the force differs from m dV/dt, compared by the trapezoid rule; None if it agrees."""
    is_linked = np.append(recording.known[:-1] & recording.known[1:], False)
    is_linked[recording.bounds[:, 1] - 1] = False

    def sums(rows: slice) -> Array:
        assert recording.force is not None
        now = rows.start + np.flatnonzero(is_linked[rows])
        velocity = recording.velocity[now]
        change = (recording.velocity[now + 1] - velocity) / recording.interval
        force = (recording.force[now + 1] + recording.force[now]) / (2 * mass)
        products = (change**2, force**2, change * force, (change - force) * velocity, velocity**2)
        return np.array([product.sum(axis=0) for product in products])

    (change, force, both, leak, variance), error = recording.mean(sums)
    if not force.all():
        return "is constant"
    unexplained, ratio = np.max(1 - both**2 / (change * force)), both / force
    if unexplained > UNEXPLAINED:
        return (
            f"leaves {unexplained:.0%} of the variance of m dV/dt unexplained (a thermostat's part "
            "may be missing, or the rows too far apart)"
        )
    if np.abs(ratio - 1).max() > FORCE_TOLERANCE + unexplained:
        factor = ratio[np.argmax(np.abs(ratio - 1))]
        return f"is {1 / factor:.4g} times m dV/dt (--mass {mass / factor:.4g} would fit)"
    noise = significant(len(leak)) * error[3]
    if np.any(np.abs(leak) > FORCE_TOLERANCE * np.sqrt(force * variance) + noise):
        return "leaves out a friction"
    return None


def has_white_noise(correlation: Blocks) -> bool:
    """Tell whether C(0) − C(t) starts as t and not as t², in which case C″ is not −C^F/m²."""
    diagonal = np.einsum("ktaa->kta", correlation["velocity_correlation"].values[:, :8])
    fall, weight = diagonal[:, :1] - diagonal[:, 1:5], correlation["weight"].values
    first, errors = np.average(fall[:, 0], axis=0, weights=weight), significant(fall.shape[2])
    # One-sided slopes at 0, of fourth and third order. They differ by the truncation error.
    slope, error = mean_and_error(np.einsum("t,kta->ka", [4, -3, 4 / 3, -1 / 4], fall), weight)
    rough = np.average(np.einsum("t,kta->ka", [3, -3 / 2, 1 / 3, 0], fall), 0, weight)
    has_cusp = slope > errors * error + 2 * np.abs(slope - rough) + SMALLEST_CUSP * first
    # A thermostat's kicks are shared between two steps. Dumped at each, V falls by only half as
    # much over the first lag, which looks like a parabola; but no later lag shares in that.
    fourth, noise = mean_and_error(np.diff(diagonal, 4, axis=1), weight)
    feigned = (np.abs(fourth[1:]) - 2 * noise[1:]).max(axis=0, initial=0)
    least = errors * noise[0] + ONLY_FIRST_LAG * feigned + SMALLEST_IMPRINT * first
    return bool(np.any(has_cusp | (-fourth[0] > least)))
