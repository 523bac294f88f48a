"""What the blocks of overdamped motion say directly, and the views in which they are fitted."""

from functools import cached_property

import numpy as np

from hpccg.analysis.observed import Named, Observations
from hpccg.analysis.resampling import Means
from hpccg.core.arrays import Array
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.overdamped.fit import Fitter
from hpccg.fitting.overdamped.views import Impulse, Sines, Steps, View
from hpccg.measure.measurements import Measurements
from hpccg.results import variables as var

# The transform at ν takes in this many radians of a curve. More would add nothing but noise.
_RADIANS = 40.0


class OverdampedObservations(Observations):
    """The measurements of one point. Here the interval Δ is the unit of time for every fit."""

    def __init__(self, measurements: Measurements, resamples: int) -> None:
        super().__init__(measurements, resamples)
        assert measurements.overdamped is not None
        self.known = measurements.overdamped
        self.exposure = (self.known.exposure or 0.0) / self.interval
        self.sines = None
        if "driven" in self.blocks and "angular_frequency" in self.blocks["driven"].coords:
            self.sines = self.blocks["driven"]["angular_frequency"].values
            self.angular_frequency = np.union1d(self.angular_frequency, self.sines)

    @cached_property
    def steps(self) -> Fitter:
        """The correlation of the steps."""
        view = Steps(len(self.time), self.exposure, self.known.has_camera)
        blocks = self.blocks["correlation"]
        values, scale = blocks["velocity_correlation"].values, var.CORRELATION.scale(self.spread)
        return Fitter(view, values, blocks["weight"].values, scale, self.symmetry)

    @cached_property
    def pushes(self) -> Fitter:
        """The response, whichever way it was measured."""
        blocks = self.blocks["driven"]
        view: View
        if self.sines is None:
            start, window = np.array([blocks["time"][0], blocks.attrs["window"]]) / self.interval
            view = Impulse(blocks.sizes["time"], start, window, self.exposure)
        else:
            view = Sines(self.sines * self.interval)
        values = self.pushed({str(name): data.values for name, data in blocks.items()})
        scale = var.CORRELATION.scale(self.spread)
        size = np.abs(np.einsum("taa->t", values.mean(axis=0) / scale)).max() / self.dimension
        return Fitter(view, values, blocks["weight"].values, size * scale, self.symmetry)

    def pushed(self, mean: dict[str, Array]) -> Array:
        """Return the response as its view takes it."""
        if self.sines is None:
            return mean["displacement_response"]
        return np.concatenate([mean[v.name] for v in (var.MOBILITY_REAL, var.MOBILITY_IMAG)], -3)

    def mean_square_displacement(self, means: Means) -> Array:
        """Return it as the camera saw it."""
        steps = np.einsum("taa->t", means["correlation"]["velocity_correlation"])
        growth = 2 * np.cumsum(steps) - steps[0]
        return self.interval**2 * np.append(0, np.cumsum(growth[:-1]))

    def transformed_steps(self, means: Means) -> Array:
        """Return the one-sided transform of the steps' correlation, as the camera saw it."""
        steps = self.symmetry.averaged(means["correlation"]["velocity_correlation"])
        curve = np.concatenate([steps[:1] / 2, steps[1:]])
        return self.interval * self._transform(curve, self.time)

    def mobility(self, means: Means, fitted: ExponentialSum) -> Array:
        """Return the measured μ(ν) in the data's own trap.

        Frames, shutter and window distort a transform. The fitted modes are exempt from that.
        """
        curve, view = self.symmetry.averaged(self.pushed(means["driven"])), self.pushes.view
        if isinstance(view, Impulse):
            poles = fitted.poles
            rest = curve - np.tensordot(view.displacements(poles), fitted.residues, 1).real
            exact = Sines(self.interval * self.angular_frequency[1:]).modes(poles)
            real, imaginary = np.split(np.tensordot(exact, fitted.residues, 1).real, 2)
            transformed = self.transformed_response(rest)
            transformed[1:] += real + 1j * imaginary  # The modes add nothing at ν = 0.
            return transformed
        assert self.sines is not None
        found = np.full((len(self.angular_frequency), *curve.shape[1:]), np.nan * 1j)
        real, imaginary = np.split(curve, 2)
        found[np.searchsorted(self.angular_frequency, self.sines)] = real + 1j * imaginary
        return found

    def transformed_response(self, displacement: Array) -> Array:
        """Return μ(ν) for a displacement per unit impulse, at the times of the driven blocks."""
        time = self.blocks["driven"]["time"].values
        middles = np.append(0, (time[1:] + time[:-1]) / 2)
        return self._transform(np.diff(displacement, axis=0, prepend=0), middles)

    def _transform(self, curve: Array, time: Array) -> Array:
        frequency = self.angular_frequency[:, None]
        reach = _RADIANS / np.maximum(frequency, _RADIANS / time[-1])
        window = np.sin(np.pi / 2 * np.clip(2 - 2 * time / reach, 0, 1)) ** 2
        found = np.tensordot(window * np.exp(-1j * frequency * time), curve, 1)
        # A table of the response may reach further than the frames.
        found[self.angular_frequency * self.interval > 1.001] = np.nan
        return np.asarray(found)

    def _unforced(self, means: Means) -> Named:
        mean = {"correlation": means["correlation"]}
        return (one for one in super()._unforced(mean) if one[0] is not var.DIFFUSIVITY)
