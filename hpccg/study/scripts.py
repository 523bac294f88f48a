"""The [model] section of a LAMMPS script: its files, and the sweep over its variables."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpccg.core.errors import InputError
from hpccg.models.lammps.files import SCRIPT, unpacked
from hpccg.models.lammps.model import gather
from hpccg.study.toml import read_text


def script_source(home: Path, given: Mapping[str, Any], points: Iterable[Mapping[str, Any]]) -> str:
    """Return the script with every file that it reads, which may lie beside it or the study."""
    if not isinstance(name := given["input"], str):
        raise InputError(f'input is {name!r}; give the name of one script, such as "system.in"')
    path = home / os.path.expanduser(name)
    return gather(read_text(path), [path.parent, home], points)


def script_text(source: str) -> str:
    """Return the script alone."""
    return unpacked(source)[SCRIPT].decode()


def edited_file(before: str, now: str) -> str | None:
    """Name a file that has changed. A longer sweep may read further files."""
    old, new = unpacked(before), unpacked(now)
    changed = (name for name in old if new.get(name, old[name]) != old[name])
    return next((f"{name or 'the script'} has changed" for name in changed), None)


def flattened(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a model's parameters with a script's variables among them."""
    if not isinstance(variables := parameters.get("variables"), Mapping):
        return dict(parameters)
    rest = {key: value for key, value in parameters.items() if key != "variables"}
    return rest | {prefix + key: value for key, value in variables.items()}
