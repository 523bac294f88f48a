"""The noise of a landscape's GLE out of equilibrium, from a path and the known forces along it.

What those forces leave of the path is the motion of a harmonic trap under η alone. Its spectrum
is fitted as a positive sum of simple noises, so that a filter for η exists by construction.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import block_diag, expm
from scipy.optimize import nnls

from hpccg.core.arrays import Array
from hpccg.core.errors import InputError
from hpccg.core.statespace import StateSpace, adjoint, square_root
from hpccg.fitting.landscape.friction import Friction

_FOLDS = 12  # aliases of each frequency that are added up, on either side
_SHORTEST = 32  # rows in a window of Welch's method
_LONGEST = 4096
_FASTEST_RATE = 0.7  # per row; faster noise would take a part of the white noise, as a spike
_BANDS = 40  # of frequency, in which the spectrum is fitted
_GROUPS = 8  # parts of the data, whose scatter gives the error
_TOLERANCE = 0.01  # δS/S that the window and the interpolation may cause


class Noise(NamedTuple):
    """η = filter + white · ξ, where the filter has white noise of its own."""

    filter: StateSpace
    white: Array

    @classmethod
    def thermal(cls, friction: Friction, energy: float) -> "Noise":
        """Return the noise of the second fluctuation–dissipation relation."""
        drift, _, outputs = friction.kernel
        shaken = np.diag(np.sqrt(-2 * energy * np.diag(drift)))
        return cls(StateSpace(drift, shaken, outputs), square_root(2 * energy * friction.instant))

    @property
    def intensity(self) -> Array:
        """The spectrum at ν = 0."""
        slow = self.filter.integral() if len(self.filter.drift) else self.white[:, :0]
        return np.asarray(slow @ slow.T + self.white @ self.white.T)

    def in_units(self, time: float, force: Array) -> "Noise":
        """Return it in the units in which a row and its forces have these sizes."""
        right = np.full(self.filter.inputs.shape[1], time**-0.5)
        return Noise(
            self.filter.rescaled(time, force, right), force[:, None] * self.white * time**0.5
        )


def unexplained(trap: StateSpace, position: Array, force: Array, drive: Array) -> Array:
    """Return a path less a trap's answer to a force at the rows, and a drive between them."""
    poles, modes = np.linalg.eig(trap.drift)
    rest = position.copy()
    for pole, pushed, seen in zip(
        poles, np.linalg.solve(modes, trap.inputs), (trap.outputs @ modes).T, strict=True
    ):
        kept, steady, rising = expm(np.array([[pole, 1, 0], [0, 0, 1], [0, 0, 0]]))[0]
        kicks = (steady * (force + drive)[:-1] + rising * np.diff(force, axis=0)) @ pushed
        rest[1:] -= np.outer(signal.lfilter([1], [1, -kept], kicks), seen).real
    settled = min(int(5 / max(-poles.real.max(), 1e-9)), len(rest) // 4)
    return rest[settled:]


def fit_noise(
    friction: Friction,
    trap: StateSpace,
    paths: Sequence[Array],
    lags: int,
    slowest: float,
    camera: tuple[float, bool],
) -> list[Noise]:
    """Return the noise that moves a trap along these paths, and then that of each part of them.

    The steps have the spectrum 4 sin²(ν/2) [σ² + Σ sinc²(νT/2) G S_η G†], summed over aliases.
    `camera` gives T, and whether σ is fitted. Frequencies and rates below `slowest` are left out.
    """
    frequency, each = _spectra([np.diff(path, axis=0) for path in paths], lags)
    first = np.clip(np.searchsorted(frequency, slowest), 1, len(frequency) // 8)
    edges = np.unique(np.geomspace(first, len(frequency), _BANDS).round().astype(int))
    counts = np.diff(edges)

    def banded(spectrum: Array) -> Array:
        return np.asarray(
            np.add.reduceat(spectrum[: edges[-1]], edges[:-1]) / counts[:, None, None]
        )

    whole = banded(each.mean(axis=0))
    size = np.sqrt(np.einsum("faa->fa", whole))
    errors = np.hypot(_TOLERANCE, 1 / np.sqrt(counts * len(each)))
    scale = size[:, :, None] * size[:, None] * errors[:, None, None]
    folded = frequency[:, None] + 2 * np.pi * np.arange(-_FOLDS, _FOLDS + 1)
    answer = _transform(trap, folded) * 2 * np.sin(frequency / 2)[:, None, None, None]
    answer[:, [0, -1]] *= np.sqrt(_FOLDS + 0.5)  # They stand for all further folds, of ν⁻².
    answer *= np.sinc(folded * camera[0] / (2 * np.pi))[..., None, None]
    atoms, columns = [], []
    for direction in _directions(len(friction.mass)):
        moved = answer @ direction
        power = (moved[..., :, None] * moved[..., None, :].conj()).real
        for drift in _colours(friction, frequency[first]):
            colour = np.ones(folded.shape)
            if len(drift):
                ends = np.eye(len(drift), 1)
                colour = 2 * _transform(StateSpace(drift, ends, ends.T), folded)[..., 0, 0].real
            atoms.append((direction, drift))
            columns.append(np.ravel(banded(np.einsum("fk,fkab->fab", colour, power)) / scale))
    for axis in np.eye(len(friction.mass)) if camera[1] else ():
        error = np.multiply.outer(np.sin(frequency / 2) ** 2, np.diag(axis))
        columns.append(np.ravel(banded(error) / scale))
    design = np.transpose(columns)
    norms = np.linalg.norm(design, axis=0)
    parts = [part.mean(axis=0) for part in np.array_split(each, _GROUPS)]
    targets = [np.ravel(one / scale) for one in (whole, *map(banded, parts))]
    sizes = [
        nnls(design / norms, target, maxiter=100 * len(norms))[0] / norms for target in targets
    ]
    return [_assembled(atoms, one[: len(atoms)]) for one in sizes]


def _spectra(steps: Sequence[Array], lags: int) -> tuple[Array, Array]:
    """Return the frequencies, and the real spectrum of each of many overlapping windows."""
    most = min(_LONGEST, 4 * lags, max(map(len, steps)), sum(map(len, steps)) // (2 * _GROUPS))
    if most < _SHORTEST:
        raise InputError("the trajectories are too short to show the noise; record for longer")
    length = 1 << int(np.log2(most))
    window = signal.windows.hann(length, sym=False)
    views = [
        np.lib.stride_tricks.sliding_window_view(one, length, axis=0)[:: length // 2]
        for one in steps
        if len(one) >= length
    ]
    waves = np.fft.rfft(np.concatenate(views) * window).swapaxes(1, 2)[..., None]
    return 2 * np.pi * np.fft.rfftfreq(length), (waves * adjoint(waves)).real / (window @ window)


def _transform(system: StateSpace, frequency: Array) -> Array:
    """Return the transform at very many frequencies, from the system's modes."""
    poles, modes = np.linalg.eig(system.drift)
    residues = np.einsum(
        "am,mb->mab", system.outputs @ modes, np.linalg.solve(modes, system.inputs)
    )
    return np.tensordot(1 / (1j * frequency[..., None] - poles), residues, 1)


def _directions(dimension: int) -> Array:
    angles = np.pi * np.arange(4) / 4
    return np.column_stack([np.cos(angles), np.sin(angles)]) if dimension == 2 else np.ones((1, 1))


def _colours(friction: Friction, slowest: float) -> Iterator[Array]:
    """Yield the drifts of white noise, of plain decays, and of the modes of the memory."""
    yield np.zeros((0, 0))
    for rate in _FASTEST_RATE / 1.6 ** np.arange(np.log(_FASTEST_RATE / slowest) / np.log(1.6)):
        yield np.array([[-rate]])
    drift = friction.kernel.drift
    for state in np.flatnonzero(np.diag(drift, 1)):
        yield drift[state : state + 2, state : state + 2]


def _assembled(atoms: Sequence[tuple[Array, Array]], sizes: Array) -> Noise:
    d = len(atoms[0][0])
    drifts, outputs, white = [np.zeros((0, 0))], [np.zeros((d, 0))], np.zeros((d, d))
    for (direction, drift), size in zip(atoms, sizes, strict=True):
        if not len(drift):
            white += size * np.outer(direction, direction)
        elif size:
            drifts.append(drift)
            outputs.append(np.sqrt(size) * np.outer(direction, np.eye(len(drift))[0]))
    drift = block_diag(*drifts)
    shaken = np.diag(np.sqrt(-2 * np.diag(drift)))
    return Noise(StateSpace(drift, shaken, np.hstack(outputs)), square_root(white))
