"""Which option serves which kind of motion. The manual's table is made from this one."""

from enum import Flag, auto
from typing import Any

from hpccg.core.notes import Notes


class Motion(Flag):
    """The kinds of dynamics: with a mass or without, and free or trapped or in a landscape."""

    INERTIAL = auto()
    OVERDAMPED = auto()
    INERTIAL_LANDSCAPE = auto()
    OVERDAMPED_LANDSCAPE = auto()

    @classmethod
    def of(cls, has_mass: bool, in_landscape: bool) -> "Motion":
        """Return one kind."""
        return (_MASSIVE if has_mass else ~_MASSIVE) & (~_LINEAR if in_landscape else _LINEAR)


_MASSIVE = Motion.INERTIAL | Motion.INERTIAL_LANDSCAPE
_LINEAR = Motion.INERTIAL | Motion.OVERDAMPED
_EVERY = _LINEAR | ~_LINEAR

SERVES = {
    "drive": _EVERY,
    "trap-position": _EVERY,
    "exposure": _EVERY,
    "period": _EVERY,
    "closure": _EVERY,
    "max-lag": _EVERY,
    "resamples": _EVERY,
    "simulation-length": _EVERY,
    "correlation": _LINEAR,
    "response": _LINEAR,
    "trap": _LINEAR,
    "isotropic": _LINEAR,
    "max-order": _LINEAR,
    "mass": _MASSIVE,
    "velocity": _MASSIVE,
    "force": _MASSIVE,
    "kT": ~Motion.INERTIAL,
    "radius": Motion.OVERDAMPED,
    "hidden": Motion.INERTIAL,
    "fluctuating-force": Motion.INERTIAL,
    "fit": Motion.INERTIAL,
    "embedding": Motion.INERTIAL,
}


def is_given(value: Any) -> bool:
    """Return whether an option differs from its default, as 0 does."""
    return value is not None and value is not False


def warn_of_unused(options: dict[str, Any], motion: Motion, notes: Notes) -> None:
    """Warn of each option that is given, and does not serve this motion."""
    for option, serves in SERVES.items():
        if is_given(options.get(option.replace("-", "_"))) and motion not in serves:
            if motion not in _LINEAR and serves in _LINEAR:
                other = "free or trapped"
            else:
                other = "overdamped" if motion in _MASSIVE else "inertial"
            notes.warn(f"--{option} is not used, since it is for {other} motion")


def table() -> str:
    """Return `SERVES` in Markdown, with one row for the options that serve alike."""
    heads = [str(motion.name).lower().replace("_", ", in a ") for motion in Motion]
    rows = [["options", *heads], ["---"] * (1 + len(heads))]
    for serves in dict.fromkeys(SERVES.values()):
        options = ", ".join(f"`--{option}`" for option, own in SERVES.items() if own == serves)
        rows.append([options, *("yes" if motion in serves else "no" for motion in Motion)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
