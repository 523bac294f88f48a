"""Diagnostics of a study's own pushes, which may move or heat the system as a whole."""

from collections.abc import Iterator

import numpy as np

from hpccg.analysis.checks.sampling import HEATING, HEATING_AIM
from hpccg.core.diagnostic import Diagnostic
from hpccg.measure.blocks import Blocks, average, standard_error
from hpccg.measure.displacements import drive_heating
from hpccg.measure.measurements import Measurements
from hpccg.measure.pilot import THERMOSTAT_MARGIN, heating_gain

# The share of a pulled tracer's drift that may be the drift of all atoms. A bath of a few hundred
# particles with friction of their own gives half of this.
CARRIED = 0.2


def pushing_checks(measurements: Measurements, thermostat_share: float) -> Iterator[Diagnostic]:
    """Yield the checks that the measurements allow."""
    yield from _force_heating(measurements)
    pull, driven = measurements.pull, measurements.driven
    if pull is not None and "carried_velocity" in pull:
        yield _at_rest(pull)
    if thermostat_share and driven is not None and not measurements.overdamped:
        yield _hidden_heating(measurements.correlation, driven, thermostat_share)


def _at_rest(pull: Blocks) -> Diagnostic:
    direction = np.atleast_1d(pull.attrs["force"]) / np.linalg.norm(pull.attrs["force"])
    mean, error = average(pull), standard_error(pull).fillna(0)
    carried, drift = (
        mean[name].values @ direction for name in ("carried_velocity", "drift_velocity")
    )
    noise = 3 * np.linalg.norm(error["carried_velocity"].values * direction)
    share = max(carried - noise, 0.0) / max(abs(drift), noise, np.finfo(float).tiny)
    advice = (
        f"the pull moves the whole system, which makes {share:.0%} or more of the tracer's drift; "
        "take a larger system, hold it with friction or walls, or pull an even number of tracers"
    )
    return Diagnostic.at_most("system at rest", share, CARRIED, advice)


def _hidden_heating(correlation: Blocks, driven: Blocks, share: float) -> Diagnostic:
    """Check the heat that a common thermostat takes away, which C(0) therefore does not show."""
    curve = average(correlation)["velocity_correlation"].values
    gain = heating_gain(curve, float(correlation["time"][1]))
    heating = THERMOSTAT_MARGIN * share * gain * driven.attrs["intensity"]
    advice = (
        "the drive is too hard: the thermostat takes its heat by a friction that biases the "
        f"response as a heating of {heating:.0%} would; {_weaker(heating)}"
    )
    return Diagnostic.at_most("thermostat friction", heating, HEATING, advice)


def _force_heating(measurements: Measurements) -> Iterator[Diagnostic]:
    """Check a random force on overdamped motion, which has no C(0) to compare."""
    driven = measurements.driven
    if not measurements.overdamped or measurements.linear or driven is None:
        return
    if "intensity" in driven.attrs:
        heating = drive_heating(measurements.correlation, driven)
        advice = (
            f"the drive is too hard: it adds {heating:.0%} to the mean square displacement, which "
            f"biases the response; {_weaker(heating)}"
        )
        yield Diagnostic.at_most("drive heating", heating, HEATING, advice)


def _weaker(heating: float) -> str:
    factor = heating / HEATING_AIM
    return (
        f"lower response.heating, or response.intensity if it is set, by a factor of {factor:.2g}"
    )
