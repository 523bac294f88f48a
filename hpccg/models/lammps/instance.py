"""One instance of LAMMPS, with fresh seeds and with errors that name the script's line."""

import ctypes
import os
import re
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.models.lammps import seeds
from hpccg.models.lammps.syntax import Command

_REMEDY = "install it with pip install '.[lammps]' in a clone of hpccg, or load your site's build"
# What LAMMPS adds to a message for its own developers, or to repeat the command.
_TRIMMINGS = re.compile(
    r"^ERROR( on proc \d+)?: |\(\S+\.(cpp|h):\d+\)|Last (input line|command):.*"
    r"|For more information see \S+",
    re.DOTALL,
)


class LammpsError(InputError):
    """LAMMPS itself has refused a command."""


@cache
def module() -> ModuleType:
    """Return LAMMPS's Python module."""
    try:
        return import_module("lammps")
    except ImportError:
        raise InputError(f"needs LAMMPS's Python module; {_REMEDY}") from None


def potential_folders() -> tuple[Path, ...]:
    """Return where LAMMPS looks for potentials, and where its wheel has them."""
    given = os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep)
    shipped = Path(module().__path__[0], "share", "lammps", "potentials")
    return *map(Path, filter(None, given)), shipped


def _open(arguments: list[str]) -> Any:
    try:
        return module().lammps(cmdargs=arguments)
    except OSError:
        # The wheel needs the library of the wheel mpich, which is on no search path.
        with suppress(metadata.PackageNotFoundError, OSError):
            for file in metadata.files("mpich") or ():
                if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                    ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)
    try:
        return module().lammps(cmdargs=arguments)
    except OSError as error:
        raise InputError(f"cannot load LAMMPS's library ({error}); {_REMEDY}") from None


class Instance:
    """LAMMPS without screen or log. Every ${seed} that it is sent follows from `seed`."""

    def __init__(self, seed: int, variables: dict[str, str] | None = None) -> None:
        self._random = np.random.default_rng(seed)
        arguments = ["-screen", "none", "-log", "none", "-nocite"]
        for name, value in {**(variables or {}), "seed": seeds.fresh(self._random)}.items():
            arguments += ["-var", name, value]
        self.library = _open(arguments)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.library.close()

    def send(self, text: str, where: str = "") -> None:
        """Run one command. `where` is the line that a failure is blamed on."""
        text = re.sub(re.escape(seeds.SEED), lambda _: seeds.fresh(self._random), text)
        try:
            self.library.command(text)
        except Exception as error:  # LAMMPS raises nothing more specific.
            cause = " ".join(_TRIMMINGS.sub("", str(error)).split())
            remedy = "correct that line or those before" if "line" in where else "check the script"
            raise LammpsError(
                f'{where}{": " * bool(where)}LAMMPS says "{cause}"; {remedy}'
            ) from None

    def run(self, command: Command) -> None:
        """Run a command of the script."""
        self.send(" ".join(command.words), command.where)

    def expanded(self, text: str, where: str = "") -> str:
        """Return a text with LAMMPS's values for the variables in it."""
        self.send(f'variable hpccg_text string "{text}"', where)
        return str(self.library.extract_variable("hpccg_text"))

    def number(self, formula: str) -> float:
        """Return the value of an equal-style formula."""
        return float(self.expanded(f"$({formula})"))

    def per_atom(self, formula: str) -> Array:
        """Return the values of an atom-style formula, in the order in which atoms lie now."""
        self.send(f"variable hpccg_atoms atom {formula}")
        values = self.library.numpy.extract_variable("hpccg_atoms", "all", module().LMP_VAR_ATOM)
        return np.array(values, dtype=float)

    def members(self, group: str) -> np.ndarray:
        """Return for each atom whether it is in a group."""
        return self.per_atom(f"gmask({group})") > 0

    def array(self, name: str) -> np.ndarray:
        """Return LAMMPS's own array of a property, without the ghost atoms."""
        return self.library.numpy.extract_atom(name)[: self.library.extract_setting("nlocal")]

    def energy(self, where: str) -> float:
        """Return the potential energy, and so check that LAMMPS could run."""
        self.send("thermo_style custom step pe")
        self.send("run 0 post no", where)
        return float(self.library.get_thermo("pe"))

    def saved(self) -> bytes:
        """Return a restart file, which holds the atoms, their bonds and the thermostats' state."""
        self.send("write_restart hpccg.restart")
        return Path("hpccg.restart").read_bytes()
