"""The sections and keys of a study file."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hpccg.analysis.settings import Settings

MOST_STEPS = 10**18


def _is_number(value: Any) -> bool:
    if isinstance(value, bool):
        return False
    return abs(value) < 1e300 if isinstance(value, int | float) else False


def _count(value: Any) -> int:
    if not (_is_number(value) and value >= 1 and value == int(value)):
        raise ValueError("it should be a positive whole number, such as 100 or 1e8")
    if value > MOST_STEPS:
        raise ValueError(f"it should be at most {MOST_STEPS:.0e}")
    return int(value)


def conditions(key: str) -> dict[str, float]:
    """Return the parameter values that a key such as ``"omega=2, mass=1"`` selects."""
    pairs = (part.partition("=") for part in key.split(","))
    try:
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise ValueError(f'the key "{key}" should be "default" or like "omega=2"') from None


def _amount(value: Any) -> int | dict[str, int]:
    if not isinstance(value, Mapping):
        return _count(value)
    if "default" not in value:
        raise ValueError('it should have a default, as in { default = 1e6, "omega=2" = 3e6 }')
    for key in value.keys() - {"default"}:
        conditions(key)
    return {key: _count(entry) for key, entry in value.items()}


def amount_at(amount: int | dict[str, int], parameters: Mapping[str, Any]) -> int:
    """Return the steps or runs for one point of the sweep: the first entry that selects it."""
    if isinstance(amount, int):
        return amount
    for key, value in amount.items():
        if key != "default" and conditions(key).items() <= parameters.items():
            return value
    return amount["default"]


def _numbers(value: Any) -> list[float]:
    entries = value if isinstance(value, list) else [value]
    if not (entries and all(map(_is_number, entries))):
        raise ValueError("it should be a finite number, or a list of them")
    return [entry + 0.0 for entry in entries]


def _stiffnesses(value: Any) -> list[float]:
    entries = _numbers(value)
    if min(entries) < 0 or len(set(entries)) < len(entries):
        raise ValueError("it should hold each stiffness once, and none below 0")
    return sorted(entries)


def _strengths(value: Any) -> list[float]:
    entries = _numbers(value)
    if min(entries) <= 0 or len(set(entries)) < len(entries):
        raise ValueError("it should hold each strength once, and only those above 0")
    return sorted(entries)


def _force(value: Any) -> float | list[float]:
    entries = _numbers(value)
    if not math.hypot(*entries):
        raise ValueError("it should not be zero")
    return entries if isinstance(value, list) else entries[0]


def _seed(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_count)]
Amount = Annotated[int | dict[str, int], BeforeValidator(_amount)]
Positive = Annotated[float, Field(gt=0)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class ModelSection(_Strict):
    """A name, and parameters that the model itself checks."""

    model_config = ConfigDict(extra="allow")

    name: str


class Sampling(_Strict):
    """How much a section samples. Beside `target_error`, `steps` is the most it may take."""

    steps: Amount | None = None
    target_error: Positive | None = None
    replicas: Count | None = None

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.steps is None and self.target_error is None:
            raise ValueError('lacks the key "steps"; add it, or "target_error" in its place')
        return self


class CorrelationSection(Sampling):
    max_lag: Positive
    interval: Positive | None = None


class ResponseSection(Sampling):
    method: Literal["driven", "twin", "gaussian"] = "driven"
    max_lag: Positive | None = None
    heating: Positive | None = None
    intensity: Positive | None = None
    runs: Amount | None = None
    kick: Positive | None = None

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        counted = "runs" if self.method == "twin" else "steps"
        given = self.steps or self.target_error or getattr(self, counted)
        if not given and self.method != "gaussian":
            raise ValueError(f'lacks the key "{counted}"; add it, or "target_error" in its place')
        return self


class TrapSection(Sampling):
    stiffness: Annotated[list[float], BeforeValidator(_stiffnesses)]


class PullSection(Sampling):
    force: Annotated[float | list[float], BeforeValidator(_force)]
    strengths: Annotated[list[float], BeforeValidator(_strengths)] | None = None


class ClosureSection(_Strict):
    """The driven run that a closure learns from. No error of a mean tells when it is enough."""

    steps: Amount
    replicas: Count | None = None
    #: The strongest slow force of the drive, and the closure's step. A pilot finds both.
    strength: Positive | None = None
    interval: Positive | None = None


class StudyFile(_Strict):
    """A whole study, as its user wrote it."""

    seed: Annotated[int, BeforeValidator(_seed), Field(ge=0)] = 1
    task_seconds: Annotated[float, Field(ge=1e-6, le=1e6)] = 3.0
    model: ModelSection
    correlation: CorrelationSection
    response: ResponseSection | None = None
    trap: TrapSection | None = None
    pull: PullSection | None = None
    closure: ClosureSection | None = None
    analysis: Settings = Settings()

    def sections(self) -> dict[str, Sampling]:
        """Return the sections that sample, by name."""
        return {name: value for name, value in self if isinstance(value, Sampling)}
