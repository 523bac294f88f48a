import numpy as np
import pytest

from hpccg.gle import predictions
from hpccg.gle.embedding import EmbeddingError
from hpccg.gle.two_stage import two_stage_gle
from tests.memory.exact import Exact, chiral, nonreciprocal, random_model

TIME = 0.02 * np.arange(500)


def embed(model, start=None, gain=1.0):
    curves = model.kernel(TIME), gain * model.noise_correlation(TIME), gain * model.white
    return two_stage_gle(model.frequency, *curves, 0.02, start=start)


@pytest.mark.parametrize(
    "model",
    [
        nonreciprocal(),
        chiral(),
        Exact(nonreciprocal().drift, np.eye(2), 1),
        Exact(chiral().drift * np.outer([1, -1] * 3, [1, -1] * 3), chiral().noise, 2),
    ],
    ids=["negative kernel", "chiral", "white noise", "mirrored"],
)
def test_models_of_the_papers_form_are_recovered(model):
    gle, _ = embed(model)
    for found, truth in [
        (predictions.kernel(gle, TIME), model.kernel(TIME)),
        (predictions.noise_correlation(gle, TIME), model.noise_correlation(TIME)),
        (predictions.correlation(gle, TIME), model.correlation(TIME)[0]),
        (predictions.response(gle, TIME), model.response(TIME)[0]),
    ]:
        assert np.abs(found - truth).max() < 0.02 * np.abs(truth).max()


def test_refit_follows_the_data():
    gle, modes = embed(chiral())
    hotter, _ = embed(chiral(), start=modes, gain=1.01)
    ratio = predictions.diffusivity(hotter) / predictions.diffusivity(gle)
    np.testing.assert_allclose(ratio, 1.01, atol=1e-3)


def test_three_dimensions_are_refused():
    with pytest.raises(EmbeddingError, match="filter"):
        embed(random_model(0, 3))


def test_an_unstable_result_is_refused():
    decay = np.exp(-TIME)[:, None, None]
    with pytest.raises(EmbeddingError, match="unstable"):
        two_stage_gle(np.zeros((1, 1)), -decay, decay, np.zeros((1, 1)), 0.02)
