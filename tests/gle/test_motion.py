"""The factorisation of a fitted spectrum gives its correlation back, for each kind of motion."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.likelihood.candidates import Family
from hpccg.gle.motion import Spectrum

TIME = np.linspace(0, 4, 9)


def random_fit(seed, family, size):
    """Return the exact correlation of a random filter that is as smooth as the family asks."""
    rng, blind = np.random.default_rng(seed), size * (family.is_smooth + family.is_confined)
    blind -= size * (family.is_white and family.is_confined)
    states = blind + 2 * size
    turning = np.triu(np.tril(rng.normal(size=(states, states)), -1), -size)
    inputs = np.eye(states, size)
    drift = turning - turning.T - inputs @ inputs.T / 2
    outputs = np.pad(rng.normal(size=(size, 2 * size)), ((0, 0), (blind, 0)))
    direct = family.is_white * np.eye(size)
    if family.is_confined:
        direct, outputs = outputs @ inputs, outputs @ drift
    start = linalg.solve_continuous_lyapunov(drift, -inputs @ inputs.T) @ outputs.T
    poles, modes = np.linalg.eig(drift)
    right = np.linalg.solve(modes, start + inputs @ direct.T)
    curve = ExponentialSum(poles + 0j, np.einsum("ap,pb->pab", outputs @ modes, right) + 0j)
    return SimpleNamespace(family=family, curve=curve, instant=direct @ direct.T / 2)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("is_confined", [False, True])
@pytest.mark.parametrize("kind", [{"is_white": True}, {}, {"is_smooth": True}])
def test_the_filter_has_the_correlation(kind, is_confined, size, unit):
    fit = random_fit(3, Family(is_confined=is_confined, **kind), size)
    fit.curve, fit.instant = fit.curve.in_units(unit), unit * fit.instant
    spectrum = Spectrum(fit, 0.1 * unit)
    motion = spectrum.motion()
    found = motion.filter.correlation(motion.direct).curve(unit * TIME)
    assert spectrum.added_share < 1e-4
    np.testing.assert_allclose(found, fit.curve.curves(unit * TIME)[0], atol=1e-4)
    np.testing.assert_allclose(motion.direct @ motion.direct.T / 2, fit.instant, atol=1e-4 * unit)


@pytest.mark.parametrize(("excess", "low", "high"), [(1e-3, 1e-4, 0.01), (0.5, 0.1, 3)])
def test_a_negative_spectrum_is_lifted_by_as_little_as_it_says(excess, low, high):
    # The first mode less the second has no integral, and a little more of it a negative one.
    curve = ExponentialSum(np.array([-4, -1]) + 0j, np.reshape([4, -1 - excess], (2, 1, 1)) + 0j)
    fit = SimpleNamespace(family=Family(), curve=curve, instant=np.zeros((1, 1)))
    spectrum = Spectrum(fit, 0.1)
    added = spectrum.motion().filter.correlation().curve(TIME) - curve.curves(TIME)[0]
    assert low < spectrum.added_share < high
    assert np.abs(added).max() / (3 - excess) == pytest.approx(spectrum.added_share, rel=1e-3)
