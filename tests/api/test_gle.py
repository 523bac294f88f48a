"""`hpccg.GLE` and the frequency domain, against the exact curves of linear models."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import hpccg
from hpccg import GLE, DataWarning, InputError
from hpccg.core.storage import write_dataset
from hpccg.results.points import combine
from tests.analysis import samples
from tests.analysis.samples import distance
from tests.memory.exact import chiral, nonreciprocal
from tests.pages import Page

pytestmark = pytest.mark.xdist_group("reduced")

TIME = np.array([0, 0.13, 0.5, 1.7, 4])
LAGS = 0.02 * np.arange(400)


def transformed(model, right, frequency):
    """∫₀^∞ exp(At) exp(−iνt) dt, between V and `right`."""
    one = np.eye(len(model.drift))
    return np.array(
        [model.readout @ np.linalg.solve(1j * nu * one - model.drift, right) for nu in frequency]
    )


def displacement(model, time):
    def integrand(s, t):
        return 2 * (t - s) * np.trace(model.correlation([s])[0][0])

    return np.array([quad(integrand, 0, t, (t,))[0] for t in time])


@pytest.fixture(scope="module")
def thermal():
    return GLE.from_kernel(4 * np.exp(-2 * LAGS), dt=0.02, mass=2, kT=3)


def test_the_nonreciprocal_gle_has_the_exact_complex_mobility():
    frequency = np.array([0, 0.3, 1, 3, 10, -1])
    found = GLE.load(samples.nonreciprocal_results()).mobility(frequency)
    assert found.dims == ("angular_frequency", "alpha", "beta")
    exact = 1 / (1j * frequency + 2 - 1 / (1 + 1j * frequency))
    np.testing.assert_allclose(found.values.ravel(), exact, rtol=0.01)


@pytest.mark.parametrize("trap", [0, 3])
def test_the_curves_of_a_chiral_gle_of_mass_two(trap):
    gle = GLE.load(samples.chiral_results())
    model = chiral().trapped(trap / 2) if trap else chiral()
    correlation = model.correlation(TIME)[0]
    stored = samples.chiral_results()["kernel"].sel(projector="oblique", drop=True)
    np.testing.assert_allclose(gle.kernel(stored["time"]), stored, atol=1e-9)
    np.testing.assert_allclose(gle.response(TIME, trap), model.response(TIME)[0], atol=0.01)
    np.testing.assert_allclose(
        gle.correlation(TIME, trap=trap), correlation, atol=0.02 * correlation[0, 0, 0]
    )
    np.testing.assert_allclose(
        gle.mean_square_displacement(TIME, trap), displacement(model, TIME), rtol=0.03
    )
    exact = transformed(chiral(), chiral().readout.T, [1.5])[0] / 2
    np.testing.assert_allclose(gle.mobility(1.5), exact, atol=0.02 * np.abs(exact).max())


@pytest.mark.parametrize("source", ["measured", "oblique"])
def test_the_results_hold_the_frequency_domain(source):
    results, model = samples.chiral_results().sel(source=source), chiral()
    frequency = results["angular_frequency"].values
    mobility = transformed(model, model.readout.T, frequency) / 2
    half = transformed(model, model.covariance[:, :2], frequency)
    spectrum = (half + half.conj().swapaxes(1, 2)).real
    floor = 1e-3 * np.abs(mobility).max()
    assert distance(results, "complex_mobility_real", mobility.real, floor, 0.05) < 4
    assert distance(results, "complex_mobility_imag", mobility.imag, floor, 0.05) < 4
    assert distance(results, "velocity_spectrum", spectrum, 1e-4) < 4
    some = results.isel(time=slice(1, None, 20))
    exact = displacement(model, some["time"].values)
    assert distance(some, "mean_square_displacement", exact, 1e-5) < 4
    np.testing.assert_allclose(some["mean_square_displacement"], exact, rtol=0.03)


def test_the_effective_temperature_is_the_noise_over_the_friction():
    results = samples.nonreciprocal_results().sel(angular_frequency=slice(5))
    exact = 1 / (2 + 4 * results["angular_frequency"].values ** 2)
    assert distance(results, "effective_temperature", exact, 1e-4) < 4
    np.testing.assert_allclose(results["effective_temperature"], exact, rtol=0.05)


def test_a_kernel_gives_an_equilibrium_gle(thermal):
    np.testing.assert_allclose(thermal.kernel(TIME).squeeze(), 4 * np.exp(-2 * TIME), atol=1e-3)
    np.testing.assert_allclose(thermal.correlation(TIME), 1.5 * thermal.response(TIME), atol=1e-9)
    assert thermal.mobility().item() == pytest.approx(0.25, rel=1e-3)
    # Equipartition in a trap, and the two ends of free motion.
    assert thermal.mean_square_displacement(1e4, trap=5).item() == pytest.approx(2 * 3 / 5)
    assert thermal.mean_square_displacement(1e-7).item() == pytest.approx(1.5e-14, rel=1e-6, abs=0)
    assert thermal.mean_square_displacement(1e9).item() == pytest.approx(1.5e9, rel=1e-3)


def test_a_kernel_in_si_units():
    second, mass, energy = 1e-13, 6.6e-26, 4.1e-21
    gle = GLE.from_kernel(4 * np.exp(-2 * LAGS) / second**2, 0.02 * second, mass, energy)
    slope = np.diff(gle.mean_square_displacement([50 * second, 51 * second])) / second
    assert slope.item() / (energy * second / mass) == pytest.approx(1, rel=1e-3)


def test_a_simulation_has_the_closed_forms(thermal):
    path = hpccg.simulate(thermal, 400_000, seed=3, trap=5, force=[1.0])
    assert path.attrs["mass"] == 2 and path["time"][1] == 0.02
    assert path["position"].mean().item() == pytest.approx(1 / 5, abs=0.04)
    assert path["position"].var().item() == pytest.approx(3 / 5, rel=0.06)


def test_the_matrices_are_those_of_the_theory_page():
    gle = GLE.load(samples.chiral_results())
    drift, into, out = (
        gle.matrices[f"embedding_memory_{name}"].values for name in ("drift", "input", "output")
    )
    np.testing.assert_allclose(out @ expm(0.4 * drift) @ into, gle.kernel(0.4), atol=1e-9)


def test_loading_from_a_sweep_a_file_or_a_selection(tmp_path):
    results = samples.nonreciprocal_results()
    points = [({"mass": mass}, results.assign(coarse_mass=mass)) for mass in (1.0, 2.0)]
    sweep = combine(points)
    write_dataset(sweep, tmp_path / "results.nc")
    for gle in (
        GLE.load(tmp_path, mass=2),
        GLE.load(str(tmp_path / "results.nc"), "oblique", mass=2.0),
        GLE.load(sweep.sel(mass=2).squeeze()),
        GLE.load(sweep.sel(projector="oblique", source="oblique"), mass=2),
    ):
        assert gle.mobility().item() == pytest.approx(0.5, rel=0.01)
    assert GLE.load(sweep, "mori", mass=1).mobility().item() == pytest.approx(3, rel=0.05)
    assert GLE.load(results.sel(projector=["mori"])).projector == "mori"
    with pytest.raises(InputError, match="mass = 1, 2; choose one"):
        GLE.load(sweep)


def test_a_failed_check_is_a_warning():
    results = samples.nonreciprocal_results().copy(deep=True)
    results["diagnostic_passed"][0], results["diagnostic_advice"][0] = 0, "run for longer"
    with pytest.warns(DataWarning, match="failed check.*run for longer"):
        GLE.load(results)


def test_it_describes_itself(thermal):
    text = repr(thermal)
    assert text.startswith("equilibrium GLE of 1 component") and len(text.splitlines()) < 12
    assert re.search(r"mobility +0\.25\n", text) and re.search(r"K\(0\) +4\n", text)
    assert "<th>mobility</th>" in thermal._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gle: gle.kernel([-1, 0]), "lags of 0 or more"),
        (lambda gle: gle.kernel("a"), "give real numbers"),
        (lambda gle: gle.mobility(np.nan), "NaN"),
        (lambda gle: gle.response(np.ones((2, 2))), "a row of numbers"),
        (lambda gle: gle.correlation(1, trap=-1), "non-negative"),
        (lambda gle: gle.export("out", "gromacs"), "no export format"),
        (lambda _: GLE.from_kernel(np.exp(-LAGS), 0.02, kT=0), "kT is 0"),
        (lambda _: GLE.from_kernel(3.0, 0.02), "shape"),
        (lambda _: GLE.from_kernel(-np.exp(-LAGS), 0.02), "sign of the kernel"),
        (lambda _: GLE.load(np.ones(3)), "not the results of hpccg"),
        (lambda _: GLE.load(samples.nonreciprocal_results(), "obliqe"), 'mean "oblique"'),
        (lambda _: GLE.load(samples.nonreciprocal_results(), omega=5), "was not swept"),
        (lambda gle: gle.export(None), "out is None; give a path"),
        (lambda gle: gle.export("unmade", format=None), 'no export format "None"'),
        (lambda gle: gle.export("unmade", format=["ipi"]), "no export format"),
        (lambda _: hpccg.write_report(samples.nonreciprocal_results(), None), "out is None"),
        (lambda _: hpccg.run("nonreciprocal", out=1), "out is 1; give a path"),
        (lambda _: hpccg.plan("nonreciprocal", cluster=True), "cluster is True; give a path"),
    ],
)
def test_refusals(thermal, call, message):
    with pytest.raises(InputError, match=message):
        call(thermal)


def test_the_page_runs(tmp_path, monkeypatch):
    page = Page("gle")
    monkeypatch.chdir(tmp_path)
    write_dataset(samples.nonreciprocal_results(), Path("runs/nonreciprocal/results.nc"))
    names = page.python()
    np.testing.assert_allclose(
        names["kernel"], nonreciprocal().kernel(names["kernel"].time).ravel(), atol=0.02
    )
    assert "closed form" in page.run("trapped.nc")


def test_a_spike_in_a_kernel_is_not_embedded_in_silence():
    time = 0.02 * np.arange(300)
    with pytest.warns(hpccg.DataWarning, match="within its first step"):
        hpccg.GLE.from_kernel(100.0 * (time == 0) + 4 * np.exp(-2 * time), 0.02)
    with pytest.raises(hpccg.InputError, match="without the times"):
        hpccg.GLE.from_kernel(np.c_[time, np.exp(-time)], 0.02)
