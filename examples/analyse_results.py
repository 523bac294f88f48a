"""Analyse results.nc with plain xarray: python examples/analyse_results.py runs/quick

Nothing here needs hpccg. Swept parameters such as omega are ordinary dimensions, so the same
lines serve one point and a whole sweep.
"""

import sys
from pathlib import Path

import xarray as xr

results = xr.load_dataset(Path(sys.argv[1], "results.nc"))
xx = results.sel(alpha=0, beta=0, drop=True)


def show(title: str, **columns: xr.DataArray) -> None:
    print(f"\n{title}\n{xr.Dataset(columns).reset_coords(drop=True).to_dataframe()}")


# Look at the diagnostics before any number: 0 means failed, and −1 not checked.
failed = results.diagnostic_advice.to_series()[results.diagnostic_passed.to_series() == 0]
print(f"{len(failed)} checks failed", *failed, sep="\n")

# Every estimate has a standard error of the same shape.
start = xx.sel(time=0)
show("K(0) of each projector", value=start.kernel, error=start.kernel_error)

# The Green–Kubo integral, from the curves. Errors at neighbouring lags are correlated, so the
# error of an integral cannot be had from theirs: use the stored one.
show(
    "Diffusivity",
    integral=xx.velocity_correlation.integrate("time"),
    stored=xx.diffusivity,
    error=xx.diffusivity_error,
)

# The measured mobility comes from pulling, which is independent of the GLEs: add in quadrature.
if "pull_force" in results:
    gle, measured = xx.drop_sel(source="measured"), xx.sel(source="measured", drop=True)
    error = (gle.mobility_error**2 + measured.mobility_error**2) ** 0.5
    distance = (gle.mobility - measured.mobility) / error
    show("Mobility, and its distance from pulling in errors", value=gle.mobility, distance=distance)
