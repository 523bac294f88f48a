"""The export command."""

import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from hpccg.cli.stored import Folder, Point, Projector, load_gle

Program = Annotated[
    Literal["lammps", "ipi"], typer.Option("--format", help="The program that will run the GLE.")
]
Units = Annotated[
    Literal["lj", "real", "metal", "si", "cgs", "micro", "nano", "gromacs"] | None,
    typer.Option(
        help="The data's units. By default the results' own, or lj: reduced, with k_B = 1."
    ),
]
Average = Annotated[
    bool,
    typer.Option("--average", help="Export a chiral or anisotropic GLE's average over directions."),
]


def export(
    folder: Folder,
    program: Program,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    projector: Projector = None,
    units: Units = None,
    average: Average = False,
    at: Point = None,
) -> None:
    """Write a stored GLE as matrices for LAMMPS or i-PI."""
    paths = load_gle(folder, projector, at).export(out, program, units, average=average)
    print("Wrote", ", ".join(map(str, paths)))
    if program == "lammps":
        print(f"Paste into the LAMMPS input:\n\n{paths[0].read_text()}", end="")
    else:
        print(f"Paste {paths[0].name} into <dynamics mode='nvt'> of the i-PI input.")
        print(*re.findall(r"<!-- (.*) -->", paths[0].read_text()), sep="\n")
