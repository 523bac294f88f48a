"""Dates and durations, of NumPy, pandas or Python, as seconds."""

import datetime

import numpy as np
import pandas as pd

from hpccg.core.errors import InputError
from hpccg.core.notes import Notes

_SECOND = np.timedelta64(1, "s")


def in_seconds(arrays: dict[str, np.ndarray], origin: str, notes: Notes) -> dict[str, np.ndarray]:
    """Return those of the arrays that hold durations, or dates, which count from the earliest."""
    found = {}
    for name, array in arrays.items():
        values = _typed(array, f'{origin}: "{name}"') if array.dtype.kind == "O" else array
        if values.dtype.kind not in "mM" or np.isnat(values).all():
            continue
        is_calendar = np.datetime_data(values.dtype)[0] in ("Y", "M", "generic")
        if values.dtype.kind == "M":
            values = values.astype("datetime64[s]") if is_calendar else values
            # The difference is taken in whole numbers: a float would round away the nanoseconds.
            values = values - (first := values[~np.isnat(values)].min())
            notes.say(f'{origin}: "{name}" holds dates, which are read as seconds since {first}')
        elif is_calendar:
            raise InputError(
                f'{origin}: "{name}" is of type {values.dtype}, which has no length in seconds; '
                "give the times as numbers"
            )
        else:
            notes.say(f'{origin}: "{name}" holds durations, which are read as seconds')
        found[name] = np.asarray(values / _SECOND)
    return found


def _typed(objects: np.ndarray, where: str) -> np.ndarray:
    """Return dates or durations with NumPy's type, in UTC, and other objects as they are."""
    flat = objects.ravel()
    first = next((one for one in flat if one is not None and one is not pd.NaT), None)
    try:
        if isinstance(first, datetime.date):
            return pd.to_datetime(flat, utc=True).tz_localize(None).values.reshape(objects.shape)
        if isinstance(first, datetime.timedelta):
            return pd.to_timedelta(flat).values.reshape(objects.shape)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{where} mixes dates or durations with other values; give one kind, or numbers"
        ) from None
    return objects
