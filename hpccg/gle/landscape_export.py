"""A landscape's force for LAMMPS, in which the coordinates are the atoms' x and y.

One coordinate with ends is a table for `fix wall/table`. That fix knows no period and no second
axis, so those landscapes are a series of waves in `fix addforce`, beside a table for other uses.
"""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import cumulative_simpson

from hpccg.core.arrays import Array
from hpccg.core.splines import Axis, along_axes
from hpccg.core.units import UNITS, UnitSystem
from hpccg.gle.landscape import Landscape

_ROWS = (2001, 65)
# The waves along each axis, for one and for two coordinates. Those below this share are left out.
_WAVES, _FAINT = (64, 24), 1e-5
_TERMS_PER_LINE = 2


def lammps_force(
    landscape: Landscape, mass_ratio: float, units: UnitSystem | None, name: str
) -> dict[str, str]:
    """Return input lines and a table. `mass_ratio` is the exported mass over the GLE's."""
    # GROMACS's units are run as those of metal, whose length differs.
    target = units and UNITS[units.lammps]
    length = units.length / target.length if units and target else 1.0
    force = mass_ratio * length * (target.factor if target else 1.0)
    note = f"# Lengths are {length:g} times those of the data.\n" * (length != 1)
    start = ", ".join(
        f"{a} = {length * x:.6g}" for a, x in zip("xy", landscape.origin, strict=False)
    )
    note += f"# The landscape's force. Start the atoms at {start}.\n"
    if len(landscape.grid) == 1 and not landscape.grid[0].is_periodic:
        lines, table = _wall(landscape, length, force, name)
    else:
        lines, table = "".join(_series(landscape, length, force)), _mesh(landscape, length, force)
    return {f"{name}.lmp": note + lines, f"{name}.table": table}


def _wall(landscape: Landscape, length: float, force: float, name: str) -> tuple[str, str]:
    (axis,) = landscape.grid
    points = np.linspace(axis.lower - axis.length / 2, axis.upper + axis.length / 2, _ROWS[0])
    values, points = force * landscape.at(points)[:, 0], length * points
    energy = -cumulative_simpson(values, x=points, initial=0)
    wall = 2 * points[0] - points[1]
    rows = zip(points - wall, energy - energy.min(), values, strict=True)
    table = f"# Index, x less {wall:.12g}, energy and force.\n\nLANDSCAPE\nN {len(points)}\n\n"
    table += "".join(f"{i} {x:.12g} {u:.12g} {f:.12g}\n" for i, (x, u, f) in enumerate(rows, 1))
    lines = (
        f"# The box must not be periodic in x, and reach from {wall:.4g} to {points[-1]:.4g}.\n"
        f"fix landscape all wall/table spline {len(points)} xlo {wall:.12g} {name}.table LANDSCAPE "
        f"{(points[-1] - wall) * (1 - 1e-9):.12g} units box\n"
    )
    return lines, table


def _mesh(landscape: Landscape, length: float, force: float) -> str:
    size = len(landscape.grid)
    points = [axis.nodes(_ROWS[size - 1] - 1) for axis in landscape.grid]
    places = length * np.stack(np.meshgrid(*points, indexing="ij"), axis=-1)
    rows = np.concatenate([places, force * landscape.at(*points)], axis=-1).reshape(-1, 2 * size)
    header = " ".join([*"xy"[:size], *("fx", "fy")[:size]])
    return f"# {header}\n" + "".join(" ".join(f"{x:.12g}" for x in row) + "\n" for row in rows)


def _waves(axis: Axis, count: int, letter: str) -> tuple[Array, Array, list[str]]:
    """Return points, the matrix from values there to the sizes of waves, and their formulas."""
    angle = np.pi * (np.arange(4 * count) + 0.5) / (4 * count)
    if axis.is_periodic:
        orders, is_sine = (np.arange(count + 1) + 1) // 2, np.arange(count + 1) % 2
        angle, points = 2 * angle, axis.lower + axis.length * angle / np.pi
    else:  # In this angle, cosines are Chebyshev's polynomials.
        orders, is_sine = np.arange(count + 1), np.zeros(count + 1, int)
        points = axis.lower + axis.length * (1 + np.cos(angle)) / 2
    basis = np.cos(np.outer(angle, orders) - np.pi / 2 * is_sine)
    pairs = zip(is_sine, orders, strict=True)
    words = [f"*{('cos', 'sin')[sine]}({k}*v_angle_{letter})" * bool(k) for sine, k in pairs]
    return points, np.linalg.pinv(basis), words


def _series(landscape: Landscape, length: float, force: float) -> Iterator[str]:
    size, walls = len(landscape.grid), []
    for axis, letter, wall in zip(landscape.grid, "xy", landscape.wall, strict=False):
        span = length * axis.length
        if axis.is_periodic:
            yield f"# The box should be periodic in {letter}, a multiple of {span:.12g} long.\n"
            share = f"({letter}-({length * axis.lower:.12g}))/{span:.12g}"
            yield f"variable angle_{letter} atom 2*PI*{share}\n"
            walls.append("")
            continue
        middle = length * axis.lower + span / 2
        yield f"variable u_{letter} atom 2*({letter}-({middle:.12g}))/{span:.12g}\n"
        yield f"variable held_{letter} atom (abs(v_u_{letter}+1)-abs(v_u_{letter}-1))/2.000000001\n"
        yield f"variable angle_{letter} atom acos(v_held_{letter})\n"
        walls.append(f"-{force * wall * axis.length / 2:.12g}*(v_u_{letter}-v_held_{letter})")
    each = [_waves(a, _WAVES[size - 1], x) for a, x in zip(landscape.grid, "xy", strict=False)]
    points, matrices, words = zip(*each, strict=True)
    sizes = force * along_axes(matrices, landscape.at(*points))
    for alpha, letter in enumerate("xy"[:size]):
        own = sizes[..., alpha]
        terms = [
            f"+({own[tuple(index)]:.10g})"
            + "".join(w[i] for w, i in zip(words, index, strict=True))
            for index in np.argwhere(np.abs(own) > _FAINT * np.abs(own).max())
        ]
        rows = [
            "".join(terms[i : i + _TERMS_PER_LINE]) for i in range(0, len(terms), _TERMS_PER_LINE)
        ]
        yield f'variable force_{letter} atom "0{walls[alpha]} &\n' + " &\n".join(rows) + '"\n'
    yield f"fix landscape all addforce v_force_x {'v_force_y' if size == 2 else 0} 0\n"
