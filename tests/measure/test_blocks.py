import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccg.measure.blocks import average, merge, stack, standard_error


def blocks_of(values, weights):
    rows = [{"curve": (("time",), row)} for row in values]
    return stack(rows, weights, np.arange(values.shape[1]), {"kernel_seconds": 1.0})


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.lists(st.integers(1, 1000), min_size=1, max_size=20), min_size=1, max_size=6),
    st.integers(1, 30),
)
def test_merging_keeps_the_mean_and_the_weight(weights, limit):
    rng = np.random.default_rng(0)
    values = [rng.normal(size=(len(part), 3)) for part in weights]
    merged = merge(list(map(blocks_of, values, weights)), limit)
    flat = np.concatenate(weights)
    assert merged.sizes["block"] <= limit
    assert merged["weight"].sum() == flat.sum()
    assert merged.attrs["kernel_seconds"] == len(weights)
    expected = np.average(np.concatenate(values), axis=0, weights=flat)
    np.testing.assert_allclose(average(merged)["curve"], expected, atol=1e-12)


def test_merging_keeps_time_order():
    ramp = np.arange(12.0)[:, None]
    merged = merge([blocks_of(ramp[:5], [1] * 5), blocks_of(ramp[5:], [1] * 7)], limit=4)
    np.testing.assert_allclose(merged["curve"].values.ravel(), [1, 4, 7, 10])


def test_error_is_unbiased_for_unequal_weights():
    weights = np.array([1, 1, 2, 30, 5, 100])
    values = np.random.default_rng(1).normal(size=(6, 20_000)) / weights[:, None] ** 0.5
    variance = standard_error(blocks_of(values, weights))["curve"] ** 2 * weights.sum()
    assert float(variance.mean()) == pytest.approx(1, abs=4 * (2 / 5 / 20_000) ** 0.5)


def test_single_block_has_no_error():
    assert standard_error(blocks_of(np.ones((1, 2)), [3]))["curve"].isnull().all()
