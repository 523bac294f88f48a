"""What the engine's process does with LAMMPS: read a script, equilibrate, and resume."""

import json
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpccg.core.errors import InputError
from hpccg.models.lammps.facts import Facts, read_facts, tracers_of
from hpccg.models.lammps.files import SCRIPT, Files, Folder, local_name
from hpccg.models.lammps.instance import Instance, LammpsError, potential_folders
from hpccg.models.lammps.recipe import EARLY, belongs, recipe
from hpccg.models.lammps.script import NeedsRuns, Script
from hpccg.models.lammps.seeds import plain_style
from hpccg.models.lammps.syntax import Command, bare

BRACKETS = "hpccg_before", "hpccg_after"

# No run before the command could have prevented these messages.
_CERTAIN = re.compile(
    r"Unknown|Unrecognized|Illegal|Expected|Incorrect|Could not find|Cannot open|Substitution"
    r"|not set|Not all per-type|does not exist|requires|package",
    re.IGNORECASE,
)
# Constraints must see every force, and LAMMPS wants these others after the constraints.
_LATE = re.compile(r"shake|rattle|rigid.*|poems|enforce2d|np[th].*|press/.*")
# A mesh for long-range forces is chosen anew for the box at hand, within its accuracy.
_SAME_ENERGY = 1e-3
# The push that finds a constrained tracer's mass moves it this share of the atoms' spacing.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Source:
    """A script with its files, and what a study sets in it."""

    files: Files
    title: str
    group: str
    variables: dict[str, str]


@dataclass(frozen=True)
class Snapshot:
    """A system between two runs."""

    restart: bytes
    #: As JSON: the recipe, and the names of the files that it reads.
    commands: bytes
    #: The tracers' IDs.
    tags: np.ndarray

    def needed(self, files: Files) -> Files:
        """Return those of a script's files that resuming reads."""
        return {name: files[name] for name in json.loads(self.commands)[1]}


_folder: Folder | None = None


def _work_in(folder: Folder) -> Folder:
    """Move to an empty folder, since a script must not find what an earlier one wrote."""
    global _folder
    old = Path.cwd()
    os.chdir(tempfile.mkdtemp(dir=old if _folder is None else old.parent))
    if _folder is not None:
        shutil.rmtree(old, ignore_errors=True)
    _folder = folder
    return folder


def _announce(where: str) -> None:
    """Leave the present line where the caller finds it after a crash."""
    print(f"at {where}", file=sys.stderr, flush=True)


def inspect(source: Source, homes: Sequence[Path] = ()) -> tuple[Facts, dict[str, bytes]]:
    """Check a script, if possible without its runs. Return its facts and the files that it read.

    Files that `source` lacks are looked for in `homes`.
    """
    potentials = potential_folders() if homes else ()
    for skip_runs in True, False:
        folder = _work_in(Folder(source.files, tuple(homes), potentials))
        try:
            facts, snapshot = _equilibrated(source, folder, 0, skip_runs)
            if facts.is_constrained:
                facts = replace(facts, mass=_constrained_mass(snapshot, facts))
            break
        except (NeedsRuns, LammpsError) as error:
            if not skip_runs or _CERTAIN.search(str(error).partition("LAMMPS says")[2]):
                raise
    return facts, {SCRIPT: source.files[SCRIPT], **folder.read}


def start(source: Source, expected: Facts, seed: int) -> Snapshot:
    """Run a script with all of its runs."""
    facts, snapshot = _equilibrated(source, _work_in(Folder(source.files)), seed, False)
    for name in "tracers", "dt", "mobility", *["mass"] * (not facts.is_constrained):
        if not math.isclose(found := getattr(facts, name), first := getattr(expected, name)):
            raise InputError(
                f"{source.title} ends with {name} = {first:g} or {found:g}, depending on its seed "
                "or its runs; make that the same each time, as by choosing tracers by ID or type"
            )
    return snapshot


def _equilibrated(
    source: Source, folder: Folder, seed: int, skip_runs: bool
) -> tuple[Facts, Snapshot]:
    with Instance(seed, source.variables) as lammps:
        script = Script(lammps, folder, source.title, source.variables, skip_runs, _announce)
        script.run()
        _announce(f"the end of {source.title}")
        tracers_of(lammps, source.group, source.title)
        _check_build(lammps)
        commands = recipe(script.commands, lammps)
        energy = lammps.energy(f"at the end of {source.title}")
        facts = read_facts(lammps, commands, source.group, source.title, script.steps)
        if facts.is_floating:
            # A thermostat that is gone may have left a drift, which would never decay.
            mass, velocity = lammps.per_atom("mass"), lammps.array("v")
            velocity -= mass @ velocity / mass.sum()
        tags = np.sort(lammps.array("id")[lammps.members(source.group)]).astype(np.int64)
        listed = [(command.words, command.where) for command in commands]
        named = {bare(word) for command in commands for word in command.words}
        needed = [name for name in folder.read if local_name(name) in named]
        snapshot = Snapshot(lammps.saved(), json.dumps([listed, needed]).encode(), tags)
    with resumed(snapshot, seed) as lammps:
        again = lammps.energy(f"after a restart of {source.title}")
    if abs(again - energy) > _SAME_ENERGY * abs(energy) + 1e-12 * facts.mass:
        raise InputError(
            f"{source.title} cannot be resumed: its potential energy is {energy:.6g}, and "
            f"{again:.6g} after a restart; end it with plain commands that set the force field, "
            "in place of fix adapt or delete_bonds"
        )
    return facts, snapshot


def _check_build(lammps: Instance) -> None:
    if any(lammps.library.extract_setting(name) != 4 for name in ("tagint", "imageint")):
        raise InputError("this LAMMPS has 64-bit atom IDs; use a build with the default sizes")
    if not lammps.array("id").all():
        raise InputError("the atoms have no IDs to follow them by; leave out atom_modify id no")


def supply(files: Files) -> None:
    """Make sure that the working folder has these files."""
    if _folder is None or _folder.stored != files:
        folder = _work_in(Folder(files))
        for name in files:
            folder.supply(name)


@contextmanager
def resumed(
    snapshot: Snapshot, seed: int, own: Sequence[str] = (), around: str = ""
) -> Iterator[Instance]:
    """Yield LAMMPS as it was saved, with fresh noise.

    Our `own` commands follow the script's forces, and precede the constraints that must see all.
    The fix with the ID `around` comes between the two `BRACKETS`.
    """
    commands = [Command(tuple(words), where) for words, where in json.loads(snapshot.commands)[0]]
    fixes = [command for command in commands if command.name == "fix"]
    last = {fix.word(1) for fix in fixes if _LATE.fullmatch(plain_style(fix.word(3)))}
    late = [command for command in commands if any(belongs(command, "fix", k) for k in last)]
    Path("hpccg.restart").write_bytes(snapshot.restart)
    with Instance(seed) as lammps:
        for command in commands:
            if command.name in EARLY:
                lammps.run(command)
        lammps.send("read_restart hpccg.restart")
        for command in commands:
            if command.words[:2] == ("fix", around):
                # They are called in every step, and add their forces in hardly any.
                before, after = (
                    f"fix {key} all external pf/callback 1 {2**30}" for key in BRACKETS
                )
                for text in before, " ".join(command.words), after:
                    lammps.send(text, command.where)
            elif command.name not in EARLY and command not in late:
                lammps.run(command)
        for text in ("thermo_style custom step", *own):
            lammps.send(text)
        for command in late:
            lammps.run(command)
        yield lammps


def _constrained_mass(snapshot: Snapshot, facts: Facts) -> float:
    """Return force over acceleration for a tracer that drags others along, over all directions."""
    tag, dimension = snapshot.tags[0], facts.dimension

    def place(force: np.ndarray) -> np.ndarray:
        own = [f"variable hpccg_{a} atom (id=={tag})*{force[a]:.17g}" for a in range(3)]
        own.append("fix hpccg all addforce v_hpccg_0 v_hpccg_1 v_hpccg_2")
        with resumed(snapshot, 0, own) as lammps:
            lammps.send("run 1 post no")
            lammps.send("compute hpccg all property/atom xu yu zu")
            unwrapped = lammps.library.numpy.extract_compute("hpccg", 1, 2)
            return np.array(unwrapped[np.argmax(lammps.array("id") == tag)])

    with resumed(snapshot, 0) as lammps:
        step = _NUDGE * (lammps.number("vol") / facts.atoms) ** (1 / dimension)
    force, still = 2 * facts.mass * step / facts.dt**2, place(np.zeros(3))
    moved = [(place(force * axis) - still) @ axis for axis in np.eye(3)[:dimension]]
    return facts.mass * float(f"{step / np.mean(moved):.3g}")
