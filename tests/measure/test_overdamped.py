"""The blocks of overdamped tracks, against the exact answers of an independent sampler."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from benchmarks.beads import (
    ACTIVE,
    BROWNIAN,
    JEFFREYS,
    TRAPPED_ACTIVE,
    Bead,
    active_brownian,
    tracking_table,
)
from hpccg import InputError, read
from hpccg.core.notes import Notes
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import average, standard_error
from hpccg.measure.measurements import Overdamped
from hpccg.measure.recordings.drive.table import table_blocks
from hpccg.measure.recordings.inertia import shows_no_inertia
from hpccg.measure.recordings.preparation import as_recording, bridged
from hpccg.measure.recordings.statistics import correlation_blocks
from hpccg.measure.recordings.trajectories import Conditions, measure_recording
from tests.analysis.recordings import EQUILIBRIUM, WHITE

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

DT, FRAMES, PARTS = 0.1, 40_000, 4
SINES = np.geomspace(0.2, 9, 6)


def measure(data, exposure=None, symmetry=Symmetry.NONE, max_lag=None):
    """Return the measurements, the names of the failed checks, and all that was said."""
    notes = Notes()
    given = Conditions(overdamped=Overdamped(), symmetry=symmetry, max_lag=max_lag)
    tracks = as_recording(read(data, dt=DT), 0.0, exposure, notes)
    measured, _, checks = measure_recording(tracks, given, notes)
    failed = [check.name for check in checks if not check.passed]
    return measured, failed, "\n".join(notes.facts + notes.doubts)


def assert_close(blocks, name, exact, largest_miss):
    miss = (average(blocks)[name].values[: len(exact)] - exact).ravel()
    scores = miss / standard_error(blocks)[name].values[: len(exact)].ravel()
    assert np.abs(scores).max() < 4.5 and np.abs(miss).max() < largest_miss


def assert_steps(measured, bead, share, exposure=0.0, error=0.0):
    """The first lags are right within their errors, and within this share of lag 0."""
    blocks = measured.correlation
    exact = bead.step_correlation(min(blocks.sizes["time"], 20), DT, exposure, error)
    tensor = exact[:, None, None] * np.eye(blocks.sizes["alpha"])
    assert_close(blocks, "velocity_correlation", tensor, share * exact[0])


def assert_mobility(blocks, exact, largest_miss):
    tensor = exact(blocks["angular_frequency"].values)[:, None, None]
    tensor = tensor * np.eye(blocks.sizes["alpha"])
    for part in "real", "imag":
        name = f"complex_mobility_{part}"
        miss = np.abs(average(blocks)[name].values - getattr(tensor, part))
        assert np.all(miss <= 4.5 * standard_error(blocks)[name].values + 1e-12)
        assert miss.max() < largest_miss


@pytest.mark.parametrize("by_changes", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_pair_within_a_track_counts_once_and_no_other(seed, by_changes):
    rng = np.random.default_rng(seed)
    lengths = [*rng.integers(1, 30, 40), 700]
    series = [np.where(rng.random((n, 1)) < 0.2, np.nan, rng.normal(size=(n, 2))) for n in lengths]
    if by_changes:  # It is taken for a variable that changes little from row to row.
        series = [3 + one for one in series]
    values = np.vstack(series)
    frames = np.concatenate([np.arange(n) + rng.integers(50) for n in lengths])
    table = pd.DataFrame({"track": np.repeat(range(41), lengths), "frame": frames})
    table[["a", "b"]] = values
    dataset = read(table.dropna() if seed else table, dt=DT, observable="a,b")
    blocks = correlation_blocks(bridged(dataset), 25)
    for lag, found in enumerate(average(blocks)["velocity_correlation"].values):
        pairs = np.vstack([np.hstack([v[lag:], v[: max(0, len(v) - lag)]]) for v in series])
        later, earlier = np.split(pairs[np.isfinite(pairs).all(axis=1)], 2, axis=1)
        expected = later.T @ earlier / len(later)
        if by_changes:
            known = values[np.isfinite(values[:, 0])]
            expected += known.T @ known / len(known)
            expected -= (later.T @ later + earlier.T @ earlier) / (2 * len(later))
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_the_displacement_at_long_lags_spans_the_missed_frames():
    position = np.random.default_rng(0).normal(size=(3, 600, 1)).cumsum(axis=1)
    table = tracking_table(position, missed=0.2)
    blocks = correlation_blocks(bridged(read(table, dt=DT)), 10, 120)
    paths = table.pivot(index="frame", columns="particle", values="x").reindex(range(600)).values
    exact = [np.nanmean((paths[lag:] - paths[:-lag]) ** 2) for lag in blocks["long_lag"].values]
    assert blocks["long_lag"][-1] == 120 and len(exact) == 11
    np.testing.assert_allclose(average(blocks)["long_displacement"].values.ravel(), exact)


def test_a_trap_does_not_hide_a_slow_drift():
    position = Bead(trap=2.0).record(40_000, DT) + 2e-4 * DT * np.arange(40_000)[:, None]
    velocity = re.search(r"mean velocity (\S+) ±", measure({"position": position})[2])[1]
    assert float(velocity) == pytest.approx(2e-4, rel=0.2)


def test_a_clock_that_restarts_begins_another_track():
    dataset = read({"t": np.r_[0:20, 25:40, 0:30] * DT, "x": np.sin(np.arange(65.0))})
    assert dataset["segment"].values[[0, 20, 35]].tolist() == [0, 1, 2]
    assert dataset["track"].values[[0, 20, 35]].tolist() == [0, 0, 1]


@pytest.mark.parametrize(("frames", "tracks"), [(9, 6000), (15_000, 3)])
def test_blurred_noisy_tracks_with_gaps_give_the_exact_correlation(frames, tracks):
    position = JEFFREYS.record(frames, DT, tracks=tracks, dimension=2, exposure=0.06, error=0.2)
    measured, failed, said = measure(tracking_table(position, missed=0.1))
    assert_steps(measured, JEFFREYS, 0.04, 0.06, 0.2)
    assert not failed and "are missed" in said and "no drift" in said
    assert 32 <= measured.correlation.sizes["block"] <= 64
    assert measured.correlation["time"][-1] <= measured.longest_lag < frames * DT


def test_too_few_lags_are_refused():
    with pytest.raises(InputError, match="give 6 lags, and 7 are needed"):
        measure(tracking_table(BROWNIAN.record(7, DT, tracks=200)))
    with pytest.raises(InputError, match=r"the tracks reach 1\.8"):
        measure(tracking_table(BROWNIAN.record(20, DT, tracks=200)), max_lag=5)


@pytest.mark.parametrize("bead", [BROWNIAN, JEFFREYS, ACTIVE, TRAPPED_ACTIVE])
@pytest.mark.parametrize(("exposure", "error"), [(0, 0), (DT, 0), (DT, 0.2)])
def test_beads_are_told_to_be_overdamped(bead, exposure, error):
    position = bead.record(3000, DT, exposure=exposure, error=error)[0]
    assert shows_no_inertia(read({"position": position}, dt=DT)) == (True, True)


@pytest.mark.parametrize("system", [EQUILIBRIUM, WHITE])
@pytest.mark.parametrize("error", [0, 0.05])
def test_resolved_positions_stay_inertial(system, error):
    position = system.record(20_000, DT, 1)["position"]
    position += error * np.random.default_rng(0).normal(size=position.shape)
    assert shows_no_inertia(read({"position": position}, dt=DT)) == (False, True)


def test_a_strong_drive_or_fast_swimming_does_not_feign_inertia():
    force = 100 * np.cos(np.outer(DT * np.arange(5000), SINES)).sum(axis=1)[None, :, None]
    pushed = tracking_table(BROWNIAN.record(5000, DT, force=force), drive=force)
    swimmers = active_brownian(500, DT, speed=4, rotation=0.3, diffusivity=0.3, tracks=40)
    for table in pushed, tracking_table(swimmers):
        assert shows_no_inertia(read(table, dt=DT)) == (True, True)


def test_errors_that_drown_the_steps_leave_the_choice_open():
    position = BROWNIAN.record(400, DT, error=2.0)[0]
    assert not shows_no_inertia(read({"position": position}, dt=DT))[1]


def test_a_constant_drift_is_subtracted_from_independent_tracks():
    position = ACTIVE.record(2000, DT, tracks=20) + 3 * DT * np.arange(2000)[:, None]
    measured, _, said = measure([{"position": track} for track in position])
    assert_steps(measured, ACTIVE, 0.03)
    assert "drift at the mean velocity" in said and "move together" not in said


@pytest.mark.parametrize("tracks", [2, 4])
def test_a_wandering_stage_is_subtracted_without_bias(tracks):
    stage = np.cumsum(np.random.default_rng(1).normal(0, 0.2, (20_000, 1)), axis=0)
    position = JEFFREYS.record(20_000, DT, tracks=tracks, exposure=DT) + stage
    measured, _, said = measure(tracking_table(position, missed=0.1))
    assert_steps(measured, JEFFREYS, 0.04, DT)
    assert "move together" in said


def test_two_kinds_of_bead_are_noticed_and_swimmers_or_short_tracks_are_not():
    mixed = BROWNIAN.record(60, DT, tracks=100, dimension=2)
    mixed[::2] *= 1.5
    assert measure(tracking_table(mixed))[1] == ["one population"]
    slow = Bead(activity=40, persistence=8)
    for seed, (frames, tracks) in enumerate([(10, 800), (100, 40), (2000, 3)] * 2):
        position = slow.record(frames, DT, tracks=tracks, dimension=2, seed=seed)
        _, failed, said = measure(tracking_table(position))
        assert "one population" not in failed and "move together" not in said


def test_ageing_and_circling_are_noticed():
    steps = np.random.default_rng(0).normal(size=(100, 200, 2))
    aged = np.cumsum(steps * np.linspace(1, 1.2, 200)[:, None], axis=1)
    assert measure(tracking_table(aged))[1] == ["drift"]
    angle = 0.3 * np.arange(200) + np.arange(100)[:, None]
    circling = np.cumsum(steps + np.stack([np.cos(angle), np.sin(angle)], axis=2), axis=1)
    assert measure(tracking_table(circling))[1] == ["time reversal"]


@pytest.mark.parametrize(
    ("memory", "exposure", "missed", "shift", "first"),
    [(0, 0, 0, 0, 0.5), (0, 0, 0, 1, 0.5), (0, DT, 0.1, 0, 1), (0.8, 0.05, 0.1, 0, 1.75)],
)
def test_a_rough_drive_gives_the_impulse_response_and_leaves_the_steps(
    memory, exposure, missed, shift, first
):
    bead = Bead(friction=2, trap=3)
    force = signal.lfilter([12], [1, -memory], np.random.default_rng(2).normal(size=FRAMES))
    force = force[None, :, None]
    position = bead.record(FRAMES, DT, exposure=exposure, error=0.1, force=force)
    table = tracking_table(position, missed, drive=np.roll(force, shift))
    measured, failed, _ = measure(table, exposure)
    time = measured.driven["time"].values[:30]
    assert time[0] == pytest.approx(first * DT) and not failed
    exact = np.exp(-1.5 * time)[:, None, None] / 2
    assert_close(measured.driven, "displacement_response", exact, 0.03)
    assert_steps(measured, bead, 0.04, exposure, 0.1)


def test_frames_may_be_missed_at_the_start_of_short_driven_tracks():
    force = np.random.default_rng(1).normal(0, 6, (400, 90, 1))
    position = JEFFREYS.record(90, DT, tracks=400, force=force)
    assert_steps(measure(tracking_table(position, 0.08, drive=force))[0], JEFFREYS, 0.05)


def test_a_square_wave_counts_as_sines():
    force = 4 * np.sign(np.sin(0.053 * np.arange(20_000) + 0.01))[None, :, None]
    measured = measure(tracking_table(JEFFREYS.record(20_000, DT, force=force), drive=force))[0]
    assert_mobility(
        measured.driven.sel(angular_frequency=[0.53, 1.59], method="nearest"),
        JEFFREYS.mobility,
        0.08,
    )
    assert_steps(measured, JEFFREYS, 0.05)


def test_a_swept_sine_is_doubted():
    force = 4 * np.sin(np.cumsum(np.geomspace(0.02, 0.9, 8000)))[None, :, None]
    said = measure(tracking_table(JEFFREYS.record(8000, DT, force=force), drive=force))[2]
    assert "frequency changes along a track" in said


def sines(time, phases):
    return 3 * np.cos(time[:, None, None] * SINES + phases).sum(axis=-1)


@pytest.mark.parametrize(("is_held", "exposure"), [(False, 0), (False, DT), (True, 0), (True, DT)])
def test_sines_give_the_mobility_free_of_sampling_hold_and_blur(is_held, exposure):
    phases = np.random.default_rng(3).uniform(0, 7, (1, 1, 1, len(SINES)))
    drive = sines(DT * np.arange(FRAMES), phases)
    force = drive if is_held else sines(DT * (np.arange(PARTS * FRAMES) + 0.5) / PARTS, phases)
    position = JEFFREYS.record(FRAMES, DT, exposure=exposure, force=3 * force)
    measured, _, said = measure(tracking_table(position, 0.05, drive=3 * drive), exposure)
    np.testing.assert_allclose(measured.driven["angular_frequency"], SINES, rtol=1e-6)
    assert_mobility(measured.driven, JEFFREYS.mobility, 0.015)
    assert_steps(measured, JEFFREYS, 0.03, exposure)
    assert ("held" in said) == is_held


def test_each_track_may_have_its_own_sine_along_one_axis_of_an_isotropic_fluid():
    def wave(time):
        return 5 * np.cos(np.outer(SINES[:4], time))[:, :, None] * [1, 0]

    force = wave(DT * (np.arange(PARTS * 8000) + 0.5) / PARTS)
    position = JEFFREYS.record(8000, DT, tracks=4, dimension=2, force=force)
    table = tracking_table(position, drive=wave(DT * np.arange(8000)))
    assert_mobility(measure(table, 0, Symmetry.PLANE)[0].driven, JEFFREYS.mobility, 0.04)
    with pytest.raises(InputError, match="leaves a direction unpushed"):
        measure(table)


def test_sines_give_the_whole_tensor_untransposed():
    mobility = np.array([[1.0, 0.5], [-0.2, 0.7]])
    rng = np.random.default_rng(4)
    drive = sines(DT * np.arange(3000), rng.uniform(0, 7, (4, 1, 2, len(SINES))))
    steps = DT * drive @ mobility.T + 0.1 * rng.normal(size=drive.shape)
    measured = measure(tracking_table(np.cumsum(steps, axis=1) - steps, drive=drive))[0]
    exact = np.tile(mobility, (len(SINES), 1, 1))
    assert_close(measured.driven, "complex_mobility_real", exact, 0.05)


def test_a_smooth_drive_gives_the_mobility_where_it_has_power():
    noise = np.random.default_rng(5).normal(size=(1, PARTS * FRAMES, 1))
    fine = 60 * signal.sosfilt(signal.butter(4, 0.04, output="sos"), noise, axis=1)
    position = TRAPPED_ACTIVE.record(FRAMES, DT, force=(fine + np.roll(fine, -1)) / 2)
    measured = measure(tracking_table(position, drive=fine[:, ::PARTS]), 0)[0]
    assert_mobility(measured.driven, lambda nu: TRAPPED_ACTIVE.mobility(nu, True), 0.1)
    assert_steps(measured, TRAPPED_ACTIVE, 0.03)


@pytest.mark.parametrize("is_white", [True, False])
def test_a_drive_of_the_wrong_sign_is_refused(is_white):
    force = np.random.default_rng(0).normal(0, 5, (1, 5000, 1))
    force = force if is_white else sines(DT * np.arange(5000), np.zeros((1, 1, 1, 1)))
    with pytest.raises(InputError, match="against the drive"):
        measure(tracking_table(BROWNIAN.record(5000, DT, force=force), drive=-force))


NU = np.geomspace(0.1, 10, 40)
MU = JEFFREYS.mobility(NU)
CHI = MU / (1j * NU)


@pytest.mark.parametrize(
    "columns",
    [
        {"omega": NU, "mobility_real": MU.real, "mobility_imag": MU.imag},
        {"frequency (Hz)": NU / (2 * np.pi), "Re mu": MU.real, "Im mu": -MU.imag},
        {"f_kHz": NU / (2e3 * np.pi), "χ′ (μm/pN)": CHI.real, "χ″ (μm/pN)": -CHI.imag},
        {"angular_frequency": NU, "alphaRe": CHI.real, "alphaIm": CHI.imag},
        {"freq [rad/s]": NU[::-1], "displacement": CHI[::-1]},
        {"omega": NU, "real": CHI.real, "imag": CHI.imag},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_a_table_is_understood_in_any_convention(columns):
    assert_mobility(table_blocks(columns, 1, Symmetry.NONE, Notes()), JEFFREYS.mobility, 1e-9)


def test_the_blocks_of_a_table_scatter_by_its_errors_or_by_its_own_scatter():
    noise = 0.02 * np.abs(CHI) * (np.random.default_rng(0).normal(size=(40, 2)) @ [1, 1j])
    table = {"omega": NU, "chi": CHI + noise}
    errors = {"chi_real_err": 0.03 * np.abs(CHI), "chi_imag_err": 0.01 * np.abs(CHI)}
    for columns, share, tolerance in (table | errors, 0.01, 1e-9), (table, 0.02, 0.5):
        blocks = table_blocks(columns, 1, Symmetry.NONE, Notes())
        error = standard_error(blocks)["complex_mobility_real"].values.ravel()
        np.testing.assert_allclose(error, share * np.abs(MU), rtol=tolerance)
        assert blocks.attrs["approximate"] == 1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"nu": NU, "mobility": MU}, "no column says which kind"),
        ({"omega": NU, "response": 1 + 0j * NU}, "does not say which response"),
        ({"omega": NU, "mobility_real": MU.real}, "lacks a real or an imaginary part"),
        ({"omega": NU, "G'": MU.real, "G''": MU.imag}, "holds moduli"),
        ({"omega": NU - NU[0], "mobility": MU}, "frequency is not positive"),
        ({"omega": NU[:4], "mobility": MU[:4]}, "too few to show their scatter"),
    ],
)
def test_an_ambiguous_table_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        table_blocks(columns, 1, Symmetry.NONE, Notes())
