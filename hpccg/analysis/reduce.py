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
from hpccg.analysis.resampling import jackknife, model_errors
from hpccg.analysis.settings import Settings
from hpccg.analysis.with_mass import InertialAnalysis
from hpccg.analysis.without_mass import OverdampedAnalysis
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
        data, (values, sampling, errors) = analysis.data, _resample(analysis)
        errors |= analysis.widened(values, errors, recorded)
        learned = closure.estimates(data) if closure else Outcome({}, {}, [])
        for more_values, more_errors in (learned[:2], *analysis.further(values, errors, seed)):
            values |= more_values
            errors |= more_errors
            sampling |= more_errors
        point = AnalysedPoint(analysis, values, errors, AdviceWording.of(data, recorded), sampling)
        checks = [
            *analysis.checks(point),
            *(closure.checks(point, learned.refusals) if closure else ()),
        ]
        checks = weigh([*checks, *diagnostics])
    values, axes = _bounded(values) | analysis.given(), _axes(data, values) | analysis.axes()
    axes["source"] += [CLOSURE.value] * bool(closure)
    results = as_dataset(
        values, errors, errors | sampling, axes, analysis.gles, checks, bool(data.approximate)
    )
    results = results.assign(closure.law.to_dataset()) if closure else results
    results.attrs |= analysis.attrs(point)
    return results.assign_attrs(isotropic=int(data.symmetry.is_isotropic))


def _bounded(values: Estimates) -> Estimates:
    """Noise may take the estimate of a diffusivity below zero. Its error is then a bound."""
    return values | {
        (variable, source): value - np.diag(np.diag(value).clip(max=0))
        for (variable, source), value in values.items()
        if variable in (var.DIFFUSIVITY, var.DIFFUSIVITY.simulated)
    }


def _first_pass(measurements: Measurements, settings: Settings) -> Stages:
    if measurements.landscape:
        moments = LandscapeObservations(measurements, settings.resamples)
        return LandscapeAnalysis(moments, settings, moments.means)
    data = Observations(measurements, settings.resamples)
    stages = OverdampedAnalysis if measurements.overdamped else InertialAnalysis
    return stages(data, settings, data.means)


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


def _resample(analysis: Stages) -> tuple[Estimates, Estimates, Estimates]:
    """Return the estimates, their errors from sampling, and those with the choice of model."""

    def results(one: Stages) -> Estimates:
        return one.estimates | stored_stretch(one.data, one.estimates)

    # Resamples start from the first pass and improve on it slightly. So does their reference.
    start = time.perf_counter()
    values = results(analysis)
    reference = values | results(analysis.repeated(analysis.data.means))
    seconds = time.perf_counter() - start
    sampling = jackknife(
        analysis.data.groups, lambda means: results(analysis.repeated(means)), reference, seconds
    )
    ratio = analysis.birge_ratio()
    sampling = {key: ratio * error for key, error in sampling.items()}
    model = model_errors(
        reference, sampling, ((weight, results(one)) for weight, one in analysis.rivals())
    )
    return values, sampling, {key: np.hypot(sampling[key], model[key]) for key in reference}
