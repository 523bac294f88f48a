"""A closure's steps through an external force, and the shape of its noise, on exact systems."""

from dataclasses import replace

import numpy as np
import pytest

import hpccg
from hpccg.closure.examples import Lessons
from hpccg.closure.inputs import Rows
from hpccg.closure.memory import FILTERS
from hpccg.closure.model import ClosureModel
from hpccg.closure.training import LINEAR, Design, Training, groundwork
from hpccg.core.symmetry import Symmetry
from hpccg.measure.exploration import Exploration, through_spring
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import Forcing

pytestmark = pytest.mark.xdist_group("closure")
KT, STEP = 9.0, 0.07


def training(rows, max_lag):
    facts = {"dimension": 1, "symmetry": Symmetry.NONE, "is_instant": True, "mass": 1.0}
    lessons = Lessons(parts=[lambda: [rows]], step=STEP, max_lag=max_lag, strength=13.0, **facts)
    return Training(lessons, groundwork(lessons), seed=0)


@pytest.fixture(scope="module")
def thermal():
    """The closure of a tracer in equilibrium, with the kernel 30 exp(−15 t)."""
    drift, noise = [[0, 30**0.5], [-(30**0.5), -15]], [[0, 0], [0, (30 * KT) ** 0.5]]
    model = hpccg.LinearSDE(drift, noise, [0], dt=STEP / 7)
    drive = Exploration(7, 72, strength=25.0, response_lags=8, stiffness=40.0)
    shard = drive.run(model, model.start(np.random.SeedSequence(0)), 7_000_000, 1).isel(tracer=0)
    rows = Rows(shard["velocity"].values, shard["applied"].values, late=shard["late"].values)
    return ClosureModel(training(rows, 5.0).law(LINEAR, None, None))


def test_the_steady_forces_of_a_spring_give_the_same_path():
    time, mass, frequency = np.arange(40)[:, None] * STEP, 2.0, 3.0
    position, velocity = np.sin(frequency * time), frequency * np.cos(frequency * time)
    steady, foreseen, late = through_spring(position, velocity, mass * frequency**2, mass, STEP)
    assert np.diff(steady, axis=0)[1:] == pytest.approx(
        STEP / mass * (foreseen + late)[1:-1], abs=1e-5
    )
    moves = STEP * (steady[1:] + steady[:-1]) / 2
    # The velocities themselves miss it by 8·10⁻⁴.
    assert np.diff(position, axis=0)[1:] == pytest.approx(moves[1:], abs=1e-4)
    assert np.abs(late[1:-1]).max() < 1e-2 * np.abs(foreseen).max()


@pytest.mark.parametrize("trap", [2.0, 20.0, 50.0])
def test_equipartition_holds_in_every_trap_that_is_not_doubted(thermal, trap):
    state = thermal.start(np.random.SeedSequence(1))
    path = thermal.advance(state, 400_000, 5, Forcing(trap))
    assert not thermal.doubt(state)
    assert [trap * path.position.var(), path.velocity.var()] == pytest.approx([KT, KT], rel=0.025)


def test_a_trap_that_the_step_heats_is_doubted(thermal):
    state = thermal.start(np.random.SeedSequence(1))
    assert thermal.advance(state, 100_000, 5, Forcing(100.0)).velocity.var() > 1.03 * KT
    assert "too stiff for the closure's step" in thermal.doubt(state)


def test_a_step_through_a_steep_ratchet_conserves_energy(thermal):
    """Without friction and noise. A step that did not would drive a current in equilibrium."""
    linear = np.zeros_like(thermal.law.linear)
    linear[0, [0, FILTERS]] = 1, STEP
    model = ClosureModel(replace(thermal.law, linear=linear, spread=np.zeros((1, 1))))

    def ratchet(x, t):
        q = np.pi / 2 * x[0]
        return (-16 * (np.cos(q) + 2 / 3 * np.cos(2 * q) + np.cos(3 * q) / 3),)

    forcing = Forcing(function=ForceFunction(ratchet, 1))
    path = model.advance(model.start(np.random.SeedSequence(2)), 600, 1, forcing)
    q = np.pi / 2 * path.position
    potential = 32 / np.pi * (np.sin(q) + np.sin(2 * q) / 3 + np.sin(3 * q) / 9)
    energy = potential + path.velocity**2 / 2
    assert np.ptp(potential) > 10
    assert abs(energy[-100:].mean() - energy[:100].mean()) < 0.02 * np.ptp(potential)


@pytest.mark.parametrize("shape", [30, None])
def test_the_noise_is_as_skewed_and_as_long_tailed_as_the_data(shape):
    random, count = np.random.default_rng(3), 150_000
    kicks, drive = random.normal(size=(2, count, 1))
    if shape:  # Its skewness is 2/√shape, and its kurtosis 3 + 6/shape.
        kicks = (random.gamma(shape, size=(count, 1)) - shape) / np.sqrt(shape)
    trained = training(Rows(kicks + STEP * np.roll(drive, 1), drive), 1.0)
    course, last = trained.course(design := Design(16), None), None
    for number in range(8):
        last = course.next_round(number, last)
    model = ClosureModel(trained.law(design, None, last))
    velocity = model.advance(model.start(np.random.SeedSequence(4)), 400_000, 1).velocity
    found = [np.mean((velocity / velocity.std()) ** power) for power in (3, 4)]
    assert found[0] == pytest.approx(2 / np.sqrt(shape) if shape else 0, abs=0.07)
    assert found[1] == pytest.approx(3 + 6 / shape if shape else 3, abs=0.12)


def test_the_recorded_force_is_the_systems_own(thermal):
    path = thermal.advance(thermal.start(np.random.SeedSequence(5)), 2000, 1, Forcing(20.0, (3.0,)))
    x, v = path.position, path.velocity
    applied = 3 - 20 * ((x[1:] + x[:-1]) / 2 - STEP * np.diff(v, axis=0) / 12)
    miss = path.force[:-1] + applied - np.diff(v, axis=0) / STEP
    assert miss.std() < 1e-3 * path.force.std()
