"""The sums of a landscape, against plain NumPy and exact answers."""

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.wells import Well
from hpccg.core.splines import Axis
from hpccg.measure.confinement import confinement
from hpccg.measure.landscape.drift import drift_velocity
from hpccg.measure.landscape.imputation import imputed
from hpccg.measure.landscape.layout import Layout, measured_lags
from hpccg.measure.landscape.passages import DURATIONS, passage_sums, passage_times, survival
from hpccg.measure.landscape.sums import path_sums


def walk(seed, rows, step=0.1):
    return np.cumsum(np.random.default_rng(seed).normal(0, step, rows))


def crossings(path, level, period):
    turns = np.floor((path - level) / period) if period else (path >= level) * 1.0
    rows = np.flatnonzero(np.diff(turns))
    place = level + period * np.maximum(turns[rows], turns[rows + 1])
    return rows + (place - path[rows]) / (path[rows + 1] - path[rows])


@pytest.mark.parametrize("periodic", [False, True])
def test_passages_are_those_of_a_plain_search(periodic):
    path, axis = walk(3, 4000), Axis(-1.5, 1.5, 8, periodic)
    sums = passage_sums(path, axis, 12, 5, 9, edges=[0, 1500, 4000])
    starts = crossings(path, axis.nodes(12)[5], 3.0 * periodic)
    assert len(starts) > 10
    for index, level in enumerate(axis.nodes(12)):
        visits = np.append(crossings(path, level, 3.0 * periodic), len(path) - 1)
        ends = np.searchsorted(visits, starts)
        assert sums["waiting"][:, index].sum() == pytest.approx(np.sum(visits[ends] - starts))
        assert sums["arrivals"][:, index].sum() == np.sum(ends < len(visits) - 1)
        assert sums["journeys"][:, index].sum() == len(set(ends) - {len(visits) - 1})


def test_short_tracks_do_not_shorten_the_passages():
    """Each row lies at the goal by a chance of 1/200, and else flickers across the start."""
    random, axis = np.random.default_rng(1), Axis(0.0, 4.0, 4, False)
    tracks = np.where(random.random((1500, 300)) < 1 / 200, 3.1, 0.9 + 0.2 * (np.arange(300) % 2))
    each = [passage_sums(track, axis, 4, 1, 3) for track in tracks]
    sums = {name: sum(one[name][0] for one in each) for name in each[0]}
    assert passage_times(sums)[3] == pytest.approx(200, rel=0.08)
    seen = DURATIONS < 250
    np.testing.assert_allclose(survival(sums)[seen], np.exp(-DURATIONS[seen] / 200), atol=0.03)


def test_lagged_sums_give_the_correlation_with_any_spline():
    grid = Axis(-9.0, 9.0, 6, False), Axis(0.0, 2.0, 5, True)
    path, lags = np.column_stack([walk(1, 900), walk(2, 900)]), measured_lags(60, 30)
    parts = path_sums(Layout(grid, (3,), (4,)), lags, path, edges=[0, 400, 900])
    sums = {name: parts[0][name] + parts[1][name] for name in parts[0]}
    basis = np.einsum("ti,tj->tij", *(a.basis(x) for a, x in zip(grid, path.T, strict=True)))
    basis, rows = basis.reshape(900, -1), np.arange(59, 900 - 59)
    np.testing.assert_allclose(sums["density"], basis.sum(axis=0), atol=1e-9)
    for index, lag in enumerate(lags):
        ahead, behind = path[rows + lag] - path[rows], path[rows - lag] - path[rows]
        sway, square = -basis[rows].T @ (ahead + behind) / 2, ahead.T @ ahead + behind.T @ behind
        np.testing.assert_allclose(sums["sway"][..., index], sway, atol=1e-9)
        np.testing.assert_allclose(sums["square"][..., index].sum(axis=0), square / 4, atol=1e-9)


def test_confinement_and_wells_are_noticed_but_no_free_path():
    def advice(paths, only_wells=False):
        found = confinement([path[:, None] for path in paths], "--landscape", only_wells)
        return "".join(check.advice for check in found)

    random = np.random.default_rng(0)
    trapped = lfilter([0.05], [1, -0.95], random.normal(size=50_000))
    hopping = trapped + np.cumsum(random.random(50_000) < 0.002) % 2
    assert "is confined, so the linear kernel includes" in advice([trapped])
    assert "2 wells" in advice([hopping], True) and not advice([trapped], True)
    for seed in range(40):
        assert not advice([walk(seed, 20_000)])
        assert not advice([walk([seed, track], 300) for track in range(30)])


def test_drawn_frames_keep_the_covariance_of_the_steps():
    rng = np.random.default_rng(0)
    drive = rng.normal(size=100_000)
    position = lfilter([0, 1], [1, -0.9], drive + rng.normal(size=len(drive)))
    series, rows = np.column_stack([position, drive]), np.arange(len(drive))
    is_seen = (rng.random(len(rows)) > 0.15) | (rows < 20)
    filled = imputed(series * is_seen[:, None], is_seen, rows == 0)
    np.testing.assert_array_equal(filled[is_seen], series[is_seen])
    # The step has the variance 2 · 2/(1 + 0.9), and the covariance 1 with its drive.
    found = np.cov(np.diff(filled[:, 0]), filled[:-1, 1])
    np.testing.assert_allclose(found, [[4 / 1.9, 1], [1, 1]], rtol=0.02)


@pytest.mark.parametrize("velocity", [0, 0.004])
def test_a_drift_is_found_far_better_than_by_the_slope_of_the_path(velocity):
    well = Well(barrier=4, mass=0, instant=1, frictions=(), times=())
    time = 0.01 * np.arange(100_000)
    position = well.record(len(time), 0.01, seed=1)[0]
    found = drift_velocity(position + velocity * time, time)
    assert abs(found.velocity - velocity) < 3 * found.error
    # The slope has the error √(24 τ/T³) ≈ 5·10⁻⁴, for the τ ≈ 10 of the passages.
    assert found.error < 5e-5
