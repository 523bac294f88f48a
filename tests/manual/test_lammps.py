"""The tutorial on LAMMPS, on smaller systems and fewer steps."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.pages import Page, settings

pytestmark = pytest.mark.usefixtures("in_process", "unreported")

PAGE = Page("lammps")
QUICK = "analysis={resamples=8, simulation_length=0, max_order=6}"


def run(name, *sizes):
    PAGE.run(f"init {name}")
    PAGE.run(f"run {name}.toml", *settings(*sizes, QUICK))
    return xr.load_dataset(f"runs/{name}/results.nc").sel(alpha=0, beta=0)


def test_the_liquid_has_one_kernel():
    sizes = "correlation.steps=2000", "correlation.max_lag=0.2", "response.steps=1000"
    results = run("liquid", "model.variables.cells=3", *sizes)
    assert results["velocity_correlation"].sel(source="measured")[0] == pytest.approx(0.8, rel=0.03)
    mori, oblique = results["kernel"].sel(time=slice(0, 0.1)).values
    error = np.hypot(*results["kernel_error"].sel(time=slice(0, 0.1)).values)
    assert np.all(np.abs(mori - oblique) < np.minimum(4 * error, 0.15 * mori[0]))
    assert PAGE.blocks("toml")[0] in Path("liquid.toml").read_text()


def test_the_active_bath_has_two_kernels():
    sizes = "correlation.steps=10000", "correlation.max_lag=0.4", "response.steps=4000"
    settings = "model.variables.cells=8", "pull.steps=4000", *sizes
    results = run("active_bath", *settings)
    mori, oblique = results["kernel"].isel(time=0).values
    error = np.hypot(*results["kernel_error"].isel(time=0).values)
    assert oblique - mori > max(4 * error, 0.2 * mori)


def test_the_plan_for_a_cluster_shows_its_job_script():
    """tests/slurm runs a LAMMPS study through SLURM itself."""
    PAGE.run("init active_bath")
    PAGE.run("init slurm")
    (planned,) = [line for line in PAGE.commands if line.startswith("hpccg plan")]
    assert "#SBATCH" in PAGE.run(planned, *settings("model.variables.cells=8"))
    assert f"{planned.replace('plan', 'run')} --out runs/cluster" in PAGE.commands
