"""Which statistics, families and constraints go into the fits of C and of the response."""

from functools import partial

import numpy as np

from hpccg.analysis.observed import Observations
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.fitting.blend import Blend, fit_blend
from hpccg.fitting.exponentials.design import BlockCurve
from hpccg.fitting.exponentials.fit import ExponentialFit, fit_exponentials
from hpccg.fitting.likelihood.candidates import Candidate, Family, best_of, fit_families
from hpccg.fitting.likelihood.lag_bins import LagBins
from hpccg.fitting.likelihood.views import Correlation, Response, Sines, View
from hpccg.fitting.likelihood.whitening import Whitened, tensor_basis
from hpccg.gle.motion import Spectrum
from hpccg.gle.overdamped import memory_of
from hpccg.measure.blocks import Block, stack
from hpccg.measure.measurements import LONG_LAG
from hpccg.measure.recordings.curve_noise import noisy_blocks
from hpccg.results import variables as var

Fit = Candidate | ExponentialFit

PILOT_ORDER = 6  # of the fit that only shapes the weights
NEGATIVE_SPECTRUM = 0.05  # the share of the variance that may be added to make a spectrum positive


class UncorrelatedRows(InputError):
    """No motion is seen from one row to the next."""


def correlation_view(data: Observations) -> Correlation:
    """Return how the measured correlation sees the motion."""
    long = data.blocks["correlation"].coords.get(LONG_LAG)
    bins = LagBins(len(data.time), () if long is None else tuple(long.values.tolist()))
    return Correlation(bins, data.interval, data.measurements.instrument)


def fit_correlation(data: Observations, max_order: int) -> Candidate:
    """Fit C, twice: the first fit gives the spectrum, and so the noise, that weighs the second."""
    view, scale = correlation_view(data), var.CORRELATION.scale(data.spread)
    families, mean = _correlation_families(data), data.means["correlation"]
    even, odd = (tensor_basis(data.dimension, data.symmetry, parity) for parity in (1, -1))
    blocks = data.blocks["correlation"]
    if blocks.sizes["block"] == 1:  # An unfinished run shows its noise as an averaged curve does.
        each = noisy_blocks(blocks[var.CORRELATION.name].values)
        curves: list[Block] = [{var.CORRELATION.name: (CURVE, one)} for one in each]
        blocks = stack(curves, [1.0] * len(each), data.time, {"approximate": 1})
    whitened = partial(Whitened.of, blocks=blocks, scale=scale)
    rough = whitened(view, basis=even, spectrum=None)
    pilot = fit_families([rough], mean, families[:1], min(max_order, PILOT_ORDER))[0]

    def part(own: Correlation, basis: Array) -> Whitened:
        each = own.spectrum(pilot.instant, pilot.curve, pilot.artefacts.sum(axis=0))
        spectrum = np.linalg.norm(each / np.diag(scale), axis=1)
        return whitened(own, basis=basis, spectrum=spectrum)

    parts = [part(view, even), *([part(view.odd(), odd)] if len(odd) else [])]
    candidates = fit_families(parts, mean, families, max_order)
    if not _moves(candidates[0]):
        raise _uncorrelated(data)
    return best_of(candidates, mean, partial(_is_motion, data.interval))


def _correlation_families(data: Observations) -> list[Family]:
    """Return those that the data may be of, led by the most general.

    C(−t) = C(t)ᵀ. So as far as C is smooth at 0, its odd derivatives there have no symmetric part
    and its even ones no antisymmetric part. That also holds for the integrals −∫C and ∫tC of a
    confined particle, which are the derivatives of order −1 and −2.
    """
    given, zero = data.measurements, np.zeros((data.dimension,) * 2)
    is_white = given.overdamped is not None
    confined = given.overdamped.is_confined if given.overdamped else False
    confined = True if given.trap else confined
    families = []
    for is_confined in (False, True) if confined is None else (confined,):
        for is_smooth in (
            (False, True) if given.smooth is None else (given.smooth and not is_white,)
        ):
            powers = range(-2 * is_confined, 2 * (is_smooth - is_white) + 1)
            pins = tuple({k: zero for k in powers if k % 2 == odd} for odd in (1, 0))
            families.append(Family(is_white, is_confined, is_smooth, pins))
    return families


def _moves(fit: Candidate) -> bool:
    return bool(fit.order or np.diag(fit.instant).min() > 0)


def _is_motion(interval: float, fit: Candidate) -> bool:
    """A spectrum cannot be negative, and a plateau must be reached within the lags to be one."""
    if not _moves(fit):
        return False
    is_trap_seen = -fit.curve.poles.real.max(initial=-np.inf) * fit.longest > 1
    if fit.family.is_white and fit.family.is_confined and not is_trap_seen:
        return False
    return Spectrum(fit, interval).added_share < NEGATIVE_SPECTRUM


def _uncorrelated(data: Observations) -> UncorrelatedRows:
    found = f"V is forgotten within the {data.interval:g} between two rows"
    if data.measurements.instrument.differenced:
        bound = data.interval * np.mean(data.spread**2) / 2
        found = (
            f"the positions are uncorrelated from one row to the next, {data.interval:g} later, "
            f"so D is above their variance over that time, {bound:.2g}, unless they are all noise"
        )
    return UncorrelatedRows(f"{found}, and no kernel can be told; save the rows more often")


def fit_response(
    data: Observations, max_order: int, is_confined: bool, knows_trap: bool = True
) -> Fit:
    """Fit χ, or without inertia the mobility, with whatever is known exactly."""
    pins = response_pins(data, knows_trap)
    scale = var.RESPONSE.scale(data.spread)
    if (view := response_view(data)) is None:
        series = [one for name in data.response_sections for one in _series(data, name)]
        return fit_exponentials(
            series,
            pins,
            scale=scale,
            symmetry=data.symmetry,
            max_order=max_order,
            keeps_integral=True,
        )
    mean, is_white = data.means["driven"], data.measurements.overdamped is not None
    if is_white:
        scale = var.CORRELATION.scale(data.spread)
        size = np.abs(np.einsum("raa->r", view.rows(mean) / scale)).max() / data.dimension
        scale, families = size / view.finest * scale, [Family(True, is_confined, pins=(pins,))]
    else:
        flat = pins | {1: 0 * pins[0]}
        families = [
            Family(False, is_confined, False, (pins,)),
            Family(False, is_confined, True, (flat,)),
        ]
    basis = tensor_basis(data.dimension, data.symmetry, 0)
    part = Whitened.of(view, data.blocks["driven"], basis, scale, None)
    return best_of(fit_families([part], mean, families, max_order), mean, _has_memory)


def refit_response(data: Observations, means: Means, start: Fit) -> Fit:
    """Return the fit of the response to other means."""
    if isinstance(start, Candidate):
        return start.refit(means["driven"])
    each = (data.response_curves(name, means[name]) for name in data.response_sections)
    return start.refit([curve for curves in each for _, curve in curves], response_pins(data))


def response_view(data: Observations) -> View | None:
    """Return how the drive's response sees the motion. Twins and measured derivatives have no
    view, since their noise is not stationary."""
    if data.response_sections != ["driven"] or "response_slope" in data.blocks["driven"]:
        return None
    given, blocks = data.measurements, data.blocks["driven"]
    if blocks.sizes["block"] == 1 and not given.overdamped:
        return None
    if data.sines is not None:
        return Sines(data.sines, 1.0 if given.overdamped else given.mass)
    time, window = blocks["time"].values, float(blocks.attrs.get("window", 0.0))
    windows = [window]
    if window:  # A drive's response is seen through the instrument, and a given curve is not.
        steps = given.instrument.differenced and not given.overdamped
        windows += [given.instrument.exposure or 0.0, data.interval * steps]
    bins, interval = LagBins(len(time)), float(time[1] - time[0])
    return Response(bins, interval, float(time[0]), tuple(windows), given.overdamped is not None)


def response_pins(data: Observations, knows_trap: bool = True) -> dict[int, Array]:
    """Return the derivatives at 0 and the moments that are exact, as `PoleProblem` takes them.

    In a trap a kicked particle returns to the centre, and a force F displaces it by F/k.
    """
    one, trap = np.eye(data.dimension), data.measurements.trap * knows_trap
    if data.measurements.overdamped:
        return {-2: -one / trap} if trap else {}
    pins = {0: one} | ({1: 0 * one} if _starts_flat(data) else {})
    return pins | ({-1: 0 * one, -2: -one / data.spring} if trap else {})


def _has_memory(fit: Candidate) -> bool:
    """Tell whether the response has a kernel that stays bounded, and a positive friction."""
    if not fit.family.is_white:
        return fit.curve.kernel_growth() * fit.longest < 0.5
    try:
        memory = memory_of(fit.instant, fit.curve.system(), fit.family.is_confined)[0]
    except (InputError, np.linalg.LinAlgError):
        return False
    total = memory.kernel.integral() - memory.frequency
    return bool(np.diag(total).min() > 0)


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


def _series(data: Observations, section: str) -> list[BlockCurve]:
    """Return a section's curves for each group, with differences for missing derivatives."""
    groups, blocks = data.groups[section], data.blocks[section]
    each = [data.response_curves(section, group) for group in groups.each()]
    whole = data.response_curves(section, groups.mean)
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
