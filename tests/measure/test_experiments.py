"""Every estimator against the exact curves of a non-symmetric linear model."""

import tracemalloc
from copy import deepcopy

import numpy as np
import pytest
from scipy.linalg import expm

import hpccg
from hpccg.measure.blocks import average, standard_error
from hpccg.measure.correlation import LaggedProducts
from hpccg.measure.experiments import Correlation, Drive, Pull, Trap, Twins
from hpccg.measure.pilot import run_pilot
from hpccg.measure.transport import trap_block
from hpccg.models.base import Trajectory

DRIFT = np.array([[-1.0, 2.0, 0.5], [-0.7, -1.5, 1.0], [0.3, -1.0, -2.0]])
MODEL = hpccg.LinearSDE(DRIFT, np.diag([0.5, 0.0, 2.0]), coarse=[0, 1], dt=0.05, mass=1.7)
STRIDE, LAGS = 2, 20
PROPAGATORS = np.array([expm(DRIFT * 0.1 * lag) for lag in range(LAGS + 1)])


def sampled(experiment, steps=600_000, model=MODEL):
    return experiment.run(model, experiment.prepare(model, np.random.SeedSequence(1)), steps, 40)


def assert_agrees(blocks, name, exact, errors=4.5):
    deviation = np.abs(average(blocks)[name].values - exact)
    assert np.all(deviation < errors * standard_error(blocks)[name].values + 1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_lagged_products_equal_the_direct_sum(seed):
    rng = np.random.default_rng(seed)
    lags = int(rng.integers(2, 30))
    pieces = [rng.normal(1, size=(n, 5)) for n in (lags, *rng.integers(1, 90, size=4))]
    products = LaggedProducts(lags)
    for piece in pieces:
        products.add(piece[:, :2], piece[:, 2:])
    direct = [
        np.mean(
            [np.outer(p[i + lag, :2], p[i, 2:]) for p in pieces for i in range(len(p) - lag)], 0
        )
        for lag in range(lags)
    ]
    np.testing.assert_allclose(products.mean(), direct, atol=1e-12)


def test_correlation_tensors():
    blocks = sampled(Correlation(STRIDE, LAGS, hidden=True))
    whole, force = PROPAGATORS[:-1] @ MODEL.covariance, MODEL.mass * DRIFT[:2]
    assert_agrees(blocks, "velocity_correlation", whole[:, :2, :2])
    assert_agrees(blocks, "force_velocity_correlation", force @ whole[:, :, :2])
    assert_agrees(blocks, "force_correlation", force @ whole @ force.T)
    assert_agrees(blocks, "state_correlation", whole[:, :2])
    assert_agrees(blocks, "state_force_correlation", force @ whole)
    assert_agrees(blocks, "state_covariance", MODEL.covariance)
    assert_agrees(blocks, "velocity_fourth_moment", 3 * np.diag(MODEL.covariance)[:2] ** 2)
    with pytest.raises(AssertionError):
        assert_agrees(blocks, "velocity_correlation", whole[:, :2, :2].transpose(0, 2, 1))


def test_drive_gives_the_response_averaged_over_each_interval():
    blocks = sampled(Drive(STRIDE, LAGS, intensity=5.0))
    slope = np.diff(PROPAGATORS, axis=0) / 0.1
    assert_agrees(blocks, "response", (np.linalg.inv(DRIFT) @ slope)[:, :2, :2])
    # The slope of the coarse rows is the internal force alone once the push has ended.
    assert_agrees(blocks, "response_slope", slope[:, :2, :2])
    np.testing.assert_allclose(blocks["time"][:2], [0.05, 0.15])


@pytest.mark.parametrize("literal", [False, True])
def test_twins_give_the_response(literal):
    blocks = sampled(Twins(STRIDE, LAGS, kick=0.3, literal=literal), 4000)
    assert_agrees(blocks, "response", PROPAGATORS[:-1, :2, :2])
    assert_agrees(blocks, "response_slope", (DRIFT @ PROPAGATORS[:-1])[:, :2, :2])


def test_pull_gives_the_mobility():
    blocks = sampled(Pull(STRIDE, LAGS, (0.4, -0.2)))
    velocity = -np.linalg.inv(DRIFT)[:2, :2] @ [0.4, -0.2] / MODEL.mass
    assert_agrees(blocks, "drift_velocity", velocity)
    assert_agrees(blocks, "displacement", blocks["time"].values[:, None] * velocity)


def test_trap_gives_equipartition():
    thermal = hpccg.LinearSDE([[-1, 2], [-2, -1]], 2**0.5 * np.eye(2), [0, 1], 0.05, mass=3)
    assert_agrees(sampled(Trap(STRIDE, LAGS, 4.0), model=thermal), "position_variance", 3 / 4)


@pytest.mark.parametrize("rate", [-3.0, 1.5])
def test_winding_of_a_circle(rate):
    phase = rate * 0.01 * np.arange(1000)
    circle = np.column_stack([np.cos(phase), np.sin(phase)])
    block = trap_block([Trajectory(circle, circle + 7)], 50, 0.01, 25, trapped=False)
    assert block["winding_rate"][1] == pytest.approx(rate)
    np.testing.assert_allclose(block["angle"][1], phase[:50], atol=1e-10)
    assert np.isnan(block["position_variance"][1])


def test_a_saved_state_continues_the_trajectory():
    experiment = Drive(10, 20, 1.0)
    bath = hpccg.ChiralBath()
    state = experiment.prepare(bath, np.random.SeedSequence(1))
    handed_on = deepcopy(state)
    whole = experiment.run(bath, state, 4000, 2)
    experiment.run(bath, handed_on, 2000, 1)
    second = experiment.run(bath, deepcopy(handed_on), 2000, 1)
    np.testing.assert_array_equal(second["response"][0], whole["response"][1])


def test_memory_does_not_grow_with_the_steps():
    peaks = []
    for steps in 200_000, 200_000, 3_200_000:
        experiment = Correlation(1, LAGS)
        state = MODEL.start(np.random.SeedSequence(1))
        tracemalloc.start()
        experiment.run(MODEL, state, steps, 2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_pilot_sets_the_heating():
    pilot = run_pilot(MODEL, np.random.SeedSequence(3), STRIDE, 100, heating=0.03)
    pushed = hpccg.LinearSDE(DRIFT, np.eye(3)[:, :2] * pilot.intensity**0.5)
    heating = np.mean(np.diag(pushed.covariance / MODEL.covariance)[:2])
    assert heating == pytest.approx(0.03, rel=0.35)  # the trial measures 25 ± 2.5%
    assert pilot.shift == 0


def test_simulate_returns_a_labelled_trajectory():
    path = hpccg.simulate(hpccg.ChiralBath(omega=5), steps=1e4, seed=1, trap=1, force=[0.5, 0])
    assert dict(path.sizes) == {"time": 1000, "alpha": 2}
    moved = path["velocity"].cumulative_integrate("time") + path["position"][0]
    np.testing.assert_allclose(path["position"], moved, atol=0.02)


@pytest.mark.parametrize(
    "arguments",
    [{"steps": 3}, {"steps": 1e15}, {"seed": -1}, {"trap": -1}, {"force": 0.5}, {"model": "bath"}],
    ids=str,
)
def test_simulate_refuses_bad_arguments(arguments):
    with pytest.raises(hpccg.InputError):
        hpccg.simulate(**{"model": hpccg.ChiralBath(), "steps": 100, **arguments})
