from copy import deepcopy

import numpy as np
import pytest

import hpccg
from benchmarks import plain_bath
from benchmarks.plain_bath import Configuration
from hpccg import ChiralBath, DataWarning, InputError
from hpccg.models import gaussians
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import Forcing
from tests.models.test_bath import ODD, force_on_tracer, started
from tests.models.test_linear import assert_mean

TRACER = {"overdamped": True, "tracer_friction": 6.0, "tracer_temperature": 1.5}


def spring(x, t):
    return 0.4 - 0.8 * x[0], -0.7 - 0.8 * x[1]


@pytest.mark.parametrize(("particles", "stride", "function"), [(7, 1, False), (90, 3, True)])
def test_the_kernel_follows_the_plain_one(particles, stride, function):
    sizes = {"particles": particles, "box": 4.3 + particles / 16, "scheme": "exact"}
    bath = ChiralBath(**ODD | TRACER | sizes | {"mass": 1})
    state, forcing = started(bath), Forcing(0.8, (0.4, -0.7))
    drive = np.random.default_rng(0).normal(size=(300 // stride, 2))
    path, jolts, random = [Configuration.of(bath, state)], [], state["random"].copy()
    for step, push in enumerate(drive.repeat(stride, 0)):
        noise = gaussians.normal(random, 3, len(state["angle"]))[:, :particles].astype(float)
        if step == len(jolts):
            jolts += list(gaussians.normal(random, gaussians.BATCH // 2, 2).astype(float))
        path.append(plain_bath.step(bath, path[-1], noise, forcing, push, jolts[step]))
    given = Forcing(function=ForceFunction(spring, 2)) if function else forcing
    fast = bath.advance(state, len(drive), stride, given, drive)

    x, interval = np.array([now.position for now in path[::stride]]), stride * bath.dt
    assert np.abs(fast.force).max() > 0.5
    np.testing.assert_allclose(fast.position, x[:-1], atol=1e-4)
    np.testing.assert_allclose(fast.velocity, np.diff(x, axis=0) / interval, atol=1e-3)
    forces = [force_on_tracer(bath, now) for now in path[:-1:stride]]
    np.testing.assert_allclose(fast.force, forces, atol=2e-3)
    white = np.reshape(jolts[:300], (-1, stride, 2)).sum(axis=1) * (0.5 * bath.dt) ** 0.5
    np.testing.assert_allclose(fast.white * interval, white, atol=1e-7)


def test_multirate_follows_the_exact_scheme_without_noise():
    quiet = {"translational_diffusion": 0, "rotational_diffusion": 0, "tracer_temperature": 0}
    fast, exact = (ChiralBath(**TRACER | quiet, scheme=name) for name in ("multirate", "exact"))
    assert fast.window() == 20
    state = started(exact)
    a, b = (bath.advance(deepcopy(state), 71, 7).velocity for bath in (fast, exact))
    np.testing.assert_allclose(a, b, atol=2e-3)


def test_hops_give_the_first_steps_and_the_response_of_single_steps():
    bath, lags = ChiralBath(**TRACER), 4
    assert bath._pace_under(Forcing(), 10).hop > 1
    found = []
    for stride in 10, 1:
        path = bath.advance(started(bath), 4_000_000 // stride, stride)
        step, white = (
            x.reshape(-1, 10 // stride, 2).mean(axis=1) for x in (path.velocity, path.white)
        )
        drift = step - white
        pairs = [(drift[lag : lag - lags], white[:-lags]) for lag in range(lags)]
        found.append(np.column_stack([(a * b).sum(axis=1) for a, b in pairs]))
    assert_mean(found[0] - found[1], 0)
    np.testing.assert_allclose(found[0].mean(axis=0), found[1].mean(axis=0), atol=0.25)
    assert found[0].mean(axis=0).max() < -1


def test_a_passive_bath_at_the_same_temperature_leaves_the_boltzmann_distribution():
    passive = {"propulsion": 0, "translational_diffusion": 1.5, "particles": 60, "omega": 0}
    bath = ChiralBath(**TRACER, **passive, dt=0.002)
    assert bath.window(10) > 1
    path = hpccg.simulate(bath, 4e6, trap=10, force=[2, 0])
    assert (path.attrs["overdamped"], path.attrs["kT"]) == (1, 1.5)
    x = path["position"].values[500:]
    assert_mean(x, [0.2, 0])
    assert_mean((x - [0.2, 0]) ** 2, 0.15)
    assert np.mean((x - [0.2, 0]) ** 2) == pytest.approx(0.15, rel=0.05)


def test_a_force_that_is_too_stiff_for_the_step_is_reported():
    with pytest.warns(DataWarning, match="changes too fast"):
        hpccg.simulate(ChiralBath(**TRACER), 2e4, force=lambda x, t: -600 * x)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"overdamped": True}, "set tracer_friction"),
        ({"tracer_friction": 1}, "set overdamped = true"),
        ({"tracer_temperature": 1}, "set overdamped = true"),
        (TRACER | {"mass": 2}, "no inertia"),
        (TRACER | {"tracer_temperature": -1}, "non-negative"),
        (TRACER | {"tracer_friction": 0.02, "tracer_temperature": 0}, "tracer's relaxation"),
        (TRACER | {"tracer_temperature": 1e4}, "unstable for tracer_temperature"),
    ],
)
def test_bad_tracers_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        ChiralBath(**given)
