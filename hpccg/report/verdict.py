"""The verdict: whether the sampling sufficed, how each GLE fared, and what cannot be told."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpccg.core.diagnostic import CONFINEMENT, SAMPLING
from hpccg.core.wording import for_caller
from hpccg.report.checks import Check, Finding, Outcome, advice, listed, worst_cases
from hpccg.report.findings import findings
from hpccg.report.overdamped_charts import is_mori_lost
from hpccg.report.sweep import MODELS, SIGNIFICANT, Point, Sweep

_MORI_ONLY = (
    "Whether the system is in equilibrium, since no response was measured. The Mori GLE's response "
    "and mobility assume equilibrium, and can be far off in a driven or active system."
)
_PASSIVE = (
    "Whether the system is in equilibrium, since no response was measured. The {} assume "
    "equilibrium, and can be far off in a driven or active system."
)
_WITHIN = "It stays within its training, and reproduces the unforced motion."
_HISTOGRAM = (
    "Whether the system is in equilibrium, since no response was measured. The mean force and the "
    "friction come from the histogram, and can be far off in a driven or active system."
)
_CONFINED = "The linear kernel includes the confinement. Separate it from the friction with {}."
_HARMONIC = (
    "The trap is taken as harmonic. If it is not, the linear kernel includes the rest of the "
    "confinement, which {} separates from the friction."
)
_FREE = "The kernel, the mobility and the diffusivity are those without the landscape."
_IN_KT = (
    "No kT was given, so forces are in units of kT: the friction is γ/kT, and the mobility times "
    "kT is the diffusivity."
)
_PERSISTENT = (
    "The particle diffuses faster at long times than at short ones, which overdamped motion in "
    "equilibrium never does. If it is active, only a measured response gives its {}."
)
# Memory that raises the diffusivity by less than this share may be left by the camera.
_PERSISTENCE = 0.05
_APPROXIMATE = (
    "The errors are approximate, and marked ~: they were estimated from the noise of a single "
    "averaged curve."
)


@dataclass(frozen=True)
class Part:
    """One part of the verdict: its outcome in a few words, and the lines that it rests on."""

    title: str
    outcome: Outcome
    words: str
    lines: list[tuple[Outcome, str]]


@dataclass(frozen=True)
class Verdict:
    """A headline, its parts, and what else the reader must know before using a number."""

    #: The worst outcome of any part.
    outcome: Outcome
    headline: str
    parts: list[Part]
    caveats: list[str]


def verdict(sweep: Sweep) -> Verdict:
    """Return the verdict on all points together."""
    checks = worst_cases(sweep)
    sampling = _sampling(sweep, [check for check in checks if check.subject == SAMPLING])
    tests = {one: findings(sweep, one) for one in sweep.models}
    models = [
        _model(sweep, projector, [check for check in checks if check.subject == projector], found)
        for projector, found in tests.items()
    ]
    headline = {
        Outcome.PASSED: "The sampling sufficed.",
        Outcome.UNDECIDED: "Whether the sampling sufficed cannot be told.",
        Outcome.FAILED: "The sampling did not suffice: read the advice first.",
    }[sampling.outcome]
    failed = [check.name for check in checks if check.outcome is Outcome.FAILED]
    if CONFINEMENT in failed:
        headline = "The kernel includes a confinement: read the advice first."
    if sweep.missing:
        headline = "The run is unfinished."
    for projector, part in zip(tests, models, strict=True):
        headline += f" The {MODELS[projector]} {_in_short(part, tests[projector])}."
    parts = [sampling, *models]
    if doubts := [(Outcome.UNDECIDED, line) for line in _cannot_tell(sweep, tests)]:
        parts.append(Part("Cannot tell", Outcome.UNDECIDED, "", doubts))
    return Verdict(max(part.outcome for part in parts), headline, parts, list(_caveats(sweep)))


def _sampling(sweep: Sweep, checks: list[Check]) -> Part:
    outcome = max((check.outcome for check in checks), default=Outcome.UNDECIDED)
    words = _tally([check.outcome for check in checks], "check")
    if len(sweep.points) > 1:
        words += f", each at the worst of {len(sweep.points)} points"
    lines = _failures(checks)
    if sweep.missing:
        outcome = Outcome.FAILED
        lines.append((outcome, f"There are no results yet at {listed(sweep.missing)}."))
    return Part("Sampling", outcome, words, lines)


def _model(sweep: Sweep, projector: str, checks: list[Check], tests: list[Finding]) -> Part:
    title = _capital(MODELS[projector])
    sign = "diffusivity" if sweep.has_landscape else "velocity_correlation"
    if projector != "closure" and not sweep.has(sign, projector):
        return Part(title, Outcome.FAILED, "could not be built", _failures(checks))
    lines = _failures(checks)
    # Its checks ask whether it holds what it was built from, which together makes one test.
    fit = [max(check.outcome for check in checks)] if checks else []
    if fit == [Outcome.PASSED]:
        held = (
            _WITHIN if projector == "closure" else "It reproduces the data that it was built from."
        )
        lines.append((Outcome.PASSED, held))
    for test in tests:
        if test.outcome is not Outcome.UNDECIDED:
            lines.append((test.outcome, f"Its {test.title} {test.text}."))
    outcomes = fit + [test.outcome for test in tests]
    return Part(title, max(outcomes, default=Outcome.UNDECIDED), _tally(outcomes, "test"), lines)


def _failures(checks: list[Check]) -> list[tuple[Outcome, str]]:
    names = [check.name for check in checks if check.outcome is Outcome.FAILED]
    return [(Outcome.FAILED, f"Failed: {', '.join(names)}. See the advice.")] if names else []


def _tally(outcomes: list[Outcome], noun: str) -> str:
    """Return "2 of 5 tests passed, 1 failed, 2 undecided"."""
    if not outcomes:
        return f"no {noun}s were made"
    counts = {
        "failed": outcomes.count(Outcome.FAILED),
        "failed as expected": outcomes.count(Outcome.EXPECTED),
        "undecided": outcomes.count(Outcome.UNDECIDED),
    }
    total = f"{len(outcomes)} {noun}s"
    others = "".join(f", {count} {words}" for words, count in counts.items() if count)
    return f"{outcomes.count(Outcome.PASSED)} of {total} passed{others}"


def _in_short(part: Part, tests: list[Finding]) -> str:
    """Return what the headline says of one GLE."""
    missed = [test.title for test in tests if test.outcome is part.outcome]
    match part.outcome:
        case Outcome.FAILED:
            own = "fails a check" if part.title == "Closure" else "fails on its own data"
            return f"misses the {_joined(missed)}" if missed else own
        case Outcome.EXPECTED if {"response", "mean force"} & set(missed):
            return "fails, as it must out of equilibrium"
        case Outcome.EXPECTED:
            return f"misses the {_joined(missed)}, a known limit"
        case Outcome.UNDECIDED:
            return "fails no test, but not all could be decided" if part.lines else "is untested"
    return "passed its tests" if tests else "fits its data"


def _cannot_tell(sweep: Sweep, tests: dict[str, list[Finding]]) -> Iterator[str]:
    if sweep.mori_only and sweep.has_landscape:
        yield _HISTOGRAM
    elif sweep.mori_only:
        yield _PASSIVE.format(_assumed(sweep)) if sweep.is_overdamped else _MORI_ONLY
    undecided = [
        (projector, test)
        for projector, found in tests.items()
        for test in found
        if test.outcome is Outcome.UNDECIDED
    ]
    for projector, test in undecided:
        yield (
            f"The {MODELS[projector]}'s {test.title} {test.text}. "
            f"Sample the {test.noisiest} for longer."
        )
    if not (sweep.mori_only or sweep.has_landscape) and tests.get("oblique") == []:
        yield "How well the oblique GLE predicts: no pull or trap was measured to test it."
    # One point's reason stands for a check's others, which differ only in their numbers.
    told = set()
    for where, text in advice(sweep, Outcome.UNDECIDED):
        if (name := where.partition(" at ")[0]) not in told:
            told.add(name)
            yield f"{_capital(where)}: {text}."


def _caveats(sweep: Sweep) -> Iterator[str]:
    if sweep.has_approximate_errors:
        yield _APPROXIMATE
    remedy = "--landscape" if "understood" in sweep.results.attrs else "analysis.landscape = true"
    if any(one.name == CONFINEMENT and one.outcome is Outcome.FAILED for one in worst_cases(sweep)):
        yield for_caller(_CONFINED.format(remedy))
    elif sweep.has("trap_stiffness") and not sweep.has("data_trap"):
        yield for_caller(_HARMONIC.format(remedy))
    if sweep.has_landscape:
        yield _FREE + f" {_IN_KT}" * sweep.is_in_kT
    elif sweep.is_overdamped:
        yield from _overdamped_caveats(sweep)
    elif trap := sweep.middle.get("data_trap"):
        yield (
            f"C(t) and χ(t) are those in the trap of stiffness {float(trap.value):g}. The kernels, "
            "the mobility and the diffusivity are those without it."
        )


def _overdamped_caveats(sweep: Sweep) -> Iterator[str]:
    if sweep.is_in_kT:
        yield _IN_KT
    if sweep.mori_only and any(map(_is_persistent, sweep.points)):
        yield _PERSISTENT.format(_assumed(sweep))
    if lost := list(filter(is_mori_lost, sweep.points)):
        where = f" at {listed(lost)}" if sweep.symbols else ""
        yield (
            f"The figures leave out the Mori GLE{where}, since its mobility is lost in its error. "
            "That is usual where no white noise sets a temperature."
        )
    if sweep.has("storage_modulus") and not sweep.mori_only:
        yield "The moduli come from the measured response, and assume no equilibrium."
    if sweep.has("diffusivity", "mori") and not sweep.has("diffusivity", "measured"):
        yield (
            "The displacement, its spectrum and the correlation are those in the trap. The "
            "kernels, the mobility and the diffusivity are those without it."
        )


def _assumed(sweep: Sweep) -> str:
    """Return the results that passive motion gives only in equilibrium."""
    names = ["friction", "mobility"]
    if sweep.has("trap_stiffness") and not sweep.has("data_trap"):
        names.append("trap stiffness")
    return _joined(names + ["moduli"] * sweep.has("storage_modulus"))


def _is_persistent(point: Point) -> bool:
    """Tell whether Mori's memory lowers the friction, which a passive medium cannot do."""
    mobility, friction = point.get("mobility", "mori"), point.get("friction", "mori")
    if not (mobility and friction):
        return False
    gain = np.diag(mobility.value) / np.diag(np.linalg.inv(friction.value))
    error = gain * np.hypot(*(np.diag(x.error) / np.diag(x.value) for x in (mobility, friction)))
    return bool(np.any(gain - 1 > np.maximum(SIGNIFICANT * error, _PERSISTENCE)))


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
