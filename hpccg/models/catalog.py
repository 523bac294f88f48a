"""From a model's name and parameters in a study to the model."""

import inspect
from collections.abc import Mapping
from typing import Any

from hpccg.core.errors import InputError, suggest
from hpccg.models.base import Model
from hpccg.models.chiral.bath import ChiralBath
from hpccg.models.lammps.model import NAME as LAMMPS
from hpccg.models.lammps.model import with_files
from hpccg.models.linear import LinearSDE
from hpccg.models.user.file import load_class
from hpccg.models.user.model import UserModel
from hpccg.models.user.shadowing import unshadowed

BUILT_IN: dict[str, type[Model]] = {"chiral-bath": ChiralBath, "linear": LinearSDE}


def _model_class(name: str, source: str | None) -> type[Model]:
    if name == LAMMPS:
        return with_files(source or "")
    if source is not None:
        return load_class(name, source)
    if name not in BUILT_IN:
        known = [*BUILT_IN, LAMMPS, "my_model.py:MyModel"]
        raise InputError(f'there is no model "{name}"; {suggest(name, known)}')
    return BUILT_IN[name]


def parameter_defaults(name: str, source: str | None = None) -> dict[str, Any]:
    """Return a model's parameters with their defaults, which are None where it has none."""
    model = _model_class(name, source)
    if issubclass(model, UserModel):
        return model.defaults()
    return {
        key: None if parameter.default is parameter.empty else parameter.default
        for key, parameter in inspect.signature(model).parameters.items()
    }


def check_keys(name: str, parameters: Mapping[str, Any], source: str | None = None) -> None:
    """Refuse keys that a model does not have, and the lack of those that it needs."""
    defaults = parameter_defaults(name, source)
    for key in parameters:
        if key not in defaults:
            raise InputError(f'has no key "{key}"; {suggest(key, defaults)}')
    for key, default in defaults.items():
        if default is None and key not in parameters:
            raise InputError(f'needs the key "{key}" for the model "{name}"; add it')


def make_model(name: str, parameters: Mapping[str, Any], source: str | None = None) -> Model:
    """Return the model, checked. `source` is the text of "file.py:Class", or a script's files."""
    check_keys(name, parameters, source)
    return unshadowed(_model_class(name, source)(**parameters))
