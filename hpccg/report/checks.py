"""The outcomes of checks and of tests; the stored diagnostics as text, and their advice."""

import math
from dataclasses import dataclass
from enum import Enum

from hpccg.core.diagnostic import SAMPLING
from hpccg.report.notation import NEARLY_ZERO, NEGLIGIBLE, plain, printable
from hpccg.report.sweep import MODELS, MOST_SHOWN, Point, Sweep


class Outcome(Enum):
    """How a check or a test ended, with its mark. The order is from best to worst."""

    PASSED = "✓"
    UNDECIDED = "?"
    #: It failed, and the theory says that it should.
    EXPECTED = "!"
    FAILED = "✗"

    def __lt__(self, other: "Outcome") -> bool:
        order = list(Outcome)
        return order.index(self) < order.index(other)


# Of the checks stored as −1, those that give a reason were tried, and the others do not apply.
_STORED = {0: Outcome.FAILED, 1: Outcome.PASSED, -1: Outcome.UNDECIDED}


@dataclass(frozen=True)
class Check:
    """One diagnostic at one point. Its `subject` is the sampling, or a projector's GLE."""

    name: str
    subject: str
    outcome: Outcome
    value: float
    threshold: float
    advice: str


@dataclass(frozen=True)
class Finding:
    """One test of one model, over all points and traps. `text` continues a sentence on `title`."""

    title: str
    outcome: Outcome
    text: str
    #: The experiment whose errors weigh most.
    noisiest: str = ""


def checks(point: Point) -> dict[str, Check]:
    """Return what was checked at a point, by name."""
    names = list(map(printable, point.results["diagnostic"].values))
    if "diagnostic_subject" in point.results:
        stored = point.results["diagnostic_subject"]
        subjects = (
            point.array("diagnostic_subject") if stored.ndim > 1 else stored.values
        ).tolist()
    else:  # Results of format 1 may lack it.
        subjects = [name.removesuffix(" embedding") for name in names]
    columns = (point.array(f"diagnostic_{c}") for c in ("passed", "value", "threshold", "advice"))
    return {
        name: Check(
            name,
            subject if subject in MODELS else SAMPLING,
            _STORED[passed],
            float(value),
            float(threshold),
            printable(remedy),
        )
        for name, subject, passed, value, threshold, remedy in zip(
            names, subjects, *columns, strict=True
        )
        if passed >= 0 or remedy
    }


def comparison(value: float, threshold: float) -> str:
    """Return a check's value beside its threshold, with enough digits to tell them apart."""
    if math.isinf(threshold):
        return f"{plain(value)}, no limit"
    if math.isnan(value) or math.isnan(threshold):
        return f"{plain(value)}, limit {plain(threshold)}"
    fewest = 3 if max(value, threshold) >= 10 else 2
    apart = (n for n in range(fewest, 17) if plain(value, n) != plain(threshold, n))
    digits = next(apart, fewest)
    sign = "<" if value < threshold else ">" if value > threshold else "="
    is_tiny = 0 < abs(value) < min(NEGLIGIBLE, threshold / 100)
    return f"{NEARLY_ZERO if is_tiny else plain(value, digits)} {sign} {plain(threshold, digits)}"


def worst_cases(sweep: Sweep) -> list[Check]:
    """Return each check where it fails by most, or else where it comes closest to failing."""
    found: dict[str, list[Check]] = {}
    for point in sweep.points:
        for name, check in checks(point).items():
            found.setdefault(name, []).append(check)
    return [max(cases, key=_severity) for cases in found.values()]


def _severity(check: Check) -> tuple[Outcome, float]:
    small, large = sorted((abs(check.value), abs(check.threshold)))
    closeness = small / large if large > 0 and not math.isnan(small) else 0.0
    return check.outcome, -closeness if check.outcome is Outcome.FAILED else closeness


def advice(sweep: Sweep, outcome: Outcome = Outcome.FAILED) -> list[tuple[str, str]]:
    """Return which check ended so and where, and what to do. Like advice shares a line."""
    places: dict[tuple[str, str], list[Point]] = {}
    for point in sweep.points:
        for check in checks(point).values():
            if check.outcome is outcome:
                places.setdefault((check.name, check.advice), []).append(point)
    return [
        (f"{name} at {listed(points)}" if sweep.symbols else name, text)
        for (name, text), points in places.items()
    ]


def listed(points: list[Point]) -> str:
    """Return the titles of the first few points."""
    more = len(points) - MOST_SHOWN
    named = "; ".join(point.title for point in points[:MOST_SHOWN])
    return f"{named} and {more} more" if more > 0 else named
