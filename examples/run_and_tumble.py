"""A swimmer with inertia that runs straight, and tumbles to a new heading at random times.

The state is its velocity and its heading. Each component of V has the variance
temperature + speed² / (2 + 2 rate). Run it with

    hpccg run run_and_tumble.toml
"""

from math import cos, exp, pi, sin, sqrt

import hpccg


class RunAndTumble(hpccg.UserModel):
    rate = 0.5
    speed = 2.0
    temperature = 0.1
    dt = 0.02

    coarse = (0, 1)
    isotropic = True

    def drift(self, v):
        vx, vy, heading = v
        return (self.speed * cos(heading) - vx, self.speed * sin(heading) - vy, 0.0)

    def noise(self):
        return [sqrt(2 * self.temperature)] * 2 + [0]  # one row: the diagonal

    def jump(self, v, random):  # after every step; random is a seeded NumPy generator
        if random.random() > exp(-self.rate * self.dt):
            v[2] = random.uniform(0, 2 * pi)
