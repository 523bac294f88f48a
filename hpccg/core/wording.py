"""Messages in the words of whoever reads them.

The package writes every message for the command line, as in "lower --max-lag". Errors, warnings,
notes and advice pass through `for_caller`, which makes that "lower max_lag=" in Python.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Only hpccg's own options are reworded, and a test holds this list to those of the commands.
_VALUED = (
    "atoms cluster correlation drive dt embedding exposure fit force format hidden kT mass max-lag "
    "max-order observable out particle period position projector radius resamples response seed "
    "simulation-length steps time trap trap-position type units velocity workers"
)
_FLAGS = "average closure fluctuating-force inertial isotropic landscape overdamped"
OPTIONS = (
    {option: option.replace("-", "_") + "=" for option in _VALUED.split()}
    | {option: option.replace("-", "_") + "=True" for option in _FLAGS.split()}
    | {"set": "overrides=", "at": "a keyword argument"}
)
# The commands that are missing here have no function, and stay commands.
_FUNCTIONS = {name: name for name in ("run", "plan", "reconstruct", "simulate")} | {
    "report": "write_report",
    "export": "GLE.export",
}

_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_CHOICE = (
    r"mori|oblique|filter|exponentials|lammps|ipi|lj|real|metal|si|cgs|micro|nano|gromacs|"
    r"\w+(?:,\w+)+"
)
_END = r"(?=[,;:.)]*(?:\s|$))"
_PHRASE = re.compile(
    r"""(?<!\w)(?:"[^"\n]*"|'[^'\n]*'(?!\w))"""  # What is quoted is the user's own.
    r"|(?<![^\s(])(?:"
    r"--at (?P<point>\w+=)"
    rf"|--set (?P<key>[\w.]+)=(?P<value>\S+?){_END}"
    rf"|--(?P<option>{'|'.join(OPTIONS)})(?: (?P<given>{_NUMBER}|{_CHOICE}))?{_END}"
    rf"|hpccg (?P<command>{'|'.join(_FUNCTIONS)}){_END})"
)

_on_command_line = ContextVar("on_command_line", default=False)
_verbatim: set[str] = set()


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Leave the messages that are made inside as they are written."""
    token = _on_command_line.set(active)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def verbatim(text: str) -> str:
    """Return a file's name or another program's words, and spare them in any later message."""
    if _reworded(text) != text:
        _verbatim.add(text)
    return text


def for_caller(message: str) -> str:
    """Return a message with Python's names in place of options, unless a command is running."""
    if _on_command_line.get():
        return message
    spared = sorted((text for text in tuple(_verbatim) if text in message), key=len, reverse=True)
    parts = re.split(f"({'|'.join(map(re.escape, spared))})", message) if spared else [message]
    return "".join(part if index % 2 else _reworded(part) for index, part in enumerate(parts))


def _reworded(text: str) -> str:
    return _PHRASE.sub(_in_python, text)


def _in_python(found: re.Match[str]) -> str:
    if found["key"]:
        return f'overrides={{"{found["key"]}": {_literal(found["value"])}}}'
    if found["command"]:
        return f"hpccg.{_FUNCTIONS[found['command']]}"
    if not found["option"]:
        return found["point"] or found[0]
    name, given = OPTIONS[found["option"]], found["given"]
    if not given:
        return name
    return name + _literal(given) if name.endswith("=") else f"{name} {given}"


def _literal(word: str) -> str:
    return word if re.fullmatch(rf"{_NUMBER}|\[.*\]|\".*\"", word) else f'"{word}"'
