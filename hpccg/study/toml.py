"""TOML files and ``--set`` values to validated settings, with one-line errors."""

import re
import tomllib
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from hpccg.core.errors import InputError, suggest
from hpccg.core.text import decode_text
from hpccg.core.wording import verbatim

Schema = TypeVar("Schema", bound=BaseModel)

_LARGEST_FILE = 16 << 20
# All are far above real use, and keep the parser to seconds.
MOST_LEVELS = 16
MOST_KEYS = 50_000
MOST_VALUES = 2_000_000
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|#[^\n]*'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*'?",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n\[\]{{}}]*+){{{MOST_LEVELS}}}")
_TYPED_AS = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " "})


def read_text(path: Path) -> str:
    """Return the text of a small file that a person wrote."""
    verbatim(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the name") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path} is over {_LARGEST_FILE >> 20} MiB; give a small text file")
    return decode_text(data, str(path))


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, however it was saved."""
    text = read_text(path)
    try:
        return _parse(text, str(path))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.split("\n")
        shown = f" in {lines[int(place[1]) - 1].strip()[:60]!r}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{shown}; "
            'write key = value, with text in "quotes" and numbers like 0.5 or 1e8'
        ) from None


def _parse(text: str, origin: str) -> dict[str, Any]:
    try:
        return _parse_bounded(text, origin)
    except tomllib.TOMLDecodeError:
        # Text pasted from a paper or a word processor has curly quotes and the true minus sign.
        if (retyped := text.translate(_TYPED_AS).rstrip("\x1a")) == text:
            raise
        return _parse_bounded(retyped, origin)


def _parse_bounded(text: str, origin: str) -> dict[str, Any]:
    """Count before parsing, since the parser recurses, and is slow on long dotted keys."""
    _check_size(origin, values=text.count("\n"))
    bare, quoted = _STRING_OR_COMMENT.subn("", text, MOST_VALUES + 1)
    keys = bare.count("=") + bare.count("[") + bare.count("{")
    _check_size(origin, keys=keys, values=max(quoted, bare.count(",")))
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    _check_size(
        origin, levels=MOST_LEVELS + 1 if _LONG_KEY.search(bare) else max(depths, default=0)
    )
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python refuses a whole number of thousands of digits.
        raise InputError(f"{origin} has a number with too many digits; write it like 1e8") from None
    check_limits(table, origin)
    return table


def check_limits(table: Mapping[str, Any], origin: str) -> None:
    """Refuse a table that is too large or too deep, also one that holds itself."""
    level: list[Any] = [table]
    depth = values = 0
    while level:
        values += sum(map(_length, level))
        _check_size(origin, levels=depth, values=values)
        nested = (
            one.values() if isinstance(one, Mapping) else one
            for one in level
            if not isinstance(one, np.ndarray | range)
        )
        level = [
            entry
            for entries in nested
            for entry in entries
            if isinstance(entry, Mapping | list | tuple | range | np.ndarray)
        ]
        depth += 1


def _length(entries: Any) -> int:
    if isinstance(entries, range):
        return len(entries[: MOST_VALUES + 1])
    return entries.size if isinstance(entries, np.ndarray) else len(entries)


def _check_size(origin: str, levels: int = 0, keys: int = 0, values: int = 0) -> None:
    for count, limit, what in (
        (levels, MOST_LEVELS, "levels of nesting"),
        (keys, MOST_KEYS, "keys, tables and lists"),
        (values, MOST_VALUES, "values or lines"),
    ):
        if count > limit:
            raise InputError(f"{origin} is over the limit of {limit:,} {what}; give a simpler one")


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """Split ``section.key=value``. The value is TOML, or else a word that lost its quotes."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals and text):
        raise InputError(f"--set {assignment!r} is not KEY=VALUE; write --set model.omega=5")
    try:
        parsed = _parse(f"value = {text}", f"--set {_shown(key)}")
    except tomllib.TOMLDecodeError:
        parsed = {}
    if list(parsed) == ["value"]:
        return key, parsed["value"]
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", text):
        return key, float(text)
    if re.match(r"[^\W\d]|~?\.{0,2}/", text) and "\n" not in text:
        return key, {"true": True, "false": False}.get(text.lower(), text)
    raise InputError(
        f"--set {assignment!r}: the value is not TOML; write a number like 0.5, "
        "or a list like 'model.omega=[2,5]'"
    )


def assign(table: dict[str, Any], dotted: str, value: Any) -> None:
    """Set a dotted key in nested tables, making the tables that are missing."""
    *sections, key = dotted.split(".")
    _check_size(f"--set {_shown(dotted)}", levels=len(sections))
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(
                f'--set has "{dotted}", but {section} is a value, not a section; set it whole'
            )
    table[key] = value


def validate(schema: type[Schema], table: Mapping[str, Any], origin: str) -> Schema:
    """Return `table` as an instance of `schema`, or raise its first fault as an InputError."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, and is the better thing to report.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_explain(schema, fault)}") from None


def _explain(schema: type[BaseModel], fault: Mapping[str, Any]) -> str:
    path = [str(part) for part in fault["loc"]]
    sections: list[str] = []
    owner = schema
    while path and (inner := _section(owner, path[0])) and len(path) > 1:
        owner = inner
        sections.append(path.pop(0))
    where = f"[{'.'.join(sections)}] " if sections else ""
    cause = fault["msg"].removeprefix("Value error, ")
    if not path:
        return cause
    key = path[0]
    if fault["type"] == "extra_forbidden":
        return f'{where or "the file "}has no key "{_shown(key)}"; {_remedy(schema, owner, key)}'
    if _section(owner, key):
        if fault["type"] == "missing":
            return f"the section [{key}] is missing; add it"
        if fault["type"] == "value_error":
            return f"[{key}] {cause}"
        return f"{key} must be a section; write [{key}] on a line of its own, above its keys"
    if fault["type"] == "missing":
        return f'{where}lacks the key "{key}"; add it'
    cause = re.sub(r"^\w+ should", "it should", cause)
    return f"{where}{key} = {_shown(repr(fault['input']))}: {cause}"


def _remedy(schema: type[BaseModel], owner: type[BaseModel], key: str) -> str:
    homes = [
        f"[{name}]"
        for name in schema.model_fields
        if (section := _section(schema, name)) and key in section.model_fields
    ]
    if key in schema.model_fields and not _section(schema, key):
        return "it belongs above the first section"
    nearest = suggest(key, owner.model_fields)
    if homes and not nearest.startswith("did"):
        return f"it belongs in {' or '.join(homes)}"
    return nearest


def _section(schema: type[BaseModel], key: str) -> type[BaseModel] | None:
    """Return the schema of `key` if it is a section, optional or not."""
    if key not in schema.model_fields:
        return None
    annotation = schema.model_fields[key].annotation
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def _shown(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 60 else text[:57] + "..."
