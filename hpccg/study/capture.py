"""A live class as the text of a module that defines it, with all that it uses.

Workers, and whoever opens the run folder later, get only this text, and its hash names the tasks.
It is written from the objects as they are now, and is the same in every process: libraries are
imported, and the user's own functions, classes and values are spelt out.
"""

import ast
import base64
import builtins
import io
import math
import pickle
import sys
import sysconfig
import textwrap
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.np.ufunc.dufunc import DUFunc

from hpccg.core.bytecode import outer_names
from hpccg.core.errors import InputError
from hpccg.models.user.model import UserModel
from hpccg.study.functions import FROM_BYTECODE, bytecode, definition

# A longer array is stored as bytes, since its digits would be slow to compile.
_MOST_DIGITS_SHOWN = 1000
# The text travels with every task.
MOST_BYTES = 16 << 20
# Where to look for a library's function that does not name its module.
_NAMELESS = ("numpy", "numpy.random", "scipy.special")
_STANDARD = sysconfig.get_path("stdlib")
_WRAPPERS: dict[Any, str] = {staticmethod: "__func__", classmethod: "__func__", property: "fget"}


def module_text(kind: type) -> str:
    """Return the text of a module in which a class has its own name."""
    writer = _Writer(kind)
    writer.bind(kind.__name__, kind)
    text = "\n\n".join(["\n".join(sorted(writer.imports)), *writer.statements]) + "\n"
    if len(text) > MOST_BYTES:
        raise InputError(
            f"{kind.__name__} and the data that it uses are over {MOST_BYTES >> 20} MiB; "
            "use smaller arrays"
        )
    return text


class _Writer:
    """Collects statements, each after those that it needs."""

    def __init__(self, kind: type) -> None:
        self.title = kind.__name__
        self.imports: set[str] = set()
        self.statements: list[str] = []
        self._bound: dict[str, Any] = {}
        # An installed model may be upgraded, so its own package is no library.
        models = (base for base in kind.mro() if issubclass(base, UserModel))
        self._own = {base.__module__.partition(".")[0] for base in models} - {"hpccg", "builtins"}

    def is_library(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package in self._own:
            return False
        if not (file := getattr(sys.modules.get(package), "__file__", None)):
            return package in sys.stdlib_module_names
        installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
        return bool(installed) or package == "hpccg" or Path(file).is_relative_to(_STANDARD)

    def bind(self, name: str, value: Any) -> None:
        """Make a name stand for a value."""
        if name in self._bound:
            if not _alike(self._bound[name], value):
                raise InputError(
                    f'{self.title} uses two different things that are called "{name}"; rename one'
                )
            return
        self._bound[name] = value
        if name in vars(builtins) and value is vars(builtins)[name]:
            return
        if isinstance(value, ModuleType) and self.is_library(value.__name__):
            alias = "" if value.__name__ == name else f" as {name}"
            self.imports.add(f"import {value.__name__}{alias}")
        elif isinstance(value, ModuleType):
            self._add(f"{name} = {self._module('types')}.ModuleType({value.__name__!r})")
        elif imported := self._imported(value):
            self._add(f"{name} = {imported}")
        elif isinstance(value, type):
            self._class(name, value)
        elif isinstance(value, FunctionType):
            self._add(self._function(name, value))
        elif isinstance(value, Dispatcher | DUFunc):
            self._compiled(name, value)
        else:
            self._add(f"{name} = {self._expression(value, name)}")

    def _add(self, statement: str) -> None:
        if statement not in self.statements:
            self.statements.append(statement)

    def _module(self, name: str) -> str:
        package = name.partition(".")[0]
        self.bind(package, import_module(package))
        self.imports.add(f"import {name}")
        return name

    def _imported(self, value: Any) -> str | None:
        """Return the shortest path to a library's function or class."""
        name, home = getattr(value, "__name__", None), getattr(value, "__module__", None)
        if not isinstance(name, str) or (home and not self.is_library(home)):
            return None
        parts = (home or "").split(".")
        homes = [".".join(parts[: n + 1]) for n in range(len(parts))] if home else _NAMELESS
        for module in homes:
            if getattr(sys.modules.get(module), name, None) is value:
                return f"{self._module(module)}.{name}"
        return None

    def _named(self, value: Any) -> str:
        """Return a name for a function, class or module, which is its own if that is free."""
        name = next((name for name, bound in self._bound.items() if bound is value), None)
        if name is None:
            name = "".join(c if c.isalnum() else "_" for c in value.__name__)
            while name in self._bound or hasattr(builtins, name):
                name += "_"
            self.bind(name, value)
        return name

    def _expression(self, value: Any, name: str) -> str:
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return f"float('{value}')"
        if value is None or kind in (bool, int, float, str, bytes):
            return repr(value)
        if kind in (tuple, list, set, frozenset) or _is_record(kind):
            entries = [self._expression(entry, name) for entry in value]
            listed = ", ".join(sorted(entries) if kind in (set, frozenset) else entries)
            if _is_record(kind):
                return f"{self._named(kind)}({listed})"
            shapes: dict[type, str] = {
                list: f"[{listed}]",
                tuple: f"({listed}{',' * (len(value) == 1)})",
            }
            return shapes.get(kind, f"{kind.__name__}([{listed}])")
        if kind is dict:
            pairs = (": ".join(self._expression(x, name) for x in pair) for pair in value.items())
            return f"{{{', '.join(pairs)}}}"
        numbers = (
            kind is np.ndarray or isinstance(value, np.generic)
        ) and value.dtype.kind in "biuf"
        if numbers and 0 < value.size <= _MOST_DIGITS_SHOWN and value.itemsize <= 8:
            listed, numpy = self._expression(value.tolist(), name), self._module("numpy")
            array = f"{numpy}.array({listed}, {value.dtype.name!r})"
            return array if kind is np.ndarray else f"{array}[()]"
        if isinstance(value, type | FunctionType | ModuleType | Dispatcher | DUFunc):
            return self._imported(value) or self._named(value)
        return self._imported(value) or self._pickled(value, name)

    def _pickled(self, value: Any, name: str) -> str:
        """Return an object of a library's class, such as a spline or a long array, as bytes."""
        is_library = self.is_library

        class Pickler(pickle.Pickler):
            def reducer_override(self, part: Any) -> Any:
                if not is_library(getattr(part, "__module__", None) or "builtins"):
                    raise pickle.PicklingError
                return NotImplemented

        try:
            Pickler(data := io.BytesIO(), protocol=4).dump(value)
        except (pickle.PicklingError, TypeError, AttributeError):
            raise InputError(
                f'{self.title} uses "{name}", a {type(value).__name__}, which cannot be stored; '
                'use numbers, arrays and functions, or name the model as "file.py:Class"'
            ) from None
        text = base64.b64encode(data.getvalue()).decode()
        return f"{self._module('pickle')}.loads({self._module('base64')}.b64decode({text!r}))"

    def _bind_outer(self, function: FunctionType) -> None:
        code = function.__code__
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        enclosed = {name: cell.cell_contents for name, cell in cells if name != "__class__"}
        scope = vars(builtins) | function.__globals__ | enclosed
        for path, *attributes in outer_names(code) + [[name] for name in enclosed]:
            if path not in scope:
                continue
            self.bind(path, value := scope[path])
            for attribute in attributes:
                if not (isinstance(value, ModuleType) and hasattr(value, attribute)):
                    break
                module, value, path = (
                    value.__name__,
                    getattr(value, attribute),
                    f"{path}.{attribute}",
                )
                if not self.is_library(module):
                    self._add(f"{path} = {self._expression(value, path)}")
                elif isinstance(value, ModuleType) and value.__name__ == f"{module}.{attribute}":
                    self._module(value.__name__)

    def _function(self, name: str, function: FunctionType, owner: str = "") -> str:
        """Return a def; or without a source, an assignment, which must follow the `owner` class."""
        self._bind_outer(function)
        defaults, keywords = function.__defaults__ or (), function.__kwdefaults__ or {}
        if node := definition(function):

            def parsed(value: Any) -> ast.expr:
                return ast.parse(self._expression(value, name), mode="eval").body

            node.name, arguments = name, node.args
            arguments.defaults = [parsed(value) for value in defaults]
            arguments.kw_defaults = [
                parsed(keywords[one.arg]) if one.arg in keywords else None
                for one in arguments.kwonlyargs
            ]
            return ast.unparse(node)
        self._add(FROM_BYTECODE)
        cells = [owner if free == "__class__" else free for free in function.__code__.co_freevars]
        values = (self._expression(one or None, name) for one in (defaults, keywords))
        code = bytecode(function.__code__)
        return f"{name} = _from_bytecode({code!r}, {', '.join(values)}, [{', '.join(cells)}])"

    def _compiled(self, name: str, value: Any) -> None:
        dispatcher = value._dispatcher if isinstance(value, DUFunc) else value
        self._add(self._function(name, dispatcher.py_func))
        options = dict(sorted(dispatcher.targetoptions.items()))
        # Signatures that the user fixed convert the arguments, so they are part of the model.
        if isinstance(value, DUFunc):
            decorator, fixed = "vectorize", value._frozen
        else:
            decorator, fixed = "jit", not value._can_compile
        given = [one.signature for one in dispatcher.overloads.values()] if fixed else []
        signatures = [f"{one.return_type!r}({', '.join(map(repr, one.args))})" for one in given]
        arguments = f"{signatures}, " * fixed + f"**{self._expression(options, name)}"
        self._add(f"{name} = {self._module('numba')}.{decorator}({arguments})({name})")

    def _class(self, name: str, kind: type) -> None:
        if _is_record(kind):
            fields = kind._fields  # type: ignore[attr-defined]
            self._add(f"{name} = {self._module('collections')}.namedtuple({name!r}, {fields})")
            return
        bases = [self._expression(base, name) for base in kind.__bases__ if base is not object]
        body, after = [], []
        for key, value in vars(kind).items():
            wrapper = type(value) if type(value) in (*_WRAPPERS, cached_property) else None
            function = getattr(value, _WRAPPERS.get(wrapper, "func")) if wrapper else value
            if isinstance(function, FunctionType):
                text = self._function(key, function, name)
                decorator = self._expression(wrapper, key) if wrapper else ""
                if text.startswith("def "):
                    body.append(f"@{decorator}\n{text}" if wrapper else text)
                else:
                    after.append(f"{name}.{key} = {decorator}({text.partition(' = ')[2]})")
                    after += [f"{name}.{key}.attrname = {key!r}"] * (wrapper is cached_property)
            elif wrapper:
                body.append(f"{key} = {wrapper.__name__}({self._expression(function, key)})")
            elif not (key.startswith("__") or key == "_abc_impl"):
                body.append(f"{key} = {self._expression(value, key)}")
        block = textwrap.indent("\n".join(body or ["pass"]), "    ")
        self._add("\n".join([f"class {name}({', '.join(bases)}):", block, *after]))


def _is_record(kind: type) -> bool:
    return kind.__bases__ == (tuple,) and hasattr(kind, "_fields")


def _alike(first: Any, second: Any) -> bool:
    simple = type(first) is type(second) and isinstance(first, int | float | str)
    return first is second or (simple and first == second)
