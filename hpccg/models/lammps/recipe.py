"""What a restart file lacks: the commands of a script that still govern its dynamics at the end."""

import gzip
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hpccg.models.lammps.files import WATCHERS
from hpccg.models.lammps.instance import Instance
from hpccg.models.lammps.seeds import SEED
from hpccg.models.lammps.syntax import Command

#: These must come before the box exists.
EARLY = ("newton", "package", "plugin")
_SETTINGS = re.compile(
    r"(pair|bond|angle|dihedral|improper|kspace)_(style|coeff|modify)|neighbor|neigh_modify|mass"
    r"|comm_modify|dielectric|lattice|region|molecule|timestep|suffix|python|run_style"
    r"|(fix|compute)(_modify)?"
)
# Variables that hold a text, which the script may have moved on with `next`.
_TEXTS = ("index", "loop", "world", "universe", "uloop", "string")
# Sections of a data file: the command that sets the same, and the word that it adds.
_SECTIONS = {
    **{kind: (kind.lower(), "") for kind in ("Pair", "Bond", "Angle", "Dihedral", "Improper")},
    "PairIJ": ("pair", ""),
    "BondBond": ("angle", "bb"),
    "BondAngle": ("angle", "ba"),
    "MiddleBondTorsion": ("dihedral", "mbt"),
    "EndBondTorsion": ("dihedral", "ebt"),
    "AngleTorsion": ("dihedral", "at"),
    "AngleAngleTorsion": ("dihedral", "aat"),
    "BondBond13": ("dihedral", "bb13"),
    "AngleAngle": ("improper", "aa"),
}
_KINDS = ("pair", "bond", "angle", "dihedral", "improper")
_SECTION = re.compile(r"^ *(\w+) Coeffs.*\n.*\n((?:[ \t]*[^\s#].*\n?)+)", re.MULTILINE)


def recipe(commands: Sequence[Command], lammps: Instance) -> list[Command]:
    """Return the commands that, around read_restart, rebuild the state in which `lammps` is."""
    kept: list[Command] = []
    for command in commands:
        name, key = command.name, command.word(1)
        if name in ("unfix", "uncompute", "fix") or command.words[2:3] == ("delete",):
            ended = name.removeprefix("un"), key
            kept = [earlier for earlier in kept if not belongs(earlier, *ended)]
        if name == "variable" and command.word(2) != "delete":
            if command.word(2) not in _TEXTS or not any(_owner(k) == (name, key) for k in kept):
                kept.append(command)
        elif name == "group":
            kept += [command] * (command.word(2) in ("dynamic", "static"))
        elif name in EARLY or _SETTINGS.fullmatch(name):
            kept.append(command)
    defined = {command.word(1) for command in kept if command.name == "variable"}
    alive = set(lammps.library.available_ids("variable")) - {"seed"}
    # A loop's variable ends with the loop, and the script need not define those of the study.
    kept = [command for command in kept if command.name != "variable" or command.word(1) in alive]
    kept[:0] = [Command(("variable", name, "index"), "") for name in sorted(alive - defined)]
    return [_frozen(command, lammps) for command in _needed(kept)]


def _owner(command: Command) -> tuple[str, str]:
    """Return the kind and the ID of what a command defines or modifies."""
    kind, key = command.name.removesuffix("_modify"), command.word(1)
    return (kind, key) if kind in ("fix", "compute", "variable", "group") else ("", "")


def belongs(command: Command, kind: str, key: str) -> bool:
    """Tell whether a command defines or modifies something, or a thermostat's own compute."""
    is_own = kind == "fix" and command.words[:2] == ("compute_modify", f"{key}_temp")
    return is_own or _owner(command) == (kind, key)


def _needed(commands: list[Command]) -> list[Command]:
    """Return the commands less the computes, variables and outputs that no force depends on."""
    optional = {
        _owner(command)
        for command in commands
        if command.name in ("compute", "variable")
        or (command.name == "fix" and WATCHERS.fullmatch(command.word(3)))
    }
    while True:
        needed = [command for command in commands if _owner(command) not in optional]
        # A compute or a variable may be named bare, as in "fix_modify 1 temp mine".
        names = set(re.findall(r"\w+", " ".join(w for one in needed for w in one.words[2:])))
        used = {
            (kind, key)
            for kind, key in optional
            if f"{kind[0]}_{key}" in names or (kind != "fix" and key in names)
        }
        if not used:
            return needed
        optional -= used


def _frozen(command: Command, lammps: Instance) -> Command:
    if command.name != "variable" or command.word(2) not in _TEXTS or SEED in command.words:
        return command
    value = lammps.expanded(f"${{{command.word(1)}}}", command.where)
    return replace(command, words=(*command.words[:2], "index", f'"{value}"'))


def coefficients(command: Command) -> Iterator[Command]:
    """Yield the force field of a data file as commands. A restart file lacks that of hybrids."""
    if "nocoeff" in command.words:
        return
    data = Path(command.word(1)).read_bytes()
    text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode("latin-1")
    offsets = dict.fromkeys(_KINDS, 0)
    if "offset" in command.words[2:]:
        first = command.words.index("offset", 2) + 1
        offsets = dict(zip(_KINDS, map(int, command.words[first:]), strict=False))
    for section, rows in _SECTION.findall(text):
        kind, keyword = _SECTIONS.get(section, ("", ""))
        for row in rows.splitlines() if kind else ():
            values = row.partition("#")[0].split()
            count = 2 if section == "PairIJ" else 1
            types = [str(int(t) + offsets[kind]) if t.isdigit() else t for t in values[:count]]
            rest = values[count:]
            if keyword:  # After the name of a hybrid's part, if there is one.
                rest.insert(int(rest[0][0].isalpha()), keyword)
            yield replace(
                command, words=(f"{kind}_coeff", *types * (2 if section == "Pair" else 1), *rest)
            )
