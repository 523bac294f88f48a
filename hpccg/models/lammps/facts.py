"""What a script's fixes mean for its tracers: how they move, and what acts on them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpccg.core.errors import InputError, suggest
from hpccg.core.units import UNITS
from hpccg.models.lammps.files import WATCHERS
from hpccg.models.lammps.instance import Instance
from hpccg.models.lammps.seeds import draws, plain_style, seeds_of
from hpccg.models.lammps.syntax import Command, variables_in

# Kinds of fix, as patterns of their styles.
_INTEGRATOR = r"(nv[etk]|np[th]|rigid|brownian|tgn[vp]t|mvv)(/.*)?|gl[de]|ffl|gjf|bocs|poems"
_VERLET = r"(nv[et]|np[th])(/a?sphere)?"
_COMMON_THERMOSTAT = r"(rigid/)?n[vp]t(/.*)?|nvk|temp/(berendsen|rescale|csvr)"
_WHITE_NOISE = r"langevin(/.*)?|temp/csld|gle|ffl|gjf|nve/dotc/langevin"
_STIRRER = r"temp/csld|gle|ffl"
_CONSTRAINT = r"shake|rattle|rigid(/.*)?|poems"
# These change the velocity by more than a force that they add.
_UNSEEN = r"wall/reflect.*|(set|ave|plane|line)force|oneway|srd|heat|ehex|viscosity"
# These keep both the total momentum and the total energy.
_CONSERVING = (
    r"nve(/a?sphere)?|nph|rigid(/nve)?(/small)?|shake|rattle|enforce2d|momentum|recenter|qeq/.*"
    r"|property/atom|cmap|balance|restrain|press/berendsen|bond/.*"
)
_WALLS = r"wall/(lj\d+|harmonic|morse|reflect|region)|spring(/.*)?|setforce"
_POSITIONAL = r"nve(/a?sphere)?|enforce2d|spring(/self)?|wall/(lj\d+|harmonic|morse|region)"
# Pair styles whose forces depend on velocities.
_RUBBING = "dpd|gran|brownian|lubricate"
_UNSTEADY = {
    "dt/reset": "changes the time step",
    "deform": "changes the box without end",
    "nvt/sllod": "shears the system",
    "move": "prescribes the tracers' motion",
}
# A common thermostat's friction is 1/√N of the forces. On fewer atoms it cannot be left out.
_FEWEST_UNDER_THERMOSTAT = 50
# The neighbours of so many atoms stand for all.
_COUNTED_ATOMS = 256


@dataclass(frozen=True)
class Facts:
    """The tracers and their surroundings, in the script's units."""

    units: str
    dimension: int
    dt: float
    atoms: int
    tracers: int
    #: Force over acceleration, which in some units is not the mass itself.
    mass: float
    #: Velocity over force, for Brownian tracers; otherwise 0.
    mobility: float
    #: That of Brownian tracers with noise; otherwise 0.
    kT: float
    #: The tracers' own noise is their step less the mobility times the force.
    noise_is_known: bool
    #: The ID and the rate of the one Langevin thermostat on all tracers, if forces are known.
    langevin: tuple[str, float] | None
    #: LAMMPS's forces are all that changes the tracers' velocities, and hold no other noise.
    forces_are_known: bool
    #: Nothing depends on the tracers' velocities, not even a thermostat.
    is_positional: bool
    has_white_noise: bool
    #: That noise comes from a thermostat that changes velocities between the steps.
    is_stirred: bool
    is_constrained: bool
    #: Nothing holds the system as a whole, so a net force would accelerate it.
    is_floating: bool
    #: Nothing takes heat away.
    is_isolated: bool
    #: The tracers' share of the atoms whose temperature one thermostat holds; 0 without one.
    thermostat_share: float
    #: The pairs in the neighbour list, for each atom.
    neighbours: int
    #: The steps of the script's own runs.
    start_steps: int


@dataclass(frozen=True)
class _Fix:
    command: Command
    style: str
    atoms: np.ndarray

    def matches(self, *patterns: str) -> bool:
        return bool(re.fullmatch("|".join(patterns), self.style))


def tracers_of(lammps: Instance, group: str, title: str) -> np.ndarray:
    """Return for each atom whether it is a tracer."""
    if not lammps.library.extract_setting("box_exist"):
        raise InputError(f"{title} ends without a box; let it create or read its atoms")
    groups = list(filter(None, lammps.library.available_ids("group")))
    if group not in groups:
        raise InputError(f'{title} defines no group "{group}"; {suggest(group, groups)}')
    if not lammps.library.get_natoms() or not (tracers := lammps.members(group)).any():
        raise InputError(f'the group "{group}" of {title} is empty; put the tracers into it')
    return tracers


def read_facts(
    lammps: Instance, recipe: Sequence[Command], group: str, title: str, steps: int
) -> Facts:
    """Return the facts of a script that has run, or refuse what cannot be measured."""
    library, tracers = lammps.library, tracers_of(lammps, group, title)
    units, dimension = library.extract_global("units"), library.extract_setting("dimension")
    if units not in UNITS:
        raise InputError(f"{title} has {units} units, which hpccg lacks; use real or metal")
    fixes = [
        _Fix(command, plain_style(command.word(3)), lammps.members(command.word(2)))
        for command in recipe
        if command.name == "fix" and not WATCHERS.fullmatch(command.word(3))
    ]
    own = [fix for fix in fixes if (fix.atoms & tracers).any()]
    _refuse_unsteady(recipe, fixes, own, group)
    movers = [fix for fix in own if fix.matches(_INTEGRATOR)]
    if (sum(fix.atoms.astype(int) for fix in movers) * tracers != tracers).any():
        raise InputError(
            f'at the end of {title}, not every atom of the group "{group}" is moved by exactly one '
            "fix; give them one integrator, such as fix nve, nvt or brownian"
        )
    mobility, temperature = _brownian(movers, dimension, group)
    masses, to_velocity = lammps.per_atom("mass")[tracers], library.extract_global("ftm2v")
    if not mobility and np.ptp(masses) > 1e-6 * masses.max():
        raise InputError(
            f'the atoms of the group "{group}" have masses from {masses.min():g} to '
            f"{masses.max():g}, and one GLE describes one kind; make a group of that kind"
        )

    pair = [command for command in recipe if command.name == "pair_style"][-1:]
    pair_styles = " ".join(word for command in pair for word in command.words[1:])
    bond_styles = [" ".join(command.words) for command in recipe if command.name == "bond_style"]
    pair_noise = any(any(seeds_of(command)) for command in pair)
    drawn = _random_variables(recipe)
    noisy = [fix for fix in own if _is_noisy(fix, drawn)]
    langevin = _langevin(noisy, recipe, tracers, lammps.array("type"))
    common = [fix for fix in own if fix.matches(_COMMON_THERMOSTAT)]
    held = sum(int(fix.atoms.sum()) for fix in common)
    bonded = _bonded(lammps)
    is_constrained = any(
        fix.matches(_CONSTRAINT) and (not fix.matches("shake|rattle") or bonded[tracers].any())
        for fix in own
    )
    forces_are_known = (
        all(fix.matches(_VERLET) for fix in movers)
        and not (is_constrained or pair_noise or any(fix.matches(_UNSEEN) for fix in own))
        and bool(langevin or not noisy)
        and not 0 < held < _FEWEST_UNDER_THERMOSTAT
    )
    is_quiet = not any("langevin" in fix.command.words[4:] for fix in fixes)
    all_move = np.any([fix.atoms for fix in fixes if fix.matches(_INTEGRATOR)], axis=0).all()
    return Facts(
        units=units,
        dimension=dimension,
        dt=library.extract_global("dt"),
        atoms=len(tracers),
        tracers=int(tracers.sum()),
        mass=1.0 if mobility else float(masses[0] / to_velocity),
        mobility=mobility * to_velocity,
        kT=temperature * library.extract_global("boltz"),
        noise_is_known=bool(temperature) and not any(f.matches(".*/asphere") for f in movers),
        langevin=langevin if forces_are_known else None,
        forces_are_known=forces_are_known or bool(mobility),
        is_positional=forces_are_known
        and all(fix.matches(_POSITIONAL) for fix in own)
        and not re.search(_RUBBING + "|sph|bpm", " ".join([pair_styles, *bond_styles])),
        has_white_noise=bool(noisy or pair_noise),
        is_stirred=bool(noisy and not (pair_noise or is_constrained or mobility))
        and all(fix.matches(_STIRRER) for fix in noisy),
        is_constrained=is_constrained,
        is_floating=bool(is_quiet and all_move and len(tracers) > 1)
        and all(fix.matches(_CONSERVING, _COMMON_THERMOSTAT) for fix in fixes)
        and not re.search("brownian|lubricate", pair_styles),
        is_isolated=is_quiet
        and all(fix.matches(_CONSERVING, _WALLS) for fix in fixes)
        and not re.search(_RUBBING, pair_styles),
        thermostat_share=min(1.0, float(tracers.sum() / held)) if held else 0.0,
        neighbours=_neighbours(lammps),
        start_steps=steps,
    )


def _refuse_unsteady(
    recipe: Sequence[Command], fixes: Sequence[_Fix], own: Sequence[_Fix], group: str
) -> None:
    for command in recipe:
        if command.words[:3] == ("group", group, "dynamic"):
            raise command.refusal("the tracers must stay the same atoms; make the group static")
    for command in [command for command in recipe if command.name == "run_style"][-1:]:
        if command.word(1).startswith("respa"):
            raise command.refusal("outside forces cannot act under respa; use run_style verlet")
    for fix in fixes:
        command = fix.command
        if fix.style in _UNSTEADY and (fix.style != "move" or any(fix is one for one in own)):
            raise command.refusal(
                f"fix {fix.style} {_UNSTEADY[fix.style]}, and a GLE describes a steady state at "
                "rest; unfix it before the script ends"
            )
        ends = command.after("temp"), command.after("temp", 2)
        if fix.matches(r"langevin|gjf|gld|temp/(berendsen|cs..)"):
            ends = command.word(4), command.word(5)
        if all(re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", end) for end in ends) and (
            float(ends[0]) != float(ends[1])
        ):
            raise command.refusal(
                f"the temperature goes from {ends[0]} to {ends[1]}, so there is no steady state; "
                "end the script with a thermostat at one temperature"
            )


def _brownian(movers: Sequence[_Fix], dimension: int, group: str) -> tuple[float, float]:
    """Return 1/γ and the temperature of Brownian tracers; zeros for those with inertia."""
    kinds = set()
    for fix in movers:
        command = fix.command
        if not fix.style.startswith("brownian"):
            kinds.add((0.0, 0.0))
            continue
        axes = [command.after("gamma_t_eigen", axis + 1) for axis in range(dimension)]
        frictions = np.array(axes if all(axes) else [command.after("gamma_t")], dtype=float)
        temperature = 0.0 if command.after("rng") == "none" else float(command.word(4))
        kinds.add((float(np.mean(1 / frictions)), temperature))
    if len(kinds) > 1:
        raise movers[-1].command.refusal(
            f'this moves a part of the group "{group}" otherwise than the rest, and one GLE '
            "describes one kind; make a group of that kind"
        )
    return kinds.pop()


def _random_variables(recipe: Sequence[Command]) -> set[str]:
    """Return the variables that are drawn anew whenever they are read."""
    formulas = {c.word(1): " ".join(c.words[3:]) for c in recipe if c.name == "variable"}
    drawn = {name for name, formula in formulas.items() if draws(formula)}
    for _ in formulas:
        drawn |= {name for name, formula in formulas.items() if variables_in(formula) & drawn}
    return drawn


def _is_noisy(fix: _Fix, drawn: set[str]) -> bool:
    words = fix.command.words[4:]
    return (
        fix.matches(_WHITE_NOISE)
        or "langevin" in words
        or bool(variables_in(" ".join(words)) & drawn)
    )


def _langevin(
    noisy: Sequence[_Fix], recipe: Sequence[Command], tracers: np.ndarray, types: np.ndarray
) -> tuple[str, float] | None:
    """Return the ID and rate of a plain Langevin thermostat, if it is the only noise."""
    if len(noisy) != 1 or noisy[0].style != "langevin" or not noisy[0].atoms[tracers].all():
        return None
    command = noisy[0].command
    is_biased = any(c.words[:3] == ("fix_modify", command.word(1), "temp") for c in recipe)
    scales = {
        command.word(index + 1): float(command.word(index + 2))
        for index, word in enumerate(command.words)
        if word == "scale" and index > 3
    }
    ratios = {scales.get(str(kind), 1.0) for kind in np.unique(types[tracers])}
    if is_biased or len(ratios) > 1 or command.after("gjf") not in ("", "no"):
        return None
    return command.word(1), 1 / (float(command.word(6)) * ratios.pop())


def _bonded(lammps: Instance) -> np.ndarray:
    """Return for each atom whether it has a bond."""
    library, tags = lammps.library, lammps.array("id")
    if not library.extract_global("nbonds"):
        return np.zeros(len(tags), dtype=bool)
    return np.isin(tags, library.numpy.gather_bonds()[:, 1:])


def _neighbours(lammps: Instance) -> int:
    """Return the length of an atom's neighbour list as a power of two, which rounding spares."""
    library = lammps.library
    size = library.get_neighlist_size(0)
    rows = range(0, size, max(1, size // _COUNTED_ATOMS))
    counts = [library.get_neighlist_element_neighbors(0, row)[1] for row in rows]
    return 2 ** round(math.log2(max(1.0, float(np.mean(counts))))) if any(counts) else 0
