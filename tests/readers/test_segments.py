import numpy as np
import pytest

from hpccg import DataWarning, InputError, read
from tests.readers.samples import TIME, VELOCITY, assert_is_the_sample, lengths, lines, save

pytestmark = pytest.mark.filterwarnings("error")


def with_times(time):
    time = np.asarray(time, float)
    return read({"time": time, "velocity": np.sin(np.arange(len(time)))})


def printed(time, style):
    return [float(format(t, style)) for t in time]


@pytest.mark.parametrize(
    ("interval", "count", "style"),
    [
        (0.002, 100_000, ".5g"),  # steps repeat beyond t = 100
        (0.0125, 30_000, ".5g"),
        (0.00123456, 50_000, ".5g"),
        (1 / 30, 2000, ".3f"),
        (1 / 30, 2000, ".2f"),
        (0.0125, 2000, ".2f"),
        (0.004, 2000, ".2f"),
        (2e-15, 1000, ".5g"),
    ],
)
def test_rounded_times_give_back_their_grid(interval, count, style):
    data = with_times(printed(interval * np.arange(count), style))
    assert lengths(data) == [count]
    assert data.attrs["interval"] == pytest.approx(interval, rel=1e-4)


def test_rounded_times_that_start_late():
    data = with_times(printed(5000 + 0.02 * np.arange(20_000), ".5g"))
    assert lengths(data) == [20_000]
    assert data.attrs["interval"] == 0.02


def test_single_precision_times():
    data = with_times((1e5 + 0.002 * np.arange(50_000)).astype(np.float32))
    assert lengths(data) == [50_000]
    assert data.attrs["interval"] == 0.002


def test_a_camera_may_jitter():
    data = with_times(0.04 * (np.arange(3000) + np.random.default_rng(0).uniform(0, 0.1, 3000)))
    assert lengths(data) == [3000]
    assert data.attrs["interval"] == pytest.approx(0.04, rel=1e-4)


@pytest.mark.parametrize("interval", [0.1, 1, 0.25, 1 / 30])
def test_missing_frames_are_never_taken_for_rounding(interval):
    rng = np.random.default_rng(2)
    for count in (1, 2, 30, 100):
        kept = np.delete(np.arange(1000), rng.choice(np.arange(2, 998), count, replace=False))
        with pytest.warns(DataWarning, match="time skips"):
            data = with_times(printed(interval * kept, ".5g"))
        starts = np.flatnonzero(np.diff(data["segment"])) + 1
        assert starts.tolist() == (np.flatnonzero(np.diff(kept) > 1) + 1).tolist()
        # Both ends of each of up to 100 stretches are rounded, which gives an error of 1.3e-4.
        assert data.attrs["interval"] == pytest.approx(interval, rel=4e-4)


def test_rows_missing_beneath_the_rounding_are_reported():
    time = np.delete(0.002 * np.arange(600_000), np.arange(550_000, 590_000, 200))
    with pytest.warns(DataWarning, match="rows may be missing"):
        with_times(printed(time, ".5g"))


@pytest.mark.parametrize(
    ("rows", "message", "expected"),
    [
        ([*range(25), *range(15)], "line 27: time goes back", [25, 15]),
        ([*range(25), *range(24, 39)], "line 27: time repeats", [25, 15]),
        ([*range(25), *range(30, 45)], "line 27: time skips", [25, 15]),
    ],
)
def test_a_restart_splits_the_trajectory(tmp_path, rows, message, expected):
    with pytest.warns(DataWarning, match=message):
        data = read(save(tmp_path, lines(time=0.25 * np.array(rows))))
    assert lengths(data) == expected
    np.testing.assert_allclose(data["time"], 0.25 * np.array(rows))
    assert message in data.attrs["warnings"]


@pytest.mark.parametrize("hole", ["nan", "NaN", "", "NA", "inf", "#N/A", "#DIV/0!"])
def test_a_missing_value_is_a_gap_and_not_a_zero(tmp_path, hole):
    rows = lines()
    rows[11] = f"2.5,{hole},1"
    with pytest.warns(DataWarning, match="line 12: a value is missing"):
        data = read(save(tmp_path, rows))
    assert lengths(data) == [10, 29]
    np.testing.assert_allclose(data["velocity"], np.delete(VELOCITY, 10, axis=0))
    np.testing.assert_allclose(data["time"], np.delete(TIME, 10))


def test_rows_in_reverse_are_sorted(tmp_path):
    assert_is_the_sample(read(save(tmp_path, lines(time=TIME[::-1], velocity=VELOCITY[::-1]))))


@pytest.mark.parametrize(
    "time", [np.geomspace(1, 1e4, 200), np.repeat(0.1 * np.arange(100) + 0.013, 3), np.zeros(50)]
)
def test_times_that_are_no_grid_are_refused(time):
    with pytest.raises(InputError, match=r"uneven|does not advance"):
        with_times(time)


def test_particles_without_an_id_are_not_taken_for_rounded_times():
    with pytest.raises(InputError, match="--particle"):
        read({"frame": np.repeat(np.arange(100), 3), "x": np.arange(300.0)}, dt=0.1)
