"""Numbers and names as text."""

import math

MISSING = "–"
EXPLANATION = "0.64(5) means 0.64 ± 0.05, one standard error"

_MOST_DIGITS = 6


def with_error(value: float, error: float) -> str:
    """Return the concise form: 0.64(5), 7.86(12), 1.23(4)e−12, or 0.639(?) if the error is NaN.

    The error has two digits if it starts with 1 or 2. One that is too small to be shown in six
    digits of the value is rounded up to 1.
    """
    if not math.isfinite(value):
        return MISSING
    if not math.isfinite(error):
        return f"{plain(value, zeros=True)}(?)"
    if error <= 0:
        return plain(value, _MOST_DIGITS)
    last = _exponent(error) - (f"{error:e}"[0] in "12")
    first = _exponent(max(abs(round(value, -last)), error))
    last = max(last, first - _MOST_DIGITS + 1)
    shift = 0 if -3 <= first < 5 and last <= 0 else first
    mantissa = round(value / 10.0**last) * 10.0 ** (last - shift)
    text = f"{mantissa:.{shift - last}f}({max(round(error / 10.0**last), 1)})"
    return (f"{text}e{shift}" if shift else text).replace("-", "−")


def plain(value: float, digits: int = 3, zeros: bool = False) -> str:
    """Return a number that has no error, with or without its trailing zeros."""
    if math.isnan(value):
        return "unknown"
    mantissa, _, exponent = f"{value + 0.0:{'#' if zeros else ''}.{digits}g}".partition("e")
    text = f"{mantissa}e{int(exponent)}" if exponent else mantissa.rstrip(".")
    return text.replace("-", "−").replace("inf", "∞")


def printable(text: object) -> str:
    """Return text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in str(text))


def _exponent(value: float) -> int:
    return int(f"{value:e}".partition("e")[2])
