"""Recordings of linear systems, sampled exactly and with no code of hpccg, and their answers."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, signal

from hpccg.api.reconstruction_options import DEFAULTS
from tests.pages import Page

(DRIVE_LINES,) = Page("data").blocks("lammps")


def root(covariance):
    """The symmetric square root, which unlike the eigenvectors is the same on every processor."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(min=0)) @ axes.T


@dataclass(frozen=True)
class System:
    """dz = drift z dt + noise dW, whose first `size` variables are V."""

    drift: np.ndarray
    noise: np.ndarray
    size: int = 1

    @property
    def covariance(self):
        return linalg.solve_continuous_lyapunov(self.drift, -self.noise @ self.noise.T)

    def _propagators(self, time):
        return np.array([linalg.expm(self.drift * t) for t in np.asarray(time)])

    def correlation(self, time):
        return (self._propagators(time) @ self.covariance)[:, : self.size, : self.size]

    def response(self, time):
        return self._propagators(time)[:, : self.size, : self.size]

    def kernel(self, time):
        a, d = self.drift, self.size
        return np.array(
            [-a[:d, d:] @ linalg.expm(a[d:, d:] * t) @ a[d:, :d] for t in np.array(time)]
        )

    def record(self, samples, interval, seed, push=None, trap=0.0):
        """Return position, velocity, acceleration and hidden variables. `push` is an acceleration
        that acts after its row, `trap` a stiffness per unit mass."""
        n, d = len(self.drift), self.size
        drift = np.zeros((n + d, n + d))
        drift[:n, :n], drift[n:, :d], drift[:d, n:] = self.drift, np.eye(d), -trap * np.eye(d)
        diffusion = linalg.block_diag(self.noise @ self.noise.T, np.zeros((d, d)))
        loan = linalg.expm(np.block([[-drift, diffusion], [0 * drift, drift.T]]) * interval)
        step = loan[n + d :, n + d :].T
        rng = np.random.default_rng(seed)
        kicks = rng.normal(size=(samples, n + d)) @ root(step @ loan[: n + d, n + d :])
        if push is not None:
            held = linalg.expm(
                np.block([[drift, np.eye(n + d)], [0 * drift, 0 * drift]]) * interval
            )
            kicks += push @ held[: n + d, n + d : n + 2 * d].T
        start = np.append(rng.normal(size=n) @ root(self.covariance), np.zeros(d))
        rates, modes = np.linalg.eig(step)
        inputs = np.linalg.solve(modes, np.vstack([start, kicks[:-1]]).T)
        path = [signal.lfilter([1], [1, -rate], u) for rate, u in zip(rates, inputs, strict=True)]
        state = (modes @ np.array(path)).real.T
        return {
            "position": state[:, n:],
            "velocity": state[:, :d],
            "force": state @ drift[:d].T + (0 if push is None else push),
            "hidden": state[:, d:n],
        }


#: K* = −exp(−t) and Ω* = −2, while K^M = exp(−3t) and Ω^M = 0.
NON_RECIPROCAL = System(np.array([[-2.0, 1], [1, -1]]), np.array([[0.0], [1]]))
#: In equilibrium, with K = 4 exp(−2t).
EQUILIBRIUM = System(np.array([[0.0, 2], [-2, -2]]), np.array([[0.0], [2]]))
#: The same memory, with friction and white noise on V itself.
WHITE = System(np.array([[-1.0, 2], [-2, -2]]), np.diag([2**0.5, 2]))
#: Two components with no symmetry at all.
SKEWED = System(
    np.array([[-1.0, -1.5, 1.5], [0.7, -1.2, 0.4], [-1.2, 0.8, -2]]), np.diag([0.6, 1.0, 2.0]), 2
)


@pytest.fixture(autouse=True)
def quick_reducer(monkeypatch):
    """Leave out the simulation of the GLEs, on which no kernel or error depends."""
    monkeypatch.setitem(DEFAULTS, "simulation_length", 0)


def only(record, *names):
    return {name: record[name] for name in names}


def assert_within_errors(results, name, exact, largest_error, until=np.inf, size=np.max, **where):
    """The estimate lies within four standard errors, and these are small enough to mean it."""
    chosen = results.sel(**where)
    if "time" in chosen[name].dims:
        chosen = chosen.sel(time=slice(until))
        exact = exact(chosen["time"].values)
    error = chosen[f"{name}_error"].values
    assert size(error) < largest_error
    assert np.max(np.abs(chosen[name].values - exact) - 4 * error) <= 1e-9
