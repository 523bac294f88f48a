"""The weighted jackknife, against the scatter of many independent data sets."""

import numpy as np
import pytest

from hpccg.analysis.resampling import JackknifeGroups, jackknife, model_errors
from hpccg.core.forking import using_cores
from hpccg.measure.blocks import stack

KEY = ("result", "")


def groups_of(values, weights, count=32):
    blocks = [{"x": ((), np.asarray(value))} for value in values]
    return JackknifeGroups.of(stack(blocks, weights, np.zeros(1)), count)


def error_of(function, **sections):
    def estimate(means):
        value = function(**{name: mean["x"] for name, mean in means.items()})
        return {} if value is None else {KEY: np.asarray(value)}

    means = {name: groups.mean for name, groups in sections.items()}
    return jackknife(sections, estimate, estimate(means))[KEY]


def test_the_error_of_a_mean_is_the_textbook_one():
    values = np.random.default_rng(0).normal(size=20)
    error = error_of(lambda a: a, a=groups_of(values, np.ones(20)))
    assert error == pytest.approx(values.std(ddof=1) / np.sqrt(20))


def test_errors_are_the_same_to_the_last_bit_on_any_number_of_cores():
    sections = {"a": groups_of(np.random.default_rng(2).normal(3, size=30), np.ones(30))}

    def estimate(means):
        return {KEY: np.exp(means["a"]["x"] * np.arange(50) / 7)}

    reference = estimate({"a": sections["a"].mean})
    with using_cores():
        shared = jackknife(sections, estimate, reference, seconds=1)
    np.testing.assert_array_equal(shared[KEY], jackknife(sections, estimate, reference)[KEY])


def test_unequal_weights_and_unequal_sections_give_the_variance_of_a_ratio():
    rng, trials = np.random.default_rng(1), 3000
    weights = {"a": np.array([1.0, 1, 2, 3, 30, 5, 8]), "b": np.ones(12)}

    def section(name, mean):
        w = weights[name]
        values = mean + 0.2 * rng.normal(size=len(w)) / np.sqrt(w)
        return JackknifeGroups(w / w.sum(), {"x": values}, {"x": np.average(values, weights=w)})

    variances = np.array(
        [
            error_of(lambda a, b: a / b, a=section("a", 1), b=section("b", 2)) ** 2
            for _ in range(trials)
        ]
    )
    exact = 0.2**2 * (1 / 50 / 2**2 + 1 / 12 / 2**4)
    assert abs(variances.mean() - exact) < 4 * variances.std() / np.sqrt(trials)


def test_sections_from_one_trajectory_keep_their_correlation():
    same = groups_of(np.random.default_rng(2).normal(size=16), np.ones(16))
    assert error_of(lambda a, b: a - b, a=same, b=same) == 0


def test_pooling_keeps_the_mean():
    rng = np.random.default_rng(3)
    values, weights = rng.normal(size=50), rng.uniform(1, 3, size=50)
    pooled = groups_of(values, weights, 8)
    assert len(pooled.shares) == 8
    assert pooled.mean["x"] == pytest.approx(np.average(values, weights=weights))


def test_other_models_add_their_distance_by_their_weight_unless_they_fail():
    rivals = [(0.25, {KEY: np.array([5.0, np.nan])}), (0.5, {KEY: np.array([-1.0, 3])}), (1, {})]
    found = model_errors({KEY: np.array([1.0, 1])}, {KEY: np.full(2, 1e6)}, rivals)[KEY]
    np.testing.assert_allclose(found, np.sqrt([4 + 2, 2]), rtol=1e-5)
    near_a_pole = [(0.01, {KEY: np.array(1e9)})]
    assert model_errors({KEY: np.array(2.0)}, {KEY: 0.0}, near_a_pole)[KEY] == pytest.approx(0.2)


def test_a_result_that_fails_in_many_resamples_has_no_error():
    section = groups_of(np.arange(8.0) - 3.5, np.ones(8))
    assert np.isnan(error_of(lambda a: a if a <= 0 else None, a=section))
    assert error_of(lambda a: a if a < 0.45 else None, a=section) > 0
