"""The views against quadrature, and the score and the goodness of fit against chance."""

import numpy as np
import pytest
from scipy import signal

from hpccg.analysis.fits import fit_correlation
from hpccg.analysis.observed import Observations
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.likelihood.goodness import worst_misfit
from hpccg.fitting.likelihood.lag_bins import LagBins
from hpccg.fitting.likelihood.noise import likeliest_covariance
from hpccg.fitting.likelihood.views import Correlation, Response
from hpccg.fitting.likelihood.whitening import tensor_basis
from hpccg.measure.measurements import Instrument, Measurements
from hpccg.measure.recordings.recording import Recording
from hpccg.measure.recordings.statistics import correlation_blocks

POLE, DT = np.array([-1.5 + 4j]), 0.2
MODE = ExponentialSum(POLE, np.ones((1, 1, 1), complex))


@pytest.mark.parametrize("exponent", [-1e-5, -0.003 + 0.02j, -0.4 + 2j, -3])
def test_the_rows_of_a_mode_are_those_of_its_sequence(exponent):
    bins, sequence = LagBins(300, (400, 700)), np.exp(exponent * np.arange(700))
    long_sums = sequence.cumsum().cumsum()[[399, 699]]
    rows = bins.rows(sequence[:300], long_sums)
    np.testing.assert_allclose(rows[:30], sequence[:30], atol=1e-12)
    np.testing.assert_allclose(bins.geometric(np.array([exponent + 0j]))[:, 0], rows, atol=1e-6)


def test_noise_of_each_lag_has_the_covariance_of_its_windows():
    bins, variances = LagBins(150, (200,)), np.linspace(1, 3, 150)
    windows = bins.rows(np.eye(150), np.zeros((1, 150)))
    np.testing.assert_allclose(
        bins.independent(variances), windows * variances @ windows.T, atol=1e-9
    )


def mean_over(function, time, widths):
    """Return the mean of a function over nested boxes, by the midpoint rule."""
    for width in filter(None, widths):
        time = np.add.outer(time, width * (np.arange(200) - 99.5) / 200)
    return function(time).reshape(len(time), -1).mean(axis=1)


@pytest.mark.parametrize("exposure", [0.0, 0.6 * DT, DT])
@pytest.mark.parametrize("differenced", [False, True])
def test_the_camera_is_that_of_the_definitions(differenced, exposure):
    lags, instant = DT * np.arange(-1, 9), 0.7 * differenced * np.ones((1, 1))

    def half_square(t):
        x = POLE[0] * np.abs(t)
        return ((np.expm1(x) - x) / POLE[0] ** 2).real + instant.item() * np.abs(t)

    if differenced:
        exact = np.diff(mean_over(half_square, lags, [exposure] * 2), 2) / DT**2
    else:
        exact = mean_over(lambda t: np.exp(POLE[0] * np.abs(t)).real, lags[1:-1], [exposure] * 2)
    view = Correlation(LagBins(8), DT, Instrument(differenced=differenced, exposure=exposure))
    seen = view.seen(instant, MODE, -view.blur(instant, MODE, exposure))
    np.testing.assert_allclose(seen.ravel(), exact, atol=2e-4)
    rows = view.rows({"velocity_correlation": view.seen(instant, MODE, 0 * instant)}).ravel()
    np.testing.assert_allclose(view.modes(POLE).real.ravel() + instant.item() * view.instant, rows)


@pytest.mark.parametrize("is_displacement", [False, True])
def test_a_response_is_the_mean_over_its_windows(is_displacement):
    view = Response(LagBins(60), DT, 0.3, (DT, 0.1), is_displacement)
    curve = mean_over(lambda t: np.exp(POLE[0] * t), 0.3 + DT * np.arange(60), view.windows)
    name = "displacement_response" if is_displacement else "response"
    rows = view.rows({name: (curve - 1) / POLE if is_displacement else curve})
    np.testing.assert_allclose(view.modes(POLE)[:, 0], rows, atol=1e-5)


@pytest.mark.parametrize(
    ("size", "symmetry", "counts"),
    [(3, Symmetry.NONE, (6, 3)), (2, Symmetry.PLANE, (1, 1)), (3, Symmetry.SPACE, (1, 0))],
)
def test_the_channels_are_orthonormal_and_have_their_parity(size, symmetry, counts):
    for parity, count in zip((1, -1), counts, strict=True):
        basis = tensor_basis(size, symmetry, parity)
        np.testing.assert_allclose(
            np.einsum("cab,dab->cd", basis, basis), np.eye(count), atol=1e-12
        )
        np.testing.assert_array_equal(basis.mT, parity * basis)


def test_variance_components_are_found_over_ten_decades():
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=(30, 10)) for _ in range(3)]
    sizes = 1e3, 1.0, 1e-2
    samples = sum(s * rng.normal(size=(200, 10)) @ r.T for s, r in zip(sizes, roots, strict=True))
    exact = sum(s**2 * r @ r.T for s, r in zip(sizes, roots, strict=True))
    found = likeliest_covariance(samples, np.array([r @ r.T for r in roots]), np.zeros(30))
    assert np.median(np.linalg.eigvals(np.linalg.solve(found, exact)).real) == pytest.approx(1, 0.1)


def fitted(velocity, max_order):
    rows = len(velocity)
    recording = Recording(
        interval=1.0, bounds=np.array([[0, rows]]), velocity=velocity, known=np.ones(rows, bool)
    )
    measured = Measurements(correlation=correlation_blocks(recording, 40), smooth=False)
    return fit_correlation(Observations(measured, 8), max_order)


def relaxing(seed, rows=20_000):
    return signal.lfilter([1], [1, -0.8], np.random.default_rng(seed).normal(size=(rows, 1)), 0)


def test_chance_earns_no_mode_and_fails_no_band():
    fits = [fitted(relaxing(seed), 6) for seed in range(20)]
    assert [fit.order for fit in fits] == [1] * 20
    assert all(value < limit for value, limit, _ in map(worst_misfit, fits))
    assert np.mean([fit.chi_square / fit.freedom for fit in fits]) == pytest.approx(1, abs=0.2)
    rates = [fit.curve.poles.real.item() for fit in fits]
    # The Cramér–Rao bound of an autoregression's coefficient a is √((1 − a²)/N).
    assert np.std(rates) < 1.4 * np.sqrt((1 - 0.8**2) / 20_000) / 0.8
    assert np.mean(rates) == pytest.approx(np.log(0.8), abs=0.004)


@pytest.mark.parametrize("angle", [0.3, 2.0])
def test_a_misfit_names_the_band_that_it_is_in(angle):
    line = np.sin(angle * np.arange(100_000))[:, None] * 0.3 / angle
    value, limit, (low, high) = worst_misfit(fitted(relaxing(0, 100_000) + line, 1))
    assert value > 2 * limit and low < angle < high < 5 * low
