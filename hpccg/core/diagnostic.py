"""A check of the results beside its threshold."""

import re
from dataclasses import dataclass, replace
from typing import Self

from hpccg.core.wording import for_caller

SAMPLING = "sampling"
#: The name of the check that fails where a linear kernel holds a landscape.
CONFINEMENT = "confinement"
_UNKNOWN_SHARE = re.compile(r"[-+]?\b(nan|inf)%")


@dataclass(frozen=True)
class Diagnostic:
    """One check. `advice` says what to change, and is empty if the check passed for certain."""

    name: str
    value: float
    threshold: float
    passed: bool
    advice: str = ""
    #: What is on trial: the sampling, or one projector's GLE.
    subject: str = SAMPLING
    #: A check that did not fail is undecided if the errors are too wide for it to fail.
    is_decided: bool = True

    def __post_init__(self) -> None:
        advice = _UNKNOWN_SHARE.sub("an unknown share", self.advice)
        object.__setattr__(self, "advice", for_caller(advice))

    @classmethod
    def at_most(cls, name: str, value: float, threshold: float, advice: str) -> Self:
        """Return a check that passes if the value does not exceed the threshold. NaN fails."""
        passed = bool(value <= threshold)
        return cls(name, float(value), float(threshold), passed, "" if passed else advice)

    @classmethod
    def at_least(cls, name: str, value: float, threshold: float, advice: str) -> Self:
        """Return a check that passes if the value reaches the threshold. NaN fails."""
        passed = bool(value >= threshold)
        return cls(name, float(value), float(threshold), passed, "" if passed else advice)

    def about(self, subject: str) -> Self:
        """Return the check as one of a GLE."""
        return replace(self, subject=str(subject))

    def undecided(self, reason: str) -> Self:
        """Return the check as one that could not tell, unless it has failed even so."""
        return replace(self, is_decided=False, advice=reason) if self.passed else self

    @property
    def outcome(self) -> int:
        """As stored: 1 if passed, 0 if failed, and −1 if it could not be checked."""
        return int(self.passed) if self.is_decided else -1
