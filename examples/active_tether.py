"""A bead on a stiffening spring to a chiral swimmer: non-linear, active and two-dimensional.

The state is the bead's velocity, the spring's extension and the swimmer's heading. Run it with

    hpccg run active_tether.toml
"""

from math import cos, sin, sqrt

import hpccg


class ActiveTether(hpccg.UserModel):
    omega = 2.0
    propulsion = 2.0
    stiffening = 0.5
    diffusion = 0.5
    dt = 0.01

    coarse = (0, 1)
    isotropic = True
    stride = 2  # steps between samples

    def drift(self, v):
        vx, vy, x, y, heading = v
        tension = 1.0 + self.stiffening * (x * x + y * y)
        swim_x = self.propulsion * cos(heading) - tension * x
        swim_y = self.propulsion * sin(heading) - tension * y
        return (tension * x - vx, tension * y - vy, swim_x - vx, swim_y - vy, self.omega)

    def noise(self):
        shake = sqrt(2 * self.diffusion)
        return [[0, 0, 0], [0, 0, 0], [shake, 0, 0], [0, shake, 0], [0, 0, 1]]
