"""Times that are dates or durations, and times of an absurd size."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpccg
from hpccg import InputError, read
from hpccg.core.notes import Notes
from hpccg.readers.curves import read_curve

VELOCITY = np.random.default_rng(0).normal(size=200)
ELAPSED = pd.to_timedelta(50 * np.arange(200), unit="ms")
# The clocks of this zone go back by an hour after five seconds.
ZONED = (pd.Timestamp("2024-10-27 00:59:55", tz="UTC") + ELAPSED).tz_convert("Europe/Berlin")
TIMES = {
    "durations": ELAPSED,
    "durations of NumPy": ELAPSED.values.astype("timedelta64[ms]"),
    "durations of Python": list(ELAPSED.to_pytimedelta()),
    "dates": ZONED.tz_convert(None),
    "dates in a zone": ZONED,
    "dates of Python": list(ZONED.to_pydatetime()),
}
HOLDERS = {
    "column": lambda t: pd.DataFrame({"t": t, "vx": VELOCITY}),
    "index": lambda t: pd.DataFrame({"vx": VELOCITY}, index=t),
    "series": lambda t: pd.Series(VELOCITY, t, name="vx"),
    "mapping": lambda t: {"t": t, "vx": VELOCITY},
    "xarray": lambda t: xr.Dataset({"vx": ("time", VELOCITY)}, {"time": t}),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("kind", TIMES)
def test_dates_and_durations_are_seconds(kind, holder):
    data = read(HOLDERS[holder](TIMES[kind]))
    np.testing.assert_allclose(data["time"], 0.05 * np.arange(200), atol=1e-12)
    np.testing.assert_array_equal(data["velocity"].values.ravel(), VELOCITY)
    assert f"holds {kind.split()[0]}, which are read as seconds" in data.attrs["understood"]


def test_they_keep_their_nanoseconds_and_the_numbers_of_other_columns():
    stamps = np.datetime64("2024-01-01", "ns") + 3 * np.arange(200)
    data = read(pd.DataFrame({"when": stamps, "a": VELOCITY}), time="when", velocity=1)
    assert data.attrs["interval"] == 3e-9
    np.testing.assert_array_equal(data["velocity"].values.ravel(), VELOCITY)


def test_a_missing_date_is_a_gap():
    with pytest.warns(hpccg.DataWarning):
        data = read(pd.DataFrame({"t": ZONED.where(np.arange(200) != 90), "vx": VELOCITY}))
    assert np.bincount(data["segment"]).tolist() == [90, 109]


def test_the_lags_of_a_curve_may_be_durations():
    curve = xr.DataArray(VELOCITY, {"time": ELAPSED - ELAPSED[3]})
    found = read_curve(curve, "correlation", None, None, False, Notes())
    assert (found.interval, found.values[0].item()) == (0.05, VELOCITY[3])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(200).astype("timedelta64[M]"), "no length in seconds"),
        ([*ELAPSED[:-1], datetime.date(2024, 1, 1)], "mixes dates or durations"),
    ],
)
def test_what_has_no_seconds_is_refused(times, message):
    with pytest.raises(InputError, match=message):
        read({"t": times, "vx": VELOCITY})


class Particle(hpccg.UserModel):
    def drift(self, v):
        return (-v[0],)

    def noise(self):
        return [[1.0]]


DECAY = np.exp(-np.arange(200) / 10)
TAKERS = {
    "velocities": lambda dt: hpccg.reconstruct({"velocity": VELOCITY}, dt=dt),
    "times": lambda dt: hpccg.reconstruct({"t": dt * np.arange(200), "velocity": VELOCITY}),
    "stored dt": lambda dt: read({"dt": dt, "velocity": VELOCITY}),
    "curve": lambda dt: hpccg.reconstruct(correlation=DECAY, dt=dt),
    "lags": lambda dt: hpccg.reconstruct(correlation=(dt * np.arange(200), DECAY)),
    "kernel": lambda dt: hpccg.GLE.from_kernel(DECAY, dt),
    "linear model": lambda dt: hpccg.LinearSDE([[-1]], [[1]], dt=dt),
    "user's model": lambda dt: Particle(dt=dt),
    "bath": lambda dt: hpccg.ChiralBath(dt=dt),
}


@pytest.mark.parametrize("dt", [1e-300, 1e300])
@pytest.mark.parametrize("taker", TAKERS)
@pytest.mark.filterwarnings("error")
def test_an_absurd_time_step_is_refused(taker, dt):
    with pytest.raises(InputError, match=r"is 1e[-+]300; .* between 1e-30 and 1e\+30"):
        TAKERS[taker](dt)


def test_numbers_that_overflow_are_refused():
    with pytest.raises(InputError, match="is beyond 1e308"):
        read({"vx": VELOCITY}, dt=10**400)
    with pytest.raises(InputError, match="is unstable for translational_diffusion"):
        hpccg.ChiralBath(interaction_range=1e-300)


def test_a_duration_is_not_taken_for_its_count_of_nanoseconds():
    with pytest.raises(InputError, match="give a number"):
        read({"vx": VELOCITY}, dt=np.timedelta64(50, "ns"))
