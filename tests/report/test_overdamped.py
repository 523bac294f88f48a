import io
from functools import cache

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from rich.console import Console

import hpccg
from hpccg.analysis.reduce import reduce
from hpccg.analysis.settings import Settings
from hpccg.measure.displacements import RESPONSE, own_response
from hpccg.measure.experiments import Correlation, Pull, Trap
from hpccg.measure.measurements import Instrument, Measurements, Overdamped
from hpccg.models.linear import LinearSDE
from hpccg.report.checks import Outcome
from hpccg.report.equilibrium import equilibrium
from hpccg.report.figures import charts
from hpccg.report.findings import findings
from hpccg.report.notation import with_error
from hpccg.report.page import write_report
from hpccg.report.summary import summary
from hpccg.report.sweep import Sweep
from hpccg.results.points import combine

pytestmark = pytest.mark.filterwarnings("error")

LAGS = 101
# All have the friction 1 and kT = 1/2. The Jeffreys fluid has Γ(t) = 2 exp(−2t).
MODELS = {
    "brownian": ([[0]], [[1]]),
    "jeffreys": ([[-2, 2], [2, -2]], np.eye(2)),
    "active": ([[0, 1], [0, -1]], [[1, 0], [0, 2]]),
}


@cache
def bead(name, response=False, kT=0.5):
    """With a response there are a pull and a trap too, as in a study."""
    model = LinearSDE(*MODELS[name], [0], dt=0.05, overdamped=True)
    seeds = iter(np.random.SeedSequence(7).spawn(3))

    def run(experiment):
        return experiment.run(model, experiment.prepare(model, next(seeds)), 600_000, 32)

    steps, forced = run(Correlation(1, LAGS)), {}
    if response:
        forced = {
            "driven": own_response(steps, LAGS),
            "pull": run(Pull(1, LAGS, (1.0,))),
            "traps": {2.0: run(Trap(1, LAGS, 2.0))},
        }
    known = Overdamped(kT=kT, radius=1 / (6 * np.pi))
    camera = Instrument(differenced=True, has_error=not response, is_camera=not response)
    measurements = Measurements(
        correlation=steps.drop_vars(RESPONSE), overdamped=known, instrument=camera, **forced
    )
    return reduce(measurements, Settings(resamples=8, max_order=3, simulation_length=0), 1)


def printed(results):
    console = Console(file=io.StringIO(), width=80)
    console.print(summary(results))
    return " ".join(console.file.getvalue().split())


def by_name(results):
    return {chart.name: chart for chart in charts(Sweep(results))}


def traces(chart, title=""):
    panel = next(panel for panel in chart.panels if panel.title.startswith(title))
    return {one.kind: one for one in panel.series}


def test_a_brownian_particle_has_no_memory_to_draw():
    found = by_name(bead("brownian"))
    drawn = {name: len(chart.panels) for name, chart in found.items() if chart.panels}
    assert drawn == {"overview": 3, "spectra": 2, "moduli": 1, "complex_mobility": 1}
    assert set(traces(found["moduli"])) == {"loss"}
    assert "Left out is the storage modulus" in found["moduli"].caption


def test_the_curves_of_a_jeffreys_fluid_are_the_exact_ones():
    found = by_name(bead("jeffreys"))
    moduli, power = traces(found["moduli"]), traces(found["spectra"], "Power")["measured"]

    def friction(frequency):
        return 1 + 2 / (2 + 1j * frequency)

    for kind, part in ("storage", np.real), ("loss", np.imag):
        curve = moduli[kind]
        assert len(curve.x) > 20
        np.testing.assert_allclose(curve.y, part(1j * curve.x * friction(curve.x)), rtol=0.1)
    np.testing.assert_allclose(power.y, (1 / friction(power.x)).real / power.x**2, rtol=0.1)
    kernel = traces(found["kernels"], "Friction")["mori"]
    np.testing.assert_allclose(kernel.y, 2 * np.exp(-2 * kernel.x), atol=0.1)
    assert all(p.logarithmic_y for name in ("moduli", "spectra") for p in found[name].panels)
    assert traces(found["correlations"])["measured"].x[0] == pytest.approx(0.1)


def test_a_narrow_logarithmic_axis_in_si_units_keeps_its_label_on_the_page():
    results = bead("brownian").isel(time=slice(9)).copy(deep=True)
    for name in "mean_square_displacement", "mean_square_displacement_error":
        results[name] *= 1e-14
    figure = hpccg.figure(results, "spectra")
    label = figure.axes[0].yaxis.label
    assert figure.axes[0].get_yscale() == "log" and "10^{-15}" in label.get_text()
    assert label.get_window_extent(FigureCanvasAgg(figure).get_renderer()).x0 > 0


def test_moduli_say_where_they_come_from():
    passive, active = bead("jeffreys"), bead("jeffreys", True)
    assert "so they assume equilibrium" in by_name(passive)["moduli"].caption
    assert "moduli assume equilibrium" in printed(passive)
    for text in by_name(active)["moduli"].caption, printed(active):
        assert "from the measured response" in text and "assume equilibrium" not in text


def test_forces_without_kt_are_marked():
    results = bead("jeffreys", kT=None)
    text, found = printed(results), by_name(results)
    friction = with_error(results.friction.item(), results.friction_error.item())
    assert f"friction / kT – {friction}" in text and "mobility × kT" in text
    assert found["kernels"].panels[0].y_label.endswith("/ kT") and "moduli" not in found
    assert "kT" not in printed(bead("jeffreys"))


def test_persistent_passive_motion_is_called_out():
    assert "in equilibrium never does" in printed(bead("active"))
    assert "never does" not in printed(bead("jeffreys")) + printed(bead("brownian"))


def test_an_active_bead_fails_mori_alone():
    results = bead("active", True)
    sweep, text = Sweep(results), printed(results)
    assert [one.outcome for one in findings(sweep, "oblique")] == [Outcome.PASSED] * 2
    assert [one.outcome for one in findings(sweep, "mori")] == [Outcome.EXPECTED] * 3
    rate = with_error(results.dissipation_rate.item(), results.dissipation_rate_error.item())
    assert f"dissipation is {rate}, so the system is out of" in text
    assert f"dissipation rate {rate}" in text
    heat = traces(by_name(results)["spectra"], "Effective")["oblique"]
    np.testing.assert_allclose(heat.y, 0.5 + 2 / (1 + heat.x**2), rtol=0.1)


@pytest.mark.parametrize(
    ("rise", "error", "rate", "outcome"),
    [
        (0.0, 0.005, 0.0, Outcome.PASSED),
        (0.0, 0.1, 0.0, Outcome.UNDECIDED),
        (0.3, 0.1, 0.0, Outcome.UNDECIDED),
        (0.3, 0.005, 0.0, Outcome.EXPECTED),
        (0.0, 0.005, 0.35, Outcome.UNDECIDED),
        (0.0, 0.005, 0.5, Outcome.EXPECTED),
        (0.3, np.nan, 0.0, Outcome.UNDECIDED),
    ],
)
def test_equilibrium_is_judged_with_the_errors(rise, error, rate, outcome):
    results = bead("jeffreys", True).copy(deep=True)
    results["effective_temperature"][:] = 1 + rise / (1 + results.angular_frequency**2)
    results["effective_temperature_error"][:] = error
    results["dissipation_rate"][...], results["dissipation_rate_error"][...] = rate, 0.1
    assert equilibrium(Sweep(results)).outcome is outcome


def test_an_unbounded_mori_gle_hides_nothing():
    lost = bead("jeffreys", True).copy(deep=True)
    lost["mobility_error"].loc["mori"] = 1e4
    lost["friction_kernel"].loc["mori"] *= 1e7
    results = combine([({"a": 0}, lost), ({"a": 1}, bead("active", True))])
    kernels = by_name(results)["kernels"].panels[0]
    drawn = {(one.group, one.kind) for one in kernels.series}
    assert drawn == {("a = 0", "oblique"), ("a = 1", "oblique"), ("a = 1", "mori")}
    assert "leave out the Mori GLE at a = 0" in printed(results)
    start = lost.sel(projector="oblique", time=0)
    value, error = start.friction_kernel.item(), start.friction_kernel_error.item()
    assert with_error(value, error) in printed(lost)


def test_the_page_of_a_sweep(tmp_path):
    points = [({"a": a}, bead(name, True)) for a, name in enumerate(("jeffreys", "active"))]
    results = combine(points)
    page = write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "γ dx/dt" in page and "dV/dt" not in page and "per unit mass" not in page
    assert "misses at 1 of 2 points: at a = 1," in page
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {
        *("overview", "spectra", "moduli", "complex_mobility", "traps", "pull", "transport"),
        *("kernels", "correlations"),
    }
    rate = traces(by_name(results)["transport"], "Dissipation")["oblique"]
    np.testing.assert_array_equal(rate.y, results.dissipation_rate)
