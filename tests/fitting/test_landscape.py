"""The forward equation of a landscape, against the exact motion in a harmonic well."""

import numpy as np
import pytest
from scipy.linalg import expm

from hpccg.fitting.landscape.equation import Equation, fitted_rows
from hpccg.fitting.landscape.friction import Form, Mode
from hpccg.fitting.landscape.shutter import Shutter
from hpccg.measure.landscape.layout import measured_lags

MASS, STIFFNESS, INSTANT, COUPLING, RATE = 1.7, 0.9, 0.3, 0.6, 0.25


@pytest.mark.parametrize(("guess", "tolerance"), [(1.0, 1e-10), (1.3, 2e-3)])
def test_a_harmonic_well_solves_it_at_eight_rows_a_period(guess, tolerance):
    drift = np.array([[0, 1, 0], [-STIFFNESS, -INSTANT, -COUPLING], [0, COUPLING, -RATE]])
    drift[1] /= MASS
    lags = measured_lags(300, 128)
    square = np.array([1 - expm(drift * lag)[:1, :1] for lag in lags]) / STIFFNESS
    none, known = np.zeros((len(lags), 1, 1, 0)), (square, -STIFFNESS * square, lags[:, None, None])
    trap = np.array([[guess * STIFFNESS]])
    equation = Equation(lags, fitted_rows(lags, 1.2), trap, *known, none, is_even=True)
    numbers = np.log([MASS**0.5, INSTANT**0.5, COUPLING, RATE])
    friction = Form(1, True, True, (Mode(),)).friction(numbers)
    assert friction.total.item() == pytest.approx(INSTANT + COUPLING**2 / RATE)
    assert np.abs(equation.residuals(friction, Shutter())).max() < tolerance
    assert np.abs(equation.residuals(friction.scaled(1, 1.1), Shutter())).max() > 0.02
