"""Runs a user's script command by command, to know each one's line, seeds and files.

LAMMPS evaluates every formula and condition. Only the flow (include, jump, if) is followed here.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hpccg.core.errors import InputError, suggest
from hpccg.core.text import decode_text
from hpccg.models.lammps import seeds
from hpccg.models.lammps.files import SCRIPT, Folder, local_name
from hpccg.models.lammps.instance import Instance
from hpccg.models.lammps.recipe import coefficients
from hpccg.models.lammps.syntax import Command, bare, lines, substituted, variables_in, words

# Many tasks run the script at once, and nobody would read what they wrote.
_UNREAD = {"dump", "dump_modify", "undump", "write_dump", "restart", "log", "echo", "info", "timer"}
_DEEPEST_INCLUDE = 16
# A loop may wait for something that only real runs bring about.
_MOST_SKIPPED_RUNS = 1000


class NeedsRuns(Exception):
    """The script does not come to its end while its runs are skipped."""


class _Jump(Exception):
    """Leaves the present file. The arguments are the next file and label, or none to quit."""


class Script:
    """One pass through a script. If `skip_runs`, every run is set up and takes no step."""

    def __init__(
        self,
        lammps: Instance,
        folder: Folder,
        title: str,
        variables: dict[str, str],
        skip_runs: bool,
        announce: Callable[[str], None],
    ) -> None:
        self.lammps, self.folder, self.title = lammps, folder, title
        self._variables, self._skip_runs, self._announce = variables, skip_runs, announce
        #: What LAMMPS was told since it was last cleared, with ${seed} left in.
        self.commands: list[Command] = []
        #: How many steps and runs the script asks for.
        self.steps = self.runs = 0
        self._seeded, self._is_random = {"seed"}, False
        self._overridden: set[str] = set()
        self._mentioned: set[str] = set()
        self._skips_jump = False

    def run(self) -> None:
        """Run the script to its end, and check that it used the seed and the study's variables."""
        self._file(SCRIPT, 0)
        for name in sorted(self._variables.keys() - self._mentioned):
            known = self._mentioned - {"seed"}
            remedy = suggest(name, known) if known else f"write ${{{name}}} where it belongs"
            raise InputError(f'{self.title} never uses the variable "{name}"; {remedy}')
        if not self._is_random:
            raise InputError(
                f"{self.title} never uses {seeds.SEED}, so all trajectories would be the same; "
                f"add velocity all create T {seeds.SEED}, with your temperature T"
            )

    def _file(self, name: str, depth: int) -> None:
        label, origin = "", ""
        while True:
            try:
                self._lines(name, label, origin, depth)
                return
            except _Jump as jump:
                if not jump.args and depth:
                    raise
                if not jump.args:
                    return
                target, label, origin = jump.args
                name = name if target == "SELF" else target

    def _lines(self, name: str, label: str, origin: str, depth: int) -> None:
        data = self.folder.stored[SCRIPT] if name == SCRIPT else Path(local_name(name)).read_bytes()
        text = decode_text(data, name or self.title)
        self._mentioned |= variables_in(re.sub(r"(?m)^\s*#.*", "", text))
        for number, line in lines(text):
            if not label:
                self._line(line, f"{name or self.title}, line {number}", depth)
            elif words(substituted(line, str))[:2] == ("label", label):
                label = ""
        if label:
            raise InputError(f'{origin}: there is no label "{label}"; add it, or correct that line')

    def _line(self, line: str, where: str, depth: int) -> None:
        given = words(substituted(line, str))
        if not given or given[0] in _UNREAD:
            return
        if given[0] == "print" and not {"file", "append"} & set(given[2:]):
            return
        self._announce(where)
        command = Command(words(substituted(line, lambda text: self._value(text, where))), where)
        if not command.words:
            return
        if command.name == "if":
            for branch in self._branch(command):
                self._line(bare(branch), where, depth)
        elif command.name in ("include", "jump", "quit"):
            self._leave(command, depth)
        elif command.name != "label":
            self._command(command)

    def _value(self, text: str, where: str) -> str:
        value = self.lammps.expanded(text, where)
        is_seed = variables_in(text) & self._seeded and not seeds.draws(text)
        return seeds.SEED if is_seed and value.isdigit() and int(value) >= seeds.SMALLEST else value

    def _branch(self, command: Command) -> list[str]:
        """Return the commands that an `if` chooses."""
        if command.word(2) != "then":
            self.lammps.run(command)  # For its own message.
        branches: list[list[str]] = [[command.words[1]]]
        for word in command.words[3:]:
            if word in ("elif", "else"):
                branches.append(["1"] if word == "else" else [])
            else:
                branches[-1].append(word)
        # Which branch is taken may depend on runs, so the files of all are kept.
        for line in (line for branch in branches for line in branch[1:]):
            if given := words(bare(line)):
                self.folder.localized(Command(given, command.where))
        for condition, *body in filter(None, branches):
            answer = '"variable hpccg_if string {}"'.format
            self.lammps.send(f"if {condition} then {answer(1)} else {answer(0)}", command.where)
            if self.lammps.expanded("${hpccg_if}") == "1":
                return body
        return []

    def _leave(self, command: Command, depth: int) -> None:
        if command.name == "quit":
            raise _Jump
        if command.name == "jump" and self._skips_jump:
            self._skips_jump = False
            return
        name = command.word(1)
        if name == "SELF" and command.name == "jump":
            raise _Jump(name, command.word(2), command.where)
        name = self.lammps.expanded(name, command.where) if "$" in name else name
        if not self.folder.supply(name):
            raise command.refusal(f'there is no file "{name}" beside the script; check the name')
        if command.name == "jump":
            raise _Jump(name, command.word(2), command.where)
        if depth == _DEEPEST_INCLUDE:
            raise command.refusal("the files include each other without end; remove that line")
        self._file(name, depth + 1)

    def _command(self, command: Command) -> None:
        if command.words[:2] == ("shell", "cd"):
            raise command.refusal("each task works in a folder of its own; give paths instead")
        seeds.refuse_literal(command, self._seeded)
        text = " ".join(command.words)
        uses_seed = bool(variables_in(text) & self._seeded)
        if command.name == "variable":
            if not self._define(command, uses_seed and not seeds.draws(text)):
                return
            uses_seed &= seeds.draws(text)
        self._is_random |= uses_seed
        if command.name in ("run", "minimize"):
            command = self._counted(command)
        command = self.folder.localized(command)
        self.lammps.run(command)
        if command.name == "next":
            self._skips_jump = not self.lammps.library.has_id("variable", command.word(1))
        if command.name == "clear":
            self.commands = [kept for kept in self.commands if kept.name == "variable"]
        self.commands += coefficients(command) if command.name == "read_data" else [command]

    def _define(self, command: Command, is_seed: bool) -> bool:
        """Tell whether a definition counts. The study's value replaces the script's first one."""
        name, style = command.word(1), command.word(2)
        if name == "seed":
            return False
        if style == "delete":
            self._overridden.discard(name)
        elif name in self._variables and name not in self._overridden:
            self._overridden.add(name)
            self.lammps.send(f"variable {name} delete")
            style = style if style in ("equal", "string", "internal") else "index"
            value = f'"{self._variables[name]}"'
            self._command(replace(command, words=("variable", name, style, value)))
            return False
        (self._seeded.add if is_seed else self._seeded.discard)(name)
        return True

    def _counted(self, command: Command) -> Command:
        """Count the steps of a run, and return it as it is to be taken."""
        self.runs += 1
        if self._skip_runs and self.runs > _MOST_SKIPPED_RUNS:
            raise NeedsRuns
        index = 1 if command.name == "run" else 3
        if not command.word(index).isdigit():
            return command
        steps = int(command.word(index))
        if command.name == "run":
            self.steps += max(0, steps - self.steps) if "upto" in command.words else steps
        if not self._skip_runs:
            return command
        return replace(
            command, words=(*command.words[:index], "0", *command.words[4:5] * (index > 1))
        )
