"""The mobility at single frequencies, free of what the frames, the shutter and a hold do to it.

Time is counted in intervals. The drive's `delay` is the time from the middle of a frame's exposure
to the instant of the drive in that row, or to the middle of the interval over which it is held.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy import optimize

from hpccg.core.arrays import TENSOR, Array, Complex
from hpccg.core.errors import InputError
from hpccg.core.notes import Notes
from hpccg.core.statistics import mean_and_error
from hpccg.core.symmetry import Symmetry
from hpccg.measure.blocks import Blocks
from hpccg.measure.recordings.drive.sines import UNPUSHED
from hpccg.measure.recordings.recording import Recording

# The gain in χ² by which another timing must beat a more usual one.
_CLEARLY_BETTER = 12
# No line is trusted beyond this share, since the fit of the timing is a rough one.
_ROUGH = 1e-3
_ALIASES = 200
# Blur that is not corrected is mentioned from this share of a mobility on.
_NOTABLE_BLUR = 0.01
REVERSED = "the particle moves against the drive; reverse the sign of the drive's columns"


def mobility_blocks(frequency: Array, mobility: Complex, weight: Array) -> Blocks:
    """Return blocks from μ of shape (block, frequency, alpha, beta)."""
    dimensions = ("block", "angular_frequency", *TENSOR)
    return Blocks(
        {
            "complex_mobility_real": (dimensions, mobility.real),
            "complex_mobility_imag": (dimensions, mobility.imag),
            "weight": ("block", weight),
        },
        coords={"angular_frequency": frequency},
    )


def completed(gains: Complex, power: Complex, symmetry: Symmetry, notes: Notes) -> Complex:
    """Return whole tensors where a line pushes along fewer directions than there are."""
    gains, one = gains.copy(), np.eye(gains.shape[-1])
    for line, own in enumerate(power):
        strengths, axes = np.linalg.eigh(own)
        if (is_pushed := strengths > UNPUSHED * strengths[-1]).all():
            continue
        pushes = axes[:, is_pushed] * np.sqrt(strengths[is_pushed])
        if symmetry.is_isotropic:
            # A drive along a circle cannot tell the odd part from the even one.
            is_odd = symmetry.is_complex and abs(own[0, 1].imag) < 0.4 * strengths[-1]
            basis = [one, *([symmetry.expanded(np.array([[1j]]))] if is_odd else [])]
        elif np.diag(own).real.min() > UNPUSHED * strengths[-1]:
            notes.warn(
                "the sines push all components in step, so the response of one to a force on "
                "another is taken as 0; vary their phases between tracks, or add --isotropic"
            )
            basis = [np.diag(axis) for axis in one]
        else:
            raise InputError(
                "a sine of the drive leaves a direction unpushed; add --isotropic if the fluid has "
                "no preferred direction, or analyse only the driven components"
            )
        design = (np.array(basis) @ pushes).reshape(len(basis), -1)
        parts = (gains[:, line] @ pushes).reshape(len(gains), -1) @ np.linalg.pinv(design)
        gains[:, line] = np.tensordot(parts, np.array(basis), 1)
    return gains


def corrected(
    angles: Array, gains: Complex, weight: Array, recording: Recording, mass: float, notes: Notes
) -> Complex:
    """Return μ from V per unit drive, which has the shape (block, line, alpha, beta).

    Of the timings of the drive, the most usual one is taken under which μ is that of a passive
    particle. Without a `mass` the motion is overdamped.
    """
    exposure = recording.instrument.exposure
    shutter, inertia = (exposure or 0.0) / recording.interval, mass / recording.interval
    unsampled = partial(_unsampled, angles, recording.differenced, shutter, inertia)
    trace = np.einsum("klaa->kl", gains)[:, :, None, None] / gains.shape[-1]

    def misfit(timing: tuple[float, bool]) -> float:
        return _misfit(angles, unsampled(trace, *timing)[..., 0, 0], weight, bool(mass))

    # A row's time may be that of the start, the middle or the end of its exposure.
    shifts = 0.0, -shutter / 2, shutter / 2
    holds = [(0.0, False), (0.5, True), (-0.5, True), (1.0, False), (-1.0, False)]
    usual = [(0.5, True), (-shutter / 2, False)]
    rarer = [(delay + shift, is_held) for shift, (delay, is_held) in product(shifts, holds)]
    any_delay = [(float(delay), False) for delay in np.linspace(-1.5, 1.5, 151)]
    timing = holds[0]
    for candidates in usual, rarer, any_delay:
        if misfit(best := min(candidates, key=misfit)) < misfit(timing) - _CLEARLY_BETTER:
            timing = best
    mobility = unsampled(gains, *timing)
    real, error = mean_and_error(np.einsum("klaa->kl", mobility.real), weight)
    if np.sum(real / error.clip(min=1e-300)) < -4 * np.sqrt(len(real)):
        raise InputError(REVERSED)
    notes.say(described(*timing))
    if exposure is None and (lost := 1 - np.sinc(angles.max() / (2 * np.pi))) > _NOTABLE_BLUR:
        notes.say(
            f"an open shutter would lower the mobility at the highest frequency by {lost:.0%}; "
            "give --exposure to correct that"
        )
    return mobility


def described(delay: float, is_held: bool) -> str:
    """Say when the drive acts."""
    side = f"{abs(delay):.2g} of a frame {'after' if delay > 0 else 'before'}" if delay else "at"
    if is_held:
        return f"the drive is taken as held for a frame that is centred {side} its row's position"
    return f"the drive is taken to change smoothly, and to be recorded {side} its row's position"


def _unsampled(
    angles: Array,
    differenced: bool,
    shutter: float,
    mass: float,
    gains: Complex,
    delay: float,
    is_held: bool,
) -> Complex:
    """Divide the gains by the transfer function of steps, shutter, hold and delay."""

    def factor(angle: Array) -> Complex:
        cycles = angle / (2 * np.pi)
        boxes = np.sinc(cycles) ** (differenced + is_held) * np.sinc(shutter * cycles)
        return np.asarray(boxes * np.exp(1j * angle * (differenced / 2 - delay)))

    direct = factor(angles)[:, None, None]
    if not is_held:
        return gains / direct
    # A held sine has overtones, which meet the mobility of high frequencies: 1/(iνm), or 1/γ.
    overtones = angles[:, None] + 2 * np.pi * np.delete(
        np.arange(-_ALIASES, _ALIASES + 1), _ALIASES
    )
    if mass:
        aliased = np.sum(factor(overtones) / (1j * overtones * mass), axis=1)
        return np.asarray((gains - np.multiply.outer(aliased, np.eye(gains.shape[-1]))) / direct)
    aliased = factor(overtones).sum(axis=1)[:, None, None]
    return np.asarray((gains - aliased * (gains[:, -1:] / (direct + aliased)[-1]).real) / direct)


def _misfit(angles: Array, mobility: Complex, weight: Array, has_mass: bool) -> float:
    """Return the χ² of the closest passive particle, by non-negative least squares in its impedance

        1/μ = iνm + γ + Σ g / (1 + iντ)

    of which a trap is the slowest term. With inertia the memory may also ring.
    """
    mean, error = mean_and_error(np.hstack([mobility.real, mobility.imag]), weight)
    mean = np.split(mean, 2)[0] + 1j * np.split(mean, 2)[1]
    error = np.hypot(np.hypot(*np.split(error, 2)) / np.sqrt(2), _ROUGH * np.abs(mean))
    turns = 1j * np.outer(angles, np.geomspace(1, 300 / angles.min(), 40))
    terms = [np.ones((len(angles), 1)), 1 / (1 + turns)]
    if has_mass:
        terms += [1j * angles[:, None], *(turns / (1 + turns / q + turns**2) for q in (1, 4))]
    # μ Z = 1, in units of the error of μ.
    target = np.abs(mean) / error
    design = np.hstack(terms) * (np.sign(np.sum(mean.real / error)) * mean * target)[:, None]
    design = np.vstack([design.real, design.imag])
    design /= np.linalg.norm(design, axis=0)
    return float(optimize.nnls(design, np.append(target, 0 * target), maxiter=10_000)[1] ** 2)
