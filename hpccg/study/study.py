"""A study, read from a file, a shipped name or a mapping, and checked before any work starts."""

import itertools
import json
import math
import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.core.errors import InputError, suggest
from hpccg.core.wording import verbatim
from hpccg.models.catalog import LAMMPS, check_keys, make_model, parameter_defaults
from hpccg.models.chiral.parameters import FORMER_DEFAULT
from hpccg.models.outline import outline_of
from hpccg.study.objects import CAPTURED, describe, is_model
from hpccg.study.schema import ModelSection, StudyFile, conditions
from hpccg.study.scripts import flattened, script_source, script_text
from hpccg.study.shipped import former_edition, shipped_studies
from hpccg.study.system import System, digest, identity
from hpccg.study.toml import assign, check_limits, parse_assignment, read_text, read_toml, validate

MOST_POINTS = 10_000

StudyLike = str | os.PathLike[str] | Mapping[str, Any]
#: Values by their dotted keys, or assignments as ``--set`` takes them.
Overrides = Mapping[str, Any] | Sequence[str] | None


@dataclass(frozen=True)
class Study:
    """A study in which every model parameter is spelt out, and each point of its sweep."""

    name: str
    #: Where it came from, as its messages say.
    origin: str
    file: StudyFile
    source: str | None
    systems: tuple[System, ...]
    #: The model is the bath, and its scheme is not of the user's choosing.
    scheme_is_open: bool = False
    #: The former edition of a shipped study, with the same overrides.
    former: StudyFile | None = None
    #: It is such an edition, taken because its folder was begun with that.
    is_former: bool = False

    def table(self) -> dict[str, Any]:
        """Return the study as plain values, from which `resolve` makes it again."""
        return self.file.model_dump(exclude_none=True)

    @property
    def defaults(self) -> dict[str, Any]:
        """The model's parameters that have a default, with it."""
        return _plain(parameter_defaults(self.file.model.name, self.source))

    @property
    def model_text(self) -> str | None:
        """The user's model as its readers want it: a script without the files that it reads."""
        is_script = self.source and self.file.model.name == LAMMPS
        return script_text(self.source or "") if is_script else self.source

    def completed(self, earlier: Mapping[str, Any]) -> dict[str, Any]:
        """Return the table of an earlier study, with the default of each key that is newer."""
        table = validate(StudyFile, earlier, self.origin).model_dump(exclude_none=True)
        for key, default in self.defaults.items():
            table["model"].setdefault(key, default)
        return table

    def editions(self) -> Iterator["Study"]:
        """Yield this study, and then its former edition if it has one."""
        yield self
        if self.former:
            former = resolve(self.name, self.former, self.source, self.origin)
            yield replace(former, scheme_is_open=self.scheme_is_open)

    def continuing(self, earlier: Mapping[str, Any]) -> "Study":
        """Return this study with an earlier one's default scheme, unless the user named one."""
        if not (self.scheme_is_open and earlier.get("model", {}).get("scheme") == FORMER_DEFAULT):
            return self
        file = _validated(self.table(), {"model.scheme": FORMER_DEFAULT}, self.origin)
        return resolve(self.name, file, self.source, self.origin)


def checked_overrides(given: Overrides) -> Mapping[str, Any]:
    """Return the values to change, by their dotted keys."""
    given = [given] if isinstance(given, str) else {} if given is None else given
    if not (isinstance(given, Mapping | list | tuple) and all(isinstance(k, str) for k in given)):
        raise InputError(
            f'overrides is {reprlib.repr(given)}; give a dictionary such as {{"model.omega": 5}}, '
            'or a list such as ["model.omega=5"]'
        )
    return given if isinstance(given, Mapping) else dict(map(parse_assignment, given))


def read_study(given: StudyLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Return a study, with `overrides` such as ``{"model.omega": 5}`` applied."""
    check_limits(overrides or {}, "--set")
    changes, source = _with_model_named(overrides or {})
    is_shipped = False
    if isinstance(given, Mapping):
        check_limits(given, "the study")
        given, own_source = _with_model_named(given)
        table, origin, home, source = _plain(given), "study", Path(), source or own_source
        facts = repr(table), repr(overrides and changes), *([source] if source else [])
        name = f"study-{digest(*facts)[:8]}"
    else:
        path = _find(given)
        table, origin, home, name = read_toml(path), os.fspath(given), path.parent, path.stem
        is_shipped = path in shipped_studies().values()
    file = _validated(table, changes, origin)
    if not (source and file.model.name.startswith(CAPTURED)):
        source = _model_source(file.model, home, origin)
    named = "model.scheme" in changes if is_shipped else "scheme" in (file.model.model_extra or {})
    is_open = file.model.name == "chiral-bath" and not named
    former = None
    if is_shipped and (edition := former_edition(name)):
        with suppress(InputError):  # No folder was begun with overrides that it refuses.
            former = _validated(read_toml(edition), changes, origin)
    return replace(resolve(name, file, source, origin), scheme_is_open=is_open, former=former)


def _with_model_named(table: Mapping[str, Any]) -> tuple[Mapping[str, Any], str | None]:
    """Put a name and parameters in the place of a model object or class, and return its text."""
    if is_model(table.get("model.name")):
        section, source = describe(table["model.name"])
        named = {f"model.{key}": value for key, value in section.items()}
        return {**named, **table, "model.name": section["name"]}, source
    model = table.get("model")
    given: Mapping[str, Any] = model if isinstance(model, Mapping) else {"name": model}
    if not is_model(given.get("name")):
        return table, None
    section, source = describe(given["name"])
    return {**table, "model": {**section, **given, "name": section["name"]}}, source


def restore_file(table: Mapping[str, Any], origin: str) -> StudyFile:
    """Return the sections of a stored study, without making its model."""
    return validate(StudyFile, table, origin)


def restore_study(
    table: Mapping[str, Any], source: str | None, origin: str, overrides: Mapping[str, Any]
) -> Study:
    """Return a study from what a run folder holds of it."""
    return resolve(origin, _validated(_plain(table), overrides, origin), source, origin)


def _plain(value: Any) -> Any:
    """Return a copy that holds only what TOML could, where Python has richer types."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return value


def _find(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{given!r} is not a study; give a TOML file, a name or a dictionary")
    path, shipped = Path(os.path.expanduser(verbatim(os.fspath(given)))), shipped_studies()
    if str(given) in shipped and not path.is_file():
        return shipped[str(given)]
    if path.is_dir():
        raise InputError(f"{given} is a folder; give a study file, and the folder with --out")
    if not path.exists():
        nearby = [str(file) for file in path.parent.glob("*.toml")][:20]
        raise InputError(f'there is no study "{given}"; {suggest(str(given), [*shipped, *nearby])}')
    return path


def _validated(table: dict[str, Any], overrides: Mapping[str, Any], origin: str) -> StudyFile:
    for key, value in overrides.items():
        section, _, last = key.rpartition(".")
        # A target given on the command line replaces the file's length, which would cap it.
        if last == "target_error" and isinstance(written := table.get(section), dict):
            for length in ("steps", "runs"):
                if f"{section}.{length}" not in overrides:
                    written.pop(length, None)
        assign(table, key, value)
    return validate(StudyFile, _plain(table), origin)


def _model_source(model: ModelSection, home: Path, origin: str) -> str | None:
    name, given = model.name, model.model_extra or {}
    file, _, kind = name.rpartition(":")
    if name.lower().endswith(".py") or (file and not kind):
        raise InputError(f'{origin}: [model] name "{name}" lacks a class; write "file.py:MyModel"')
    try:
        if name == LAMMPS:
            check_keys(name, given)
            return script_source(home, given, _points(name, given, {})[1])
        return read_text(home / os.path.expanduser(file)) if file else None
    except InputError as error:
        raise InputError(f"{origin}: [model] {error}") from None


def resolve(name: str, file: StudyFile, source: str | None, origin: str) -> Study:
    """Expand the sweep, and check the model at every point of it."""
    try:
        systems = _systems(file, source)
    except InputError as error:
        raise InputError(f"{origin}: [model] {error}") from None
    parameters = json.loads(systems[0].parameters)
    for key in systems[0].coordinates:
        holder = parameters["variables"] if file.model.name == LAMMPS else parameters
        holder[key] = sorted({system.coordinates[key] for system in systems})
    model = ModelSection(name=file.model.name, **parameters)
    study = Study(name, origin, file.model_copy(update={"model": model}), source, systems)
    try:
        _check_selections(file, flattened(parameters))
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return study


def _points(
    name: str, given: dict[str, Any], defaults: Mapping[str, Any]
) -> tuple[list[str], list[dict[str, Any]]]:
    """Return the swept keys, and the model's parameters at each point."""
    variables = given.get("variables") if name == LAMMPS else None
    if isinstance(variables, dict):
        keys, points = _points("", variables, dict.fromkeys(sorted(variables), 0))
        return keys, [given | {"variables": point} for point in points]
    sweep = {
        key: _swept(key, given[key])
        for key, default in defaults.items()
        if type(default) in (int, float) and isinstance(given.get(key), list)
        if not (key == "friction" and name == "linear" and _is_matrix(given[key]))
    }
    if (count := math.prod(map(len, sweep.values()))) > MOST_POINTS:
        raise InputError(f"sweeps {count} points; split the study into parts of {MOST_POINTS}")
    rows = itertools.product(*sweep.values())
    return list(sweep), [given | dict(zip(sweep, row, strict=True)) for row in rows]


def _systems(file: StudyFile, source: str | None) -> tuple[System, ...]:
    name, given = file.model.name, dict(file.model.model_extra or {})
    defaults = _plain(parameter_defaults(name, source))
    (sweep, points), systems = _points(name, given, defaults), []
    for index, point in enumerate(points):
        with make_model(name, point, source) as model:
            resolved, outline = model.parameters(), {} if source is None else outline_of(model)
        parameters = json.dumps(resolved, sort_keys=True), identity(name, model, defaults)
        place = {key: flattened(resolved)[key] for key in sweep}
        facts = *parameters, source, model.version, file.seed
        systems.append(System(name, *facts, index, place, outline))
    return tuple(systems)


def _is_matrix(values: list[Any]) -> bool:
    return any(isinstance(value, list) for value in values)


def _swept(key: str, values: list[Any]) -> list[float]:
    if not values or any(type(value) not in (int, float) for value in values):
        raise InputError(f"{key} is {values!r}; give a number, or a list of numbers to sweep")
    if len(set(values)) < len(values):
        raise InputError(f"{key} is {values!r}; give each value once")
    return sorted(values)


def _check_selections(file: StudyFile, parameters: Mapping[str, Any]) -> None:
    """Refuse steps or runs for a point that is named by something other than parameters."""
    for name, section in {**file.sections(), "closure": file.closure or ()}.items():
        for key, amount in section:
            selectors = amount.keys() - {"default"} if isinstance(amount, dict) else ()
            for word in (word for selector in selectors for word in conditions(selector)):
                if word not in parameters:
                    raise InputError(
                        f'[{name}] {key}: the model has no "{word}"; {suggest(word, parameters)}'
                    )
