"""The reducer: from the block averages of one point to results with errors and diagnostics."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from hpccg.analysis.base import Stages
from hpccg.analysis.checks.advice import AdviceWording
from hpccg.analysis.checks.estimates import AnalysedPoint
from hpccg.analysis.checks.sampling import weigh
from hpccg.analysis.closure import Outcome, TestedClosure
from hpccg.analysis.excerpt import stored_stretch
from hpccg.analysis.landscape.closure import PlacedClosure
from hpccg.analysis.landscape.observed import LandscapeObservations
from hpccg.analysis.landscape.stages import LandscapeAnalysis
from hpccg.analysis.observed import Observations
from hpccg.analysis.overdamped.observed import OverdampedObservations
from hpccg.analysis.overdamped.stages import OverdampedAnalysis
from hpccg.analysis.resampling import jackknife
from hpccg.analysis.settings import Settings
from hpccg.analysis.stages import Analysis
from hpccg.core.diagnostic import Diagnostic
from hpccg.measure.measurements import Measurements
from hpccg.measure.transport import DEVIATIONS
from hpccg.results import variables as var
from hpccg.results.dataset import as_dataset
from hpccg.results.variables import CLOSURE, MEASURED, MORI, OBLIQUE, Estimates


def reduce(
    measurements: Measurements,
    settings: Settings,
    seed: int,
    *,
    recorded: bool = False,
    diagnostics: Sequence[Diagnostic] = (),
    closure: TestedClosure | PlacedClosure | None = None,
) -> xr.Dataset:
    """Return kernels, GLEs and predictions for one point, each with its standard error.

    The same arguments give the same results. What cannot be computed is NaN, and a diagnostic
    says why.

    Parameters
    ----------
    seed
        For the simulations of the GLEs. Nothing else is random.
    recorded
        Word the advice for a recording, not for a study.
    diagnostics
        The caller's own checks, stored after ours.
    closure
        A further source of estimates, which is stored with them.
    """
    # The matrices are small, and the order of a threaded sum would depend on the machine.
    with threadpool_limits(1):
        analysis = _first_pass(measurements, settings)
        data, (values, errors) = analysis.data, _resample(analysis)
        errors |= analysis.widened(values, errors, recorded)
        learned = closure.estimates(data) if closure else Outcome({}, {}, [])
        for more_values, more_errors in (learned[:2], *analysis.further(values, errors, seed)):
            values |= more_values
            errors |= more_errors
        point = AnalysedPoint(analysis, values, errors, AdviceWording.of(data, recorded))
        checks = [
            *analysis.checks(point),
            *(closure.checks(point, learned.refusals) if closure else ()),
        ]
        checks = weigh([*checks, *diagnostics])
    values, axes = values | analysis.given(), _axes(data, values) | analysis.axes()
    axes["source"] += [CLOSURE.value] * bool(closure)
    results = as_dataset(values, errors, axes, analysis.gles, checks, bool(data.approximate))
    results = results.assign(closure.law.to_dataset()) if closure else results
    results.attrs |= analysis.attrs(point)
    return results.assign_attrs(isotropic=int(data.symmetry.is_isotropic))


def _first_pass(measurements: Measurements, settings: Settings) -> Stages:
    if measurements.landscape:
        moments = LandscapeObservations(measurements, settings.resamples)
        return LandscapeAnalysis(moments, settings, moments.means)
    if measurements.overdamped:
        steps = OverdampedObservations(measurements, settings.resamples)
        return OverdampedAnalysis(steps, settings, steps.means)
    data = Observations(measurements, settings.resamples)
    return Analysis(data, settings, data.means)


def _axes(data: Observations, values: Estimates) -> dict[str, Any]:
    projectors = [MORI.value, OBLIQUE.value] if data.response_sections else [MORI.value]
    stretch = len(values.get((var.EXCERPT_VELOCITY, MEASURED), ()))
    return {
        "source": [MEASURED.value, *projectors],
        "projector": projectors,
        "time": data.time,
        "angular_frequency": data.angular_frequency,
        "alpha": np.arange(data.dimension),
        "beta": np.arange(data.dimension),
        "stiffness": np.array(data.stiffnesses, dtype=float),
        "strength": np.array(data.strengths, dtype=float),
        "deviation": DEVIATIONS,
        "excerpt_time": np.arange(stretch) * data.interval,
    }


def _resample(analysis: Stages) -> tuple[Estimates, Estimates]:
    """Return the estimates, and their errors from sampling and from the choice of order."""

    def results(one: Stages) -> Estimates:
        return one.estimates | stored_stretch(one.data, one.estimates)

    # Resamples start from the first pass and improve on it slightly. So does their reference.
    start = time.perf_counter()
    values, reference = results(analysis), results(analysis.repeated(analysis.data.means))
    seconds = time.perf_counter() - start
    errors = jackknife(
        analysis.data.groups,
        lambda means: results(analysis.repeated(means)),
        values | reference,
        [*map(results, analysis.rivals()), analysis.other_routes()],
        seconds,
    )
    return values, errors
