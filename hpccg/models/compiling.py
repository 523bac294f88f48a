"""Users' functions, compiled by numba with the values that they capture at this moment.

numba freezes globals and closure values when it compiles. So a function is compiled as a copy that
holds today's values and copies of its helpers, and is compiled again when any of those changes.
"""

import hashlib
import random
import re
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import cfunc, jit, literal_unroll, njit, types
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.registry import cpu_target
from numba.extending import is_jitted, overload

from hpccg.core.arrays import Array
from hpccg.core.bytecode import outer_names, used_names
from hpccg.core.errors import InputError

#: What numba raises when it cannot compile.
FAILURES = NumbaError, UnsupportedBytecodeError

# Modules whose attributes nobody changes between two calls.
_LIBRARIES = {"numba", "numpy", "scipy", *sys.stdlib_module_names}
_GENERATORS = random.Random, np.random.RandomState, np.random.Generator
# Enough for the helpers of many models; each entry keeps its machine code alive.
_MOST_KEPT = 512

_kept: dict[Hashable, Any] = {}


class _DispensableCache(FunctionCache):
    """numba's cache on disk, whose failure, as in a home over its quota, only costs time."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def cached_njit(**options: Any) -> Callable[[Callable], Any]:
    """Return @njit(cache=True, ...), except that it also works where nothing can be written."""

    def decorate(function: Callable) -> Any:
        dispatcher = njit(**options)(function)
        with suppress(RuntimeError):  # numba found no folder for a cache.
            dispatcher._cache = _DispensableCache(function)
        return dispatcher

    return decorate


def cached_cfunc(signature: Any, **options: Any) -> Callable[[Callable], Any]:
    """Return @cfunc(signature, cache=True, ...), which does without a cache that fails."""

    def decorate(function: Callable) -> Any:
        try:
            return cfunc(signature, cache=True, **options)(function)
        except (OSError, RuntimeError):
            return cfunc(signature, **options)(function)

    return decorate


def compiled(function: Any, check_bounds: bool = False, _callers: tuple[Any, ...] = ()) -> Any:
    """Return numba's dispatcher for a function, plain or marked @njit, and for all it calls."""
    plain = getattr(function, "py_func", function)
    _refuse_random(plain)
    names, callers = used_names(plain), (*_callers, function)
    captured = {
        name: _current(value, names, callers, check_bounds)
        for name, value in _captured(plain).items()
    }
    own: dict[str, Any] = {"nopython": True, "error_model": "numpy"}
    if is_jitted(function):
        signatures = None if function._can_compile else function.nopython_signatures
        own = function.targetoptions | {"signature_or_function": signatures}
        own["locals"] = function.locals
    if check_bounds:
        own["boundscheck"] = True
    key = (
        plain.__code__,
        repr(own),
        fingerprint(plain.__defaults__),
        fingerprint(tuple(captured.items())),
    )
    if key not in _kept:
        cells = tuple(CellType(captured[name]) for name in plain.__code__.co_freevars)
        scope = plain.__globals__ | captured
        copy = FunctionType(plain.__code__, scope, None, plain.__defaults__, cells)
        if len(_kept) >= _MOST_KEPT:
            _kept.clear()
        _kept[key] = jit(**own)(copy)
    return _kept[key]


def _captured(function: FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    found = {name: scope[name] for name, *_ in outer_names(function.__code__) if name in scope}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return found | {name: cell.cell_contents for name, cell in cells}


def _refuse_random(function: FunctionType) -> None:
    """Refuse random numbers from a generator that no seed of ours sets, and twins do not share."""
    captured = _captured(function)
    for path in outer_names(function.__code__):
        value = captured.get(path[0])
        for attribute in (*path[1:], "__self__", ""):
            is_module = value is random or value is np.random
            if is_module or isinstance(value, _GENERATORS) or value is np.random.default_rng:
                raise InputError(
                    f"{function.__qualname__} uses {'.'.join(path)}, which the seed does not "
                    "govern; put white noise in a UserModel's noise(), and random events in its "
                    "jump(self, v, random), drawn from that argument"
                )
            value = getattr(value, attribute, None)


def _current(value: Any, names: set[str], callers: tuple[Any, ...], check_bounds: bool) -> Any:
    """Return what stands for a captured value in the compiled copy."""
    if any(value is caller for caller in callers):
        return value
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES:
        copy = _Module(value.__name__)
        for name in sorted(names & vars(value).keys()):
            setattr(copy, name, _current(vars(value)[name], names, (*callers, value), check_bounds))
        return copy
    if is_jitted(value) or (isinstance(value, FunctionType) and not _is_known(value)):
        return compiled(value, check_bounds, callers)
    # @vectorize and @register_jitable keep their own compiled code.
    inner = getattr(getattr(value, "_dispatcher", None), "py_func", value)
    if isinstance(inner, FunctionType) and not _is_library(inner):
        _refuse_random(inner)
    return value.copy(order="K") if isinstance(value, np.ndarray) else value


class _Module(ModuleType):
    """The attributes of a user's module that one function reads."""


def _is_library(function: FunctionType) -> bool:
    return (function.__module__ or "").partition(".")[0] in _LIBRARIES


def _is_known(function: FunctionType) -> bool:
    """Return whether numba has its own version of a Python function, or else never will."""
    cpu_target.typing_context.refresh()
    try:
        cpu_target.typing_context.resolve_value_type(function)
    except ValueError:
        return _is_library(function)
    return True


def fingerprint(value: Any) -> Hashable:
    """Return a key that is equal for values that compile alike."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, _Module):
        return fingerprint(tuple(vars(value).items()))
    if isinstance(value, tuple):
        return type(value), *map(fingerprint, value)
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return str(type(value)), value


def uncompilable(name: str, error: Exception, allowed: str) -> InputError:
    """Return numba's complaint about the function `name` in one line."""
    # A fault inside a helper is wrapped in one report for each call that leads to it.
    text = re.split(r"Failed in \w+ mode pipeline.*", re.sub(r"\x1b\[[0-9;]*m", "", str(error)))[-1]
    cause = " ".join([line for line in text.splitlines() if line.strip()][:2])
    cause = re.sub(r'File ".*|During:.*|found for signature:|>>>', "", cause)
    place = re.search(r'File "[^"]*", line (\d+)', text)
    return InputError(
        f"numba cannot compile {name}{f', line {place[1]}' if place else ''}: "
        f"{' '.join(cause.split()).rstrip(':.')}; use only {allowed}, math, NumPy and functions "
        "of yours that do the same"
    )


def put(values: Any, out: Array, at: int) -> int:
    """Copy a number, or an array, list or tuple of any depth, to out[at:] as far as that reaches.

    Return the index after the last value.
    """
    flat = np.ravel(values)
    out[at : at + len(flat)] = flat[: len(out) - at]
    return at + len(flat)


@overload(put, jit_options={"forceinline": True})
def _compiled_put(values: Any, out: Array, at: int) -> Callable | None:
    def from_number(values: Any, out: Array, at: int) -> int:
        if at < len(out):
            out[at] = values
        return at + 1

    def from_row(values: Any, out: Array, at: int) -> int:
        for i in range(min(len(values), len(out) - at)):
            out[np.uint64(at + i)] = values[i]
        return at + len(values)

    def from_array(values: Any, out: Array, at: int) -> int:
        return put(values.ravel(), out, at)

    def from_rows(values: Any, out: Array, at: int) -> int:
        for value in values:
            at = put(value, out, at)
        return at

    def from_mixed_tuple(values: Any, out: Array, at: int) -> int:
        for value in literal_unroll(values):
            at = put(value, out, at)
        return at

    numbers = types.Number, types.Boolean
    if isinstance(values, numbers):
        return from_number
    if isinstance(values, types.Array):
        return from_row if values.ndim == 1 else from_array
    if isinstance(values, types.List | types.UniTuple | types.NamedUniTuple):
        return from_row if isinstance(values.dtype, numbers) else from_rows
    return from_mixed_tuple if isinstance(values, types.BaseTuple) else None
