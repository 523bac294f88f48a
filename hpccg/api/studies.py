"""`hpccg.run` and `hpccg.plan`: a study from its file to its results, and what that costs."""

import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import xarray as xr

from hpccg.campaign.estimate import Estimate, estimate, longest_task_seconds
from hpccg.campaign.plan import load_study
from hpccg.campaign.running import run_folder, run_study
from hpccg.core.errors import DataWarning
from hpccg.results.points import failed
from hpccg.study.study import Overrides, StudyLike, checked_overrides
from hpccg.workers.cluster import check_cluster, job_script, load_cluster

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    overrides: Overrides = None,
) -> xr.Dataset:
    """Run a study, or what is left of it, and return its results.

    Parameters
    ----------
    study
        A TOML file, the name of a shipped study, or a dictionary with the same sections. There
        the model may be an object or a class, as in ``{"model": MyModel(coupling=2), ...}``, or
        ``{"model": {"name": MyModel, "coupling": [1, 2]}, ...}`` for a sweep.
    out
        The run folder, by default ``runs/<name of the study>``. The results are also stored
        there, as results.nc.
    client, workers, cluster
        Where to run, at most one of them: your own Dask client, which is left open; so many
        local processes (by default one per core); or a cluster file.
    overrides
        Keys to change, such as ``{"model.omega": [2, 5]}``, or ``["model.omega=[2,5]"]`` as
        ``--set`` takes them.

    Notes
    -----
    Each diagnostic that fails is issued as a `DataWarning`.

    Examples
    --------
    The paper's non-reciprocal model, whose oblique kernel is −exp(−t):

    >>> shorter = {"correlation.steps": 2e6, "response.steps": 2e6, "analysis.resamples": 8}
    >>> results = hpccg.run("nonreciprocal", out="runs/short", overrides=shorter)
    >>> start = results.kernel.sel(projector="oblique", time=0)
    >>> round(start.item(), 2)
    -1.0
    """
    loaded = load_study(study, checked_overrides(overrides))
    results = run_study(loaded, run_folder(loaded, out), client, workers, cluster)
    for advice in failed(results):
        warnings.warn(advice, DataWarning, stacklevel=2)
    return results


def plan(
    study: StudyLike,
    *,
    cluster: str | os.PathLike[str] | None = None,
    overrides: Overrides = None,
) -> Estimate:
    """Return what a study would cost, which prints as a table. Nothing is stored.

    The arguments are those of `run`. Each experiment is timed in a short trial on this machine.
    With a `cluster`, its job script is shown too.

    Examples
    --------
    >>> "core-hours" in str(hpccg.plan("nonreciprocal"))
    True
    """
    loaded, script = load_study(study, checked_overrides(overrides)), ""
    if cluster is not None:
        cluster_file = load_cluster(cluster)
        check_cluster(cluster_file, longest_task_seconds(loaded))
        script = job_script(cluster_file, run_folder(loaded, None))
    return replace(estimate(loaded), job_script=script)
