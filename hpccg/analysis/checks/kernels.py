"""Diagnostics of each kernel: against the other routes to it, and against what physics demands."""

from collections.abc import Iterator

import numpy as np

from hpccg.analysis.checks.estimates import NOISE_ALLOWANCE, AnalysedPoint, largest
from hpccg.core.arrays import Array
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError
from hpccg.memory.volterra import invert
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, Source

# Two routes may differ by this share of the kernel's size, or of C(0), beyond their noise. With
# noise that would hide a difference of the second share, agreement says little.
ROUTES, HIDDEN_BY_NOISE = 0.05, 0.25
COARSENING = 0.02
# Unresolved features show within these lags. Later, an inversion only piles up its own error, which
# is of fourth order and so 1/15 of the change.
EARLY_LAGS = 64


def kernel_checks(point: AnalysedPoint) -> Iterator[Diagnostic]:
    """Yield every check that the kernels of motion with inertia allow."""
    projectors = [source for variable, source in point.values if variable is var.KERNEL]
    if inverted := [one for one in projectors if one not in point.analysis.closed_forms]:
        yield _resolution(point, inverted)
    for projector in projectors:
        if (var.EMBEDDED_KERNEL, projector) in point.values:
            yield _routes(point, projector).about(projector)
    if MORI in inverted:
        yield _gives_back(point).about(MORI)
    if MORI in projectors and point.analysis.is_smooth:
        yield _positive_start(point).about(MORI)


def _resolution(point: AnalysedPoint, projectors: list[Source]) -> Diagnostic:
    """Invert again from every second lag. The change bounds the error of the discretisation."""
    data, changes = point.data, []
    for projector in projectors:
        try:
            value, slope, curvature = (one[::2] for one in point.analysis.curves[projector])
            coarse = invert(value, slope, curvature, 2 * data.interval)[1]
        except InputError:
            changes.append(np.inf)
            continue
        coarse -= data.spring * np.eye(data.dimension)
        change = coarse - point.values[var.KERNEL, projector][::2]
        change[EARLY_LAGS // 2 :] /= 15
        size = point.kernel_size(projector)
        changes.append(largest(change / var.KERNEL.scale(data.spread)) / size)
    factor = float(np.clip(1.5 * np.sqrt(max(changes) / COARSENING), 2, 10))
    advice = (
        f"a kernel changes by {max(changes):.1%} when every second lag is left out, so the "
        f"samples are too far apart; {point.wording.finer(factor)}"
    )
    return Diagnostic.at_most("time resolution", max(changes), COARSENING, advice)


def _routes(point: AnalysedPoint, projector: Source) -> Diagnostic:
    """Compare the kernel with that of the embedding, which comes from a fit of its own."""
    (kernel, error), (embedded, own_error) = (
        point.scaled(variable, projector) for variable in (var.KERNEL, var.EMBEDDED_KERNEL)
    )
    size = point.kernel_size(projector)
    miss, noise = _worst((kernel - embedded) / size, np.hypot(error, own_error) / size)
    route = "a fit" if projector in point.analysis.closed_forms else "Volterra inversion"
    advice = (
        f"the {projector} kernel from {route} and that of the embedding differ by {miss:.0%} of "
        f"its size, so trust neither closer than that; {point.cause_in_the_lags()}"
    )
    blur = NOISE_ALLOWANCE * largest(np.nanmedian(np.nan_to_num(error), axis=0)) / size
    name = f"{projector} kernel routes"
    return point.bounded(name, miss, ROUTES, noise, HIDDEN_BY_NOISE, advice, blur)


def _gives_back(point: AnalysedPoint) -> Diagnostic:
    """Put the measured C, with no fit and no forces, into the equation that the kernel solves."""
    residual, error = point.scaled(var.KERNEL_RESIDUAL, MORI)
    miss, noise = _worst(residual, error)
    advice = (
        f"the mori kernel does not give back the measured correlation: it leaves {miss:.0%} of "
        f"C(0) unexplained; {point.cause_in_the_lags()}"
    )
    blur = NOISE_ALLOWANCE * largest(error[: len(error) // 8])
    return point.bounded("kernel gives back C", miss, ROUTES, noise, HIDDEN_BY_NOISE, advice, blur)


def _positive_start(point: AnalysedPoint) -> Diagnostic:
    """Without white noise, K(0) C(0) is the variance of the fluctuating force."""
    kernel, error = point.scaled(var.KERNEL, MORI)
    variance = kernel[0] @ point.scaled(var.CORRELATION, MEASURED)[0][0]
    size = point.kernel_size(MORI)
    negative = max(-np.linalg.eigvalsh(variance + variance.T)[0] / 2, 0.0) / size
    advice = (
        "the mori kernel starts below zero, which would give the force a negative variance; "
        + ("check the stiffness of the trap" if point.data.spring else point.cause_in_the_lags())
    )
    return Diagnostic.at_most(
        "positive K(0)", negative, min(ROUTES, largest(error[0]) / size + 1e-6), advice
    )


def _worst(difference: Array, error: Array) -> tuple[float, float]:
    """Return the difference that most exceeds what noise allows, and that allowance."""
    allowance = NOISE_ALLOWANCE * np.nan_to_num(error)
    index = np.argmax(np.nan_to_num(np.abs(difference) - allowance, nan=np.inf))
    return float(abs(difference.flat[index])), float(allowance.flat[index])
