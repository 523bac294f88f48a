"""The exact recordings and `degrade`, against closed forms that share no code with them."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.beads import Bead
from benchmarks.degrading import degrade, held_force, sines
from benchmarks.particles import DoubleWell, Particle, System
from benchmarks.wells import Well

DT, SHAPE = 0.2, (40, 4000)
MASS, KT, TRAP = 2.0, 1.5, 3.0
#: K(t) = 4 exp(−2t).
MEMORY = System(np.array([[0, 2.0], [-2, -2]]), np.diag([0, 4.0]))
INERTIAL = Particle.inertial(MEMORY, MASS, KT, TRAP)
OVERDAMPED = Particle.overdamped(2.0, ((1.0, 0.25), (3.0, 2.0)), KT, TRAP)
IMPEDANCES = {
    "inertial": (INERTIAL, lambda s: MASS * (s + 4 / (s + 2))),
    "overdamped": (OVERDAMPED, lambda s: 2 + 1 / (1 + 0.25 * s) + 3 / (1 + 2 * s)),
}
WELLS = [
    Well(barrier=2, mass=mass, kT=KT, instant=instant, frictions=(3.0,), times=(0.5,))
    for mass, instant in ((MASS, 0.0), (0.0, 4.0))
]


def assert_mean(samples, exact):
    """The first axis counts independent tracks."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - exact) < 4.5 * error)
    assert np.all(error < 0.03 * np.abs(exact).max())


def positions(particle, drive=None, **sizes):
    rng = np.random.default_rng(1)
    data = degrade(particle.record(rng, SHAPE, DT, drive), rng, **sizes)["data"]
    return [values[..., 0] for values in data.values()]


def squares(position, lags):
    return np.transpose([np.mean((position[:, n:] - position[:, :-n]) ** 2, 1) for n in lags])


@pytest.mark.parametrize("blur", [0, 0.5, 1])
@pytest.mark.parametrize("motion", IMPEDANCES)
def test_displacements_follow_the_fluctuation_dissipation_theorem(motion, blur):
    particle, impedance = IMPEDANCES[motion]
    nu, step = np.linspace(0.005, 4000, 400_001, retstep=True)
    spectrum = -2 * KT * (1 / (TRAP + 1j * nu * impedance(1j * nu))).imag / nu
    spectrum *= np.sinc(nu * blur * DT / (2 * np.pi)) ** 2
    lags = [1, 2, 5, 20]
    exact = [2 / np.pi * step * spectrum @ (1 - np.cos(nu * n * DT)) + 2 * 0.1**2 for n in lags]
    assert_mean(squares(*positions(particle, blur=blur, noise=0.1), lags), np.array(exact))


@pytest.mark.parametrize("motion", IMPEDANCES)
def test_the_answers_are_those_of_the_impedance(motion):
    particle, impedance = IMPEDANCES[motion]
    time, step = np.linspace(0, 40, 40_001, retstep=True)
    for exact in particle.mori, particle.oblique:
        memory = step * exact.kernel(time[:-1] + step / 2) @ np.exp(-time[:-1] - step / 2)
        whole = MASS * (1 + memory) if particle.mass else exact.friction + memory
        assert whole == pytest.approx(impedance(1), rel=1e-5)
        assert exact.mobility == pytest.approx(1 / impedance(0))


def test_the_two_projectors_of_the_nonreciprocal_model():
    system = System(np.array([[-2.0, 1], [1, -1]]), np.diag([0, 1.0]))
    particle, time = Particle.inertial(system), np.arange(3.0)
    assert particle.oblique.kernel(time) == pytest.approx(-np.exp(-time))
    assert particle.mori.kernel(time) == pytest.approx(np.exp(-3 * time))
    assert (particle.oblique.mobility, particle.mori.mobility) == pytest.approx((1, 3))


@pytest.mark.parametrize("trap", [0, TRAP])
def test_an_active_bead(trap):
    bead = Bead(2.0, KT, 3.0, 0.7, trap, activity=6.0, persistence=1.2)
    particle = Particle.overdamped(2.0, ((3.0, 0.7),), KT, trap, (6.0, 1.2))
    lags = np.array([1, 5, 20])
    assert_mean(squares(*positions(particle), lags), bead.mean_square_displacement(DT * lags))


@pytest.mark.parametrize("blur", [0, 0.5, 1])
@pytest.mark.parametrize("motion", IMPEDANCES)
def test_sines_are_answered_in_phase_with_the_middle_of_the_exposure(motion, blur):
    particle, impedance = IMPEDANCES[motion]
    bins = np.array([40, 200, 900])
    nu = 2 * np.pi * bins / (DT * SHAPE[1])
    drive = sines(np.random.default_rng(2), SHAPE[0], nu, 1e8)
    position, force = (np.fft.rfft(one)[:, bins] for one in positions(particle, drive, blur=blur))
    exact = np.sinc(nu * blur * DT / (2 * np.pi)) / (TRAP + 1j * nu * impedance(1j * nu))
    assert np.mean(position / force, axis=0) == pytest.approx(exact, rel=1e-3)


def test_a_held_force_acts_after_its_frame():
    drive = held_force(np.random.default_rng(2), SHAPE, DT, 1e12)
    position, force = positions(INERTIAL, drive)
    # x/f = (s + 2) / ((m s² + k) (s + 2) + 4 m s)
    transfer = [1, 2], [MASS, 2 * MASS, TRAP + 4 * MASS, 2 * TRAP]
    exact = signal.lsim(transfer, force[0], DT * np.arange(SHAPE[1]), interp=False)[1]
    assert np.abs(position[0] - exact).max() < 1e-4 * exact.std()


@pytest.mark.parametrize("particle", [INERTIAL, DoubleWell(WELLS[0])])
def test_velocity_and_total_force_are_the_derivatives(particle):
    rng, dt = np.random.default_rng(3), 0.002
    one = particle.record(rng, (1, 20_000), dt, sines(rng, 1, np.array([1.0, 3]), 10))
    for value, slope in (one.position, one.velocity), (MASS * one.velocity, one.force):
        miss = np.diff(value) / dt - (slope[:, 1:] + slope[:, :-1]) / 2
        assert miss.std() < 0.03 * slope.std()


@pytest.mark.parametrize("well", WELLS)
def test_a_double_well_has_boltzmanns_distribution_and_its_friction(well):
    x, particle = np.linspace(-3, 3, 601), DoubleWell(well)
    weights = np.exp(-well.potential(x) / KT)
    (position,) = positions(particle)
    assert_mean(np.mean(position**2, axis=1), np.average(x**2, weights=weights))
    assert particle.oblique.mobility == pytest.approx(1 / well.total_friction)
    assert particle.oblique.kernel(x[300:]) * (well.mass or 1) == pytest.approx(
        well.kernel(x[300:])
    )


@pytest.mark.parametrize("mass", [MASS, 0.0])
def test_the_integrator_agrees_with_exact_samples_in_a_deep_well(mass):
    """Under a barrier of 2,000 kT a well is harmonic."""
    well = Well(barrier=0.5, mass=mass, kT=2.5e-4, instant=2.0, frictions=(3.0,), times=(0.5,))
    particle, lags = DoubleWell(well), [1, 2, 5, 20]
    drive = held_force(np.random.default_rng(2), SHAPE, DT, particle.noise_intensity)

    def moments(one):
        position, force = positions(one, drive, blur=0.5)
        position = position - position.mean()
        answers = [np.mean(position[:, n:] * force[:, :-n], axis=1) for n in lags]
        return squares(position, lags), np.transpose(answers)

    for own, exact in zip(moments(particle), moments(particle.harmonic), strict=True):
        assert_mean(own - exact + exact.mean(axis=0), exact.mean(axis=0))


def test_gaps_drift_and_curves():
    rng = np.random.default_rng(4)
    one = INERTIAL.record(rng, SHAPE, DT)
    table = degrade(one, rng, gaps=0.05, drift=0.3)["data"]
    assert len(table) / one.position.size == pytest.approx(0.95, abs=0.003)
    seen = one.position[table["particle"], table["frame"]] + 0.3 * DT * table["frame"]
    assert np.allclose(table["x"], seen)
    time, msd = degrade(one, rng, "msd", lags=30)["correlation"].T
    assert msd == pytest.approx([0, *squares(one.position, range(1, 30)).mean(axis=0)])
    assert time == pytest.approx(DT * np.arange(30))
    correlation = degrade(one, rng, "correlation", lags=30)["correlation"][:, 1]
    assert correlation[7] == pytest.approx(np.mean(one.velocity[:, 7:] * one.velocity[:, :-7]))
    assert_mean(np.mean(one.velocity**2, axis=1), KT / MASS)
