"""Film simulated beads, for the tutorial on colloids: python beads.py

A bead sits in a Jeffreys fluid: it feels the solvent's friction, and a spring to a hidden bead that
stands for the polymers. Lengths are in µm, times in s and forces in pN.
"""

import numpy as np
import pandas as pd
from numba import njit

KT, FRICTION, HIDDEN_FRICTION, SPRING = 0.00411, 0.2, 0.8, 0.8
# The variance of the active force, and the time for which it persists.
ACTIVITY, PERSISTENCE = 0.02, 0.5
# A frame takes 0.04 s, and the shutter is open for half of that.
DT, STEPS, EXPOSED, POSITION_ERROR = 0.0005, 80, 40, 0.015


@njit
def film(random, centres, trap, activity):
    """Return one coordinate as the camera sees it, in a frame for each centre of the trap."""
    seen, x, hidden, active = np.zeros(len(centres)), 0.0, 0.0, 0.0
    for frame, centre in enumerate(centres):
        for step in range(STEPS):
            pull = SPRING * (hidden - x)
            move = (pull + trap * (centre - x) + active) * DT / FRICTION
            move += np.sqrt(2 * KT * DT / FRICTION) * random.normal()
            if step < EXPOSED:
                seen[frame] += (x + move / 2) / EXPOSED
            x += move
            hidden -= pull * DT / HIDDEN_FRICTION
            hidden += np.sqrt(2 * KT * DT / HIDDEN_FRICTION) * random.normal()
            active -= active * DT / PERSISTENCE
            active += np.sqrt(2 * activity * DT / PERSISTENCE) * random.normal()
        seen[frame] += POSITION_ERROR * random.normal()
    return seen


def save(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False, float_format="%.6g")
    print("wrote", name)


random = np.random.default_rng(1)

# Ten free beads in equilibrium.
particle, frame = np.divmod(np.arange(100_000), 10_000)
x, y = np.reshape([film(random, np.zeros(10_000), 0.0, 0.0) for _ in range(20)], (2, -1))
save("tracks.csv", particle=particle, frame=frame, x=x, y=y)

# An active bead in a trap of 1 pN/µm, which moves at random.
frame, centres = np.arange(200_000), random.normal(0, 1.0, 200_000)
save("tweezers.csv", frame=frame, x=film(random, centres, 1.0, ACTIVITY), trap_x=centres)

# The same bead while the trap rests.
random = np.random.default_rng(2)
save("held.csv", frame=frame, x=film(random, 0 * centres, 1.0, ACTIVITY))

# Its displacement per unit force in that trap, measured to 1%.
s = 1j * np.geomspace(0.1, 30, 20)
exact = 1 / (1 + s * FRICTION + 1 / (1 / SPRING + 1 / (s * HIDDEN_FRICTION)))
error = 0.01 * np.abs(exact)
save(
    "response.csv",
    frequency_Hz=s.imag / (2 * np.pi),
    displacement_real=random.normal(exact.real, error),
    displacement_imag=random.normal(exact.imag, error),
    error=error,
)
