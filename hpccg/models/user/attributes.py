"""A user's model as its compiled methods see it: ``self`` with parameters and helper methods."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numba import typeof, types
from numba.extending import is_jitted, models, overload_method, register_model, typeof_impl

from hpccg.core import validation
from hpccg.core.arrays import Array
from hpccg.core.bytecode import used_names
from hpccg.core.errors import InputError
from hpccg.models.compiling import compiled


def as_array(value: Any) -> Array | None:
    """Return a list, tuple or array of finite real numbers as an array; otherwise None."""
    if isinstance(value, list | tuple | np.ndarray):
        with suppress(ValueError):
            array = np.array(value)
            if array.dtype.kind in "iuf" and array.ndim and array.size and np.isfinite(array).all():
                return array
    return None


def parameter(name: str, value: Any, default: Any) -> Any:
    """Return a parameter's value, checked, and of its default's type as far as it can be."""
    if (usual := as_array(default)) is None:
        real = validation.number(name, value, "positive" if name == "mass" else "any")
        real = validation.time_step(name, real) if name == "dt" else real
        return int(real) if isinstance(default, int) and real.is_integer() else real
    array = as_array(value)
    if array is None or array.ndim != usual.ndim:
        raise InputError(
            f"{name} is {' '.join(repr(value).split())[:80]}; give an array of finite numbers "
            f"with {usual.ndim} {'axis' if usual.ndim == 1 else 'axes'}, like its default"
        )
    if np.array_equal(array, usual):
        return default.copy() if isinstance(default, np.ndarray) else default
    whole = usual.dtype.kind != "f" and (array == array.round()).all()
    array = array.astype(int if whole else float)
    return array if isinstance(default, np.ndarray) else type(default)(array.tolist())


def reached(model: type, methods: list[str], ours: type) -> set[str]:
    """Return some methods and the names that they use, also through helpers that are not `ours`."""
    names, waiting = set(methods), list(methods)
    while waiting:
        name = waiting.pop()
        if (function := _function(model, name)) and not _is_ours(model, ours, name):
            new = used_names(function) - names
            names |= new
            waiting += new
    return {name for name in names if name in methods or not _is_ours(model, ours, name)}


def _is_ours(model: type, ours: type, name: str) -> bool:
    return _function(ours, name) is not None and _function(model, name) is _function(ours, name)


def _function(model: type, name: str) -> Any:
    found = inspect.getattr_static(model, name, None)
    found = found.__func__ if isinstance(found, staticmethod) else found
    return found if inspect.isfunction(found) or is_jitted(found) else None


def compiled_self(model: Any, names: Iterable[str]) -> tuple[Any, ...]:
    """Return what stands for ``self``: the model's values and methods of these names."""
    values, methods = {}, []
    for name in sorted(names):
        if function := _function(type(model), name):
            static = isinstance(inspect.getattr_static(model, name), staticmethod)
            methods.append((name, compiled(function), static))
            continue
        # The name may be another object's attribute. If it is needed after all, numba says so.
        with suppress(AttributeError, ValueError):
            value = getattr(model, name)
            array = as_array(value) if isinstance(value, list) else None
            typeof(value := value if array is None else array)
            values[name] = value
    return _self_class(type(model).__name__, tuple(values), tuple(methods))(values.values())


@cache
def _self_class(
    name: str, fields: tuple[str, ...], methods: tuple[tuple[str, Any, bool], ...]
) -> type:
    """Return a tuple with these fields. It has a numba type of its own, to hold its methods."""
    holder = type(name, (tuple,), {"_fields": fields})
    kind = type(name, (types.NamedTuple,), {})
    register_model(kind)(models.TupleModel)
    typeof_impl.register(holder)(lambda values, _: kind([typeof(x) for x in values], holder))
    for method, function, static in methods:
        define = overload_method(kind, method, jit_options={"error_model": "numpy"})
        define(_always(_without_self(function) if static else function.py_func))
    return holder


def _always(function: Callable) -> Callable:
    """Return the chooser of an overload that takes this function whatever the types are."""

    def choose(*arguments: Any, **keywords: Any) -> Callable:
        return function

    choose.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return choose


def _without_self(function: Callable) -> Callable:
    return lambda self, *arguments: function(*arguments)
