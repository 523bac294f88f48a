from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from numba import njit

from benchmarks import plain_bath
from benchmarks.plain_bath import Configuration
from hpccg import ChiralBath, InputError
from hpccg.models import gaussians
from hpccg.models.chiral import particles as bath_particles
from hpccg.models.forcing import FREE, Forcing

ODD = {
    "omega": -3.0,
    "propulsion": 7.0,
    "friction": 1.7,
    "translational_diffusion": 0.6,
    "rotational_diffusion": 1.4,
    "interaction_stiffness": 13.0,
    "interaction_range": 2.1,
    "mass": 2.3,
    "dt": 0.002,
}


def started(bath, seed=1):
    return bath.start(np.random.SeedSequence(seed))


def kernel_noise(bath, state, steps):
    """The numbers that the exact scheme will draw."""
    random, padded = state["random"].copy(), len(state["angle"])
    return [gaussians.normal(random, 3, padded)[:, : bath.particles] for _ in range(steps)]


def plain_path(bath, now, noises, forcing=FREE, drives=None):
    path = [now]
    for i, noise in enumerate(noises):
        drive = 0.0 if drives is None else drives[i]
        path.append(plain_bath.step(bath, path[-1], noise.astype(float), forcing, drive))
    return path


def force_on_tracer(bath, now):
    return plain_bath.pushes(bath, now.places, now.position).sum(axis=0)


@pytest.mark.parametrize("particles", [1, 7, 16, 37, 250])
@pytest.mark.parametrize("stride", [1, 3])
def test_fast_kernel_follows_the_plain_one(particles, stride):
    bath = ChiralBath(particles=particles, box=4.3 + particles / 16, scheme="exact", **ODD)
    state, forcing = started(bath, particles), Forcing(0.8, (0.4, -0.7))
    drive = np.random.default_rng(0).normal(size=(300 // stride, 2))
    noises = kernel_noise(bath, state, 300)
    path = plain_path(bath, Configuration.of(bath, state), noises, forcing, drive.repeat(stride, 0))
    fast = bath.advance(state, len(drive), stride, forcing, drive)

    sampled = path[:-1:stride]
    assert np.abs(fast.force).max() > 0.5
    np.testing.assert_allclose(fast.position, [now.position for now in sampled], atol=1e-4)
    np.testing.assert_allclose(fast.velocity, [now.velocity for now in sampled], atol=2e-4)
    np.testing.assert_allclose(fast.force, [force_on_tracer(bath, n) for n in sampled], atol=2e-3)
    end = Configuration.of(bath, state)
    np.testing.assert_allclose(end.velocity, path[-1].velocity, atol=2e-4)
    assert np.abs(plain_bath.separations(bath, end.places, path[-1].places)).max() < 2e-4
    assert np.abs(np.exp(1j * end.angles) - np.exp(1j * path[-1].angles)).max() < 1e-5


def test_twins_follow_plain_copies_on_the_same_noise():
    bath = ChiralBath(particles=101, box=12, scheme="exact", **ODD)
    state = started(bath)
    base, noises = Configuration.of(bath, state), kernel_noise(bath, state, 100)
    kicks, shifts = np.array([[0.5, 0.1], [0, 0]]), np.array([[0, 0], [-0.05, 0.1]])
    velocity, force = bath.twins(state, 1, 100, 1, kicks, shifts)
    alone = plain_path(bath, base, noises)
    for twin, (kick, shift) in enumerate(zip(kicks, shifts, strict=True)):
        moved = replace(base, velocity=base.velocity + kick, position=base.position + shift)
        pairs = list(zip(plain_path(bath, moved, noises), alone, strict=True))[:-1]
        expected = [force_on_tracer(bath, a) - force_on_tracer(bath, b) for a, b in pairs]
        np.testing.assert_allclose(force[twin], expected, atol=1e-3)
        expected = [a.velocity - b.velocity for a, b in pairs]
        np.testing.assert_allclose(velocity[twin], expected, atol=1e-4)
    np.testing.assert_allclose(state["tracer"][1], alone[-1].velocity, atol=1e-4)


@pytest.mark.parametrize("scheme", ["adaptive", "multirate"])
def test_unperturbed_twin_stays_with_its_base(scheme):
    bath, none = ChiralBath(scheme=scheme), np.zeros((2, 2))
    velocity, _ = bath.twins(started(bath), 3, 200, 10, np.array([[0, 0], [1.0, 0]]), none)
    assert not velocity[0].any()
    np.testing.assert_allclose(velocity[1, 0], [1, 0], atol=1e-12)


@pytest.mark.parametrize("particles", [250, 333])
def test_multirate_follows_the_exact_scheme_without_noise(particles):
    quiet = {"particles": particles, "translational_diffusion": 0, "rotational_diffusion": 0}
    fast, exact = (ChiralBath(**quiet, scheme=name) for name in ("multirate", "exact"))
    assert fast.window() == 20
    state = started(exact)
    a, b = (bath.advance(deepcopy(state), 71, 7).velocity for bath in (fast, exact))
    np.testing.assert_allclose(a, b, atol=1e-3)


@pytest.mark.parametrize("omega", [2.0, 10.0])
def test_leap_has_the_moments_of_the_steps_it_replaces(omega):
    bath = ChiralBath(omega=omega, scheme="multirate")
    physics, steps = bath._physics(FREE), bath.window()
    move = njit(lambda physics, steps: bath_particles.leap(physics, steps))(physics, steps)
    # Heading k has mean z^k, and headings j and k correlate as z^|j − k|.
    z, k = np.exp((1j * omega - bath.rotational_diffusion) * bath.dt), np.arange(steps)
    hop = bath.propulsion * bath.dt
    mean = hop * np.sum(z**k)
    square = hop**2 * np.sum(z ** abs(k[:, None] - k)).real + 4 * steps * bath.dt

    lead, spin = (move.lead * x / gaussians.RADIAN for x in (move.turn, move.spin))
    length, spread = move.length / physics.unit, move.spread / physics.unit
    ratio = length * np.exp(1j * lead - spin**2 / 2) / mean
    assert abs(ratio) == pytest.approx(1, abs=5e-5)
    assert abs(np.angle(ratio)) < omega * bath.rotational_diffusion * (steps * bath.dt) ** 2 / 12
    assert length**2 + 2 * spread**2 == pytest.approx(square, rel=5e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"scheme": "exact"},
        {"box": 6},
        {"omega": 100},
        {"rotational_diffusion": 20},
        {"mass": 0.01},
        {"dt": 0.01},
        {"propulsion": 550},
    ],
    ids=str,
)
def test_multirate_falls_back_where_its_assumptions_fail(changes):
    assert ChiralBath(scheme="multirate").window() == 20
    assert ChiralBath(**{"scheme": "multirate"} | changes).window() == 1


def test_stiff_trap_shortens_the_window():
    assert [ChiralBath(scheme="multirate").window(trap) for trap in (5, 400, 1e4)] == [20, 10, 1]


def test_the_seed_alone_decides_the_trajectory():
    bath = ChiralBath()
    a, b, c = (bath.advance(started(bath, seed), 50, 10).velocity for seed in (1, 1, 2))
    np.testing.assert_array_equal(a, b)
    assert np.abs(a - c).max() > 0.1


def test_precision_does_not_depend_on_how_far_the_tracer_has_drifted():
    bath = ChiralBath(scheme="exact")
    here = started(bath)
    far = deepcopy(here)
    far["tracer"][0] += 50_000 * bath.box
    a, b = (bath.advance(state, 20, 10).velocity for state in (here, far))
    np.testing.assert_allclose(a, b, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"box": -1}, "box is -1; give a positive"),
        ({"omega": float("nan")}, "finite"),
        ({"omega": "5"}, "give a number"),
        ({"mass": True}, "give a number"),
        ({"particles": 2.5}, "whole number"),
        ({"particles": 1e12}, "at most"),
        ({"translational_diffusion": -1}, "non-negative"),
        ({"interaction_range": 10.5}, "over half the box"),
        ({"dt": 0.5}, "unstable"),
        ({"mass": 1e-6}, "unstable for the tracer"),
        ({"translational_diffusion": 1e300}, "unstable"),
        ({"scheme": "exakt"}, 'did you mean "exact"'),
        ({"propulsion": 0, "translational_diffusion": 0}, "never moves"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ChiralBath(**changes)


@pytest.mark.parametrize("forcing", [Forcing(1e7), Forcing(-1), Forcing(force=(1, 2, 3))])
def test_bad_forcing_is_refused(forcing):
    with pytest.raises(InputError):
        ChiralBath().check_forcing(forcing)
