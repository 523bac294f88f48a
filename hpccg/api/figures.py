"""The figures and the report, for scripts and notebooks."""

import os
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from hpccg.core import validation
from hpccg.report import figures, page
from hpccg.report.sweep import Sweep
from hpccg.results.points import open_results


def figure(results: str | os.PathLike[str] | xr.Dataset, name: str) -> Figure:
    """Return one figure of the report, to be shown in a notebook, changed or saved.

    Parameters
    ----------
    results
        The folder of a run or a reconstruction, its results.nc, or the results themselves. These
        may be squeezed, or selected to some points of a sweep.
    name
        The figure's name in figures/, such as "kernels".

    Examples
    --------
    With the folder from the example of `run`:

    >>> hpccg.figure("runs/short", "kernels").savefig("kernels.svg")
    """
    return figures.by_name(Sweep(open_results(results)), name)


def write_report(results: str | os.PathLike[str] | xr.Dataset, out: str | os.PathLike[str]) -> Path:
    """Write report.html and figures/ into the folder `out`, and return the path of the page.

    `results` is what `figure` takes. An earlier report is replaced, and no other file.

    Examples
    --------
    >>> hpccg.write_report("runs/short", "elsewhere").name
    'report.html'
    """
    return page.write_report(open_results(results), validation.path("out", out))
