"""The names that a function reads, told from its bytecode."""

import dis
from collections.abc import Iterator
from types import CodeType
from typing import Any


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of every function inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def outer_names(code: CodeType) -> list[list[str]]:
    """Return each global or enclosed name that is read, with the attributes that follow it.

    For np.linalg.norm that is ["np", "linalg", "norm"].
    """
    chains: list[list[str]] = []
    for inner in nested(code):
        chain: list[str] = []
        for step in dis.get_instructions(inner):
            enclosed = step.opname == "LOAD_DEREF" and step.argval in code.co_freevars
            if enclosed or step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                chains.append(chain := [step.argval])
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                chain.append(step.argval)
            elif step.opname != "EXTENDED_ARG":
                chain = []
    return chains


def used_names(function: Any) -> set[str]:
    """Return the names of all globals and attributes in a function's text."""
    plain = getattr(function, "py_func", function)
    return {name for code in nested(plain.__code__) for name in code.co_names}


def reads_argument(function: Any, index: int) -> bool:
    """Return whether a function may depend on its argument at that place."""
    code = getattr(function, "py_func", function).__code__
    if index >= code.co_argcount:
        return True
    name = code.co_varnames[index]
    # From Python 3.13 on, one instruction can name two variables.
    named = (step.argval for step in dis.get_instructions(code))
    return any(name == one or (isinstance(one, tuple) and name in one) for one in named)
