"""The amplitudes of a path at the frequencies of a sine drive, and at their combinations."""

from collections.abc import Iterable
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from hpccg.core.arrays import Array, Complex
from hpccg.measure.landscape.layout import Layout
from hpccg.measure.landscape.sums import PIECE, Sums, add_to

_UNDRIVEN = 1e-4  # the share of a line's power below which a direction counts as undriven
_MIXED_LINES = 6  # the strongest, whose sums and differences are measured
_COMBINATIONS = 24  # the most that are measured, of two lines and again of three
_HIGHEST = np.pi / 2  # νΔ of a combination
_DIVERGENCE = 0.01  # χ² up to which a well is harmonic; two wells of 1 kT have 0.06


class Tones(NamedTuple):
    """Instrumental variables p exp(iνn), with n the rows since the start of a track."""

    #: ν, in radians per row.
    frequency: Array
    #: p, of shape (track, tone).
    phasors: Complex

    @classmethod
    def of_lines(cls, frequency: Array, amplitudes: Complex) -> "Tones":
        """Return a tone for each independent direction of each line (track, line, alpha)."""
        power, axes = np.linalg.eigh(np.einsum("pla,plb->lab", amplitudes, amplitudes.conj()))
        is_driven = power > _UNDRIVEN * power[:, -1:]
        phasors = np.einsum("pla,lab->plb", amplitudes, axes.conj())[:, is_driven]
        return cls(frequency[np.nonzero(is_driven)[0]], phasors / np.abs(phasors).max(axis=0))

    def design(self, track: int, rows: np.ndarray) -> Array:
        """Return the real parts, minus the imaginary parts, and a constant, as (row, column)."""
        waves = self.phasors[track] * np.exp(1j * np.outer(rows, self.frequency))
        return np.hstack([waves.real, -waves.imag, np.ones((len(rows), 1))])

    def with_combinations(self, strength: Array, resolution: float) -> "Tones":
        """Add the sums and differences of two and of three tones that should be the strongest."""
        frequency, phasors = list(self.frequency), list(self.phasors.T)
        signed = list(product(np.argsort(-strength)[:_MIXED_LINES], (1, -1)))
        for order in 2, 3:
            mixes = [np.transpose(one) for one in combinations_with_replacement(signed, order)]
            most = len(frequency) + _COMBINATIONS
            for tones, signs in sorted(mixes, key=lambda mix: -strength[mix[0]].prod()):
                own = self.frequency[tones] @ signs
                is_new = np.abs(np.append(frequency, 0) - own).min() > resolution
                if is_new and 0 < own < _HIGHEST and len(frequency) < most:
                    factors = self.phasors[:, tones]
                    frequency.append(own)
                    phasors.append(np.prod(factors.real + 1j * signs * factors.imag, axis=1))
        return Tones(np.array(frequency), np.transpose(phasors))


def periodic_part(tones: Tones, bounds: np.ndarray, series: Array) -> Array:
    """Return the least-squares sum of the tones in `series`, for tracks within `bounds`."""
    pieces = [
        (track, start, np.arange(first, min(first + PIECE, stop)))
        for track, (start, stop) in enumerate(bounds.tolist())
        for first in range(start, stop, PIECE)
    ]
    sums: Sums = {}
    for track, start, rows in pieces:
        design = tones.design(track, rows - start)
        add_to(sums, {"gram": design.T @ design, "overlap": design.T @ series[rows]})
    amplitudes, found = np.linalg.lstsq(sums["gram"], sums["overlap"])[0], np.zeros_like(series)
    for track, start, rows in pieces:
        found[rows] = tones.design(track, rows - start)[:, :-1] @ amplitudes[:-1]
    return found


def is_superposed(periodic: Array, rest: Array) -> bool:
    """Tell whether the `rest` r of a path is Gaussian and independent of its `periodic` part s.

    That holds in a harmonic well, and fails in others. The measure is the χ² divergence to fourth
    order, Σ ⟨He_i(r) p_j(s)⟩²/i! over i ≥ 1 and i + j ≤ 4, with orthonormal polynomials p_j.
    """
    for s, r in zip(periodic.T, rest.T, strict=True):
        hermite = hermevander((r - r.mean()) / r.std(), 4)[:, 1:] / np.sqrt([1, 2, 6, 24])
        powers = np.linalg.qr(hermevander(s / (s.std() or 1), 3))[0] / np.sqrt(len(s))
        if np.sum(np.triu((hermite.T @ powers)[:, ::-1]) ** 2) > _DIVERGENCE:
            return False
    return True


def tone_sums(
    layout: Layout, tones: Tones, track: int, position: Array, drive: Array, rows: slice
) -> Sums:
    """Return the normal equations that fit the shapes, the step and the drive as sums of tones."""
    total: Sums = {}
    stop = min(rows.stop, len(position) - 1)
    for first in range(rows.start, max(stop, rows.start + 1), PIECE):
        own = np.arange(first, min(first + PIECE, stop))
        design, shapes = tones.design(track, own), layout.shapes(position[own])
        series = np.hstack([shapes, position[own + 1] - position[own], drive[own]])
        sums = {
            "gram": design.T @ design,
            "overlap": design.T @ series,
            "pushes": np.array([len(own)]),
            "shapes": shapes.T @ shapes,
            "drift": series[:, shapes.shape[1] :].sum(axis=0).reshape(2, -1),
        }
        add_to(total, sums)
    return total


def solved(blocks: Iterable[Sums], weights: Array) -> list[Sums]:
    """Replace each block's normal equations by `tones`, its amplitudes times its weight.

    A block may be shorter than a period. So it has the amplitudes of all rows, plus its own part
    in their error: a_b = a + (ΣG)⁻¹ (o_b − G_b a) Σw / w_b.
    """
    blocks = [dict(block) for block in blocks]
    gram, overlap = (np.array([one.pop(name) for one in blocks]) for name in ("gram", "overlap"))
    inverse = np.linalg.pinv(gram.sum(axis=0), 1e-10, hermitian=True)
    whole = inverse @ overlap.sum(axis=0)
    each = weights[:, None, None] * whole + weights.sum() * inverse @ (overlap - gram @ whole)
    parts = each[:, :-1].reshape(len(each), 2, -1, each.shape[2])
    return [block | {"tones": own} for block, own in zip(blocks, parts, strict=True)]
