"""An embedded GLE as the matrices A and C of LAMMPS's `fix gle` and i-PI's GLE thermostat.

Both integrate dz = −A z dt + B dW for z = (√m v, s₁ … sₙ) of each Cartesian component, with
B Bᵀ = k_B (A C + C Aᵀ). C is the stationary covariance of z as a temperature.
Both need inertia, so an overdamped GLE is given a mass that is too small to matter.
"""

import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import constants

from hpccg.core.arrays import Array
from hpccg.core.errors import DataWarning, InputError, suggest
from hpccg.core.statespace import balancing_scale, gramian
from hpccg.core.storage import atomic_path
from hpccg.core.units import HOTTEST, UNITS, Units, UnitSystem, choose_units
from hpccg.core.wording import verbatim
from hpccg.gle.embedding import Embedding, Memory
from hpccg.gle.landscape import Landscape
from hpccg.gle.landscape_export import lammps_force
from hpccg.gle.scalar import scalar_filter

# Both programs factorise the noise of one step, which is singular if few noises drive many
# variables. This much extra noise on each, relative to its variance, keeps rounding harmless.
EXTRA_NOISE = 1e-6
# LAMMPS reads lines of limited length.
NUMBERS_PER_LINE = 8
# τ = m/γ of an overdamped GLE, as a share of its shortest time. Inertia changes a mean square
# displacement by τ/t, and a rate of relaxation or of escape by τ times the fastest rate.
INERTIAL_SHARE = 0.02
# The time step is τ over this number n, which raises mobility and diffusivity by 1/(12 n²).
STEPS_PER_INERTIAL_TIME = 5


class AddedInertia(NamedTuple):
    """An overdamped GLE with a small mass."""

    gle: Embedding
    #: τ = m/γ, with γ averaged over directions.
    time: float

    @property
    def step(self) -> float:
        """The time step that resolves τ."""
        return self.time / STEPS_PER_INERTIAL_TIME

    def note(self) -> str:
        """Return what the exported file says of the mass."""
        return (
            "The GLE is overdamped. The mass stands in for none: it is so small that the motion is "
            f"that of the GLE at times well above m/friction = {self.time:.3g}."
        )


def with_inertia(
    gle: Embedding, interval: float, landscape: Landscape | None = None
) -> AddedInertia:
    """Return m dV/dt = −γ V − ∫Γ V + η + F, whose limit m → 0 is this overdamped GLE.

    m/γ lies far below the sampling `interval`, the time of each mode, and γ over the stiffness of
    the landscape.
    """
    friction = -np.trace(gle.memory.frequency) / gle.dimension
    drifts = gle.velocity().drift, gle.memory.kernel.drift
    rates = [np.abs(np.linalg.eigvals(drift)).max(initial=0) for drift in drifts]
    rates += [landscape.stiffness() / friction] if landscape else []
    time = _round_down(INERTIAL_SHARE / max(1 / interval, *rates))
    mass, kernel = float(time * friction), gle.memory.kernel
    memory = Memory(gle.memory.frequency / mass, kernel._replace(outputs=kernel.outputs / mass))
    noise = gle.noise._replace(outputs=gle.noise.outputs / mass)
    return AddedInertia(Embedding(memory, noise, gle.white / mass, mass), time)


def _round_down(value: float) -> float:
    """Return the next of 1, 2, 5, 10, … below, so that round times are whole numbers of steps."""
    digit, _, exponent = f"{value:.6e}".partition("e")
    return float(f"{max(n for n in (1, 2, 5) if n <= float(digit))}e{exponent}")


def matrices(gle: Embedding) -> tuple[Array, Array]:
    """Return A, and C as an energy, for the GLE averaged over directions, in the data's units."""
    drift, noise, _ = scalar_filter(gle)
    scale = balancing_scale(drift)
    balanced = gramian(drift * scale / scale[:, None], noise / scale[:, None])
    spread = scale * np.sqrt(np.diag(balanced))
    # Every variable gets the variance of the first.
    drift, noise = drift * spread / spread[:, None], noise / spread[:, None]
    slowest = -np.linalg.eigvals(drift).real.max()
    noise = np.hstack([noise, np.sqrt(EXTRA_NOISE * slowest) * np.eye(len(drift))])
    return -drift, gle.mass * spread[0] ** 2 * gramian(drift, noise)


def export(
    gle: Embedding,
    program: str,
    folder: Path,
    name: str,
    units: str | None = None,
    known: Units | None = None,
    landscape: Landscape | None = None,
    interval: float = np.inf,
) -> list[Path]:
    """Write the files for "lammps" or "ipi" and return their paths, the input lines first.

    The GLE is averaged over directions; `scalar.require_scalar` tells whether that changes it.
    No file that holds anything else is overwritten. `units` must agree with what is `known`.
    An overdamped GLE needs the `interval` at which it was sampled.
    """
    verbatim(str(folder))
    writers = {"lammps": _lammps_files, "ipi": _ipi_files}
    if str(program) not in writers:
        raise InputError(f'there is no export format "{program}"; {suggest(str(program), writers)}')
    known, added = known or Units(), None if gle.mass else with_inertia(gle, interval, landscape)
    gle = added.gle if added else gle
    drift, energy = matrices(gle)
    if added:  # A friction is in the system's own unit of force, so there is nothing to guess.
        system = UNITS[choose_units(units, known.name, "the results") or "lj"]
        mass = gle.mass / (system.factor if system else 1)
    else:
        system, mass = known.for_export(units, gle.mass, energy[0, 0] / gle.mass)
    energy *= mass / gle.mass
    texts = writers[program](drift, energy, mass, system, name, added)
    if landscape and program != "lammps":
        raise InputError("i-PI has no table for a landscape's force; export with --format lammps")
    if landscape:
        force_files = lammps_force(landscape, mass / gle.mass, system, name)
        texts[f"{name}.lmp"] += force_files.pop(f"{name}.lmp")
        texts |= force_files
    files = {folder / filename: text.encode() for filename, text in texts.items()}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for --out")
    for path, content in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists and differs; remove it or choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
    if system and system.factor != 1 and (kelvin := energy[0, 0] * system.kelvin) > HOTTEST:
        advice = "kT is in their unit of energy" if added else "the mass is in g/mol"
        doubt = f"the thermostat is at {kelvin:.3g} K; check the units, and that {advice}"
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return list(files)


def _lammps_files(
    drift: Array,
    energy: Array,
    mass: float,
    units: UnitSystem | None,
    name: str,
    added: AddedInertia | None,
) -> dict[str, str]:
    covariance = energy * (units.kelvin if units else 1.0)
    rates = np.linalg.eigvals(drift)
    temperature = f"{covariance[0, 0]:.8g}"
    light = ""
    if added:
        light = "".join(f"# {line}\n" for line in textwrap.wrap(added.note(), 98))
        light += f"mass * {mass:.12g}\ntimestep {added.step:.12g}\n"
    lines = (
        f"# For: units {units.lammps if units else 'lj'}, and atoms of mass {mass:.8g}.\n"
        "# fix gle moves the atoms itself, so leave out fix nve.\n"
        f"# Equilibrate for a time of {5 / rates.real.min():.2g} before measuring.\n"
        f"{light}fix hpccg all gle {len(drift) - 1} {temperature} {temperature} 12345 "
        f"{name}.A noneq {name}.C\n"
    )
    return {
        f"{name}.lmp": lines,
        f"{name}.A": _numbers(drift, " ") + "\n",
        f"{name}.C": _numbers(covariance, " ") + "\n",
    }


def _ipi_files(
    drift: Array,
    energy: Array,
    mass: float,
    units: UnitSystem | None,
    name: str,
    added: AddedInertia | None,
) -> dict[str, str]:
    # i-PI's plain "hertz" would multiply the rates by 2π.
    tags = [("A", "atomic_unit", drift), ("C", "atomic_unit", energy)]
    weight = f"{mass:.8g} atomic units"
    if units:
        tags = [("A", "hertz*rad", drift / units.time), ("C", "kelvin", energy * units.kelvin)]
        weight = f"{mass * units.mass / constants.atomic_mass:.8g} dalton"
    lines = [
        "<thermostat mode='gle'>",
        f"<!-- For: dynamics mode='nvt', one bead, fixcom False, and atoms of {weight}. -->",
    ]
    if added:
        step = f"{added.step * units.time * 1e15:.8g} fs" if units else f"{added.step:.8g} a.u."
        lines.append(f"<!-- {added.note()} Use a time step of {step} -->")
    for tag, unit, matrix in tags:
        opening = f"<{tag} shape='({len(matrix)},{len(matrix)})' units='{unit}'>"
        lines += [opening, f"[{_numbers(matrix, ', ')}]", f"</{tag}>"]
    return {f"{name}.xml": "\n".join([*lines, "</thermostat>\n"])}


def _numbers(matrix: Array, separator: str) -> str:
    """Return the entries row by row, with all their digits."""
    pieces = (
        row[begin : begin + NUMBERS_PER_LINE]
        for row in matrix
        for begin in range(0, len(row), NUMBERS_PER_LINE)
    )
    lines = (separator.join(f"{number:.16e}" for number in piece) for piece in pieces)
    return (separator.strip() + "\n").join(lines)
