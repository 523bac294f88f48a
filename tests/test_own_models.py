"""The commands of docs/models.md, on shorter runs."""

from contextlib import chdir

import numpy as np
import xarray as xr

from tests.pages import Page, settings

PAGE = Page("models")


def run_from_page(study, folder, *sizes):
    with chdir(folder):
        PAGE.run(f"init {study}")
        PAGE.run(f"{study}.toml", "--workers=1", *settings(*sizes, "analysis.simulation_length=0"))
    return xr.load_dataset(folder / "runs" / study / "results.nc")


def assert_within_errors(results, name, exact, **labels):
    value, error = (results[key].sel(labels).values.ravel() for key in (name, f"{name}_error"))
    # Heun's method at dt = 0.01 adds a bias of order 1e-3 to a kernel of order 1.
    assert np.all(np.abs(value - exact) < 4 * error + 2e-3)
    assert error.max() < 0.05


def test_nonreciprocal_model_gives_the_exact_kernels(tmp_path, undrawn):
    results = run_from_page(
        "nonreciprocal_model", tmp_path, "correlation.steps=1e7", "response.steps=1e7"
    ).sel(time=slice(0, 3))
    time = results["time"].values
    assert_within_errors(results, "kernel", -np.exp(-time), projector="oblique")
    assert_within_errors(results, "kernel", np.exp(-3 * time), projector="mori")
    assert_within_errors(results, "frequency_matrix", -2, projector="oblique")


def test_oblique_gle_of_the_active_tether_predicts_the_pull(tmp_path, undrawn):
    sizes = "model.omega=2", "correlation.steps=3e6", "response.steps=1e7", "pull.steps=3e6"
    results = run_from_page("active_tether", tmp_path, *sizes, "analysis.resamples=16")
    mobility, error = (results[name].sel(beta=0) for name in ("mobility", "mobility_error"))
    gap = abs(mobility - mobility.sel(source="measured"))
    scores = gap / np.hypot(error, error.sel(source="measured"))
    assert scores.sel(source="oblique").max() < 4 < scores.sel(source="mori").max()


def test_python_on_the_page_runs():
    names = PAGE.python()
    assert abs(names["rocked"]["position"][:, 0]).max() < 3
    assert dict(names["path"].sizes) == {"time": 100_000, "alpha": 2}
    assert names["NonReciprocal"](friction=3).parameters()["friction"] == 3
