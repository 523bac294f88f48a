"""`reconstruct` on what a camera records: its options, and an observable seen through one."""

import json
import warnings

import numpy as np
import pytest

from benchmarks.beads import BROWNIAN, Bead, tracking_table
from hpccg import InputError, reconstruct
from tests.analysis.recordings import (
    EQUILIBRIUM,
    assert_within_errors,
    quick_reducer,  # noqa: F401
)

TRACKS = tracking_table(BROWNIAN.record(100, 0.1, tracks=100), missed=0.05)
QUIET = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")


def test_tracks_with_gaps_need_no_option_and_raise_no_doubt():
    results = reconstruct(TRACKS, dt=0.1)
    assert_within_errors(results, "diffusivity", 0.5, 0.03, source="measured")
    assert not results.attrs["warnings"] and "findings" not in results.attrs
    for said in "taken as overdamped", "--inertial", "the particle is free":
        assert said in results.attrs["understood"]
    assert json.loads(results.attrs["study"])["reconstruct"]["overdamped"]


@QUIET
def test_the_choices_can_be_overruled():
    forced = reconstruct(TRACKS, dt=0.1, inertial=True, kT=1)
    assert "overdamped" not in forced.attrs
    for doubt in "--kT is not used", "--overdamped":
        assert doubt in forced.attrs["warnings"]
    trapped = {"position": Bead(trap=1).record(20_000, 0.1)[0]}
    assert "trap_stiffness" in reconstruct(trapped, dt=0.1, kT=1)
    assert "trap_stiffness" not in reconstruct(trapped, dt=0.1, kT=1, trap=0)


@QUIET
def test_options_for_inertia_do_not_stop_an_overdamped_analysis():
    time = 0.1 * np.arange(50)
    kick = time, EQUILIBRIUM.response(time)
    results = reconstruct(TRACKS, dt=0.1, mass=2, fluctuating_force=True, response=kick)
    for option in "--mass", "--fluctuating-force", "--response":
        assert f"{option} is not used" in results.attrs["warnings"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overdamped": True, "inertial": True}, "contradict"),
        ({"overdamped": True, "observable": "x"}, "is for positions"),
        ({"overdamped": True, "velocity": "x"}, "has no velocity"),
        ({"exposure": 10}, "frames are 0.1 apart"),
        ({"kT": -1}, "is -1"),
        ({"trap_position": "frame"}, "only with the stiffness"),
        ({"trap_position": "absent", "trap": 1}, "for --trap-position"),
        ({"trap_position": "frame", "drive": "frame", "trap": 1}, "both give the drive"),
    ],
)
def test_refusals(options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        reconstruct(TRACKS, dt=0.1, **options)


@pytest.mark.parametrize(
    ("dt", "exposure", "told", "error", "missed"),
    [(0.15, 0.15, None, 0, 0), (0.15, 0.15, 0.15, 0.15, 0), (0.05, 0, 0, 0.6, 0.1)],
)
def test_an_observable_is_freed_of_the_camera(dt, exposure, told, error, missed):
    position = Bead(trap=2).record(6000, dt, tracks=25, exposure=exposure, error=error, seed=1)
    results = reconstruct(tracking_table(position, missed), dt=dt, observable="x", exposure=told)
    assert_within_errors(results, "frequency_matrix", -2, 0.15, projector="mori")
    assert_within_errors(results, "white_noise", 2, 0.15, projector="mori")
    assert_within_errors(results, "localization_error", error, 0.04)
    assert not results.attrs["warnings"]
