"""The studies, cluster files and examples that come with the package."""

import os
from pathlib import Path

from hpccg.core.errors import InputError, suggest


def _folder(name: str) -> Path:
    """Return a shipped folder: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / name
    return installed if installed.is_dir() else package.parent / name


def shipped_studies() -> dict[str, Path]:
    """Return the shipped studies by name."""
    return _by_name(_folder("configs"))


def former_edition(name: str) -> Path | None:
    """Return a shipped study as earlier releases had it, if it has since become another study."""
    return _by_name(_folder("configs") / "former").get(name)


def shipped_clusters() -> dict[str, Path]:
    """Return the shipped cluster files by name."""
    return _by_name(_folder("configs") / "clusters")


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def copy_shipped(name: str, folder: Path) -> list[Path]:
    """Copy a shipped study, cluster file or example into a folder, never over another file.

    An example is all files of one name, such as a LAMMPS script and its study.
    """
    examples = sorted(path for path in _folder("examples").glob("*.*") if path.is_file())
    files = [*shipped_clusters().values(), *shipped_studies().values(), *examples]
    copies = {folder / path.name: path for path in files if path.stem == Path(name).stem}
    if not copies:
        remedy = suggest(name, {path.stem for path in files})
        raise InputError(f'no study, cluster file or example is called "{name}"; {remedy}')
    if taken := next(filter(os.path.lexists, copies), None):
        raise InputError(f"{taken} exists already; rename it, or work in another folder")
    for copy, original in copies.items():
        with copy.open("xb") as file:
            file.write(original.read_bytes())
    return list(copies)
