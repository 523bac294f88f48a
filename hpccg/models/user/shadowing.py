"""Keeps the names in a user's class apart from those that hpccg reads from every model.

A user may well call a parameter `kick`, `units` or `clock`. So hpccg runs a view of their model,
in which each such name has its meaning in `Model` again. Their own methods never see that view,
and so a new attribute of `Model` breaks no class that a user has written.
"""

from inspect import getattr_static

from hpccg.models.base import Model
from hpccg.models.user.model import UserModel

# What a subclass may set or override. Never add a name that a user may already have taken.
_SHARED = (
    "dt mass version stride isotropic positional linear kT dimension smooth has_hidden step_cost "
    "parameters start advance twins check_forcing"
)
_RESERVED = sorted({name for name in dir(Model) if name[0] != "_"} - set(_SHARED.split()))


def unshadowed(model: Model) -> Model:
    """Return a model as hpccg runs it. Nearly always that is the model itself."""
    if not isinstance(model, UserModel):
        return model
    ours = {name: getattr_static(UserModel, name) for name in _RESERVED}
    ours["overdamped"] = model._dynamics.drag is not None
    taken = {name: own for name, own in ours.items() if getattr_static(model, name) is not own}
    if not taken:
        return model
    view: Model = object.__new__(type(type(model).__name__, (type(model),), taken))
    vars(view).update({name: value for name, value in vars(model).items() if name not in taken})
    vars(view)["parameters"] = model.parameters
    return view
