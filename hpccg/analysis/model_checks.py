"""Diagnostics of what was built from the samples: the fits, the GLEs and the fluctuating force."""

from collections.abc import Iterator

import numpy as np

from hpccg.analysis.diagnostics import Diagnostic
from hpccg.analysis.evidence import NOISE_ALLOWANCE, Evidence, largest, standard_distance
from hpccg.memory.fit import Fit

# In standard errors, as a root mean square over a curve.
MISFIT = 2.0
CROSS_CHECK = 3.0
# In standard errors, for the worst of all the quantities that were simulated.
SIMULATION = 5.0
# Shares of a curve's size: what an embedding may miss, and what discrete sampling may change.
EMBEDDING = 0.02
SAMPLING_BIAS = 0.01

_SIMULATED = (
    "velocity_correlation",
    "response",
    "drift_velocity",
    "position_variance",
    "chiral_frequency",
)


def model_checks(evidence: Evidence) -> Iterator[Diagnostic]:
    """Yield every check that the stages which succeeded allow."""
    yield _completeness(evidence)
    yield from _fits(evidence)
    for projector in evidence.chain.gles:
        yield from _embedding(evidence, projector)
    yield from _trap_stability(evidence)
    yield from _cross_check(evidence)
    yield from _simulation(evidence)


def _completeness(evidence: Evidence) -> Diagnostic:
    failures = [f"the {stage} failed: {why}" for stage, why in evidence.chain.failures.items()]
    if all(len(groups.shares) > 1 for groups in evidence.data.groups.values()):
        lost = sorted(
            {
                label or name
                for (name, label), value in evidence.values.items()
                if (np.isfinite(value) & ~np.isfinite(evidence.errors[name, label])).any()
                and name != "fluctuating_force"
            }
        )
        if lost:
            failures.append(
                f"some {' and '.join(lost)} results have no error bar, since the analysis fails "
                f"when a block is left out; {evidence.remedies.more_data('correlation', 4)}"
            )
    return Diagnostic.at_most("failed stages", len(failures), 0, ". Also, ".join(failures))


def _fits(evidence: Evidence) -> Iterator[Diagnostic]:
    remedies, highest = evidence.remedies, evidence.chain.settings.max_order
    for title in "correlation", "response":
        fit = evidence.chain.products.get(f"{title} fit")
        if fit is None:
            continue
        if not isinstance(fit, Fit):
            measured, error = evidence.scaled("response", "measured")
            miss = evidence.scaled("fitted_response", "")[0] - measured
            misfit = standard_distance(miss, error, SAMPLING_BIAS / 10)
            remedy = 'set analysis.fit = "exponentials"'
        elif fit.order >= highest and not remedies.recorded:
            misfit, remedy = fit.misfit, f"raise analysis.max_order from {highest} to {highest + 6}"
        elif title == "response" and len(evidence.data.response_sections) > 1:
            misfit, remedy = fit.misfit, "twins and drive disagree, so " + remedies.weaker_drive(3)
        else:
            misfit, remedy = fit.misfit, remedies.finer(2)
        advice = f"the fit misses the {title} by {misfit:.1f} standard errors; {remedy}"
        yield Diagnostic.at_most(f"{title} fit", misfit, MISFIT, advice)


def _embedding(evidence: Evidence, projector: str) -> Iterator[Diagnostic]:
    """Compare a GLE with the correlation, and the oblique one also with the response."""
    if ("velocity_correlation", projector) not in evidence.values:
        return
    pairs = {"correlation": ("velocity_correlation", ("velocity_correlation", "measured"))}
    if projector == "oblique":
        pairs["response"] = ("response", ("fitted_response", ""))
    found = []
    for title, (name, key) in pairs.items():
        target, error = evidence.scaled(*key)
        miss = largest(evidence.scaled(name, projector)[0] - target)
        found.append((miss, EMBEDDING + NOISE_ALLOWANCE * largest(error), title))
    miss, threshold, title = max(found, key=lambda one: one[0] / one[1])
    if evidence.chain.settings.embedding == "two-stage":
        remedy = 'set analysis.embedding = "filter"'
    elif largest(evidence.scaled("velocity_correlation", "measured")[0][2]) < 0.5:
        remedy = evidence.remedies.finer(4)
    else:
        remedy = evidence.remedies.longer_lag(2) + ", so that the curves have decayed"
    advice = f"the {projector} GLE misses the {title} by {miss:.1%} of its size; {remedy}"
    yield Diagnostic.at_most(f"{projector} embedding", miss, threshold, advice)


def _trap_stability(evidence: Evidence) -> Iterator[Diagnostic]:
    stiffnesses = [stiffness for stiffness in evidence.data.stiffnesses if stiffness]
    if not (stiffnesses and evidence.chain.gles):
        return
    unstable = [
        (stiffness, projector)
        for stiffness in stiffnesses
        for projector, gle in evidence.chain.gles.items()
        if not gle.is_stable(stiffness)
    ]
    advice = ""
    if unstable:
        stiffness, projector = unstable[0]
        remedy = "record in a weaker trap" if evidence.remedies.recorded else "keep trap.stiffness"
        advice = (
            f"the {projector} GLE is unstable in a trap of stiffness {stiffness:g}, so it predicts "
            f"nothing there; {remedy} below that"
        )
    yield Diagnostic.at_most("unstable traps", len(unstable), 0, advice)


def _cross_check(evidence: Evidence) -> Iterator[Diagnostic]:
    """Compare C^η from the spectral formula with the correlation of η along the excerpt."""
    distances = []
    for name, projector in evidence.values:
        if name == "trajectory_noise_correlation":
            direct, error = evidence.scaled(name, projector)
            spectral, spectral_error = evidence.scaled("noise_correlation", projector)
            early = slice(max(len(direct) // 4, 6))
            error = np.hypot(error, np.nan_to_num(spectral_error))
            tolerance = SAMPLING_BIAS * evidence.kernel_size(projector)
            distances.append(standard_distance((direct - spectral)[early], error[early], tolerance))
    if distances:
        advice = (
            "η along the trajectory and the spectral formula give different correlations; "
            f"{evidence.remedies.longer_lag(2)}, or {evidence.remedies.finer(2)}"
        )
        yield Diagnostic.at_most("fluctuating force", max(distances), CROSS_CHECK, advice)


def _simulation(evidence: Evidence) -> Iterator[Diagnostic]:
    """Compare each GLE's closed forms with its simulation."""
    distances = {}
    for name in _SIMULATED:
        for projector in evidence.chain.gles:
            key = (f"simulated_{name}", projector)
            if key not in evidence.values or (name, projector) not in evidence.values:
                continue
            exact = evidence.values[name, projector]
            miss, error = evidence.values[key] - exact, evidence.errors[key]
            tolerance = SAMPLING_BIAS / 2 * largest(exact) or 1.0
            parts = (
                [slice(None)] if exact.ndim > 1 else [slice(i, i + 1) for i in range(len(exact))]
            )
            distances[name, projector] = max(
                standard_distance(miss[part], error[part], tolerance) for part in parts
            )
    if distances:
        name, projector = worst = max(distances, key=distances.__getitem__)
        length = evidence.chain.settings.simulation_length
        advice = (
            f"the {projector} GLE's simulated {name} is {distances[worst]:.1f} standard errors "
            f"from its closed form; {evidence.remedies.finer(2)}"
            + evidence.remedies.setting("simulation_length", 4 * length)
        )
        yield Diagnostic.at_most("simulation", distances[worst], SIMULATION, advice)
