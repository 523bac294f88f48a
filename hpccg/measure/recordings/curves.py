"""Averaged curves as blocks. Many independent ones are a block each; a few show their own noise."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hpccg.core.arrays import CURVE, Array
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import Blocks, stack
from hpccg.measure.measurements import Instrument, Measurements
from hpccg.measure.recordings.curve_noise import noisy_blocks
from hpccg.measure.recordings.lags import lags_within
from hpccg.measure.recordings.recording import MIN_LAGS
from hpccg.readers.curves import Curve, read_curve

# Fewer curves than this scatter too erratically to give the errors and the weights of a fit.
MANY_CURVES = 16


def read_curves(
    sources: Any, what: str, options: dict[str, Any], isotropic: bool, notes: Notes
) -> list[Curve]:
    """Read one curve, or a list of curves that share their lags."""
    several = isinstance(sources, list | tuple) and not _is_pair(sources)
    listed = [
        _joined(one, what) if _is_pair(one) else one for one in (sources if several else [sources])
    ]
    time, dt = options.get("time"), options.get("dt")
    curves = [read_curve(source, what, time, dt, isotropic, notes) for source in listed]
    for index, curve in enumerate(curves):
        if len(curve.values) < MIN_LAGS:
            raise InputError(
                f"{curve.origin} has {len(curve.values)} lags; give {MIN_LAGS} or more"
            )
        if any(np.array_equal(curve.values, other.values) for other in curves[:index]):
            raise InputError(f"{curve.origin} repeats another {what}; give independent ones")
        if curve.values.shape[1:] != curves[0].values.shape[1:] or not np.isclose(
            curve.interval, curves[0].interval, rtol=1e-3, atol=0
        ):
            raise InputError(
                f"{curve.origin} and {curves[0].origin} differ in their lags or components; "
                "give curves of the same layout"
            )
    if not curves:
        raise InputError(f"the list for the {what} is empty; give at least one curve")
    return curves


def _is_pair(source: Any) -> bool:
    """Tell (t, C) from two curves: lags rise throughout, and no correlation or response does."""
    if not (isinstance(source, list | tuple) and len(source) == 2):
        return False
    first = np.asarray(source[0], dtype=object)
    numbers = first.ndim == 1 and len(first) > 2 and all(isinstance(x, Real) for x in first)
    return numbers and bool(np.all(np.diff(first.astype(float)) > 0))


def _joined(pair: Any, what: str) -> dict[str, Array]:
    lags, values = pair
    if np.shape(values)[:1] != (len(lags),):
        raise InputError(
            f"the {what} has the shape {np.shape(values)} beside {len(lags)} lags; give "
            "(lags, values), with one number or tensor for each lag"
        )
    return {"lag": np.asarray(lags), "value": np.asarray(values).reshape(len(lags), -1)}


def correlation_from(
    curves: list[Curve], max_lag: float | None, isotropic: bool, notes: Notes
) -> Measurements:
    """Return C up to `max_lag`, or as far as it is given. A curve that starts at 0 is a mean square
    displacement, and gives the correlation of the steps."""
    if is_displacement := not curves[0].values[0].any():
        notes.say(
            f"{curves[0].origin} starts at 0, so it is a mean square displacement, with one axis "
            "to a column"
        )
    first, lags = curves[0], min(len(curve.values) for curve in curves) - is_displacement
    for curve in curves:
        steps = _of_steps(curve.values, curve.interval)
        _check_covariance(replace(curve, values=steps) if is_displacement else curve)
    if not is_displacement and np.allclose(np.diag(first.values[0]), 1, rtol=0, atol=1e-6):
        notes.warn(
            f"{first.origin} is normalised to C(0) = 1: the kernel is unaffected, but the noise, "
            "the diffusivity and the trap variance have no scale"
        )
    longest = (lags - 1) * first.interval
    if (wanted := lags_within(max_lag or longest, first.interval)) > lags:
        raise InputError(
            f"--max-lag is {max_lag:g}, but {first.origin} ends at {longest:g}; lower it"
        )
    symmetry = Symmetry.of(isotropic, first.values.shape[1], "--isotropic")
    blocks = _blocks("velocity_correlation", curves, symmetry, notes, is_displacement)
    blocks = blocks.isel(time=slice(wanted))
    camera = Instrument(differenced=is_displacement, has_error=True, is_camera=is_displacement)
    return Measurements(
        correlation=blocks, smooth=None, symmetry=symmetry, instrument=camera, longest_lag=longest
    )


def _of_steps(displacement: Array, interval: float) -> Array:
    """Return C(n) = (M(n + 1) − 2 M(n) + M(n − 1)) / 2Δ² for the mean square displacement M, whose
    last axes are (lag, alpha, beta)."""
    both_sides = np.concatenate([displacement[..., 1:2, :, :], displacement], axis=-3)
    return np.diff(both_sides, 2, axis=-3) / (2 * interval**2)


def _check_covariance(curve: Curve) -> None:
    start = curve.values[0]
    scale = np.sqrt(np.abs(np.outer(np.diag(start), np.diag(start))))
    if (
        not scale.all()
        or np.abs((start - start.T) / scale).max() > 0.05
        or np.linalg.eigvalsh((start + start.T) / scale)[0] <= 1e-9
    ):
        raise InputError(
            f"{curve.origin}: C(0) = {start.tolist()} is not a covariance; check the order of the "
            "columns (xx, xy, yx, yy), and start at lag 0"
        )
    if np.any(np.abs(curve.values) > 1.5 * scale):
        raise InputError(
            f"{curve.origin} grows beyond its value at lag 0, so it is no correlation; give "
            "<V(t) V(0)>, or a mean square displacement that starts at 0"
        )


def response_from(
    curves: list[Curve], correlation: Blocks, mass: float, symmetry: Symmetry, notes: Notes
) -> Blocks:
    """Return χ over the lags of the correlation, normalised to χ(0) = I."""
    first, size = curves[0], correlation.sizes["alpha"]
    if first.values.shape[1] != size:
        raise InputError(
            f"{first.origin} has {first.values.shape[1]} components, and V has {size}; "
            "give the whole tensor"
        )
    start = np.mean([curve.values[0] for curve in curves], axis=0)
    factor = min((1.0, mass), key=lambda factor: np.abs(factor * start - np.eye(size)).max())
    if np.abs(factor * start - np.eye(size)).max() > 0.1:
        raise InputError(
            f"{first.origin} starts at {start.tolist()}; give the response to a unit kick, which "
            "starts at the identity, or that to a unit impulse together with --mass"
        )
    if factor != 1:
        notes.say(f"{first.origin} starts at 1/m, so it is multiplied by the mass")
    reach = float(correlation["time"][-1]) / first.interval
    lags = min(int(reach + 1e-6) + 1, *(len(curve.values) for curve in curves))
    if lags < MIN_LAGS:
        raise InputError(f"{first.origin} has only {lags} lags within max_lag; raise --max-lag")
    if lags < 0.9 * reach:
        notes.warn(
            f"{first.origin} ends at {(lags - 1) * first.interval:g}, before max_lag, so the "
            "oblique kernel is extrapolated beyond it"
        )
    blocks = _blocks("response", curves, symmetry, notes).isel(time=slice(lags))
    return blocks.assign(response=factor * blocks["response"]).assign_attrs(window=0.0)


def _blocks(
    name: str, curves: list[Curve], symmetry: Symmetry, notes: Notes, is_displacement: bool = False
) -> Blocks:
    lags, interval = min(len(curve.values) for curve in curves), curves[0].interval
    values, attrs = np.array([curve.values[:lags] for curve in curves]), {}
    if len(curves) < MANY_CURVES:
        values, attrs = symmetry.averaged(values), {"approximate": 1}
        values = _noisy_steps(values, interval) if is_displacement else noisy_blocks(values)
        # The average over rotations, which is taken again later, must not lower the noise twice.
        values += (np.sqrt(symmetry.value) - 1) * (values - values.mean(axis=0))
        what = name.removeprefix("velocity_")
        notes.say(f"the errors are approximate: the noise of the {what} is told from its own tail")
    elif is_displacement:
        values = _of_steps(values, interval)
    time = interval * np.arange(values.shape[1], dtype=float)
    return stack([{name: (CURVE, block)} for block in values], [1.0] * len(values), time, attrs)


def _noisy_steps(displacements: Array, interval: float) -> Array:
    """Return blocks of the steps' correlation. The noise is told from the correlation that has the
    slowest modes in plain sight: that of the position where there is a plateau, else the steps'."""
    trace = np.einsum("ktaa->t", displacements)
    if trace[-1] > 2 * trace[len(trace) // 4]:
        return noisy_blocks(_of_steps(displacements, interval), is_even=True)
    plateau = displacements[:, len(trace) // 2 :].mean(axis=(0, 1))
    return _of_steps(-noisy_blocks(plateau - displacements, is_even=True), interval)
