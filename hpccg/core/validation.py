"""Checks on model parameters, which turn what a user typed into plain numbers and arrays."""

import math
import os
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError

Sign = Literal["any", "positive", "non-negative"]

# In seconds, the bounds hold a nuclear vibration and the age of the universe with room to spare.
# Beyond them, the powers of a rate that a fit needs would overflow.
SHORTEST_TIME, LONGEST_TIME = 1e-30, 1e30


def number(name: str, value: Any, sign: Sign = "any") -> float:
    """Return `value` as a finite float of the given sign."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real):
        raise InputError(f"{name} is {value!r}; give a number")
    try:
        real = float(value)
    except OverflowError:  # Python's whole numbers have no bound.
        raise InputError(f"{name} is beyond 1e308; give a smaller number") from None
    if not math.isfinite(real):
        raise InputError(f"{name} is {value}; give a finite number")
    if (sign == "positive" and real <= 0) or (sign == "non-negative" and real < 0):
        raise InputError(f"{name} is {value}; give a {sign} number")
    return real


def time_step(name: str, value: Any) -> float:
    """Return `value` as a time between steps or samples."""
    if not SHORTEST_TIME <= (step := number(name, value, "positive")) <= LONGEST_TIME:
        raise InputError(
            f"{name} is {step:g}; correct it, or choose a unit of time in which it lies between "
            f"{SHORTEST_TIME:g} and {LONGEST_TIME:g}"
        )
    return step


def count(name: str, value: Any, sign: Sign = "positive") -> int:
    """Return `value` as a whole number; 1e6 is as good as 1000000."""
    if not number(name, value, sign).is_integer():
        raise InputError(f"{name} is {value}; give a whole number")
    return int(value)


def path(name: str, value: Any) -> Path:
    """Return `value` as a path, with ~ for the home folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is {value!r}; give a path")
    return Path(os.path.expanduser(value))


def numbers(name: str, value: Any) -> Array:
    """Return `value` as an array of finite real numbers."""
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give an array") from None
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} is of type {type(value).__name__}; give real numbers")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers")
    return values.astype(float)


def matrix(name: str, value: Any) -> Array:
    """Return `value` as a finite matrix."""
    plain = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    entries = np.asarray(value, dtype=float if plain else object)
    if entries.ndim != 2 or entries.size == 0:
        raise InputError(
            f"{name} is not a matrix; give rows of equal length, such as [[-2, 1], [1, -1]]"
        )
    if plain and np.isfinite(entries).all():
        return np.array(entries, order="C")
    return np.array([[number(f"an entry of {name}", x) for x in row] for row in entries])


def coarse_indices(value: Any, size: int) -> tuple[int, ...]:
    """Return the indices of the coarse variables among `size` state variables."""
    indices = list(value) if isinstance(value, list | tuple | range | np.ndarray) else []
    whole = all(isinstance(i, Integral) and not isinstance(i, bool) for i in indices)
    if not (indices and whole and len(set(indices)) == len(indices)) or not all(
        0 <= i < size for i in indices
    ):
        raise InputError(
            f"coarse is {value!r}; give a list of distinct indices from 0 to {size - 1}, "
            "such as [0]"
        )
    return tuple(int(i) for i in indices)


def curves(tensors: Sequence[Array], interval: float, fewest: int) -> None:
    """Refuse tensors against time that differ in shape, have too few lags or are not finite."""
    shape, shapes = tensors[0].shape, [tensor.shape for tensor in tensors]
    if len(set(shapes)) > 1 or len(shape) != 3 or shape[1] != shape[2]:
        raise InputError(f"the curves have shapes {shapes}; give each as (time, d, d)")
    if shape[0] < fewest:
        raise InputError(f"at least {fewest} lags are needed, not {shape[0]}; raise max_lag")
    if not all(np.isfinite(tensor).all() for tensor in tensors):
        raise InputError("a curve holds NaN or infinity; cut it before the first such lag")
    number("the interval between lags", interval, "positive")
