"""The methods that a user wrote: called, checked and compiled, with errors that name them."""

import inspect
import warnings
from typing import Any

import numpy as np
from numba import typeof, types

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.errors import DataWarning, InputError
from hpccg.models.compiling import FAILURES, uncompilable
from hpccg.models.user.attributes import as_array

_ALLOWED = "numbers, arrays, parameters"


def noise_varies(model: Any) -> bool:
    """Return whether `noise` takes the state."""
    given = inspect.signature(model.noise).parameters.values()
    return any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in given)


def to_compile(model: Any) -> list[str]:
    """Return the names of the methods that are called in every step."""
    has_jump = callable(getattr(model, "jump", None))
    return ["drift", *["noise"] * noise_varies(model), *["jump"] * has_jump]


def call(model: Any, method: str, *arguments: Array) -> Any:
    """Return what a method gives in plain Python."""
    name = f"{type(model).__name__}.{method}"
    try:
        return getattr(model, method)(*arguments)
    except FAILURES as error:
        raise uncompilable(name, error, _ALLOWED) from None
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}; correct that method"
        ) from None


def repeatable(model: Any, method: str) -> Any:
    """Return what a method gives, and warn if a second call gives other numbers."""
    given = call(model, method)
    first = as_array(given)
    if first is not None and not np.array_equal(first, call(model, method)):
        warnings.warn(
            f"{type(model).__name__}.{method} returns other numbers at each call, so a seed "
            "does not repeat a run; draw them from np.random.default_rng(1) inside it",
            DataWarning,
            stacklevel=3,
        )
    return given


def strengths(noise: Any) -> Array:
    """Return what `noise` gave as a finite matrix, or as the diagonal if it gave one row."""
    if (array := as_array(noise)) is not None and array.ndim == 1:
        return array.astype(float)
    return validation.matrix("noise()", noise)


def state_vector(model: Any, method: str, given: Any, size: int) -> Array:
    """Return what a method gave, if that is one finite number for each of `size` variables."""
    entries = np.array(given, dtype=object)
    if entries.shape != (size,):
        raise InputError(
            f"{type(model).__name__}.{method} returned {entries.size} values; "
            f"return {size} in a row, one for each row of noise()"
        )
    return np.array([validation.number(f"an entry of {method}()", x) for x in entries])


def check_compiles(model: Any, method: str, function: Any, values: Any, initial: Array) -> None:
    """Refuse a method that numba cannot compile with `values` as its ``self``."""
    name = f"{type(model).__name__}.{method}"
    arguments = [values, initial, *[np.random.default_rng(0)] * (method == "jump")]
    if method == "jump" and function.py_func.__code__.co_argcount != len(arguments):
        raise InputError(f"{name} has other arguments than (self, v, random); give it those")
    try:
        signature = function.get_call_template(tuple(map(typeof, arguments)), {})[0].cases[-1]
    except FAILURES as error:
        raise uncompilable(name, error, _ALLOWED) from None
    if method == "jump" and signature.return_type != types.none:
        raise InputError(f"{name} returns a value; change v in place, and return nothing")
