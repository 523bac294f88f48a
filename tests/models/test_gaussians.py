import numpy as np
import pytest
from numba import njit
from scipy import stats

from hpccg.models import gaussians
from hpccg.models.simd import WIDTH, load, store

COUNT = 2**23


@pytest.fixture(scope="module")
def sample():
    return gaussians.normal(gaussians.generator(np.random.SeedSequence(1)), COUNT).astype(float)


@njit
def polynomials(words):
    out = np.empty((3, len(words)), np.float32)
    for i in range(0, len(words), WIDTH):
        cosine, sine = gaussians.direction(load(words, i))
        store(out, i, cosine)
        store(out, len(words) + i, sine)
        store(out, 2 * len(words) + i, gaussians.squared_radius(load(words, i)))
    return out


def plain_xoshiro(s):
    """The published xoshiro128++, on arrays of uint32."""
    rotate = lambda x, k: (x << np.uint32(k)) | (x >> np.uint32(32 - k))  # noqa: E731
    word, t = rotate(s[0] + s[3], 7) + s[0], s[1] << np.uint32(9)
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= t
    s[3] = rotate(s[3], 11)
    return word


def test_plain_generator_gives_the_published_sequence():
    # The reference implementation's output from the state (1, 2, 3, 4).
    state = np.array([[1], [2], [3], [4]], np.uint32)
    assert [plain_xoshiro(state)[0] for _ in range(4)] == [641, 1573767, 3222811527, 3517856514]


def test_numbers_are_box_muller_of_xoshiro():
    random = gaussians.generator(np.random.SeedSequence(2))
    state = random.reshape(4, WIDTH).copy()
    for batch in gaussians.normal(random, 200, 2 * WIDTH):
        radius = np.sqrt(-2 * np.log(((plain_xoshiro(state) >> 1) | 1) / 2**31))
        angle = plain_xoshiro(state) / gaussians.RADIAN
        expected = np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])
        np.testing.assert_allclose(batch, expected, atol=2e-5)
    np.testing.assert_array_equal(random, state.ravel())


def test_polynomials_keep_their_stated_error():
    ends = np.arange(-512, 512)
    words = np.concatenate([np.arange(0, 2**32, 4096), ends, 2**31 + ends]).astype(np.uint32)
    cosine, sine, squared_radius = polynomials(words)
    angle = words / gaussians.RADIAN
    assert np.abs(cosine + 1j * sine - np.exp(1j * angle)).max() < 3e-6
    uniform = ((words >> 1) | 1).astype(np.float32).astype(float) / 2**31
    np.testing.assert_allclose(squared_radius, -2 * np.log(uniform), rtol=2e-6)


def test_distribution(sample):
    assert stats.kstest(sample[: 2**21], "norm").pvalue > 1e-3
    for power, exact in (1, 0), (2, 1), (3, 0), (4, 3), (6, 15):
        values = sample**power
        assert abs(values.mean() - exact) < 4 * values.std() / COUNT**0.5


@pytest.mark.parametrize("limit", [2, 3, 4, 4.5])
def test_both_tails(sample, limit):
    expected = COUNT * stats.norm.sf(limit)
    for side in sample, -sample:
        assert abs((side > limit).sum() - expected) < 4 * expected**0.5


@pytest.mark.parametrize("power", [1, 2])
def test_independence_across_lanes_and_time(sample, power):
    rows = stats.zscore(sample**power).reshape(-1, 4 * WIDTH)
    across = np.corrcoef(rows.T)[np.triu_indices(4 * WIDTH, 1)]
    along = [np.mean(rows[lag:] * rows[:-lag], axis=0) for lag in (1, 2, 6, 12)]
    scores = np.concatenate([across, *along]) * len(rows) ** 0.5
    assert abs(scores).max() < 4.7
    assert abs(scores.std() - 1) < 4 / (2 * len(scores)) ** 0.5


def test_neighbouring_seeds_are_independent():
    a, b = (
        gaussians.normal(gaussians.generator(np.random.SeedSequence(seed)), 10**5)
        for seed in (7, 8)
    )
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 10**2.5
