"""The adaptive scheme against the exact one, and against exact answers."""

from copy import deepcopy

import numpy as np
import pytest
from numba import njit

from benchmarks import plain_bath
from benchmarks.plain_bath import Configuration
from hpccg import ChiralBath, simulate
from hpccg.models import gaussians
from hpccg.models.chiral import adaptive, parameters
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import FREE, Forcing
from tests.models.test_bath import ODD, force_on_tracer, started
from tests.models.test_linear import assert_mean

QUIET = {"translational_diffusion": 0, "rotational_diffusion": 0}
OVERDAMPED = {"overdamped": True, "tracer_friction": 8.0}


@pytest.fixture
def long_hops(monkeypatch):
    """Let an overdamped tracer without white noise hop as far as one with it."""
    monkeypatch.setattr(parameters, "_SMOOTHING", np.inf)


def both_schemes(changes, samples, stride, forcing=FREE, drive=None):
    """Return the adaptive and the exact path from one state, and the two final configurations."""
    baths = [ChiralBath(**changes | QUIET, scheme=name) for name in ("adaptive", "exact")]
    # Without noise the bath would settle into orbits that barely touch the tracer.
    states = [state := started(ChiralBath(**changes)), deepcopy(state)]
    pairs = list(zip(baths, states, strict=True))
    paths = [bath.advance(state, samples, stride, forcing, drive) for bath, state in pairs]
    return paths, [Configuration.of(*pair) for pair in pairs]


def miss(paths, name):
    fast, exact = (getattr(path, name) for path in paths)
    return np.abs(fast - exact).max() / np.abs(exact).max()


@pytest.mark.parametrize(
    ("changes", "stride"),
    [
        ({}, 10),
        ({"particles": 333, "omega": -10}, 30),
        ({"particles": 7, "box": 5}, 7),
        (ODD, 12),
        (OVERDAMPED, 10),
    ],
    ids=str,
)
def test_without_noise_it_follows_the_exact_scheme(changes, stride, long_hops):
    assert ChiralBath(**changes)._pace_under(FREE, stride).hop >= 4
    drive = np.random.default_rng(0).normal(size=(300 // stride, 2)) * 10
    paths, (fast, exact) = both_schemes(changes, len(drive), stride, Forcing(3, (4, -2)), drive)
    assert miss(paths, "velocity") < 0.005 and miss(paths, "force") < 0.005
    bath = ChiralBath(**changes)
    assert np.abs(plain_bath.separations(bath, fast.places, exact.places)).max() < 0.01
    np.testing.assert_allclose(fast.position, exact.position, atol=2e-3)


@pytest.mark.parametrize("changes", [{}, OVERDAMPED], ids=str)
def test_a_hop_errs_in_second_order_and_one_step_not_at_all(changes, long_hops):
    paths = [both_schemes(changes, 600 // stride, stride)[0] for stride in (1, 5, 10)]
    one, five, ten = (np.std(fast.force - exact.force) for fast, exact in paths)
    assert one < five / 10
    assert ten / five == pytest.approx(4, rel=0.3)


def test_between_calls_the_state_is_the_true_one():
    bath = ChiralBath()
    state = started(bath)
    now = Configuration.of(bath, state)
    first = bath.advance(state, 1, 10)
    np.testing.assert_allclose(first.force[0], force_on_tracer(bath, now), atol=1e-3)
    np.testing.assert_allclose(first.velocity[0], now.velocity, atol=1e-6)


@pytest.mark.parametrize("changes", [{}, OVERDAMPED], ids=str)
def test_a_sudden_drive_cannot_carry_the_tracer_into_far_particles(changes, long_hops):
    # Within one window it goes further than the interaction range.
    drive = np.zeros((12, 2))
    drive[1:4], drive[4:7] = (3000, 1000), (-3000, -1000)
    paths, _ = both_schemes(changes, 12, 10, drive=drive / (4 if changes else 1))
    assert np.ptp(paths[1].position[:, 0]) > 2.5
    assert miss(paths, "force") < 0.03


@pytest.mark.parametrize("pull", [100, 1000])
def test_a_tracer_that_runs_away_takes_shorter_hops(pull):
    paths, _ = both_schemes({}, 50, 10, Forcing(force=(pull, 0)))
    assert paths[1].velocity[-1, 0] > pull / 4
    assert miss(paths, "force") < 0.02 and miss(paths, "velocity") < 0.002


def test_twins_follow_those_of_the_exact_scheme():
    baths = [ChiralBath(**QUIET, scheme=name) for name in ("adaptive", "exact")]
    state = started(ChiralBath())
    kicks, shifts = np.array([[0.5, 0], [0, 0], [0, 30]]), np.array([[0, 0], [0, 0.1], [0, 0]])
    fast, exact = (bath.twins(deepcopy(state), 1, 20, 10, kicks, shifts) for bath in baths)
    for ours, theirs in zip(np.concatenate(fast), np.concatenate(exact), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.01 * np.abs(theirs).max())


@njit
def free_moves(physics, steps, angle, random):
    moves = np.empty(2 * len(angle), np.float32)
    adaptive.draw_moves(adaptive.arc(physics, steps), angle, len(angle), random, moves)
    return moves


@pytest.mark.parametrize("omega", [2.0, 10.0])
def test_a_leap_has_the_moments_of_the_steps_it_replaces(omega):
    bath = ChiralBath(omega=omega, translational_diffusion=0)
    physics, steps, angle = bath._physics(FREE), bath.window(), np.zeros(1 << 20, np.uint32)
    random = gaussians.generator(np.random.SeedSequence(1))
    x, y = free_moves(physics, steps, angle, random).reshape(2, -1).astype(float) / physics.unit
    move, heading = x + 1j * y, np.exp(1j * angle / gaussians.RADIAN)
    # Heading k has mean z^k, and headings j and k correlate as z^|j − k|.
    z, k = np.exp((1j * omega - bath.rotational_diffusion) * bath.dt), np.arange(steps)
    stride = bath.propulsion * bath.dt
    for samples, exact in (
        (heading, z**steps),
        (move, stride * np.sum(z**k)),
        (heading * move.conj(), stride * np.sum(z ** (steps - k))),
        (abs(move) ** 2, stride**2 * np.sum(z ** abs(k[:, None] - k)).real),
    ):
        assert abs(samples.mean() - exact) < min(3 * samples.std() / 1024, 1e-3 * abs(exact))


@njit
def cheap_numbers(words):
    out = np.empty((3, len(words)), np.float32)
    for part in range(3):
        for i in range(0, len(words), adaptive.WIDTH):
            number = gaussians.nearly_normal(adaptive.load(words, i), part, 0.0, 1.0)
            adaptive.store(out, part * len(words) + i, number)
    return out


def test_cheap_numbers_have_five_moments_of_a_gaussian_from_bits_of_their_own():
    values = np.arange(1024, dtype=np.uint32)
    for part in range(3):
        numbers = cheap_numbers(values << np.uint32(10 * part)).astype(float)
        moments = [np.mean(numbers[part] ** power) for power in range(1, 6)]
        np.testing.assert_allclose(moments, [0, 1, 0, 3, 0], atol=2e-6)
        assert not np.ptp(np.delete(numbers, part, axis=0), axis=1).any()


def test_a_passive_bath_gives_equipartition():
    bath = ChiralBath(propulsion=0, translational_diffusion=1.4, mass=0.8)
    assert bath.hop(5) == 5
    path = simulate(bath, 2e7, stride=50, trap=5)
    for name, exact in ("velocity", 1.4 / 0.8), ("position", 1.4 / 5):
        square = path[name].values[200:] ** 2
        assert_mean(square, exact)
        assert square.mean() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"omega": 100},
        {"rotational_diffusion": 20},
        {"translational_diffusion": 10},
        {"interaction_stiffness": 60},
        {"interaction_stiffness": 5},
        {"interaction_range": 0.6},
        {"mass": 0.01},
        {"dt": 0.01},
        {"propulsion": 100},
        OVERDAMPED | {"tracer_friction": 1},
        OVERDAMPED | {"tracer_temperature": 80},
    ],
    ids=str,
)
def test_it_falls_back_where_its_assumptions_fail(changes):
    assert (ChiralBath().hop(), ChiralBath(**changes).hop()) == (10, 1)
    fast, older = (ChiralBath(**changes, scheme=name) for name in ("adaptive", "multirate"))
    np.testing.assert_array_equal(started(fast)["tracer"], started(older)["tracer"])


def test_hops_end_on_every_sample_and_shorten_in_a_stiff_trap():
    bath = ChiralBath()
    assert [bath._pace_under(FREE, stride).hop for stride in (1, 7, 11, 12, 50)] == [1, 7, 1, 6, 10]
    assert [bath.hop(trap) for trap in (20, 300, 1e4)] == [10, 5, 1]


def test_an_overdamped_tracer_hops_less_where_no_white_noise_hides_the_lost_detail():
    cold, warm = (ChiralBath(**OVERDAMPED, tracer_temperature=kT) for kT in (0, 3))
    assert [cold._pace_under(FREE, stride).hop for stride in (10, 100, 1000)] == [2, 5, 10]
    assert warm._pace_under(FREE, 10).hop == 10


def test_a_pulse_between_two_hops_is_felt():
    def pulse(x, t):
        return 500.0 * (0.0125 < t < 0.0165), 0.0

    pushed = simulate(ChiralBath(mass=100), 40, force=pulse)["velocity"].values[:, 0]
    assert pushed[2] - pushed[1] == pytest.approx(500 * 0.004 / 100, abs=0.004)


def test_a_ripple_too_fine_for_a_hop_shortens_it():
    bath, function = ChiralBath(), ForceFunction(lambda x, t: 0.05 * np.sin(200 * x), 2)
    state, forcing = started(bath), Forcing(function=function)
    bath.advance(state, 100, 10, forcing)
    stiffness, bend = state["stiffness"][0], state["bend"][0]
    assert not function.reads_time and bath.hop(stiffness) == 10
    assert bath._pace_under(forcing, 10, stiffness, bend).hop == 1
