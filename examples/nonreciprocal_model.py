"""The paper's non-reciprocal model, written as a user's model.

With the default rates, Ω* = −2 and K*(t) = −e^(−t). Run it with

    hpccg run nonreciprocal_model.toml
"""

import hpccg


class NonReciprocal(hpccg.UserModel):
    # Every number here is a parameter, which a study can set or sweep.
    friction = 2.0
    coupling = 1.0
    dt = 0.01

    coarse = (0,)  # V is v[0]
    linear = True  # so a strong drive does no harm

    def drift(self, v):
        return (-self.friction * v[0] + v[1], -v[1] + self.coupling * v[0])

    def noise(self):
        return [[0.0], [1.0]]
