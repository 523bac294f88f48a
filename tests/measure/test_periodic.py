"""Angles: from the header, from the option, and noticed without either."""

import numpy as np
import pytest
from scipy.signal import lfilter

import hpccg
from hpccg.core.errors import DataWarning, InputError
from hpccg.core.notes import Notes
from hpccg.measure.recordings.periodic import checked_periods, unwrapped

RATE, SPREAD, STEP = 2.0, 25.0, 0.02


def torsion(rows=40_000, centre=165.0):
    """Degrees that fluctuate next to the cut."""
    kept = np.exp(-RATE * STEP)
    noise = np.random.default_rng(4).normal(size=rows)
    return centre + lfilter([SPREAD * np.sqrt(1 - kept**2)], [1, -kept], noise)


def wrapped(values, period=360.0):
    return (values + period / 2) % period - period / 2


def joined(values, period=None, role="observable"):
    data, notes = hpccg.read(values[:, None], dt=STEP, **{role: 1}), Notes()
    found = unwrapped(data, checked_periods(period), role, role == "observable", notes)
    return found[role].values[:, 0]


def test_the_header_gives_an_observable_its_period(tmp_path):
    angle = wrapped(np.radians(torsion()), 2 * np.pi)
    header = "FIELDS time psi metad.bias\nSET min_psi -pi\nSET max_psi pi"
    rows = np.column_stack([STEP * np.arange(len(angle)), angle, 0 * angle])
    np.savetxt(tmp_path / "COLVAR", rows, fmt="%.6f", header=header, comments="#! ")
    with pytest.warns(DataWarning) as caught:
        results = hpccg.reconstruct(tmp_path / "COLVAR", observable="psi")
    assert any("has the bias metad.bias" in str(one.message) for one in caught)
    miss = abs(results.frequency_matrix.item() + RATE)
    assert miss < 4 * results.frequency_matrix_error.item() and miss < 0.15 * RATE


@pytest.mark.filterwarnings("ignore:.*joined or wrapped")
@pytest.mark.parametrize("role", ["observable", "position"])
def test_an_angle_that_wraps_is_noticed(role):
    with pytest.warns(DataWarning, match="jumps by 360, so it is taken as an angle"):
        found = joined(wrapped(torsion()), role=role)
    assert np.ptp(found - torsion()) < 1e-9
    assert np.ptp(joined(wrapped(torsion()), 360, role) - torsion()) < 1e-9
    with pytest.warns(DataWarning, match="as if it wrapped; if so, give --period"):
        joined(wrapped(torsion()) / 50, role=role)


@pytest.mark.filterwarnings("error")
def test_switches_and_noise_are_no_wraps():
    random = np.random.default_rng(1)
    states = np.cumsum(random.random(20_000) < 0.02) % 2
    for values in states + 0.03 * random.normal(size=20_000), random.uniform(-180, 180, 20_000):
        np.testing.assert_array_equal(joined(values), values)


def test_an_observable_that_goes_round_is_doubted():
    walk = np.cumsum(np.random.default_rng(2).normal(0, 5, 50_000))
    with pytest.warns(DataWarning, match="goes round its circle.*--landscape"):
        joined(wrapped(walk), 360)


def test_periods_are_checked():
    assert checked_periods("2pi, 0") == checked_periods([2 * np.pi, None]) == [2 * np.pi, 0]
    for period, words in ("two", "give a number"), (-1, "non-negative"), ("1,2", "has 2 values"):
        with pytest.raises(InputError, match=words):
            joined(torsion(100), period)
    with pytest.raises(InputError, match="more than its period"):
        joined(wrapped(torsion()), "2pi")
