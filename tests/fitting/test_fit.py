"""The sum-of-exponentials fit, against curves whose poles are known."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import kstest

from hpccg.core.errors import InputError
from hpccg.core.symmetry import Symmetry
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.exponentials.design import BlockCurve, Design
from hpccg.fitting.exponentials.fit import fit_exponentials
from hpccg.fitting.exponentials.poles import PoleProblem, Solution
from hpccg.memory.volterra import invert
from tests.memory.exact import chiral, nonreciprocal, random_model

TIME = 0.05 * np.arange(161)
BLOCKS = 24


def exact(curve, time=TIME, **options):
    return BlockCurve(time, curve[None], np.ones(1), **options)


def noisy(curve, size, seed, **options):
    """Blocks whose errors last for ten lags, and whose mean has the standard error `size`."""
    noise = np.random.default_rng(seed).normal(size=(BLOCKS, *curve.shape))
    for lag in range(1, len(curve)):
        noise[:, lag] = 0.9 * noise[:, lag - 1] + np.sqrt(1 - 0.9**2) * noise[:, lag]
    return BlockCurve(TIME, curve + size * np.sqrt(BLOCKS) * noise, np.ones(BLOCKS), **options)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("seed", range(2))
def test_an_exact_response_gives_the_kernel_of_a_random_model(seed, d):
    model = random_model(seed, d, hidden=2)
    series = [exact(curve, derivative=n) for n, curve in enumerate(model.response(TIME))]
    fit = fit_exponentials(series, {0: np.eye(d)})
    frequency, kernel = invert(*fit.curve.curves(TIME), TIME[1])
    assert fit.order <= d + 2
    np.testing.assert_allclose(frequency, model.frequency, atol=2e-3)
    np.testing.assert_allclose(kernel, model.kernel(TIME), atol=5e-3)


def test_window_averages_are_not_taken_for_values():
    poles, amplitudes, window = np.array([-0.5, -4.0]), np.array([0.3, 0.7]), 0.25
    edges = window * np.arange(41)
    averages = np.diff(np.exp(np.outer(edges, poles)) @ (amplitudes / poles)) / window
    series = exact(averages[:, None, None], edges[1:] - window / 2, window=window)
    fit = fit_exponentials([series], {0: np.eye(1)})
    np.testing.assert_allclose(np.sort(fit.curve.poles.real), np.sort(poles), rtol=1e-4)


def test_an_isotropic_fit_keeps_the_sense_of_rotation_and_its_constraints():
    value, slope, _ = chiral().response(TIME)
    series = [noisy(value, 0.003, 1), noisy(slope, 0.01, 2, derivative=1, differences=1)]
    fit = fit_exponentials(series, {0: np.eye(2), 1: np.zeros((2, 2))}, symmetry=Symmetry.PLANE)
    fitted = fit.curve.curves(TIME)
    assert np.abs(value[:, 1, 0]).max() > 0.03
    np.testing.assert_allclose(fitted[0], value, atol=0.006)
    np.testing.assert_allclose(fitted[0][0], np.eye(2), atol=1e-8)
    np.testing.assert_allclose(fitted[1][0], 0, atol=1e-7)


def test_held_out_blocks_find_the_true_order_though_errors_are_correlated():
    value = nonreciprocal().response(TIME)[0]
    fits = [
        fit_exponentials([noisy(value, 0.004, seed, differences=2)], {0: np.eye(1)})
        for seed in range(6)
    ]
    assert [fit.order for fit in fits].count(2) >= 5
    assert all(0.6 < fit.misfit < 1.5 for fit in fits)
    assert all(other.order > fit.order for fit in fits for _, other in fit.alternatives)


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_that_gets_no_pole_still_counts_in_the_integral(seed):
    def fitted(tail, **options):
        value = (1 - tail) * np.exp(-2 * TIME) + tail * np.exp(-TIME / 5)
        series = noisy(value[:, None, None], 0.002, seed, differences=2)
        fit = fit_exponentials([series], {0: np.eye(1)}, max_order=1, **options)
        return fit, series.mean, np.trapezoid(value, TIME)

    def integral(fit):
        return -fit.curve.derivative_at_zero(-1).item()

    # The measured integral has an error of 0.0055.
    plain, _, truth = fitted(0.015)
    kept, mean, _ = fitted(0.015, keeps_integral=True)
    assert abs(integral(kept) - truth) < 0.015 and truth - integral(plain) > 0.03
    # Resamples follow the measured integral, and so give its error.
    moved = kept.refit([mean + 0.001], {0: np.eye(1)})
    assert integral(moved) - integral(kept) == pytest.approx(0.008, rel=0.15)
    assert integral(fitted(0, keeps_integral=True)[0]) == integral(fitted(0)[0])


def test_noise_misses_the_integral_as_often_as_the_fit_says():
    value, chances = np.exp(-TIME)[:, None, None], []
    for seed in range(60):
        series = noisy(value, 0.002, seed, differences=1)
        design = Design([series], np.ones((1, 1)), Symmetry.NONE)
        solution = PoleProblem(design, [series.mean], {0: np.eye(1)}).solve(np.array([-1 + 0j]))
        chances.append(solution.miss_of(design.integral_row)[0])
    assert kstest(chances, "uniform").pvalue > 0.01


def test_too_low_an_order_shows_in_the_misfit():
    value = np.exp(-0.4 * TIME) * np.cos(3 * TIME) / 2 + np.exp(-TIME) * np.cos(8 * TIME) / 2
    series = [noisy(value[:, None, None], 0.003, 3, differences=2)]
    assert fit_exponentials(series, {0: np.eye(1)}, max_order=2).misfit > 5
    assert fit_exponentials(series, {0: np.eye(1)}).misfit < 1.5


def test_the_held_out_score_is_that_of_real_refits():
    series = noisy(nonreciprocal().response(TIME)[0], 0.004, 4, differences=1)
    design, pinned = Design([series], np.ones((1, 1)), Symmetry.NONE), {0: np.eye(1)}
    whole = PoleProblem(design, [series.mean], pinned).solve(np.array([-0.4, -2.6 + 0j]))
    misses = []
    for left_out, block in enumerate(series.blocks):
        others = np.delete(series.blocks, left_out, axis=0).mean(axis=0)
        fitted = PoleProblem(design, [others], pinned).solve(whole.poles).curve.curves(TIME)[0]
        misses.append(np.sum(design.targets([block - fitted]) ** 2))
    scatter = np.sum(design.shares * design.deviations**2)
    optimism = whole.held_out[1].sum()
    assert optimism > 2
    assert whole.held_out[0] == pytest.approx(np.mean(misses) - scatter, abs=0.3 * optimism)


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_jacobian_gives_the_gradient_of_the_cost(isotropic):
    series = noisy(chiral().response(TIME)[0], 0.01, 5, window=0.0, differences=1)
    problem = PoleProblem(
        Design([series], np.ones((2, 2)), Symmetry.of(isotropic, 2)), [series.mean], {0: np.eye(2)}
    )
    turning = np.array([isotropic, True])
    at = np.array([0.1, 0.3, -0.05, 0.08])[: 2 + turning.sum()]
    numerical = [
        (Solution(problem, at + step, turning).cost - Solution(problem, at - step, turning).cost)
        / 2e-6
        for step in 1e-6 * np.eye(len(at))
    ]
    solution = Solution(problem, at, turning)
    np.testing.assert_allclose(2 * solution.jacobian @ solution.misses, numerical, rtol=1e-4)


def test_units_of_time_and_of_each_component_do_not_matter():
    series = noisy(random_model(3, 2, hidden=1).response(TIME)[0], 0.003, 6, differences=2)
    plain = fit_exponentials([series], {0: np.eye(2)})
    scale = np.outer([1e-9, 1e4], [1e9, 1e-4])
    scaled = BlockCurve(TIME * 1e-15, series.blocks * scale, series.weights, differences=2)
    fit = fit_exponentials([scaled], {0: np.eye(2)}, scale=scale)
    assert fit.order == plain.order
    curve = fit.curve.curves(scaled.time)[0] / scale
    np.testing.assert_allclose(curve, plain.curve.curves(TIME)[0], atol=1e-5)


def test_a_refit_follows_the_data_and_keeps_the_order():
    def curve(rate):
        return (np.exp(-rate * TIME) + np.exp(-4 * TIME))[:, None, None] / 2

    fit = fit_exponentials([noisy(curve(0.8), 0.001, 7, differences=2)], {0: np.eye(1)})
    moved = fit.refit([curve(0.9)], {0: np.eye(1)})
    np.testing.assert_allclose(np.sort(moved.curve.poles.real), [-4, -0.9], rtol=2e-3)


def test_a_trap_pins_both_moments():
    value = nonreciprocal().trapped(2.0).response(TIME)[0]
    pinned = {0: np.eye(1), -1: np.zeros((1, 1)), -2: -np.eye(1) / 2}
    curve = fit_exponentials([noisy(value, 0.003, 8, differences=2)], pinned).curve
    assert abs(curve.state_space().integral().item()) < 1e-7
    assert invert(*curve.curves(TIME), TIME[1])[1][-1].item() == pytest.approx(2.0, abs=0.02)


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_state_space_form_is_the_same_curve(isotropic):
    rng = np.random.default_rng(9)
    poles = np.array([-1 + 2j, -3 + 0j, -0.5 - 1j])
    if isotropic:
        amplitudes = rng.normal(size=3) + 1j * rng.normal(size=3)
        curve = ExponentialSum.from_reduced(poles, amplitudes[:, None, None], Symmetry.PLANE)
    else:
        curve = ExponentialSum(poles, rng.normal(size=(3, 2, 2)) + 1j * rng.normal(size=(3, 2, 2)))
    drift, kick, readout = curve.state_space()
    value = curve.curves(TIME[:20])[0]
    system = [readout @ expm(drift * t) @ kick for t in TIME[:20]]
    np.testing.assert_allclose(system, value @ np.linalg.inv(value[0]), atol=1e-10)


def test_the_kernel_grows_at_the_rate_of_the_zero_of_the_response():
    # χ^(s) = (s − 1)/((s + 1)(s + 2))
    curve = ExponentialSum(np.array([-1 + 0j, -2]), np.array([-2 + 0j, 3]).reshape(2, 1, 1))
    assert curve.kernel_growth() == pytest.approx(1.0)


def test_a_curve_with_holes_is_refused():
    value = nonreciprocal().response(TIME)[0]
    value[7] = np.nan
    with pytest.raises(InputError, match="NaN"):
        fit_exponentials([exact(value)], {0: np.eye(1)})
