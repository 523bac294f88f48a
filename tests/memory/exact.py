"""Random linear models and their exact curves, computed without the package."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov


def exponential(left, drift, right, time):
    rates, modes = np.linalg.eig(drift)
    growth = np.exp(np.outer(time, rates))
    return np.einsum("ak,tk,kb->tab", left @ modes, growth, np.linalg.solve(modes, right)).real


@dataclass
class Exact:
    """dz = drift z dt + noise dW, whose first d components are V."""

    drift: np.ndarray
    noise: np.ndarray
    d: int

    @property
    def readout(self):
        return np.eye(len(self.drift))[: self.d]

    @property
    def covariance(self):
        return solve_continuous_lyapunov(self.drift, -self.noise @ self.noise.T)

    @property
    def frequency(self):
        return self.drift[: self.d, : self.d]

    def curves(self, right, time):
        lefts = [self.readout @ np.linalg.matrix_power(self.drift, n) for n in range(3)]
        return [exponential(left, self.drift, right, time) for left in lefts]

    def response(self, time):
        return self.curves(self.readout.T, time)

    def correlation(self, time):
        return self.curves(self.covariance[:, : self.d], time)

    def kernel(self, time):
        a, d = self.drift, self.d
        return -exponential(a[:d, d:], a[d:, d:], a[d:, :d], time)

    def noise_correlation(self, time):
        a, b, d = self.drift, self.noise, self.d
        hidden = solve_continuous_lyapunov(a[d:, d:], -b[d:] @ b[d:].T)
        return exponential(a[:d, d:], a[d:, d:], hidden @ a[:d, d:].T + b[d:] @ b[:d].T, time)

    @property
    def white(self):
        return self.noise[: self.d] @ self.noise[: self.d].T

    def mori(self):
        """The same model with its hidden variables made orthogonal to V."""
        d, covariance = self.d, self.covariance
        change = np.eye(len(self.drift))
        change[d:, :d] = -covariance[d:, :d] @ np.linalg.inv(covariance[:d, :d])
        return Exact(change @ self.drift @ np.linalg.inv(change), change @ self.noise, d)

    def trapped(self, trap):
        """The model in a trap of this stiffness per mass, with the position as last variables."""
        d, n = self.d, len(self.drift)
        drift = np.block([[self.drift, -trap * self.readout.T], [self.readout, np.zeros((d, d))]])
        return Exact(drift, np.vstack([self.noise, np.zeros((d, n))]), d)


def decay_rate(drift):
    return -np.linalg.eigvals(drift).real.max()


def random_model(seed, d, hidden=3, smooth=False):
    """A non-symmetric model whose response and both kernels decay."""
    rng = np.random.default_rng(seed)
    n = d + hidden
    while True:
        drift = 1.5 * rng.normal(size=(n, n)) / np.sqrt(n) - 1.5 * np.eye(n)
        noise = rng.normal(size=(n, n))
        if smooth:
            noise[:d] = 0
        model = Exact(drift, noise, d)
        if min(decay_rate(drift), decay_rate(drift[d:, d:])) > 0.6:
            return model


def nonreciprocal():
    return Exact(np.array([[-2.0, 1.0], [1.0, -1.0]]), np.diag([0.0, 1.0]), 1)


def chiral():
    """An isotropic 2D tracer with memory, pushed by a force that turns."""
    drift = np.array([[0, 3, 1], [-3, -4 + 1j, 0], [0, 0, -1 + 2j]])
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    real = np.kron(drift.real, np.eye(2)) + np.kron(drift.imag, turn)
    return Exact(real, np.kron(np.diag([0.0, 2.0, 5.0]), np.eye(2)), 2)
