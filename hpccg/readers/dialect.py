"""How one line of text holds its numbers: the separator and the decimal mark."""

import csv
import math
import re
from dataclasses import dataclass

COMMENT_MARKS = ("#", "@", "%", "!", "&", "//")

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?")
_MISSING = {"", "na", "n/a", "null", "none", "-nan(ind)", "<na>", *_SPREADSHEET_ERRORS}
_SPELLINGS = str.maketrans({"−": "-", "d": "e", "D": "e"})
_COMMENT = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?]).*")


@dataclass(frozen=True)
class Dialect:
    """A separator (None for runs of white space) and a decimal mark."""

    separator: str | None = None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """Return the fields of a line, without quotes, padding or a comment after them."""
        if "#" in line and '"' not in line:
            line = _COMMENT.sub("", line)
        if '"' not in line:
            return [field.strip() for field in line.split(self.separator)]
        if self.separator is None:
            line = line.strip().replace("\t", " ")
        try:
            fields = next(
                csv.reader([line], delimiter=self.separator or " ", skipinitialspace=True)
            )
        except csv.Error:
            fields = [line]
        return [field.strip() for field in fields]

    def number(self, field: str) -> float | None:
        """Return a field's value: NaN if it is marked as missing, None if it is no number."""
        if field.lower() in _MISSING:
            return math.nan
        if "_" in field or (self.decimal == "," and "." in field):
            return None
        try:
            return float(field.translate(_SPELLINGS).replace(self.decimal, "."))
        except ValueError:
            return None

    def is_number(self, field: str) -> bool:
        """Return whether a field holds a value, as opposed to text or nothing."""
        value = self.number(field)
        return value is not None and not math.isnan(value)

    def __str__(self) -> str:
        words = {None: "spaces", "\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}
        mark = " with decimal commas" if self.decimal == "," else ""
        return f"separated by {words[self.separator]}{mark}"


DIALECTS = [
    Dialect(separator, decimal) for decimal in ".," for separator in ("\t", ";", ",", "|", None)
]
"""In order of preference where several read a file equally well."""


def is_comment(line: str) -> bool:
    """Return whether a line is a comment of any of the formats."""
    start = line.lstrip()
    return start.startswith(COMMENT_MARKS) and not start.lower().startswith(_SPREADSHEET_ERRORS)


def is_blank(line: str) -> bool:
    """Return whether a line is empty, or is a spreadsheet's row of empty cells."""
    if line.strip() == '""':  # how pandas writes a missing value in a single column
        return False
    return not line.strip(' \t,;|"\ufeff\x0c')
