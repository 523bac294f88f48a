"""The command that analyses the user's own data."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from hpccg.core.errors import DataWarning

_NOTES_SHOWN = 30


def _option(text: str, metavar: str = "COLS") -> Any:
    return typer.Option(metavar=metavar, help=text)


def reconstruct(
    out: Annotated[
        Path | None, _option("The folder for the results. By default FILE's name + -gle.", "DIR")
    ] = None,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE...", help="Independent trajectories.")
    ] = None,
    time: Annotated[str | None, _option("The column of times.", "COL")] = None,
    dt: Annotated[float | None, _option("The time of one step, frame or row.", "X")] = None,
    position: Annotated[str | None, _option("Positions.")] = None,
    velocity: Annotated[str | None, _option("Velocities.")] = None,
    force: Annotated[str | None, _option("The total force.")] = None,
    drive: Annotated[str | None, _option("The known, applied part of the force.")] = None,
    observable: Annotated[str | None, _option("Any stationary variable, in place of V.")] = None,
    hidden: Annotated[str | None, _option("All other variables of a Gaussian system.")] = None,
    particle: Annotated[
        str | None, _option("The column that tells particles apart.", "COL")
    ] = None,
    atoms: Annotated[
        str | None, typer.Option(metavar="IDS", help="The particles to keep, as in 1,4,10-20.")
    ] = None,
    type: Annotated[
        str | None, _option("The types of particle to keep, as in 2 or Ar.", "T")
    ] = None,
    mass: Annotated[float | None, _option("The mass. By default the file's, or 1.", "M")] = None,
    units: Annotated[
        str | None, _option("The MD unit system, such as real. By default the file's.", "NAME")
    ] = None,
    trap: Annotated[float | None, _option("The stiffness of the data's trap.", "K")] = None,
    trap_position: Annotated[str | None, _option("The centre of a moving trap.")] = None,
    overdamped: Annotated[
        bool, typer.Option("--overdamped", help="Take the positions to have no inertia.")
    ] = False,
    inertial: Annotated[
        bool, typer.Option("--inertial", help="Take the positions to resolve a velocity.")
    ] = False,
    kT: Annotated[
        float | None, typer.Option("--kT", metavar="E", help="The thermal energy.")
    ] = None,
    radius: Annotated[float | None, _option("The bead's radius, for the moduli.", "A")] = None,
    exposure: Annotated[float | None, _option("The time the shutter is open.", "T")] = None,
    landscape: Annotated[
        bool, typer.Option("--landscape", help="Separate the mean force from the friction.")
    ] = False,
    period: Annotated[
        str | None, _option("The period of a coordinate that wraps, as in 360 or 2pi.", "P")
    ] = None,
    closure: Annotated[
        bool, typer.Option("--closure", help="Learn the non-linear closure too. Needs a drive.")
    ] = False,
    max_lag: Annotated[float | None, _option("The longest lag. Chosen if left out.", "T")] = None,
    isotropic: Annotated[
        bool, typer.Option("--isotropic", help="A plane or space has no preferred direction.")
    ] = False,
    correlation: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="An averaged C(t) or mean square displacement."),
    ] = None,
    response: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="An averaged χ(t), or a complex response."),
    ] = None,
    fluctuating_force: Annotated[
        bool, typer.Option("--fluctuating-force", help="Save η(t) along the trajectories.")
    ] = False,
    fit: Annotated[
        str | None, _option("For χ: exponentials, or the paper's blend.", "NAME")
    ] = None,
    embedding: Annotated[str | None, _option("filter, or the paper's two-stage.", "NAME")] = None,
    max_order: Annotated[
        int | None, _option("The most modes of a fit. By default 24.", "N")
    ] = None,
    resamples: Annotated[int | None, _option("Jackknife groups. By default 32.", "N")] = None,
    simulation_length: Annotated[
        int | None, _option("That of each GLE's test, in max_lags. 0 skips it.", "N")
    ] = None,
) -> None:
    """Find the kernels, the noise and the GLE of your own data.

    Columns are names or numbers from 1, joined by commas. Usual names are recognised.
    """
    from rich.console import Console

    from hpccg.api import reconstruction, reconstruction_folder
    from hpccg.report.page import write_report
    from hpccg.report.summary import summary
    from hpccg.results.points import failed

    out = out or reconstruction_folder.default_folder(files or correlation or [])
    reconstruction_folder.check_folder(out)
    # Doubts are printed below, after what was understood.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        results = reconstruction.reconstruct(
            files or None,
            time=time,
            dt=dt,
            position=position,
            velocity=velocity,
            force=force,
            drive=drive,
            observable=observable,
            hidden=hidden,
            particle=particle,
            atoms=atoms,
            type=type,
            mass=mass,
            units=units,
            trap=trap,
            trap_position=trap_position,
            overdamped=overdamped,
            inertial=inertial,
            kT=kT,
            radius=radius,
            exposure=exposure,
            landscape=landscape,
            period=period,
            closure=closure,
            max_lag=max_lag,
            isotropic=isotropic or None,
            correlation=correlation or None,
            response=response or None,
            fluctuating_force=fluctuating_force,
            fit=fit,
            embedding=embedding,
            max_order=max_order,
            resamples=resamples,
            simulation_length=simulation_length,
        )
    results, written = reconstruction_folder.save(results, out)
    print(_lines(results.attrs["understood"].splitlines()), end="", flush=True)
    in_summary = failed(results)
    doubts = [doubt for doubt in results.attrs["warnings"].splitlines() if doubt not in in_summary]
    print(_lines([f"warning: {doubt}" for doubt in doubts]), end="", file=sys.stderr)
    written.append(write_report(results, out))
    Console().print(summary(results))
    print("Wrote " + ", ".join(map(str, written)))


def _lines(notes: list[str]) -> str:
    """Return notes without control characters. Of very many, only the first and last are kept."""
    if len(notes) > _NOTES_SHOWN:
        half = _NOTES_SHOWN // 2
        notes = [*notes[:half], f"... {len(notes) - 2 * half:,} more in results.nc", *notes[-half:]]
    return "".join("".join(c if c.isprintable() else "?" for c in note) + "\n" for note in notes)
