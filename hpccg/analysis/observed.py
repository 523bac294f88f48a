"""What the block averages say directly, with no fit and no GLE."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from hpccg.analysis.resampling import JackknifeGroups, Means
from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.measure.blocks import Blocks
from hpccg.measure.measurements import Measurements
from hpccg.memory.fourier import angular_frequencies
from hpccg.memory.gaussian import gaussian_response
from hpccg.results import variables as var
from hpccg.results.variables import MEASURED, Estimates, Variable

FEWEST_LAGS = 6
# Beyond this `runaway` a pull has no steady state. Noise gives a tenth of it, and a tracer that
# breaks through its bath hundreds.
RUNAWAY = 2.0

Named = Iterator[tuple[Variable, Array]]


def _trap_section(stiffness: float) -> str:
    """Return the name of the section that was run in this trap."""
    return f"trap {float(stiffness)!r}"


def _pull_section(strength: float) -> str:
    return f"pull {float(strength)!r}"


class Observations:
    """The measurements of one point as plain arrays, ready to be resampled."""

    def __init__(self, measurements: Measurements, resamples: int) -> None:
        self.measurements, self.symmetry = measurements, measurements.symmetry
        self.time: Array = measurements.correlation["time"].values
        self.blocks = _sections(measurements)
        self._check()
        #: The sections whose blocks only stand for the noise of an averaged curve.
        self.approximate = [name for name, one in self.blocks.items() if "approximate" in one.attrs]
        self.interval = float(self.time[1] - self.time[0])
        self.angular_frequency = angular_frequencies(self.time)
        #: The angular frequencies at which the response was measured, if it was not in time.
        self.sines: Array | None = None
        if "driven" in self.blocks and "angular_frequency" in self.blocks["driven"].coords:
            self.sines = self.blocks["driven"]["angular_frequency"].values
            self.angular_frequency = np.union1d(self.angular_frequency, self.sines)
        self.groups = {
            name: JackknifeGroups.of(one, resamples) for name, one in self.blocks.items()
        }
        self.means = {name: groups.mean for name, groups in self.groups.items()}
        covariance = self.symmetry.averaged(self.means["correlation"]["velocity_correlation"][0])
        if not np.diag(covariance).min() > 0:
            raise InputError(
                "a component of the coarse variable never changes, or by less than the error of "
                "its positions; leave it out, or sample less often"
            )
        #: The root mean square of each component, which gives every tensor its natural size.
        self.spread: Array = np.sqrt(np.diag(covariance))
        self.dimension = len(self.spread)
        #: The stiffness per unit mass of the trap in which C and χ were measured.
        self.spring = measurements.trap / measurements.mass
        own_trap = [measurements.trap] if measurements.trap else []
        self.stiffnesses = sorted({*measurements.traps, *own_trap})
        pull = measurements.pull
        self.pull = None if pull is None else np.atleast_1d(pull.attrs["force"]).astype(float)
        self.strengths = sorted(measurements.pulls)

    def _check(self) -> None:
        if len(self.time) < FEWEST_LAGS:
            raise InputError(
                f"the correlation has {len(self.time)} lags, and a kernel needs {FEWEST_LAGS}; "
                "raise max_lag or sample more often"
            )
        for name, blocks in self.blocks.items():
            for variable, data in blocks.items():
                if variable != "position_variance" and not np.isfinite(data.values).all():
                    raise InputError(
                        f"{variable} in the {name} data holds NaN or infinity; "
                        "shorten max_lag or check the samples"
                    )

    @cached_property
    def response_sections(self) -> list[str]:
        """The sections from which χ is known. "correlation" stands for the Gaussian projector."""
        direct: list[str] = [name for name in ("twins", "driven") if name in self.blocks]
        gaussian = "state_correlation" in self.blocks["correlation"]
        return direct or (["correlation"] if gaussian else [])

    def response_curves(self, section: str, mean: dict[str, Array]) -> list[tuple[int, Array]]:
        """Return a section's estimates of χ, χ' and χ'', each with the order of its derivative."""
        if section == "correlation":
            units = {"state_correlation": 1.0, "state_force_correlation": self.measurements.mass}
            curves = [
                (order, gaussian_response(mean[name] / unit, mean["state_covariance"]))
                for order, (name, unit) in enumerate(units.items())
                if name in mean
            ]
        else:
            orders = {"response": 0, "response_slope": 1, "shift_slope": 1, "shift_curvature": 2}
            curves = [(order, mean[name]) for name, order in orders.items() if name in mean]
        return [(order, self.symmetry.averaged(curve)) for order, curve in curves]

    def correlation_curves(self, mean: dict[str, Array]) -> list[Array]:
        """Return C, and C' and C'' as far as the forces give them."""
        mass = self.measurements.mass
        curves = [mean["velocity_correlation"]]
        if "force_velocity_correlation" in mean:
            curves.append(mean["force_velocity_correlation"] / mass)
            if self.measurements.smooth and "force_correlation" in mean:
                curves.append(-mean["force_correlation"] / mass**2)
        return [self.symmetry.averaged(curve) for curve in curves]

    @cached_property
    def correlation_errors(self) -> list[Array]:
        """The standard errors of `correlation_curves`."""
        return list(self.groups["correlation"].error(self.correlation_curves))

    def estimate(self, means: Means) -> Estimates:
        """Return everything that needs no fit."""
        found = (*self._unforced(means), *self._trapped(means), *self._pulled(means))
        found += tuple(self._drift_curve(means))
        return {(variable, MEASURED): value for variable, value in found}

    def response(self, means: Means) -> Array:
        """Return χ on the common lags, each from the experiment that knows it best."""
        curves = np.array([self._response_of(name, means[name]) for name in self.response_sections])
        return curves[self._best_section, np.arange(len(self.time))]

    @cached_property
    def response_error(self) -> Array:
        """The standard error of `response`."""
        return self._response_errors[self._best_section, np.arange(len(self.time))]

    @cached_property
    def _response_errors(self) -> Array:
        names = self.response_sections
        return np.array([self.groups[n].error(partial(self._response_of, n)) for n in names])

    @cached_property
    def _best_section(self) -> np.ndarray:
        """For each lag, twins until they first become less precise than the drive."""
        if len(self.response_sections) < 2:
            return np.zeros(len(self.time), dtype=int)
        twins, driven = np.sum(self._response_errors**2, axis=(2, 3))
        ended = self.time > self.blocks["twins"]["time"].values[-1] + self.interval / 100
        return np.maximum.accumulate(ended | (twins > driven)).astype(int)

    def _response_of(self, section: str, mean: dict[str, Array]) -> Array:
        return self._on_lags(section, self.response_curves(section, mean)[0][1])

    def _on_lags(self, section: str, curve: Array) -> Array:
        """Return a section's curve at the lags of the correlation, and NaN beyond its reach."""
        time = self.blocks[section]["time"].values
        if np.array_equal(time, self.time):
            return curve
        reach = self.blocks[section].attrs.get("window", 0.0) / 2 + self.interval / 100
        values = CubicSpline(time / self.interval, curve)(self.time / self.interval)
        values[(self.time < time[0] - reach) | (self.time > time[-1] + reach)] = np.nan
        return np.asarray(values)

    def _unforced(self, means: Means) -> Named:
        mean = means["correlation"]
        for variable in var.CORRELATION, var.FORCE_VELOCITY, var.FORCE_FORCE:
            if variable.name in mean:
                yield variable, self.symmetry.averaged(mean[variable.name])
        if not (self.spring or self.measurements.overdamped):
            integral = np.trapezoid(mean["velocity_correlation"], dx=self.interval, axis=0)
            yield var.DIFFUSIVITY, self.symmetry.averaged(np.asarray(integral))
        variance = np.diag(mean["velocity_correlation"][0])
        if "mean_velocity" in mean:
            yield var.MEAN_VELOCITY, mean["mean_velocity"]
        if "velocity_fourth_moment" in mean:
            yield var.KURTOSIS, mean["velocity_fourth_moment"] / variance**2
        if "velocity_variance" in means.get("driven", {}):
            yield var.HEATING, np.mean(means["driven"]["velocity_variance"] / variance) - 1
        for section, variable in ("twins", var.TWIN_RESPONSE), ("driven", var.DRIVE_RESPONSE):
            if "response" in means.get(section, ()):
                yield variable, self._response_of(section, means[section])

    def _trapped(self, means: Means) -> Named:
        if not self.measurements.traps:
            return
        found = [self._in_trap(_trap_section(stiffness), means) for stiffness in self.stiffnesses]
        template = max(found, key=len)
        for name, value in template.items():
            yield name, np.array([one.get(name, np.nan * value) for one in found])

    def _in_trap(self, section: str, means: Means) -> dict[Variable, Array]:
        if section not in means:
            return {}
        mean = means[section]
        found = {var.POSITION_VARIANCE: mean["position_variance"]}
        if "winding_rate" in mean:
            found[var.CHIRAL_FREQUENCY] = mean["winding_rate"]
            found[var.ANGLE], found[var.ANGLE_SPREAD] = self._wandering("angle", section, mean)
        for name, (kurtosis, density) in var.SHAPES.items():
            if (values := mean.get(f"{name}_density")) is not None:
                second, fourth = (mean[f"{name}_{order}_moment"] for order in ("second", "fourth"))
                found[kurtosis] = self.symmetry.pooled(fourth) / self.symmetry.pooled(second) ** 2
                found[density] = self.symmetry.pooled(values)
        return found

    def _wandering(self, name: str, section: str, mean: dict[str, Array]) -> list[Array]:
        """Return a mean curve, and the standard deviation of single stretches about it."""
        spread = np.sqrt(np.maximum(mean[f"{name}_square"] - mean[name] ** 2, 0))
        return [self._on_lags(section, curve) for curve in (mean[name], spread)]

    @cached_property
    def runaways(self) -> dict[str, float]:
        """For each pull, the root mean square of the part of the velocity that never forgets its
        past, over that of V. It makes the variance of the displacement grow as t², not as t."""
        return {name: self._runaway(name) for name in self.blocks if name.startswith("pull")}

    def _runaway(self, section: str) -> float:
        mean, time = self.means[section], self.blocks[section]["time"].values
        variance, half = (
            mean["displacement_square"] - mean["displacement"] ** 2,
            (len(time) - 1) // 2,
        )
        lasting = 2 * (variance[2 * half] - 2 * variance[half]) / time[2 * half] ** 2
        return float(np.max(np.sqrt(lasting.clip(min=0)) / self.spread))

    def _drift(self, section: str, means: Means) -> Array:
        if self.runaways.get(section, np.inf) > RUNAWAY:
            return np.full(self.dimension, np.nan)
        return means[section]["drift_velocity"]

    def _drift_curve(self, means: Means) -> Named:
        if self.strengths:
            drifts = [self._drift(_pull_section(strength), means) for strength in self.strengths]
            yield var.DRIFT_CURVE, np.array(drifts)

    def _pulled(self, means: Means) -> Named:
        if self.pull is None or "pull" not in means:
            return
        drift = self._drift("pull", means)
        yield var.DRIFT_VELOCITY, drift
        path, spread = self._wandering("displacement", "pull", means["pull"])
        yield from ((var.DISPLACEMENT, path), (var.PATH_SPREAD, spread))
        mobility = np.full((self.dimension,) * 2, np.nan)
        axes = np.flatnonzero(self.pull)
        if self.symmetry.is_isotropic and len(axes):
            mobility = self.symmetry.completed(np.outer(drift, self.pull) / (self.pull @ self.pull))
        elif len(axes) == 1:
            mobility[:, axes[0]] = drift / self.pull[axes[0]]
        yield var.MOBILITY, mobility


def _sections(measurements: Measurements) -> dict[str, Blocks]:
    twins, landscape = measurements.twins, measurements.landscape
    if twins is not None and measurements.linear and twins.sizes["block"] == 1:
        # Twins of a linear model are exact: one block means no error, not an unknown one.
        twins = xr.concat([twins, twins], "block")
    sections = {
        "correlation": measurements.correlation,
        "driven": measurements.driven,
        "twins": twins,
        "pull": measurements.pull,
        **{_pull_section(strength): blocks for strength, blocks in measurements.pulls.items()},
        "landscape": landscape.blocks if landscape else None,
        "pushed": landscape.driven if landscape else None,
        **{_trap_section(stiffness): blocks for stiffness, blocks in measurements.traps.items()},
    }
    return {name: blocks for name, blocks in sections.items() if blocks is not None}
