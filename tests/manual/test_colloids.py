"""The tutorial on colloids, against the exact answers for its beads."""

import shutil
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.beads import Bead
from tests.pages import Page

pytestmark = pytest.mark.xdist_group("colloids")

PAGE = Page("colloids")
FREE = Bead(friction=0.2, kT=0.00411, slow_friction=0.8, relaxation=1.0)
HELD = replace(FREE, trap=1.0, activity=0.02, persistence=0.5)
RADIUS, POSITION_ERROR = 0.5, 0.015


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("films")):
        PAGE.run("init beads")
        PAGE.run("beads.py")
    return folder


@pytest.fixture(autouse=True)
def with_films(films, tmp_path):
    shutil.copytree(films, tmp_path, dirs_exist_ok=True)


def run(ending, folder):
    text = " ".join(PAGE.run(ending).split())
    return xr.load_dataset(f"{folder}/results.nc"), text


def assert_near(results, name, exact, share):
    miss = np.abs(results[name] - exact)
    assert (miss < 4 * results[f"{name}_error"]).all() and (miss < share * exact).all()


def assert_moduli(results):
    results = results.sel(angular_frequency=slice(1, 10))
    modulus = FREE.modulus(results.angular_frequency.values, RADIUS)
    assert_near(results, "storage_modulus", modulus.real, 0.1)
    assert_near(results, "loss_modulus", modulus.imag, 0.1)


def assert_active(results, text):
    assert_moduli(results)
    # Its standard error is a quarter of it.
    assert_near(results, "dissipation_rate", HELD.dissipation, 0.6)
    results = results.sel(angular_frequency=slice(1, 10))
    exact = HELD.effective_temperature(results.angular_frequency.values)
    assert_near(results, "effective_temperature", exact, 0.1)
    assert "the system is out of equilibrium" in text


def test_passive_tracks_give_the_diffusivity_and_the_moduli(unreported):
    results, text = run("--dt 0.04", "tracks-gle")
    assert_near(results.sel(source="mori", alpha=0, beta=0), "diffusivity", FREE.diffusivity, 0.1)
    assert "friction xx / kT" in text and "position error, at least" in text
    assert results.localization_error < POSITION_ERROR
    results, text = run("--out passive", "passive")
    assert_moduli(results)
    assert_near(results, "localization_error", POSITION_ERROR, 0.05)
    assert "moduli assume equilibrium" in text and "position error, at least" not in text


def test_a_moving_trap_gives_the_effective_temperature():
    results, text = run("--out active", "active")
    assert_active(results, text)
    assert all(Path("active/figures", name).exists() for name in ("overview.png", "moduli.pdf"))
    PAGE.python()
    np.testing.assert_allclose(pd.read_csv("rheology.csv")["loss_modulus"], results.loss_modulus)


def test_a_table_of_the_response_gives_it_too(unreported):
    assert_active(*run("--out tabled", "tabled"))
