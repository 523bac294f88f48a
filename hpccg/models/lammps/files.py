"""The script and every file that it reads: as they are stored, and as LAMMPS finds them."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath

from hpccg.core.errors import InputError
from hpccg.models.lammps.syntax import Command

#: Contents by the name that the script gives them.
Files = Mapping[str, bytes]
#: The name of the script itself, so that its file may be renamed.
SCRIPT = ""

# Every task carries the files to its worker.
_MOST_BYTES = 64 << 20
# The commands in which a word may name a file to read, from the word at which that begins.
_READERS = (
    (r"include|jump|read_\w+|shell|plugin|ndx2group", 1),
    (r"\w+_coeff|pair_style|molecule|create_atoms|python", 2),
    (r"variable", 3),
    (r"fix|compute", 4),
)
_WRITERS = {"write_data", "write_restart", "write_coeff", "group2ndx"}
#: Fixes that only watch the dynamics, and may write to a file.
WATCHERS = re.compile(r"ave/.*|print|vector|halt|reaxff/(bonds|species)|store/\w+|imd|phonon")


def packed(files: Files) -> str:
    """Return files as the one text that a study keeps of its model."""
    return json.dumps({name: files[name].decode("latin-1") for name in sorted(files)})


def unpacked(source: str) -> dict[str, bytes]:
    """Return the files that were packed."""
    return {name: text.encode("latin-1") for name, text in json.loads(source).items()}


def digest(files: Files) -> str:
    """Return a hash of the names and the contents."""
    each = sorted((name, hashlib.sha256(data).hexdigest()) for name, data in files.items())
    return hashlib.sha256(json.dumps(each).encode()).hexdigest()


def local_name(name: str) -> str:
    """Return where a file lies in the working folder. Most names stay as they are."""
    path = PurePath(name)
    if not (path.is_absolute() or ".." in path.parts):
        return name
    return f"outside-{hashlib.sha256(str(path.parent).encode()).hexdigest()[:8]}/{path.name}"


@dataclass
class Folder:
    """The present working folder, which is filled as the script asks for files."""

    stored: Files
    #: Where files that are not stored yet are looked for.
    homes: tuple[Path, ...] = ()
    #: Where potentials are looked for after that, by their name alone.
    potentials: tuple[Path, ...] = ()
    read: dict[str, bytes] = field(default_factory=dict)

    def supply(self, name: str, is_potential: bool = False) -> bool:
        """Put a file in its place. Tell whether there is one, which the script may have written."""
        place = Path(local_name(name))
        if os.path.isfile(place):
            return True
        data = self.stored[name] if name in self.stored else self._find(name, is_potential)
        if data is None or name == SCRIPT:
            return False
        place.parent.mkdir(parents=True, exist_ok=True)
        place.write_bytes(data)
        place.chmod(0o700)  # It may be a program for `shell`.
        self.read[name] = data
        return True

    def _find(self, name: str, is_potential: bool) -> bytes | None:
        places = [home / name for home in self.homes]
        places += [folder / PurePath(name).name for folder in self.potentials if is_potential]
        path = next(filter(os.path.isfile, places), None)
        if path is None:
            return None
        if path.stat().st_size + sum(map(len, self.read.values())) > _MOST_BYTES:
            raise InputError(
                f"with {name} the script reads over {_MOST_BYTES >> 20} MiB, which every task "
                "would carry; compress the file with gzip, or replicate a smaller system"
            )
        try:
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check its rights") from None

    def localized(self, command: Command) -> Command:
        """Return a command that reads and writes in the working folder, with its files there."""
        first = next((n for pattern, n in _READERS if re.fullmatch(pattern, command.name)), None)
        if command.name == "variable" and not command.word(2).endswith("file"):
            first = None
        outputs, words = _outputs(command), list(command.words)
        is_potential = command.name.endswith(("_coeff", "_style")) or command.name == "fix"
        for index in range(1, len(words)):
            name = command.word(index)
            if index in outputs:
                Path(local_name(name)).parent.mkdir(parents=True, exist_ok=True)
            elif command.name == "shell" and os.path.isabs(name):
                continue  # A program, or a place that the user means.
            elif first is None or index < first or not self.supply(name, is_potential):
                continue
            words[index] = words[index].replace(name, local_name(name))
        return replace(command, words=tuple(words))


def _outputs(command: Command) -> set[int]:
    if command.name in _WRITERS:
        return {1}
    if command.name in ("pair_write", "bond_write", "angle_write"):
        return {{"pair_write": 7, "bond_write": 5, "angle_write": 3}[command.name]}
    if command.name == "print" or (command.name == "fix" and WATCHERS.fullmatch(command.word(3))):
        return {n + 1 for n, word in enumerate(command.words) if word in ("file", "append")}
    return set()
