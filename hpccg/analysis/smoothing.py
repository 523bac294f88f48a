"""Which curves and constraints go into the fits of χ and of C."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpccg.analysis.observed import Observations
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.fitting.blend import Blend, fit_blend
from hpccg.fitting.exponentials.design import BlockCurve
from hpccg.fitting.exponentials.fit import ExponentialFit, fit_exponentials
from hpccg.measure.measurements import Start

Curves = list[tuple[int, Array]]


def fit_response(
    data: Observations, means: Means, max_order: int, start: ExponentialFit | None
) -> ExponentialFit:
    """Fit χ to all its estimates at once, with χ(0) = I and whatever else is known exactly."""
    one = np.eye(data.dimension)
    pinned = {0: one}
    if _starts_flat(data):
        pinned[1] = 0 * one
    if data.measurements.trap:
        # A kicked particle returns to the centre, and a force F displaces it by F/k.
        pinned |= {-1: 0 * one, -2: -one / data.spring}
    sections = data.response_sections
    if start is not None:
        curves = [
            curve for name in sections for _, curve in data.response_curves(name, means[name])
        ]
        return start.refit(curves, pinned)
    return fit_exponentials(
        [series for name in sections for series in _series(data, name, data.response_curves)],
        pinned,
        scale=np.outer(data.spread, 1 / data.spread),
        symmetry=data.symmetry,
        max_order=max_order,
        keeps_integral=True,
    )


def fit_correlation(
    data: Observations, means: Means, max_order: int, start: ExponentialFit | None
) -> ExponentialFit:
    """Fit C, for the derivatives that the forces do not give."""
    curves = data.correlation_curves(means["correlation"])
    pinned = {}
    if data.measurements.smooth:
        # Without white noise C'(0) is antisymmetric, and that part of C is odd in time.
        odd = (curves[0] - curves[0].swapaxes(1, 2)) / 2
        odd -= odd[0]
        pinned[1] = (45 * odd[1] - 9 * odd[2] + odd[3]) / (30 * data.interval)
    lags = slice(data.measurements.first_fitted, None)
    if start is not None:
        return start.refit([curve[lags] for curve in curves], pinned)
    series = _series(
        data, "correlation", lambda _, mean: [*enumerate(data.correlation_curves(mean))]
    )
    # The shutter averages both ends of a lag. One box √2 as wide has the same second moment.
    camera = data.measurements.camera
    window = np.sqrt(2) * ((camera and camera.exposure) or 0.0)
    fit = partial(
        fit_exponentials,
        [replace(s, time=s.time[lags], blocks=s.blocks[:, lags], window=window) for s in series],
        scale=np.outer(data.spread, data.spread),
        symmetry=data.symmetry,
        max_order=max_order,
    )
    best = fit(pinned)
    first, second = np.diff(np.einsum("taa->t", curves[0][:3] / np.outer(data.spread, data.spread)))
    if camera and lags.start and first < 2 * second:
        # An error in each row is plain, and a mode that is over within a row counts as part of it.
        slow = (a for a in best.alternatives if -a.curve.poles.real.min() * data.interval < 1)
        return replace(best, alternatives=tuple(slow))
    if data.measurements.start is Start.LIKELY_SMOOTH:
        return replace(best, alternatives=(*best.alternatives, fit({})))
    return best


def blend_response(data: Observations, means: Means, start: Blend | None) -> Blend:
    """Fit χ by the paper's recipe, which sees the values alone."""
    response = data.response(means)
    known = np.flatnonzero(np.isfinite(response).all(axis=(1, 2)))
    if 0 not in known:
        raise InputError('the blend needs the response from t = 0; use fit = "exponentials"')
    error = data.response_error[known]
    return fit_blend(
        data.time[known],
        response[known],
        error if np.isfinite(error).all() else None,
        smooth=_starts_flat(data),
        symmetry=data.symmetry,
        start=start,
    )


def _starts_flat(data: Observations) -> bool:
    """Tell whether χ'(0) = 0, because the force does not depend on the velocity."""
    twins = data.means.get("twins", {})
    return "shift_slope" in twins or (
        "response_slope" in twins and not twins["response_slope"][0].any()
    )


def _series(
    data: Observations, section: str, curves: Callable[[str, dict[str, Array]], Curves]
) -> list[BlockCurve]:
    """Return a section's curves for each group, with differences for missing derivatives."""
    groups, blocks = data.groups[section], data.blocks[section]
    each = [curves(section, group) for group in groups.each()]
    whole = curves(section, groups.mean)
    series = []
    for index, (derivative, mean) in enumerate(whole):
        samples = np.array([group[index][1] for group in each])
        # The Gaussian projector is not linear in the blocks, so the groups' mean is slightly off.
        samples += mean - np.tensordot(groups.shares, samples, 1)
        differences = 2 - derivative if index == len(whole) - 1 else 0
        window = float(blocks.attrs.get("window", 0.0))
        time = blocks["time"].values
        series.append(BlockCurve(time, samples, groups.shares, derivative, window, differences))
    return series
