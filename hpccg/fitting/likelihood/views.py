"""How a statistic sees the dynamics through the instrument.

The dynamics are X(t) = X₀ δ(t) + Σ R exp(λt), where X is a correlation or a response. A view says
what δ(t), each mode and the instrument itself add to its rows, and which kinds of noise these have.
A new instrument changes `modes` and `artefacts`, and nothing else.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpccg.core.arrays import Array, Complex
from hpccg.fitting.exponentials.curve import ExponentialSum
from hpccg.fitting.likelihood import noise
from hpccg.fitting.likelihood.lag_bins import RESOLVED_PHASE, LagBins
from hpccg.measure.measurements import LONG_DISPLACEMENT, Instrument

BAND_RATIO = 2.0  # between the frequencies at which the strength of the noise is learned
SHAPED_BAND_RATIO = 4.0  # the same for noise whose spectrum is known from a pilot fit
# ντ of the lowest such band at the last lag. Blocks are too short to show slower noise.
LOWEST_PHASE = 10.0


def box(poles: Complex, width: float) -> Complex:
    """Return the factor by which a centred mean over this width scales exp(λt)."""
    return np.sinh(poles * width / 2) / (poles * width / 2) if width else np.ones_like(poles)


class View(ABC):
    """Rows that are linear in X."""

    #: The shortest and the longest time that the rows resolve.
    finest: float
    longest: float
    #: Angular frequencies, and the rows of noise at each, shape (row, frequency).
    frequency: Array
    waves: Complex

    @abstractmethod
    def rows(self, statistics: Mapping[str, Array]) -> Array:
        """Return the rows of measured statistics, whose first axis is their lag or frequency."""

    @abstractmethod
    def modes(self, poles: Complex) -> Complex:
        """Return the rows of exp(λt), shape (row, pole)."""

    @property
    @abstractmethod
    def instant(self) -> Array:
        """The rows of δ(t)."""

    @property
    def artefacts(self) -> Array:
        """The rows of what the instrument adds with an unknown size, shape (row, artefact)."""
        return np.zeros((len(self.instant), 0))

    @abstractmethod
    def noise_components(self, mean: Array, spectrum: Array | None) -> Array:
        """Return the covariance of each kind of noise, shape (component, row, row).

        `mean` holds the measured rows, summed over the diagonal. `spectrum` is that of the series
        at `frequency`, if a pilot fit has given it.
        """

    def floor(self, peak: float) -> Array:
        """Return the variance of the rows when each number has an error of `peak`."""
        return np.full(len(self.instant), peak**2)


@dataclass(frozen=True)
class _Lagged(View):
    bins: LagBins
    interval: float

    @cached_property
    def frequency(self) -> Array:  # type: ignore[override]
        span = np.pi * self.bins.lags[-1] * 20
        return np.geomspace(np.pi / span, np.pi, int(RESOLVED_PHASE * np.log(span))) / self.interval

    @cached_property
    def waves(self) -> Complex:  # type: ignore[override]
        return self._exponential_waves

    @cached_property
    def _exponential_waves(self) -> Complex:
        """What is too fast for a bin is left out. It is independent from one bin to the next."""
        angles = self.frequency * self.interval
        phases = np.outer(self.bins.lags, angles) / RESOLVED_PHASE
        coherence = np.sin(np.pi / 2 * np.clip(2 - phases, 0, 1)) ** 2
        return self.bins.geometric(np.asarray(1j * angles, complex), coherence) * self._measure

    @cached_property
    def _measure(self) -> Array:
        """√dν, by the trapezoid rule."""
        edges = np.concatenate([[0], self.frequency[1:] / 2 + self.frequency[:-1] / 2])
        return np.asarray(np.sqrt(np.diff(edges, append=self.frequency[-1])))

    def _bands(self, ratio: float) -> Array:
        return noise.bands(self.frequency, LOWEST_PHASE / self.longest, ratio)

    def _own_noise(self, *profiles: Array) -> list[Array]:
        """Missed frames and the ends of tracks leave each lag other pairs, and so noise of its
        own. So do the origins of a long lag, of which only some are used."""
        bins, age = self.bins, np.arange(self.bins.count) / self.bins.count
        columns = bins.differences / np.sqrt(bins.widths)
        dense, long = np.split(columns, [len(columns) - len(bins.long)], axis=1)
        return [
            *map(bins.independent, (age**0, age, age**4, *profiles)),
            dense @ dense.T,
            *(np.outer(column, column) for column in long.T),
        ]

    def floor(self, peak: float) -> Array:
        return np.asarray((peak / np.diff(self.bins.lags, prepend=0) ** 2) ** 2)


@dataclass(frozen=True)
class Correlation(_Lagged):
    """The correlation of V, with its lag 0 halved, since δ(t) lies half at t ≥ 0.

    Its noise is stationary with the square of V's spectrum (Bartlett's formula), and as even in
    time as the part of the tensor that it is on.
    """

    instrument: Instrument
    is_odd: bool = False

    @property
    def finest(self) -> float:  # type: ignore[override]
        return self.interval

    @property
    def longest(self) -> float:  # type: ignore[override]
        return float(self.interval * max(self.bins.count - 1, *self.bins.long, 0))

    def odd(self) -> "Correlation":
        """Return the view of the antisymmetric part, which no displacement shows."""
        return replace(self, bins=LagBins(self.bins.count), is_odd=True)

    @property
    def _exposure(self) -> float:
        return self.instrument.exposure or 0.0

    def rows(self, statistics: Mapping[str, Array]) -> Array:
        curve = statistics["velocity_correlation"]
        sums = statistics[LONG_DISPLACEMENT] / (2 * self.interval**2) if self.bins.long else None
        return self.bins.rows(np.concatenate([curve[:1] / 2, curve[1:]]), sums)[self.is_odd :]

    def _gains(self, poles: Complex) -> tuple[Complex, Complex]:
        """Return h₀ of exp(λ|t|), and the factor on its later lags.

        The shutter scales the mode by B = box(T)². It does more to the first lags, but that is just
        what an error in each row does (see `blur`).
        """
        shutter, exponent = box(poles, self._exposure) ** 2, poles * self.interval
        if not self.instrument.differenced:
            return shutter / 2, shutter
        first = (shutter * np.expm1(exponent) - exponent) / exponent**2
        return first, shutter * box(poles, self.interval) ** 2

    def modes(self, poles: Complex) -> Complex:
        first, later = self._gains(poles)
        rows = self.bins.geometric(poles * self.interval) * later
        rows[0] = first
        return rows[self.is_odd :]

    def _first_lags(self, *values: float) -> Array:
        return np.pad(values, (0, len(self.bins.lags) - len(values)))[self.is_odd :]

    @cached_property
    def instant(self) -> Array:
        return self._first_lags(1 / self.interval)

    @cached_property
    def _row_error(self) -> tuple[float, float]:
        """An error in a position lengthens one step by what it shortens the next."""
        return (1.0, -1.0) if self.instrument.differenced else (0.5, 0.0)

    @cached_property
    def artefacts(self) -> Array:
        return self._first_lags(*self._row_error)[:, None][:, : int(self.instrument.has_error)]

    def seen(self, instant: Array, curve: ExponentialSum, offset: Array) -> Array:
        """Return C at every lag as the instrument shows it, shape (lag, alpha, beta)."""
        first, later = self._gains(curve.poles)
        lags = curve.scaled(later).curves(self.interval * np.arange(self.bins.count))[0]
        half = np.tensordot(first, curve.residues, 1).real + instant / self.interval
        half = half + self._row_error[0] * offset
        lags[0], lags[1] = half + half.T, lags[1] + self._row_error[1] * offset
        return lags

    def blur(self, instant: Array, curve: ExponentialSum, exposure: float) -> Array:
        """Return the variance of a row's error that an open shutter hides, in units of C.

        Over two instants of one exposure T, the mean of exp(λ|t − s|) falls short of that of
        exp(λ(t − s)) by 2 (x − sinh x)/x², with x = λT.
        """
        x = curve.poles * exposure
        beyond_linear = x**3 / 60 + x**5 / 2520 + x**7 / 181440
        if not self.instrument.differenced:
            return np.asarray(-np.tensordot(x / 3 + beyond_linear, curve.residues, 1).real)
        smooth = np.tensordot(beyond_linear / curve.poles**2, curve.residues, 1).real
        return np.asarray((smooth + instant * exposure / 3) / self.interval**2)

    def spectrum(self, instant: Array, curve: ExponentialSum, offset: Array) -> Array:
        """Return Σ C(n) exp(−iνnΔ) of each component at `frequency`, as the instrument shows it."""
        first, later = self._gains(curve.poles)
        angles = self.frequency[:, None] * self.interval
        # A line is widened until the frequencies resolve it.
        exponents = curve.poles * self.interval - np.abs(curve.poles.imag * self.interval) / 50
        tails = sum(1 / np.expm1(sign * 1j * angles - exponents) for sign in (1, -1))
        found = ((2 * first + later * tails) @ np.einsum("paa->pa", curve.residues)).real
        error = self._row_error[0] + self._row_error[1] * np.cos(angles)
        return np.asarray(found + 2 * (np.diag(instant) / self.interval + error * np.diag(offset)))

    @cached_property
    def waves(self) -> Complex:  # type: ignore[override]
        waves = self._one_sided.imag if self.is_odd else self._one_sided.real.copy()
        waves[: not self.is_odd] /= 2
        return np.asarray(waves)

    @cached_property
    def _one_sided(self) -> Complex:
        return self._exponential_waves[self.is_odd :]

    def noise_components(self, mean: Array, spectrum: Array | None) -> Array:
        # Where C is taken from the changes of V, the noise of a lag goes as that change.
        curve = np.interp(np.arange(self.bins.count), self.bins.lags[: len(mean)] - 1, mean)
        change = np.append(0, 2 * mean[0] - curve[1:]) * (not self.is_odd)
        own = np.array(self._own_noise(change**2))[:, self.is_odd :, self.is_odd :]
        bands = self._bands(BAND_RATIO)
        # The ends of a block add noise that has no parity.
        ends = noise.stationary(self._one_sided, bands)
        if spectrum is not None:
            bands = self._bands(SHAPED_BAND_RATIO) * spectrum**2
        return np.concatenate([noise.stationary(self.waves, bands), ends, own])

    def floor(self, peak: float) -> Array:
        return super().floor(peak)[self.is_odd :]


@dataclass(frozen=True)
class Response(_Lagged):
    """The motion after a push, from the time `start` on, as means over each of the `windows`.

    It is the velocity after a kick, or else the displacement after an impulse.
    """

    start: float
    windows: tuple[float, ...]
    is_displacement: bool

    @property
    def finest(self) -> float:  # type: ignore[override]
        return max(self.interval, 1.5 * self.interval * self.is_displacement + self.start)

    @property
    def longest(self) -> float:  # type: ignore[override]
        return self.start + self.interval * (self.bins.count - 1)

    def rows(self, statistics: Mapping[str, Array]) -> Array:
        if self.is_displacement:
            return self.bins.rows(np.diff(statistics["displacement_response"], axis=0, prepend=0))
        return self.bins.rows(statistics["response"])

    def gain(self, poles: Complex) -> Complex:
        """Return the factor by which the windows scale each mode."""
        return np.asarray(np.prod([box(poles, width) for width in self.windows], axis=0))

    def modes(self, poles: Complex) -> Complex:
        first = self.gain(poles) * np.exp(poles * self.start)
        rows = self.bins.geometric(poles * self.interval) * first
        if self.is_displacement:
            rows *= -np.expm1(-poles * self.interval) / poles
            rows[0] = (first - 1) / poles
        return rows

    @cached_property
    def instant(self) -> Array:
        return np.eye(len(self.bins.lags))[0] * self.is_displacement

    def noise_components(self, mean: Array, spectrum: Array | None) -> Array:
        found = np.concatenate(
            [noise.stationary(self.waves, self._bands(BAND_RATIO)), self._own_noise()]
        )
        if not self.is_displacement:
            return found
        # The first row sums over the impulse itself, and may be known far better or worse.
        found[:, 0] = found[:, :, 0] = 0
        first = np.eye(len(self.instant))[:2]
        return np.concatenate([found, [np.outer(x, x) for x in (first[0], first[0] - first[1])]])


@dataclass(frozen=True)
class Sines(View):
    """The real parts of μ(ν) = X₀ + Σ R/(iν − λ) at some frequencies, and then the imaginary parts.

    With a `mass`, X is the response to a kick, so μ is its transform over that mass.
    """

    frequency: Array
    mass: float = 1.0

    @property
    def finest(self) -> float:  # type: ignore[override]
        return float(1 / self.frequency.max())

    @property
    def longest(self) -> float:  # type: ignore[override]
        return float(2 / self.frequency.min())

    @property
    def waves(self) -> Complex:  # type: ignore[override]
        return np.asarray(np.kron([[1], [1j]], np.eye(len(self.frequency))), complex)

    def rows(self, statistics: Mapping[str, Array]) -> Array:
        parts = [statistics[f"complex_mobility_{part}"] for part in ("real", "imag")]
        return self.mass * np.concatenate(parts)

    def modes(self, poles: Complex) -> Complex:
        # Sums over ±ν keep the rows linear in a complex pole.
        up, down = (1 / (1j * sign * self.frequency[:, None] - poles) for sign in (1, -1))
        return np.vstack([(up + down) / 2, (up - down) / 2j])

    @cached_property
    def instant(self) -> Array:
        return np.repeat([1.0, 0.0], len(self.frequency))

    def noise_components(self, mean: Array, spectrum: Array | None) -> Array:
        return noise.stationary(self.waves, np.eye(len(self.frequency)))
