"""The text of a LAMMPS script: its lines, their words, and the variables in them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hpccg.core.errors import InputError

_QUOTED = r'""".*?"""|"[^"]*"|' + r"'[^']*'"
_WORD = re.compile(rf"{_QUOTED}|\S+", re.DOTALL)
_MARK = re.compile(rf"{_QUOTED}|#|\$(?:\{{[^}}]*\}}|\S)", re.DOTALL)


@dataclass(frozen=True)
class Command:
    """One command with its variables replaced. Words keep their quotes."""

    words: tuple[str, ...]
    #: The file and the line, as messages give them.
    where: str

    @property
    def name(self) -> str:
        """The first word."""
        return self.words[0]

    def word(self, index: int) -> str:
        """Return a word without its quotes, or "" if the command is shorter."""
        return bare(self.words[index]) if index < len(self.words) else ""

    def after(self, keyword: str, offset: int = 1) -> str:
        """Return an argument of a fix's keyword, or "" if it lacks that keyword."""
        given = self.words[4:]
        return self.word(4 + given.index(keyword) + offset) if keyword in given else ""

    def refusal(self, reason: str) -> InputError:
        """Return the error for a command that cannot be used."""
        return InputError(f"{self.where}: {reason}")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines with their numbers, joined where & or triple quotes continue them."""
    start, joined = 1, ""
    for number, line in enumerate(text.split("\n"), 1):
        joined += line
        if joined.rstrip().endswith("&"):
            joined = joined.rstrip()[:-1]
        elif joined.count('"""') % 2:
            joined += "\n"
        else:
            yield start, joined
            start, joined = number + 1, ""
    yield start, joined


def words(line: str) -> tuple[str, ...]:
    """Split a line at the white space outside quotes."""
    return tuple(_WORD.findall(line))


def bare(word: str) -> str:
    """Return a word without the quotes around it."""
    for quote in '"""', '"', "'":
        if len(word) >= 2 * len(quote) and word.startswith(quote) and word.endswith(quote):
            return word[len(quote) : -len(quote)]
    return word


def substituted(line: str, value: Callable[[str], str]) -> str:
    """Return a line less its comment, with `value` of each $x, ${name} and $(formula) unquoted."""
    parts, done = [], 0
    while mark := _MARK.search(line, done):
        start, end = mark.span()
        parts.append(line[done:start])
        if mark[0] == "#":
            return "".join(parts)
        if mark[0] == "$(":
            end = closing(line, start + 1) + 1
        parts.append(value(line[start:end]) if line[start] == "$" else mark[0])
        done = end
    return "".join([*parts, line[done:]])


def closing(text: str, opening: int) -> int:
    """Return where the parenthesis at `opening` closes, or the end of the text if it never does."""
    depth = 0
    for index in range(opening, len(text)):
        depth += (text[index] == "(") - (text[index] == ")")
        if not depth:
            return index
    return len(text)


def variables_in(text: str) -> set[str]:
    """Return the names that a text reads as ${name}, $x or v_name."""
    found = re.findall(r"\$\{(\w+)\}|\$(\w)|\bv_(\w+)", text)
    return {"".join(groups) for groups in found}
