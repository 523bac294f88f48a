"""The tutorial on the paper, at one ω and on fewer steps."""

from pathlib import Path

import numpy as np
import xarray as xr

from tests.pages import Page, settings

PAGE = Page("reproduce")
SHORTER = settings(
    "model.omega=[5]",
    "correlation={steps=1e7, max_lag=5}",
    "response={steps=2e7, intensity=10, kick=0.5}",
    "trap.steps=1e6",
    "pull={force=1, steps=1e7}",
    "analysis={resamples=8, simulation_length=0, max_order=6}",
)


def test_only_the_oblique_gle_has_the_hall_angle_of_the_pull(in_process, unreported, capsys):
    assert "core" in PAGE.run("plan paper", *SHORTER)
    PAGE.run("run paper", *SHORTER)
    results = PAGE.python()["results"]
    assert capsys.readouterr().out.count("tan φ = ") == 3
    value, error = results.hall_tangent, results.hall_tangent_error
    gap = abs(value - value.sel(source="measured"))
    score = gap / np.hypot(error, error.sel(source="measured"))
    assert score.sel(source="oblique") < 4 < score.sel(source="mori")
    assert gap.sel(source="oblique") < 0.4 < gap.sel(source="mori")

    PAGE.run("10]'", *SHORTER)
    longer = xr.load_dataset("runs/paper/results.nc").sel(omega=5)
    assert list(longer.stiffness) == [0, 1, 2, 5, 10]
    xr.testing.assert_equal(longer.hall_tangent, value)
    PAGE.run("init paper")
    assert Path("paper.toml").exists()
