"""Commands that work from stored results."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hpccg.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from hpccg.api.gle import GLE

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that holds results.nc.")]
Projector = Annotated[
    Literal["oblique", "mori"] | None,
    typer.Option(help="Which GLE to use.  [default: oblique, if there is one]"),
]
Point = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="The point of a sweep, as in omega=5."),
]


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f'{option} has "{text}" where a number belongs; correct it') from None


def _load_point(folder: Path, at: list[str] | None) -> "xr.Dataset":
    """Return the results at the point of the sweep that the --at options name."""
    from hpccg.results.points import open_results, select_point

    pairs = (text.partition("=") for text in at or [])
    point = {key.strip(): _number(value.strip(), "--at") for key, _, value in pairs}
    return select_point(open_results(folder), point)


def load_gle(folder: Path, projector: str | None, at: list[str] | None) -> "GLE":
    """Return a stored GLE."""
    from hpccg.api.gle import GLE

    return GLE.load(_load_point(folder, at), projector)


def simulate(
    folder: Folder,
    steps: Annotated[float, typer.Option(metavar="N", help="Steps of one sampling interval.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The netCDF file to write.")],
    projector: Projector = None,
    trap: Annotated[float, typer.Option(metavar="K", help="Stiffness of a harmonic trap.")] = 0.0,
    force: Annotated[
        str, typer.Option(metavar="FX,FY", help="A constant force, or FILE.py:FUNCTION of (x, t).")
    ] = "",
    seed: Annotated[int, typer.Option(help="The same seed gives the same trajectory.")] = 1,
    at: Point = None,
    closure: Annotated[
        bool, typer.Option("--closure", help="Run the learned closure, in its own steps.")
    ] = False,
) -> None:
    """Run a stored GLE or closure under a new trap or force."""
    from hpccg.api import replay, simulation
    from hpccg.api.closure import Closure
    from hpccg.core.storage import write_dataset

    if closure and projector:
        raise InputError("--closure and --projector each choose the model; give only one")
    model = Closure.load(_load_point(folder, at)) if closure else load_gle(folder, projector, at)
    pull: Callable | list[float] = []
    if ":" in force or force.endswith(".py"):
        pull = simulation.load_force(force)
    elif force:
        pull = [_number(part, "--force") for part in force.split(",")]
    replay.check_replaceable(out)
    trajectory = simulation.simulate(model, steps, seed, trap=trap, force=pull)
    write_dataset(trajectory, out)
    title = "closure" if isinstance(model, Closure) else f"{model.projector} GLE"
    print(f"{title}, simulated to t = {float(trajectory['time'][-1]):g}: {out}")
    for name, mean, error, exact in replay.compare(model, trajectory):
        beside = "without the training's error" if exact is None else f"closed form {exact:.4g}"
        print(f"  {name}: {mean:.4g} ± {error:.2g} ({beside})")
