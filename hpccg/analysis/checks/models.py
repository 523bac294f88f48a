"""Diagnostics of what was built from the samples: the fits, the GLEs and the fluctuating force."""

from collections.abc import Iterator

import numpy as np

from hpccg.analysis.checks.estimates import (
    NOISE_ALLOWANCE,
    AnalysedPoint,
    largest,
    standard_distance,
)
from hpccg.core.diagnostic import Diagnostic
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, OBLIQUE, Source

# In standard errors, as a root mean square over a curve.
MISFIT = 2.0
CROSS_CHECK = 3.0
# In standard errors, for the worst of all the quantities that were simulated.
SIMULATION = 5.0
# Shares of a curve's size: what an embedding may miss, and what discrete sampling may change.
EMBEDDING = 0.02
SAMPLING_BIAS = 0.01
# An embedding's check cannot tell if noise would hide a miss of this share.
HIDDEN_MISS = 0.15

_SIMULATED = (
    var.CORRELATION,
    var.RESPONSE,
    var.DRIFT_VELOCITY,
    var.POSITION_VARIANCE,
    var.CHIRAL_FREQUENCY,
)


def model_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the stages which succeeded allow."""
    yield completeness(point)
    if not point.data.measurements.overdamped:
        for projector in point.analysis.gles:
            yield from _embedding(point, projector)
    yield from _trap_stability(point)
    yield from _cross_check(point)
    yield from _simulation(point)


def completeness(point: AnalysedPoint) -> Diagnostic:
    failures = [f"the {stage} failed: {why}" for stage, why in point.analysis.failures.items()]
    if all(len(groups.shares) > 1 for groups in point.data.groups.values()):
        lost = sorted(
            {
                label
                for (name, label), value in point.values.items()
                if (np.isfinite(value) & ~np.isfinite(point.errors[name, label])).any()
                and name is not var.FLUCTUATING_FORCE
            }
        )
        if lost:
            failures.append(
                f"some {' and '.join(lost)} results have no error bar, since the analysis fails "
                f"when a block is left out; {point.wording.more_data('correlation', 4)}"
            )
    return Diagnostic.at_most("failed stages", len(failures), 0, ". Also, ".join(failures))


def _embedding(point: AnalysedPoint, projector: Source) -> Iterator[Diagnostic]:
    """Compare a GLE with the correlation, and the oblique one also with the response."""
    if (var.CORRELATION, projector) not in point.values:
        return
    pairs = {"correlation": (var.CORRELATION, (var.CORRELATION, MEASURED))}
    if projector is OBLIQUE:
        pairs["response"] = (var.RESPONSE, (var.FITTED_RESPONSE, MEASURED))
    found = []
    for title, (name, key) in pairs.items():
        target, error = point.scaled(*key)
        if name is var.CORRELATION:
            target = point.analysis.measured / name.scale(point.data.spread)
        miss = largest(point.scaled(name, projector)[0] - target)
        found.append((miss, NOISE_ALLOWANCE * largest(error), title))
    miss, noise, title = max(found, key=lambda one: one[0] / (EMBEDDING + one[1]))
    remedy = point.cause_in_the_lags()
    if point.analysis.settings.embedding == "two-stage":
        remedy = point.wording.setting("embedding", "filter")
    advice = f"the {projector} GLE misses the {title} by {miss:.1%} of its size; {remedy}"
    section = point.data.response_sections[-1] if title == "response" else "correlation"
    yield point.bounded(
        f"{projector} embedding", miss, EMBEDDING, noise, HIDDEN_MISS, advice, section=section
    ).about(projector)


def _trap_stability(point: AnalysedPoint) -> Iterator[Diagnostic]:
    stiffnesses = [stiffness for stiffness in point.data.stiffnesses if stiffness]
    if not (stiffnesses and point.analysis.gles):
        return
    unstable = [
        (stiffness, projector)
        for stiffness in stiffnesses
        for projector, gle in point.analysis.gles.items()
        if not gle.is_stable(stiffness)
    ]
    advice = ""
    if unstable:
        stiffness, projector = unstable[0]
        remedy = "record in a weaker trap" if point.wording.recorded else "keep trap.stiffness"
        advice = (
            f"the {projector} GLE is unstable in a trap of stiffness {stiffness:g}, so it predicts "
            f"nothing there; {remedy} below that"
        )
    check = Diagnostic.at_most("unstable traps", len(unstable), 0, advice)
    yield check.about(unstable[0][1]) if unstable else check


def _cross_check(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Compare C^η from the spectral formula with the correlation of η along the excerpt."""
    is_blurred = point.data.measurements.instrument.exposure
    if is_blurred or point.values.get((var.LOCALIZATION_ERROR, MEASURED)):
        return  # The camera is a part of η along the trajectory, and not of the GLE's.
    distances = []
    for name, projector in point.values:
        if name is var.EXCERPT_NOISE:
            direct, error = point.scaled(name, projector)
            spectral, spectral_error = point.scaled(var.NOISE, projector)
            early = slice(max(len(direct) // 4, 6))
            error = np.hypot(error, np.nan_to_num(spectral_error))
            tolerance = SAMPLING_BIAS * point.kernel_size(projector)
            distances.append(standard_distance((direct - spectral)[early], error[early], tolerance))
    if distances:
        advice = (
            "η along the trajectory and the spectral formula give different correlations; "
            + point.cause_in_the_lags()
        )
        yield Diagnostic.at_most("fluctuating force", max(distances), CROSS_CHECK, advice)


def _simulation(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Compare each GLE's closed forms with its simulation."""
    distances = {}
    for name in _SIMULATED:
        for projector in point.analysis.gles:
            key = (name.simulated, projector)
            if key not in point.values or (name, projector) not in point.values:
                continue
            exact = point.values[name, projector]
            miss, error = point.values[key] - exact, point.errors[key]
            tolerance = SAMPLING_BIAS / 2 * largest(exact) or 1.0
            parts = (
                [slice(None)] if exact.ndim > 1 else [slice(i, i + 1) for i in range(len(exact))]
            )
            distances[name, projector] = max(
                standard_distance(miss[part], error[part], tolerance) for part in parts
            )
    if distances:
        name, projector = worst = max(distances, key=distances.__getitem__)
        length = point.analysis.settings.simulation_length
        advice = (
            f"the {projector} GLE's simulated {name.name} is {distances[worst]:.1f} standard "
            "errors from its closed form, which may be chance; to tell, "
            + point.wording.setting("simulation_length", 4 * length)
        )
        yield Diagnostic.at_most("simulation", distances[worst], SIMULATION, advice)
