"""A model that is given as an object or a class, as the [model] section that makes it again."""

from numbers import Number
from typing import Any

import numpy as np

from hpccg.core.errors import InputError
from hpccg.models.base import Model
from hpccg.models.catalog import BUILT_IN
from hpccg.models.chiral.bath import ChiralBath
from hpccg.models.user.file import load_class
from hpccg.models.user.model import UserModel
from hpccg.study.capture import module_text

#: Stands where a model's name has its file.
CAPTURED = "<python>:"


def is_model(given: object) -> bool:
    """Return whether something is a model or a model's class."""
    return isinstance(given, Model) or (isinstance(given, type) and issubclass(given, Model))


def describe(given: Model | type[Model]) -> tuple[dict[str, Any], str | None]:
    """Return the section, and for a user's model the text of a file that defines it."""
    kind = given if isinstance(given, type) else type(given)
    parameters = {} if isinstance(given, type) else given.parameters()
    # An object cannot tell whether its scheme was named, and a run folder may have its own.
    if kind is ChiralBath and parameters.get("scheme") == ChiralBath.scheme:
        del parameters["scheme"]
    for name, built_in in BUILT_IN.items():
        if kind is built_in:
            return parameters | {"name": name}, None
    if kind is UserModel or not issubclass(kind, UserModel):
        raise InputError(
            f"a study cannot run a {kind.__name__}; give a ChiralBath, a LinearSDE, or your own "
            "subclass of UserModel"
        )
    name, source = CAPTURED + kind.__name__, module_text(kind)
    if not isinstance(given, type):
        _check_copy(given, name, source)
    return parameters | {"name": name}, source


def _check_copy(model: Model, name: str, source: str) -> None:
    """Refuse an object that holds more than its class and its parameters tell the workers."""
    title, remedy = type(model).__name__, "make it a class attribute"
    try:
        copy = load_class(name, source)(**model.parameters())
    except TypeError as error:
        raise InputError(
            f"{title} cannot be made again from its parameters ({error}); "
            "let its __init__ take them as keywords, or leave __init__ out"
        ) from None
    for key, value in vars(model).items():
        # UserModel's private attributes follow from the others.
        plain = isinstance(value, Number | str | list | tuple | np.ndarray) and key[0] != "_"
        if plain and not _same(value, getattr(copy, key, None)):
            raise InputError(f"{title}.{key} was set on the object and is no parameter; {remedy}")


def _same(first: Any, second: Any) -> bool:
    return np.array_equal(np.array(first, dtype=object), np.array(second, dtype=object))
