"""From a recording to its block averages, and the fluctuating force along it."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

from hpccg.analysis.diagnostics import Diagnostic
from hpccg.analysis.recorded_input import as_recording, choose_lags, long_enough
from hpccg.measure import recorded_checks as checks
from hpccg.measure.blocks import Blocks
from hpccg.measure.recorded import Groups, Recording, block_means, correlation_blocks, cut
from hpccg.measure.recorded_differences import remove_difference_bias
from hpccg.measure.recorded_drive import measure_drive
from hpccg.memory.force import fluctuating_force
from hpccg.models.base import Array
from hpccg.readers.table import Account

#: Standard errors beyond which a difference counts as seen.
_SIGNIFICANT = 4.0
_NON_LINEAR_HEATING = 0.1
_EXCERPT_LAGS = 200


@dataclass(frozen=True)
class Measured:
    """A recording's averages, and the recording as they used it: no drive, no doubtful force."""

    recording: Recording
    correlation: Blocks
    driven: Blocks | None
    smooth: bool
    diagnostics: list[Diagnostic]


def measure_recording(
    dataset: xr.Dataset,
    mass: float,
    trap: float,
    max_lag: float | None,
    has_response: bool,
    account: Account,
) -> Measured:
    """Measure all that the recording allows, and tell the account what was decided."""
    recording = as_recording(dataset, mass, trap, account)
    lags, memory = choose_lags(recording, max_lag, account)
    # A segment's first rows still answer the drive before it, which is unknown.
    skip = 0 if recording.drive is None else memory
    needed = skip + (lags if recording.drive is None else 2 * memory - 1)
    raw = long_enough(recording, needed, dataset.sizes["sample"], account)
    groups = cut(raw, max(lags, memory), skip)
    recording, driven, mismatch = _undriven(raw, groups, lags, memory, account)
    if mismatch and trap and raw.position is not None:
        trapped = _undriven(replace(raw, missing_trap=trap), groups, lags, memory, account)
        if trapped[2] is None:
            account.say("the force leaves out the trap's, which is added")
            recording, driven, mismatch = trapped
    if mismatch:
        account.warn(f"the force {mismatch}; the velocities alone are used")
        recording = replace(recording, force=None)
    correlation = correlation_blocks(recording, groups, lags)
    if recording.differenced:
        correlation = remove_difference_bias(correlation, account)
    smooth = checks.is_smooth(correlation)
    account.say("no white noise acts on V" if smooth else "white noise acts on V")
    if recording.force is not None and not smooth:
        account.say("the force holds that white noise, so the velocities alone are used")
        recording = replace(recording, force=None)
        correlation = correlation.drop_vars([n for n in correlation if "force" in str(n)])
    if driven is not None and recording.force is None:
        driven = driven.drop_vars("response_slope", errors="ignore")
    _report_mean(recording, groups, account)
    diagnostics = [_resolution(correlation, recording), _drift(raw)]
    if driven is not None:
        _report_heating(raw, recording, groups, account)
    elif recording.hidden is None and not has_response:
        diagnostics.append(_reversibility(recording, groups, lags, "observable" in dataset))
    return Measured(recording, correlation, driven, smooth, diagnostics)


def _undriven(
    recording: Recording, groups: Groups, lags: int, memory: int, account: Account
) -> tuple[Recording, Blocks | None, str | None]:
    driven = None
    if recording.drive is not None:
        recording, driven = measure_drive(recording, groups, memory, lags, account)
    mismatch = None if recording.force is None else checks.force_mismatch(recording, groups)
    return recording, driven, mismatch


def _report_mean(recording: Recording, groups: Groups, account: Account) -> None:
    _, error = block_means(recording, groups, lambda piece: piece.velocity.mean(axis=0))
    pairs = zip(recording.means["velocity"], error, strict=True)
    means = ", ".join(f"{mean:.4g} ± {error:.2g}" for mean, error in pairs)
    account.say(f"the mean of V, {means}, is subtracted")


def _report_heating(raw: Recording, undriven: Recording, groups: Groups, account: Account) -> None:
    hot, cold = (
        block_means(r, groups, lambda p: np.mean(p.velocity**2, 0))[0] for r in (raw, undriven)
    )
    heating = float(np.max(hot / cold - 1))
    caveat = ", which is right only if the response is linear; compare with a weaker drive"
    account.say(
        f"the drive raises C(0) by {heating:.1%}; that is removed from the correlation"
        + (caveat if heating > _NON_LINEAR_HEATING else "")
    )


def _resolution(correlation: Blocks, recording: Recording) -> Diagnostic:
    advice = "V changes much within one row, so the kernel at short times is lost; sample faster"
    if recording.differenced:
        advice += ", or give the position of an overdamped particle as --observable"
    return Diagnostic.at_most("sampling", checks.first_step_loss(correlation), 0.3, advice)


def _drift(recording: Recording) -> Diagnostic:
    advice = (
        "the mean or variance of V differs between the early and the late halves of the "
        "trajectories, so they are not stationary; leave out the part that still relaxes"
    )
    return Diagnostic.at_most("drift", checks.drift(recording), _SIGNIFICANT, advice)


def _reversibility(recording: Recording, groups: Groups, lags: int, is_even: bool) -> Diagnostic:
    advice = (
        "the data break time reversal, so they are not in equilibrium and the Mori GLE "
        "mispredicts the response to a force; record a random drive (--drive), a response "
        "(--response) or the hidden variables (--hidden)"
    )
    score = checks.time_asymmetry(recording, groups, lags, is_even)
    return Diagnostic.at_most("time reversal", score, _SIGNIFICANT, advice)


def excerpt_of(recording: Recording, lags: int) -> xr.Dataset:
    """Return the start of the longest segment, along which the reducer cross-checks η."""
    start, stop = recording.bounds[np.argmax(recording.lengths)].tolist()
    rows = slice(start, min(stop, start + _EXCERPT_LAGS * lags))
    piece = recording.samples(rows)
    series = {
        "velocity": piece.velocity,
        "force": piece.force,
        "position": _displacement(recording, rows, piece.velocity),
    }
    return xr.Dataset({name: (("time", "alpha"), s) for name, s in series.items() if s is not None})


def force_along(
    recording: Recording, dataset: xr.Dataset, results: xr.Dataset, trap: float
) -> xr.DataArray:
    """Return η(t) per unit mass at every sample, for each projector; NaN in unused segments."""
    frequencies, kernels = results["frequency_matrix"].values, results["kernel"].values
    eta = np.full((len(kernels), dataset.sizes["sample"], kernels.shape[-1]), np.nan)
    for start, stop in recording.bounds.tolist():
        rows = slice(start, stop)
        piece = recording.samples(rows)
        acceleration = None if piece.force is None else piece.force / recording.mass
        spring = (
            trap / recording.mass * _displacement(recording, rows, piece.velocity) if trap else 0
        )
        for own, frequency, kernel in zip(eta, frequencies, kernels, strict=True):
            own[rows] = spring + fluctuating_force(
                piece.velocity, acceleration, frequency, kernel, recording.interval
            )
    time = dataset["time"].values + (recording.interval / 2 if recording.differenced else 0)
    return xr.DataArray(
        eta,
        dims=("projector", "sample", "alpha"),
        coords={
            "sample_time": ("sample", time, {"long_name": "time of the sample"}),
            "segment": ("sample", dataset["segment"].values, {"long_name": "unbroken stretch"}),
        },
        attrs={"long_name": "fluctuating force η per unit mass along the recording"},
    )


def _displacement(recording: Recording, rows: slice, velocity: Array) -> Array:
    """Return the distance from the trap's centre that goes with these velocities."""
    if recording.position is not None and recording.echo is None and not recording.differenced:
        return recording.centred("position", rows)
    path = cumulative_trapezoid(velocity, dx=recording.interval, axis=0, initial=0)
    return np.asarray(path - path.mean(axis=0))
