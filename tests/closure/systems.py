"""Non-linear systems with exact answers, simulated without hpccg."""

import numpy as np
from numba import njit

CUBIC, KT = 0.4, 0.1


def varied_drive(rows, random, white, slow, hold):
    """Return a force that changes in each row, plus one that is held for `hold` rows."""
    held = random.uniform(-slow, slow, rows // hold + 1).repeat(hold)[:rows]
    return white * random.normal(size=rows) + held


@njit
def _cubic(drive, noise, dt, mass):
    v, out = 0.0, np.empty(len(drive))
    for row in range(len(drive)):
        out[row] = v
        for kick in noise[row] * np.sqrt(2 * KT * dt):
            now = drive[row] - v - CUBIC * v**3
            trial = v + (dt * now + kick) / mass
            v += (dt * (now + drive[row] - trial - CUBIC * trial**3) / 2 + kick) / mass
    return out


def cubic_friction(rows, seed, interval=0.08, mass=2.0):
    """Return columns of m dV = (F − V − CUBIC V³) dt + √(2 KT) dW."""
    random = np.random.default_rng(seed)
    drive = varied_drive(rows, random, white=2.0, slow=5.0, hold=200)
    velocity = _cubic(drive, random.normal(size=(rows, 2)), interval / 2, mass)
    return {"t": interval * np.arange(rows), "v": velocity, "push": drive}


def cubic_moments(force, mass=2.0):
    """Return the exact mean and variance of that velocity under a steady force."""
    v = np.linspace(-8, 8, 4001)
    exponent = mass / KT * (force * v - v**2 / 2 - CUBIC * v**4 / 4)
    density = np.exp(exponent - exponent.max())
    mean = np.average(v, weights=density)
    return mean, np.average((v - mean) ** 2, weights=density)


@njit
def _bead(drive, noise, dt, trap):
    x, y, out = 0.0, 0.0, np.empty(len(drive))
    for row in range(len(drive)):
        out[row] = x
        for part in range(noise.shape[1]):
            tension = 2 * (y - x)
            x += dt * (tension + drive[row] - trap * x) + np.sqrt(2 * dt) * noise[row, part, 0]
            y += -dt * tension + np.sqrt(2 * dt) * noise[row, part, 1]
    return out


def tied_bead(rows, seed, trap, interval=0.05):
    """Return columns of an overdamped bead tied to a hidden one, at kT = 1. Its mobility is 1/2."""
    random = np.random.default_rng(seed)
    drive = varied_drive(rows, random, white=5.0, slow=4.0, hold=100)
    position = _bead(drive, random.normal(size=(rows, 20, 2)), interval / 20, trap)
    return {"t": interval * np.arange(rows), "x": position, "push": drive}
