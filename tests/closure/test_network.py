"""The filters, the hand-written gradient, and the compiled network against the trained one."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from hpccg.closure import network
from hpccg.closure.inputs import FILTERS, PLAIN, Memory, Rows, examples, input_count, invariant
from hpccg.closure.law import Law
from hpccg.closure.limits import Limits
from hpccg.closure.model import ClosureModel
from hpccg.core.symmetry import Symmetry
from hpccg.models import gaussians

KINDS = [(1, Symmetry.NONE), (3, Symmetry.NONE), (2, Symmetry.PLANE), (3, Symmetry.SPACE)]
NO_CHART = np.zeros((0, 3))


def random_network(dimension, symmetry, random):
    """Return weights in double precision, none of which is small."""
    weights = network.initial(input_count(dimension, symmetry), 32, dimension, symmetry, random)
    weights = {name: w + 0.2 * random.normal(size=w.shape) for name, w in weights.items()}
    return weights | {name: invariant(weights[name], symmetry) for name in ("mix", "skip")}


@pytest.mark.parametrize("memory", [Memory(PLAIN, 1), Memory(8, 5.0), Memory(FILTERS, 30.0)])
def test_filters_are_orthonormal_and_forget_within_their_warm_up(memory):
    impulse = np.eye(3000, 1)
    answers = examples(Rows(impulse, 0 * impulse), memory, NO_CHART, Symmetry.NONE, 0)[0]
    used = answers[:, : memory.count].astype(float)
    assert used.T @ used == pytest.approx(np.eye(memory.count), abs=1e-5)
    assert np.square(used[memory.warm_up :]).sum(axis=0).max() < 0.1
    assert not answers[:, memory.count : 2 * FILTERS].any()


def test_filters_equal_a_chain_of_all_pass_sections():
    series = np.random.default_rng(0).normal(size=(500, 1))
    found = examples(Rows(0 * series, series), Memory(6, 9.0), NO_CHART, Symmetry.NONE, 0)[0]
    passed = series[:-1, 0]
    for index, pole in enumerate([0, 0, 0, *np.exp(-1 / np.array([1, 3, 9]))]):
        expected = lfilter([np.sqrt(1 - pole**2)], [1, -pole], passed)
        assert found[:, FILTERS + index] == pytest.approx(expected, abs=1e-5)
        passed = lfilter([-pole, 1], [1, -pole], passed)


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS)
def test_gradient_equals_finite_differences(dimension, symmetry):
    random = np.random.default_rng(1)
    weights, direction = (random_network(dimension, symmetry, random) for _ in range(2))
    data = random.normal(size=(len(weights["mix"].T), 50)), random.normal(size=(dimension, 50))
    gradient = network.loss(weights, *data, symmetry)[1]()
    for name, step in direction.items():
        up, down = (
            network.loss(weights | {name: weights[name] + h * step}, *data, symmetry)[0].mean()
            for h in (1e-6, -1e-6)
        )
        assert np.sum(gradient[name] * step) == pytest.approx((up - down) / 2e-6, rel=1e-5), name


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS[2:])
def test_likelihood_is_the_same_after_a_rotation(dimension, symmetry):
    random = np.random.default_rng(2)
    weights = random_network(dimension, symmetry, random)
    turn = Rotation.from_rotvec([0.4 * (dimension - 2), 0, 1.1]).as_matrix()[:dimension, :dimension]
    inputs, rest = random.normal(size=(dimension, 32 * 20)), random.normal(size=(dimension, 20))
    before, after = (
        network.loss(weights, (matrix @ inputs).reshape(-1, 20), matrix @ rest, symmetry)[0]
        for matrix in (np.eye(dimension), turn)
    )
    assert after == pytest.approx(before, rel=1e-9)
    assert np.ptp(before) > 0.1


def test_surprise_is_that_of_a_gaussian_stretched_along_its_axis():
    miss, axis = np.random.default_rng(3).normal(size=(2, 3, 1))
    covariance = np.exp(2 * 0.3) * (np.eye(3) + axis @ axis.T)
    expected = -multivariate_normal(cov=covariance).logpdf(miss[:, 0]) - 1.5 * np.log(2 * np.pi)
    assert network._surprise(miss, axis, np.array([0.3]))[0] == pytest.approx([expected])


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS)
def test_compiled_steps_are_drawn_from_the_likelihood_that_is_trained(dimension, symmetry):
    """Then the slope of that likelihood by any weight has the mean zero along a simulation."""
    random = np.random.default_rng(4)
    weights = random_network(dimension, symmetry, random)
    weights |= {"skip": 0 * weights["skip"], "mix": 0.3 * weights["mix"]}
    layers = {name: np.hstack([weights[f"{name}_bias"], weights[name]]) for name in network.LAYERS}
    layers["last"] *= network.OUTPUT_SIZE
    layers["mix"] = np.pad(weights["mix"], ((0, 0), (1, 0)))
    bounds = np.multiply.outer([-1e3, 1e3], np.ones((3, 4, dimension)))
    law = Law(
        step=0.1,
        mass=1.0,
        is_instant=True,
        strength=1.0,
        trap=0.0,
        symmetry=symmetry,
        memory=Memory(FILTERS, 4.0),
        chart=NO_CHART,
        linear=weights["skip"],
        gated=np.zeros((0, 2, *weights["skip"].shape)),
        spread=np.eye(dimension),
        layers=layers,
        limits=Limits(np.ones(4), bounds, False),
    )
    model = ClosureModel(Law.from_dataset(law.to_dataset()))
    state = model.start(np.random.SeedSequence(5))
    drive = gaussians.normal(state["random"], 40_000, dimension).astype(float)
    rows = Rows(model.advance(state, len(drive), 1, drive=drive).velocity, drive)
    inputs, targets = examples(rows, law.memory, NO_CHART, symmetry, 200)
    batches = zip(np.array_split(inputs, 40), np.array_split(targets, 40), strict=True)
    slopes = [network.loss(weights, a.T, b.T, symmetry)[1]() for a, b in batches]
    for name in "last", "mix":
        each = np.array([slope[name].ravel() for slope in slopes])
        each = each[:, each.std(axis=0) > 1e-12]
        scores = each.mean(axis=0) / each.std(axis=0, ddof=1) * np.sqrt(len(each))
        assert np.sqrt(np.mean(scores**2)) < 1.5, name
