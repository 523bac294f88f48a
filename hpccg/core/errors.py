"""What can go wrong. Each message is one line: what was found, where, and what to do."""

from collections.abc import Iterable
from difflib import get_close_matches

from hpccg.core.wording import for_caller


class _Worded(Exception):
    """Names Python's arguments, or a command's options, as suits its reader."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(for_caller(part) if isinstance(part, str) else part for part in parts))


class InputError(_Worded, ValueError):
    """The user's study, file or option cannot be used. The command exits with status 2."""


class RunError(_Worded, RuntimeError):
    """Work started and could not be finished. The command exits with status 1."""


class Crash(RunError):
    """An outside engine died. Its task is lost, and may succeed if it is run again."""


class DataWarning(_Worded, UserWarning):
    """A number was returned that the data support poorly."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the remedy for an unknown word: the nearest known one, or else all of them."""
    choices = sorted(known)
    if close := get_close_matches(word.lower(), choices, n=1):
        return f'did you mean "{close[0]}"?'
    return "choose from " + ", ".join(choices)
