"""A trained closure: plain arrays, and how they are stored."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hpccg.closure.limits import Limits
from hpccg.closure.memory import Memory
from hpccg.closure.network import NETWORK
from hpccg.core.arrays import Array
from hpccg.core.symmetry import Symmetry

PREFIX = "closure_"

# The dimensions and the meaning of all that is stored.
_STORED = {
    "step": ((), "time step"),
    "mass": ((), "mass, or 0 without inertia"),
    "is_instant": ((), "1 if the velocity is that at an instant, 0 if it is the last step"),
    "symmetry": ((), "number of components that rotations mix"),
    "strength": ((), "closure.strength of the study, or 0 for a recording"),
    "trap": ((), "stiffness of the trap in which a recording was taken"),
    "filters": ((), "number of filters of each series"),
    "reach": ((), "steps within which the slowest filter forgets"),
    "linear": (("component", "input"), "linear prediction of the next velocity"),
    "moods": (("mood_entry", "mood"), "rates and forms of the running mean squares"),
    "gates": (("gate", "mood"), "sharpness of each gate in each mood"),
    "gated": (("gate", "component", "input"), "what each gate lets through"),
    "skew": (("component", "input"), "skew of the noise, behind the first gate"),
    "tails": ((), "scatter of the logarithm of the noise's size"),
    "spread": (("component", "rest"), "size of what the linear prediction misses"),
    "chart": (("position", "chart_entry"), "scales and rough force of each position"),
    "windows": (("window",), "steps over which the limits average"),
    "bounds": (("end", "series", "window", "component"), "limits of velocity, force and position"),
    **{name: ((f"{name}_output", f"{name}_input"), f"layer {name}") for name in NETWORK},
}


@dataclass(frozen=True, kw_only=True)
class Law:
    """next velocity = (linear + gated) · inputs + spread · network(inputs, moods, noise)."""

    step: float
    mass: float
    is_instant: bool
    symmetry: Symmetry
    strength: float
    trap: float
    memory: Memory
    chart: Array
    linear: Array
    #: The table that `moods.feel` takes.
    moods: Array
    #: Each gate adds gated · inputs / (1 + gates · moods) to the linear part.
    gates: Array
    gated: Array
    #: The noise ξ becomes ξ + c (|ξ|² − d), where c is skew · inputs behind the first gate.
    skew: Array
    #: And its size is scattered by a factor whose logarithm has this deviation.
    tails: float
    spread: Array
    #: By the names in NETWORK, each with its bias as first column. A linear closure has none.
    layers: Mapping[str, Array]
    limits: Limits

    @property
    def width(self) -> int:
        """The units in the hidden layer, or 0 if the closure is linear."""
        return len(self.layers.get("first", ()))

    def to_dataset(self) -> xr.Dataset:
        """Return the arrays under their names in results.nc."""
        values = vars(self) | vars(self.limits) | dict(self.layers)
        values |= {"symmetry": self.symmetry.value, "filters": self.memory.count}
        values |= {"reach": self.memory.reach}
        variables = {
            PREFIX + name: xr.Variable(
                [PREFIX + axis for axis in axes],
                np.asarray(values[name], dtype=float),
                {"long_name": f"closure: {meaning}"},
            )
            for name, (axes, meaning) in _STORED.items()
            if np.size(values.get(name, ()))
        }
        stored = xr.Dataset(variables)
        # Labels let the points of a sweep have networks of different sizes.
        return stored.assign_coords({axis: range(size) for axis, size in stored.sizes.items()})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Law":
        """Return the closure at one point of a sweep, without the NaN that other points caused."""
        arrays = {}
        for name, (axes, _) in _STORED.items():
            if PREFIX + name in stored and not np.isnan(values := stored[PREFIX + name]).all():
                lost = [PREFIX + axis for axis in axes if PREFIX + axis not in values.dims]
                whole = values.variable.set_dims([*lost, *values.dims])
                arrays[name] = whole.transpose(*(PREFIX + axis for axis in axes)).values
        layers = {name: _trimmed(arrays[name]) for name in NETWORK if name in arrays}
        symmetry = Symmetry(int(arrays["symmetry"]))
        return cls(
            step=float(arrays["step"]),
            mass=float(arrays["mass"]),
            is_instant=bool(arrays["is_instant"]),
            symmetry=symmetry,
            strength=float(arrays["strength"]),
            trap=float(arrays["trap"]),
            memory=Memory(int(arrays["filters"]), float(arrays["reach"])),
            chart=np.array(arrays.get("chart", np.zeros((0, 3))), order="C"),
            linear=arrays["linear"],
            moods=arrays["moods"],
            gates=arrays["gates"],
            gated=arrays["gated"],
            skew=arrays["skew"],
            tails=float(arrays["tails"]),
            spread=arrays["spread"],
            layers=layers,
            limits=Limits(arrays["windows"], arrays["bounds"], symmetry.is_isotropic),
        )


def _trimmed(matrix: Array) -> Array:
    return np.asarray(matrix[~np.isnan(matrix[:, 0])][:, ~np.isnan(matrix[0])])
