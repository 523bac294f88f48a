"""The filters, the hand-written gradient, and the compiled network against the trained one."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from hpccg.closure import network
from hpccg.closure.calibration import Calibration
from hpccg.closure.inputs import Rows, Senses, examples, input_count, invariant
from hpccg.closure.law import Law
from hpccg.closure.limits import Limits
from hpccg.closure.memory import FILTERS, PLAIN, Memory
from hpccg.closure.model import ClosureModel
from hpccg.closure.moods import DRIFT, HEAT, KICKS, MOODS, mood_table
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
    answers = examples(Rows(impulse, 0 * impulse), Senses(memory), NO_CHART, Symmetry.NONE, 0)[0]
    used = answers[:, : memory.count].astype(float)
    assert used.T @ used == pytest.approx(np.eye(memory.count), abs=1e-5)
    assert np.square(used[memory.warm_up :]).sum(axis=0).max() < 0.1
    assert not answers[:, memory.count : 2 * FILTERS].any()


def test_filters_equal_a_chain_of_all_pass_sections():
    series = np.random.default_rng(0).normal(size=(500, 1))
    found = examples(Rows(0 * series, series), Senses(Memory(6, 9.0)), NO_CHART, Symmetry.NONE, 0)[
        0
    ]
    passed = series[:-1, 0]
    for index, pole in enumerate([0, 0, 0, *np.exp(-1 / np.array([1, 3, 9]))]):
        expected = lfilter([np.sqrt(1 - pole**2)], [1, -pole], passed)
        assert found[:, FILTERS + index] == pytest.approx(expected, abs=1e-5)
        passed = lfilter([-pole, 1], [1, -pole], passed)


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS)
def test_gradient_equals_finite_differences(dimension, symmetry):
    random = np.random.default_rng(1)
    weights, direction = (random_network(dimension, symmetry, random) for _ in range(2))
    inputs, rest = (random.normal(size=(rows, 50)) for rows in (len(weights["mix"].T), dimension))
    batch = network.Batch(inputs, random.exponential(size=(MOODS, 50)), rest)
    gradient = network.loss(weights, batch, symmetry)[1]()
    for name, step in direction.items():
        up, down = (
            network.loss(weights | {name: weights[name] + h * step}, batch, symmetry)[0].mean()
            for h in (1e-6, -1e-6)
        )
        assert np.sum(gradient[name] * step) == pytest.approx((up - down) / 2e-6, rel=1e-5), name


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS[2:])
def test_likelihood_is_the_same_after_a_rotation(dimension, symmetry):
    random = np.random.default_rng(2)
    weights = random_network(dimension, symmetry, random)
    turn = Rotation.from_rotvec([0.4 * (dimension - 2), 0, 1.1]).as_matrix()[:dimension, :dimension]
    inputs, rest = random.normal(size=(dimension, 32 * 20)), random.normal(size=(dimension, 20))
    moods = random.exponential(size=(MOODS, 20))
    before, after = (
        network.loss(
            weights,
            network.Batch((matrix @ inputs).reshape(-1, 20), moods, matrix @ rest),
            symmetry,
        )[0]
        for matrix in (np.eye(dimension), turn)
    )
    assert after == pytest.approx(before, rel=1e-9)
    assert np.ptp(before) > 0.1


def test_surprise_is_that_of_a_gaussian_stretched_along_its_axis():
    miss, axis = np.random.default_rng(3).normal(size=(2, 3, 1))
    covariance = np.exp(2 * 0.3) * (np.eye(3) + axis @ axis.T)
    expected = -multivariate_normal(cov=covariance).logpdf(miss[:, 0]) - 1.5 * np.log(2 * np.pi)
    assert network._surprise(miss, axis, np.array([0.3]))[0] == pytest.approx([expected])


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_moods_are_running_mean_squares_of_about_one(unit):
    random, memory = np.random.default_rng(6), Memory(FILTERS, 10.0)
    force, kicks = random.normal(size=(2, 200_000, 1))
    velocity = lfilter([1], [1, -1.2, 0.4], np.roll(force, 1) + kicks, axis=0)
    rows = Rows(velocity, unit * force)
    inputs = examples(rows, Senses(memory), NO_CHART, Symmetry.NONE, 0)[0].astype(float)
    senses = Senses(memory, mood_table(memory, inputs.T @ inputs / len(inputs), 1))
    moods = examples(rows, senses, NO_CHART, Symmetry.NONE, 0)[1][1000:].reshape(-1, 4, 4)
    assert moods.mean(axis=0) == pytest.approx(1, abs=0.02)
    for index, decay in enumerate(np.exp(-1 / memory.times)):
        heat, kicked, mean = (
            lfilter([1 - decay], [1, -decay], series[:-1, 0])[1000:]
            for series in (velocity**2, kicks**2, velocity)
        )
        for kind, expected in (HEAT, heat), (KICKS, kicked), (DRIFT, mean**2):
            miss = moods[:, kind, index] - expected / expected.mean()
            assert np.sqrt(np.mean(miss**2)) < 0.03


def law_of(dimension, symmetry, weights, **changes):
    layers = {name: np.hstack([weights[f"{name}_bias"], weights[name]]) for name in network.LAYERS}
    layers["last"] *= network.OUTPUT_SIZE
    layers["mix"] = np.pad(weights["mix"], ((0, 0), (1, 0)))
    memory, fields = Memory(FILTERS, 4.0), Calibration.none(weights["skip"])._asdict()
    return Law(
        step=0.1,
        mass=1.0,
        is_instant=True,
        strength=1.0,
        trap=0.0,
        symmetry=symmetry,
        memory=memory,
        moods=mood_table(memory, np.eye(input_count(dimension, symmetry)), dimension),
        chart=NO_CHART,
        linear=fields.pop("added"),
        spread=np.eye(dimension),
        layers=layers,
        limits=Limits(
            np.ones(4), np.multiply.outer([-1e3, 1e3], np.ones((3, 4, dimension))), False
        ),
        **fields | changes,
    )


def driven(dimension, symmetry, weights, steps=40_000, **changes):
    """Return the inputs, moods and next velocities of a stored and compiled closure."""
    law = law_of(dimension, symmetry, weights, **changes)
    model = ClosureModel(Law.from_dataset(law.to_dataset()))
    state = model.start(np.random.SeedSequence(5))
    drive = gaussians.normal(state["random"], steps, dimension).astype(float)
    rows = Rows(model.advance(state, len(drive), 1, drive=drive).velocity, drive)
    return [one.T for one in examples(rows, Senses(law.memory, law.moods), NO_CHART, symmetry, 200)]


@pytest.mark.parametrize(("dimension", "symmetry"), KINDS)
def test_compiled_steps_are_drawn_from_the_likelihood_that_is_trained(dimension, symmetry):
    """Then the slope of that likelihood by any weight has the mean zero along a simulation."""
    random = np.random.default_rng(4)
    weights = random_network(dimension, symmetry, random)
    weights |= {"skip": 0 * weights["skip"], "mix": 0.3 * weights["mix"]}
    gates = Calibration.none(weights["skip"]).gates
    gated = 0.02 * random.normal(size=(len(gates), *weights["skip"].shape))
    inputs, moods, targets = driven(dimension, symmetry, weights, gated=gated)
    rest = targets - np.einsum("gn,gan->an", 1 / (1 + gates @ moods), gated @ inputs)
    batches = zip(*(np.array_split(one, 40, axis=1) for one in (inputs, moods, rest)), strict=True)
    slopes = [network.loss(weights, network.Batch(*one), symmetry).gradient() for one in batches]
    for name in "last", "mix", "skip":
        each = np.array([slope[name].ravel() for slope in slopes])
        each = each[:, each.std(axis=0) > 1e-12]
        scores = each.mean(axis=0) / each.std(axis=0, ddof=1) * np.sqrt(len(each))
        assert np.sqrt(np.mean(scores**2)) < 1.5, name


def test_skew_and_tails_leave_the_noise_its_mean_and_variance():
    weights = random_network(1, Symmetry.NONE, np.random.default_rng(7))
    weights = {name: 0 * values for name, values in weights.items()}
    skew, shut = np.zeros_like(weights["skip"]), 0 * Calibration.none(weights["skip"]).gates
    skew[0, 2 * FILTERS] = 0.03  # The constant input.
    noise = driven(1, Symmetry.NONE, weights, 400_000, skew=skew, tails=0.2, gates=shut)[2][0]
    powers = noise ** np.arange(1, 5)[:, None].astype(float)
    expected = [0, 1, 6 * 0.03 * np.exp(1.5 * 0.2**2), 3 * np.exp(4 * 0.2**2) + 48 * 0.03**2]
    errors = powers.std(axis=1) / np.sqrt(len(noise))
    assert (np.abs(powers.mean(axis=1) - expected) < 4 * errors).all()
    assert errors.max() < 0.04
