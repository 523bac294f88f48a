"""No result depends on the units: of length, time and mass, or of the auxiliary variables."""

import numpy as np
import pytest

import hpccg
from hpccg.core.statespace import StateSpace
from hpccg.gle import predictions
from hpccg.gle.embedding import Embedding, Memory
from hpccg.gle.overdamped import OverdampedEmbedding

DT, TIME, FREQUENCY = 0.1, np.array([0, 0.3, 1, 5.0]), np.array([0.1, 1, 7.0])
# Length, time and mass: a bead and an atom in SI, a star, and some without a name.
UNITS = [(1e-6, 1, 4e-9), (1e-10, 1e-12, 1e-26), (1e16, 1e13, 1e30)]
UNITS += [tuple(10 ** np.random.default_rng(n).uniform(-15, 15, 3)) for n in range(5)]
each_case = pytest.mark.parametrize("case", range(len(UNITS)))
each_motion = pytest.mark.parametrize("overdamped", [False, True], ids=["inertial", "overdamped"])
each_trap = pytest.mark.parametrize("trap", [0, 1.5], ids=["free", "trapped"])


def random_gle(case, overdamped, length=1.0, time=1.0, mass=1.0, spread=0):
    """Return a turning GLE out of equilibrium, in which 1 of each unit has become so much.

    Its auxiliary variables are rescaled too, by up to `spread` decades, as a fit may leave them.
    """
    random, d = np.random.default_rng(case), 1 + case % 2

    def relaxing(size):
        turning = random.normal(size=(size, size))
        return (turning - turning.T - np.diag(random.uniform(0.3, 4, size))) / time

    def auxiliary(size):
        # Balancing cannot find the units of variables that are coupled one way, or not at all.
        drift = relaxing(size)
        return [drift, np.diag(np.diag(drift)), np.tril(drift / 4)][case % 3]

    def rescaled(drift, inputs, outputs):
        sizes = 10 ** (spread * random.uniform(-1, 1, len(drift)))
        return StateSpace(drift * sizes[:, None] / sizes, inputs * sizes[:, None], outputs / sizes)

    # The equation is one of forces without inertia, and of accelerations with it.
    weight = mass if overdamped else 1.0
    force, coupling = weight * length / time**2, random.normal(size=(3, d))
    kernel = rescaled(auxiliary(3), coupling, coupling.T * weight / time**2)
    shaken, felt = random.normal(size=(4, d)) / time**0.5, random.normal(size=(d, 4)) * force
    noise, white = rescaled(auxiliary(4), shaken, felt), np.eye(d) * force * time**0.5
    memory = Memory(weight * relaxing(d), kernel)
    if overdamped:
        embedding = OverdampedEmbedding(memory, noise, white)
    else:
        embedding = Embedding(memory, noise, white, 2 * mass)
    return hpccg.GLE(embedding, "oblique", DT * time * np.arange(50))


def closed_forms(gle, trap, length=1.0, time=1.0, mass=1.0):
    """Return every prediction, back in the units of one."""
    embedding, lags, rates = gle._embedding, TIME * time, FREQUENCY / time
    stiffness, weight = trap * mass / time**2, 1.0 if gle.mass else mass
    variance = predictions.position_variance(embedding, stiffness) / length**2
    force = weight * length / time**2
    winding = predictions.winding_rate(embedding, stiffness, time / 4) if gle.mass else 0
    return {
        "kernel": gle.kernel(lags) * time**2 / weight,
        "correlation": gle.correlation(lags, stiffness) * (time / length) ** 2,
        "response": gle.response(lags, stiffness) * weight,
        "displacement": gle.mean_square_displacement(lags, stiffness) / length**2,
        "mobility": gle.mobility(rates) * mass / time,
        "static mobility": predictions.mobility(embedding) * mass / time,
        "diffusivity": predictions.diffusivity(embedding) * time / length**2,
        "noise": predictions.noise_correlation(embedding, lags) / force**2,
        "temperature": predictions.temperature(embedding, rates) * time**2 / (mass * length**2),
        "winding": winding * time,
        "variance": variance,
    }


def assert_close(found, expected, share, name):
    found, expected = np.asarray(found), np.asarray(expected)
    most = share * np.nan_to_num(np.abs(expected)).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=most, err_msg=name)


@each_case
@each_motion
@each_trap
def test_closed_forms_are_the_same_in_all_units(case, overdamped, trap):
    expected = closed_forms(random_gle(case, overdamped), trap)
    found = closed_forms(random_gle(case, overdamped, *UNITS[case], 15), trap, *UNITS[case])
    assert np.isfinite(expected["correlation"]).all()
    for name in expected:
        assert_close(found[name], expected[name], 1e-8, name)


@each_case
@each_motion
@each_trap
def test_a_seed_gives_the_same_trajectory_in_all_units(case, overdamped, trap):
    length, time, mass = UNITS[case]
    plain, gle = random_gle(case, overdamped), random_gle(case, overdamped, *UNITS[case], 15)
    pull, force = np.full(gle.dimension, 0.7), mass * length / time**2
    expected = hpccg.simulate(plain, 200, trap=trap, force=pull)
    found = hpccg.simulate(gle, 200, trap=trap * mass / time**2, force=pull * force)
    for name, unit in {"position": length, "velocity": length / time, "force": force}.items():
        assert_close(found[name] / unit, expected[name], 1e-6, name)


@each_motion
def test_so_it_does_under_a_force_function(overdamped):
    def path(length, time, mass, spread):
        gle, force = random_gle(1, overdamped, length, time, mass, spread), mass * length / time**2
        pulled = hpccg.simulate(gle, 200, force=lambda x, t: -force * np.tanh(x / length))
        return pulled["position"] / length

    assert_close(path(*UNITS[1], 15), path(1.0, 1.0, 1.0, 0), 1e-6, "position")


@pytest.mark.parametrize("case", [0, 1])
@each_motion
def test_a_simulation_in_si_units_starts_in_the_stationary_state(case, overdamped):
    gle, random = random_gle(case, overdamped, *UNITS[case], 15), np.random.SeedSequence(1)
    model = gle._as_model()[0]
    paths = [model.advance(model.start(seed), 11, 1).position for seed in random.spawn(1000)]
    squares = (np.array(paths)[:, [1, 10]] ** 2).sum(axis=-1)
    exact = gle.mean_square_displacement(gle.dt * np.array([1, 10])).values
    assert (np.abs(squares.mean(axis=0) - exact) < 4 * squares.std(axis=0) / 1000**0.5).all()
    assert not np.array(paths)[:, 0].any()


class Quartic(hpccg.UserModel):
    """A particle in the well x⁴/4, whose fastest rate at the bottom is that of its friction."""

    length, dt, rate = 1.0, 0.01, 1.0

    def drift(self, v):
        return -self.rate * v[0] - v[1] ** 3 / self.length**2 + self.length, v[0]

    def noise(self):
        return [[self.length], [0]]


@pytest.mark.parametrize("length", [1e-12, 1.0, 1e12])
def test_the_step_of_a_users_model_is_judged_alike_in_all_units(length):
    assert Quartic(length=length)._dynamics.fastest_decay() == pytest.approx(1, rel=1e-4)
    with pytest.raises(hpccg.InputError, match="unstable for a rate of 300"):
        Quartic(length=length, rate=300.0)
