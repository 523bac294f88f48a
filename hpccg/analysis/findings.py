"""What the analysis of a recording decided and assumed, in sentences."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.core.statistics import significant
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, MORI, OBLIQUE

if TYPE_CHECKING:
    from hpccg.analysis.stages import Analysis
    from hpccg.analysis.without_mass import OverdampedAnalysis


def findings(point: AnalysedPoint) -> Iterator[str]:
    """Yield them, as far as the stages succeeded."""
    analysis: Analysis = point.analysis
    given, fit = point.data.measurements, analysis.correlation
    if fit is None:
        return
    if analysis.fits.spline:
        yield "C is more precise than any sum of modes, so the kernel is inverted from C itself"
    elif given.smooth is None and fit.family.is_smooth:
        yield "C starts flat, so V is taken as smooth, with no white noise"
    elif given.smooth is None:
        yield "C starts with a cusp, so white noise acts on V"
    if given.overdamped and analysis.gles:
        yield from _of_the_trap(point, point.analysis)
        yield from _of_the_energy(point, point.analysis)
    if (var.POSITION_NOISE, MEASURED) in point.values:
        yield _of_the_camera(point)
    elif (key := (var.IMPRINT, MEASURED)) in point.values and np.any(
        np.abs(point.values[key]) > significant() * point.errors[key]
    ):
        yield "lag 0 is left out of the fit, since an integrator or noise has left its imprint"


def _of_the_trap(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> Iterator[str]:
    assert analysis.correlation is not None
    is_stated, longest = bool(point.data.spring), analysis.correlation.longest
    if analysis.known.is_confined is None and not is_stated:
        yield (
            "the particle is confined: its displacement levels off (--trap 0 says that it is free)"
            if analysis.is_confined
            else f"the particle is free: no trap shows within {longest:g} (--trap K says otherwise)"
        )
    if (axes := (var.TRAP_AXES, MEASURED)) in point.values and not is_stated:
        pairs = zip(point.values[axes], point.errors[axes], strict=True)
        each = ", ".join(f"{value:.4g} ± {error:.2g}" for value, error in pairs)
        how = (
            "from the response" if OBLIQUE in analysis.gles else "if the particle is in equilibrium"
        )
        yield f"the trap's stiffness along each axis is {each}, {how}"
    if analysis.is_confined:
        yield (
            "a trap hides memory that is slower than itself, so the free particle's mobility and "
            "diffusivity, and their errors, assume that there is none"
        )
    else:
        yield f"memory that is slower than {longest:g} would not show, and the errors assume none"


def _of_the_energy(point: AnalysedPoint, analysis: "OverdampedAnalysis") -> Iterator[str]:
    if analysis.is_in_kT:
        yield (
            "without --kT the friction and its kernel are in units of kT, the mobility is the "
            "diffusivity, and there are no moduli and no stiffness"
        )
    elif MORI in analysis.gles and not analysis.known.kT:
        energy = float(point.values[var.MORI_ENERGY, MEASURED])
        origin = "k <x²>" if analysis.is_confined else "the white noise over the friction"
        yield f"the Mori GLE takes {origin}, {energy:.4g}, for kT"
    if (var.STORAGE, MEASURED) in point.values:
        yield (
            "the moduli come from the measured response, and assume no equilibrium"
            if OBLIQUE in analysis.gles
            else "the moduli come from passive motion, so they assume equilibrium"
        )


def _of_the_camera(point: AnalysedPoint) -> str:
    key = var.POSITION_NOISE, MEASURED
    variance, clear = float(point.values[key]), significant() * float(point.errors[key])
    seen = "no position error is seen"
    if variance > clear:
        seen = f"each position has an error of {np.sqrt(variance):.3g}, which is allowed for"
    if point.data.measurements.instrument.exposure is not None:
        return seen
    if variance < -clear and point.data.measurements.overdamped:
        seen = "neighbouring steps are alike, as under a long exposure, which is allowed for"
    most = np.sqrt(max(float(point.values[var.MOST_POSITION_NOISE, MEASURED]), 0))
    return (
        f"{seen}; without --exposure, blur, position error (up to {most:.2g}) and memory within a "
        "frame cannot be told apart, but the diffusivity does not depend on them"
    )
