"""Commands that work on a study: run, plan, init, status and reduce."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hpccg.core.forking import using_cores

if TYPE_CHECKING:
    import xarray as xr

StudyName = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A TOML file, or quick, nonlinear, nonreciprocal, overdamped, paper or paper-literal.",
    ),
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key; the value is TOML. Repeatable."),
]
Cluster = Annotated[
    str | None, typer.Option(metavar="FILE", help="A cluster file, to run the tasks through SLURM.")
]


def run(
    study: StudyName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder.  [default: runs/STUDY]")
    ] = None,
    assignments: Assignments = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local workers.  [default: one per core]")
    ] = None,
    cluster: Cluster = None,
) -> None:
    """Run a study, or continue or extend it."""
    from hpccg.campaign.plan import load_study
    from hpccg.campaign.running import run_folder, run_study

    loaded = load_study(study, _overrides(assignments))
    folder = run_folder(loaded, out)
    results = run_study(loaded, folder, workers=workers, cluster=cluster, meanwhile=_prepare_report)
    with using_cores(workers) if workers else nullcontext():
        _conclude(results, folder)


def reduce(folder: RunFolder, assignments: Assignments = None) -> None:
    """Analyse a run's samples again, finished or not. This runs the stored model's code."""
    from hpccg.campaign.running import reduce_run

    _conclude(reduce_run(folder, _overrides(assignments)), folder)


def plan(study: StudyName, assignments: Assignments = None, cluster: Cluster = None) -> None:
    """Show what a study would cost, without running it."""
    from hpccg.api import studies

    print(studies.plan(study, cluster=cluster, overrides=_overrides(assignments)))


def init(
    name: Annotated[str, typer.Argument(help="A study, cluster file or example, such as quick.")],
) -> None:
    """Write a commented study, cluster file or example to edit."""
    from hpccg.study.shipped import copy_shipped

    print("wrote", " and ".join(map(str, copy_shipped(name, Path()))))


def status(folder: RunFolder) -> None:
    """Show how far a run has come, without running any code that it stores."""
    from hpccg.campaign.status import read_status

    state = read_status(folder)
    share = "" if state.share is None else f", {state.share:.0%} sampled"
    if state.driver:
        print(f"running ({state.driver}){share}")
    elif state.finished:
        print("finished")
    else:
        print(f"stopped{share}; run the same command again to continue")
    titles = list({title: None for row in state.segments.values() for title in row})
    rows = [
        [point, *("{}/{}".format(*row[title]) if title in row else "" for title in titles)]
        for point, row in state.segments.items()
    ]
    if rows:
        _print_table(["segments", *titles], rows)
    else:
        _print_table(["shards", *state.shards], [["stored", *state.shards.values()]])
        print("an earlier hpccg wrote this folder, so the planned totals show after the next run")
    for line in state.news:
        print(line)


def _overrides(assignments: Sequence[str] | None) -> dict[str, Any]:
    from hpccg.study.toml import parse_assignment

    return dict(map(parse_assignment, assignments or ()))


def _print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(title, justify="right" if n else "left") for n, title in enumerate(header)]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False).print(table)


def _prepare_report() -> None:
    from hpccg.report.figures import prepare

    prepare()


def _conclude(results: "xr.Dataset", folder: Path) -> None:
    from rich.console import Console

    from hpccg.core.storage import RESULTS_FILE
    from hpccg.report.page import write_report
    from hpccg.report.summary import summary

    Console().print(summary(results))
    print(f"\nresults: {folder / RESULTS_FILE}", flush=True)
    print(f"report:  {write_report(results, folder)}")
