"""Write the COLVAR file of a simulated torsion, for the tutorial on landscapes: python torsion.py

The potential is 3 (1 + cos 3φ) − 1.5 cos φ. A spring ties φ to a hidden bead, which gives the
friction kernel 5 exp(−t / 0.12). Times are in ps and energies in kJ/mol.
"""

import numpy as np
from numba import njit

KT, MASS, SPRING, MEMORY = 2.494, 0.04, 5.0, 0.12
DT, STEPS, FRAMES = 0.001, 10, 200_000


@njit
def record(random):
    """Return the angle in each frame, by leapfrog."""
    angles, phi, velocity, hidden = np.empty(FRAMES), 0.0, 0.0, 0.0
    decay = np.exp(-DT / MEMORY)
    for frame in range(FRAMES):
        for _ in range(STEPS):
            force = 9 * np.sin(3 * phi) - 1.5 * np.sin(phi) + SPRING * (hidden - phi)
            velocity += force / MASS * DT
            phi += velocity * DT / 2
            hidden = phi + decay * (hidden - phi)
            hidden += np.sqrt(KT / SPRING * (1 - decay**2)) * random.normal()
            phi += velocity * DT / 2
        angles[frame] = (phi + np.pi) % (2 * np.pi) - np.pi
    return angles


rows = np.column_stack([DT * STEPS * np.arange(FRAMES), record(np.random.default_rng(1))])
header = "FIELDS time phi\nSET min_phi -pi\nSET max_phi pi"
np.savetxt("COLVAR", rows, fmt="%.6f", header=header, comments="#! ")
print("wrote COLVAR")
