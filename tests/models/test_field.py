"""Forces that are functions of position and time, on every kind of model."""

import math
import sys
from types import ModuleType

import numpy as np
import pytest
import xarray as xr
from numba import njit

import hpccg
from hpccg import ChiralBath, DataWarning, InputError, LinearSDE, RunError, simulate
from hpccg.api.simulation import load_force
from hpccg.models.catalog import make_model
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import Forcing
from tests.models.test_linear import NONRECIPROCAL, assert_mean
from tests.models.test_user import NAME, SOURCE

pytestmark = pytest.mark.filterwarnings("error::hpccg.DataWarning")

PLANE = LinearSDE(-np.eye(2), np.eye(2), coarse=[0, 1])
STRENGTH = 1.0


def double_well(x, t):
    return -6 * x * (x * x - 1)


def thermal(drift, dt, mass=1.0):
    """Return a linear model in equilibrium at k_B T = 1."""
    drift = np.array(drift, dtype=float)
    return LinearSDE(drift, np.sqrt(-np.diag(np.diag(drift)) * 2 / mass), dt=dt, mass=mass)


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (thermal([[0, 2], [-2, -3]], dt=0.5, mass=1.7), 100_000),
        (thermal([[0, 2, 60], [-2, -3, 0], [-60, 0, -4000]], dt=0.3), 100_000),
        (thermal([[-1e4]], dt=0.05, mass=1e-4), 60_000),
    ],
    ids=["coarse", "stiff", "overdamped"],
)
def test_equilibrium_in_a_double_well_is_boltzmanns(model, steps):
    path = simulate(model, steps, force=double_well)
    x, grid = path["position"].values, np.linspace(-3, 3, 6001)[:, None]
    weight = np.exp(-1.5 * (grid[:, 0] ** 2 - 1) ** 2)

    def measures(x):
        return np.hstack([x**2, x**4, np.exp(-8 * x**2)])

    exact = weight @ measures(grid) / weight.sum()
    assert_mean(measures(x), exact)
    np.testing.assert_allclose(measures(x).mean(axis=0), exact, rtol=0.025)
    assert model.mass * path["velocity"].var() == pytest.approx(1, rel=0.02)


def cosine(frequency):
    return lambda x, t: 3 * math.cos(frequency * t)


@pytest.mark.parametrize(
    ("model", "frequency", "steps"),
    [
        (LinearSDE(**NONRECIPROCAL, mass=2), 1.3, 150_000),
        (LinearSDE(**NONRECIPROCAL, mass=2, dt=1), 1.3, 3000),
        (LinearSDE(**NONRECIPROCAL, mass=2, dt=1), 2 * math.pi, 3000),
        (make_model(NAME, {"mass": 2}, SOURCE), 1.3, 150_000),
    ],
    ids=["fine", "coarse", "aliased", "user"],
)
def test_cosine_force_gives_the_exact_amplitude_and_phase(model, frequency, steps):
    path = simulate(model, steps, force=cosine(frequency))
    # In a linear model the noise cancels between two runs, if they take the same sub-steps.
    opposite = simulate(model, steps, force=lambda x, t: -3 * math.cos(frequency * t))
    answer = (path["velocity"] - opposite["velocity"]).sel(time=slice(30, None), alpha=0) / 2
    mobility = np.linalg.inv(1j * frequency * np.eye(2) - NONRECIPROCAL["drift"])[0, 0] / 2
    exact = (3 * mobility * np.exp(1j * frequency * answer["time"].values)).real
    assert np.abs(answer - exact).max() < 0.003 * 3 * abs(mobility)


def test_oscillator_with_little_friction_keeps_its_energy():
    model = LinearSDE([[-1e-6]], [[1e-12]], dt=1.0)
    path = simulate(model, 20_000, force=lambda x, t: 1 - x)
    energy = path["velocity"] ** 2 + (path["position"] - 1) ** 2
    np.testing.assert_allclose(energy[:, 0], np.exp(-1e-6 * path["time"]), rtol=0.005)


@pytest.mark.parametrize(
    "model",
    [
        ChiralBath(mass=1.4),
        ChiralBath(mass=1.4, scheme="multirate"),
        ChiralBath(mass=1.4, scheme="exact"),
        LinearSDE(-np.eye(2), np.eye(2), coarse=[0, 1], mass=1.4),
    ],
    ids=["adaptive", "multirate", "exact", "linear"],
)
def test_harmonic_function_gives_the_trajectory_of_a_trap(model):
    trapped = simulate(model, 500, trap=3, force=[0.5, -1])
    pushed = simulate(model, 500, trap=1, force=lambda x, t: (0.5 - 2 * x[0], -1 - 2 * x[1]))
    xr.testing.assert_allclose(pushed, trapped, atol=1e-3)


def test_bath_follows_newton_under_a_force_that_moves_and_runs_on_across_pieces():
    def moving(x, t):
        return -((x - np.sin(2 * t)) ** 3)

    path = simulate(ChiralBath(mass=2), 70_000, stride=1, force=moving)
    assert not path["position"][0].any()
    total = path["force"].values + moving(path["position"].values, path["time"].values[:, None])
    gained = 2 * np.diff(path["velocity"], axis=0) / 0.001
    np.testing.assert_allclose(gained, (total[1:] + total[:-1]) / 2, atol=1e-6)


def test_centring_moves_the_bath_with_the_tracer():
    bath = ChiralBath()
    first = simulate(bath, 10, force=lambda x, t: np.sin(x))["force"][0]
    np.testing.assert_allclose(first, simulate(bath, 10)["force"][0], atol=1e-4)


@pytest.mark.parametrize("scheme", ["adaptive", "multirate"])
def test_steps_shrink_for_a_stiff_function_as_for_a_trap(scheme):
    bath, stiffness = ChiralBath(scheme=scheme), 900.0
    state = bath.start(np.random.SeedSequence(1))
    bath._centre(state)
    same = {key: value.copy() for key, value in state.items()}
    function = ForceFunction(lambda x, t: -stiffness * x, 2)
    pushed = bath.advance(state, 50, 10, Forcing(function=function))
    assert bath.hop(stiffness) < bath.hop() or bath.window(stiffness) < bath.window()
    trapped = bath.advance(same, 50, 10, Forcing(stiffness))
    np.testing.assert_allclose(pushed.velocity, trapped.velocity, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "frequency"),
    [(ChiralBath(), 2000.0), (make_model(NAME, {}, SOURCE), 200 * math.pi), (PLANE, 1e6)],
    ids=["bath", "user", "linear"],
)
def test_force_too_fast_for_the_step_is_warned_of(model, frequency):
    with pytest.warns(DataWarning, match="changes too fast for dt"):
        simulate(model, 200, force=lambda x, t: np.sin(frequency * t + 0 * x))


def force_at_one(function):
    return ForceFunction(function, 2)(np.ones((1, 2)), np.full(1, 3.0))[0].tolist()


@njit
def scaled(x):
    return STRENGTH * x


def test_changed_captures_are_never_stale(monkeypatch):
    settings, centre, shift = ModuleType("settings"), np.zeros(2), 0
    settings.offset = 0.0

    def plain(x):
        return scaled(x) - centre

    @njit
    def force(x, t):
        return plain(x) + shift + settings.offset

    assert force_at_one(force) == [1, 1]
    assert ForceFunction(force, 2).field(0).address == ForceFunction(force, 2).field(0).address
    monkeypatch.setattr(sys.modules[__name__], "STRENGTH", 2.0)
    assert force_at_one(force) == [2, 2]
    centre[0] = 1
    assert force_at_one(force) == [1, 2]
    shift = 10
    assert force_at_one(force) == [11, 12]
    settings.offset = 0.5
    assert force_at_one(force) == [11.5, 12.5]


def test_lists_mixed_tuples_and_defaults_serve():
    assert force_at_one(lambda x, t: [t, x[0]]) == [3, 1]
    assert force_at_one(lambda x, t, k=2: (k, t)) == [2, 3]


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda x, t: len(dir(x)), r"cannot compile the force <lambda>, line \d+: .*dir"),
        (lambda x: x, r"take the position and the time"),
        (np.sin, "give a function made by def or lambda"),
        (lambda x, t: 1.0, "returned 1.0; .* 2 in all"),
        (lambda x, t: None, "returned None"),
        (lambda x, t: (x[1], x[2]), "raised IndexError"),
        (lambda x, t: x[: 1 + (t < 0.5)], "returned .* 2 in all"),
        (lambda x, t: (math.sqrt(0.5 - t), 0), r"is \[nan, 0.0\] at x = .*, t = 0.500"),
        (lambda x, t: np.random.normal(0, 1, 2), "np.random.normal, which the seed does not"),  # noqa: NPY002
        ("well.py:force", "give a number"),
    ],
)
def test_bad_forces_are_named(force, message):
    with pytest.raises(InputError, match=message) as caught:
        simulate(PLANE, 100, force=force)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("model", [PLANE, ChiralBath(), make_model(NAME, {}, SOURCE)], ids=type)
def test_force_that_drives_the_model_away_says_so(model):
    with pytest.raises(RunError, match="diverged"):
        simulate(model, 20_000, force=lambda x, t: 50 + x**3)


def test_force_from_a_file_and_its_trajectory_saved(tmp_path):
    (tmp_path / "my forces.py").write_text("depth = 2\ndef well(x, t):\n    return -depth * x\n")
    path = simulate(PLANE, 10, force=load_force(f"{tmp_path}/my forces.py:well"))
    path.to_netcdf(tmp_path / "path.nc")
    assert xr.load_dataset(tmp_path / "path.nc").attrs["force_function"] == "well"
    for name, message in {":wel": 'did you mean "well"', "": "lacks a function"}.items():
        with pytest.raises(InputError, match=message):
            load_force(f"{tmp_path}/my forces.py{name}")


def test_pull_without_a_steady_state_is_warned_of():
    bath = hpccg.ChiralBath(omega=9)
    for force in [0, 25], lambda x, t: (0, 25):
        with pytest.warns(DataWarning, match="no steady state"):
            simulate(bath, 100_000, force=force)
    for seed, steps in enumerate([10, 300, 3000, 30_000, 300_000]):
        simulate(bath, steps, seed, force=[0, 2])
