"""Every degradation of the data, over every kind of motion, for one particle with exact answers.

Its friction is γ + Γ(t), with γ = 1 and Γ(t) = 4 exp(−2t), its mass 1 or 0, and kT = 1. It is free,
or in a harmonic landscape. The bounds are multiples of the Cramér–Rao bound of the sample.
"""

import numpy as np
import pytest

from benchmarks.degrading import degrade, held_force, sines
from benchmarks.particles import Particle, System
from benchmarks.random_systems import MOTIONS, compare
from hpccg import reconstruct

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

SHAPE = (4, 40_000)
FREQUENCIES = np.array([0.1, 0.3, 0.7, 1.5, 3, 6, 12])
#: The error of a position, in steps, with and without inertia.
NOISE = {True: 0.1, False: 0.5}
CASES = ("clean", "blur", "noise", "gaps", "drift", "all four", "random drive", "sines", "curve")
#: In Cramér–Rao bounds, which hold for one who knows that the kernel is one exponential. An
#: analysis that does not know it may take thrice that, and an error bar may add as much again.
LARGEST_ERROR, LARGEST_MISS = 6, 12
LARGEST_SCORE = 4


def particle_of(has_inertia, trap):
    if not has_inertia:
        return Particle.overdamped(1.0, ((2.0, 0.5),), trap=trap)
    return Particle.inertial(System(np.array([[-1, 2.0], [-2, -2]]), np.diag([2, 4.0])), trap=trap)


def cramer_rao(particle, dt, drive, blur=0.0, noise=0.0, gaps=0.0, drift=0.0):
    """Return the least standard errors of the mobility, of Γ(0) and of γ.

    Over a time T, Fisher's information is T/2π ∫ ∂ln S ∂ln S dν up to π/dt, where S is the
    spectrum of the recorded position (Whittle's likelihood). The oblique GLE rests on the response
    R alone, which gives T Σ P Re(∂R* ∂R)/S, where P is the drive's power at a frequency.
    """
    nu, step = np.linspace(0, np.pi / dt, 2001, retstep=True)
    nu = FREQUENCIES if drive == "sines" else nu[1:] - step / 2
    aliases = nu + 2 * np.pi / dt * np.arange(-200, 201)[:, None]
    shutter = np.sinc(aliases * blur * dt / (2 * np.pi)) ** 2

    def model(mobility, start, friction, mass, trap, error):
        s, slow = 1j * aliases, 1 / mobility - friction
        response = 1 / (trap + mass * s**2 + s * (friction + slow / (1 + s * slow / start)))
        spectrum = np.sum(-2 * response.imag / aliases * shutter, axis=0) + error**2 * dt
        return response[200], spectrum

    exact = np.array([1 / 3, 4, 1, particle.mass, particle.trap, noise])
    changes = 1e-5 * np.diag(exact)[exact > 0]
    response, spectrum = model(*exact)
    changed = np.array([model(*(exact + change)) for change in changes])
    if drive:
        widths = nu * np.gradient(np.log(nu)) if drive == "sines" else step
        power = particle.noise_intensity * widths / np.pi
        slopes = (changed[:, 0] - response) * np.sqrt(power / spectrum)
    else:
        slopes = np.log(changed[:, 1].real / spectrum) * np.sqrt(step / (2 * np.pi))
    information = (1 - gaps) * np.prod(SHAPE) * dt * (slopes.conj() @ slopes.T).real
    errors = np.sqrt(np.diag(np.linalg.inv(information))) * changes.sum(axis=1)
    return dict(zip(("mobility", "kernel", "friction"), errors, strict=False))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("motion", MOTIONS)
def test_degraded_data_give_the_exact_answers(motion, case, request):
    if motion == "inertial-landscape" and case in ("clean", "drift"):
        reason = (
            "the kernel's tail is off by 4.4 errors, and by 3.1 in the linear fit of this sample"
        )
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    has_inertia, in_landscape = "inertial" in motion, "landscape" in motion
    particle, dt = particle_of(has_inertia, float(in_landscape)), 0.1 if has_inertia else 0.04
    rng, intensity = np.random.default_rng(1), particle.noise_intensity
    drives = {
        "random drive": held_force(rng, SHAPE, dt, intensity),
        "sines": sines(rng, SHAPE[0], FREQUENCIES, intensity),
    }
    recording = particle.record(rng, SHAPE, dt, drives.get(case))
    noise = NOISE[has_inertia] * np.diff(recording.position).std()
    sizes = {"blur": 1.0, "noise": noise, "gaps": 0.05, "drift": 0.002 if in_landscape else 0.1}
    sizes = {name: size for name, size in sizes.items() if case in (name, "all four")}
    if case == "curve":  # A curve holds no landscape. With inertia the well is stated as a trap.
        arguments = degrade(recording, rng, "msd", lags=int(60 / dt))
        arguments |= (
            {"trap": particle.trap, "inertial": True} if has_inertia else {"overdamped": True}
        )
    else:
        arguments = degrade(recording, rng, **sizes) | {"landscape": in_landscape}

    results = reconstruct(**arguments, kT=1, simulation_length=0)

    assert ("oblique" in results["projector"]) == (case in drives)
    bounds = cramer_rao(particle, dt, case if case in drives else None, **sizes)
    for name, found in compare(results, particle.oblique, dt).items():
        miss, error = np.abs(found.value - found.exact), found.error
        assert miss.max() < LARGEST_MISS * bounds[name], f"{name} misses"
        assert np.abs(found.scores).max() < LARGEST_SCORE, f"{name} has too small an error"
        assert error.max() < LARGEST_ERROR * bounds[name], f"{name} has too large an error"
    assert not list(results["diagnostic"].values[results["diagnostic_passed"].values == 0])
