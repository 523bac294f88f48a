"""The bias of the bath's default scheme: `python -m benchmarks.bias [PART] [SCALE]`.

PART is one of these; without it the first two run. A SCALE below 1 shortens every run.

- `recorded`: against recorded values of the paper's exact scheme, in 7 CPU-minutes;
- `longer`: from hops four times as long, at the edges of what is allowed, in 3 CPU-minutes;
- `exact`, `multirate`: against a fresh run of that scheme, in an hour or a quarter of one.
"""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.plain_bath import Configuration, separations
from hpccg.core.statistics import mean_and_error
from hpccg.measure.experiments import Drive, Pull, Trap
from hpccg.models.chiral.bath import ChiralBath
from hpccg.models.forcing import Forcing

BLOCKS = 64
SNAPSHOT = 2000  # steps
INTENSITY = {2: 1.0, 10: 0.2}  # about 3% heating
RESPONSE_TIMES = [0.5, 1, 1.5, 2, 3]
STATICS = "C(0)", "C^F(0)", "K*(0)"

# Mean and error of the statics over 6·10⁸ steps of this package's exact scheme.
EXACT_STATICS = {
    2: [(10.53, 0.009), (147.3, 0.09), (40.35, 0.014)],
    10: [(3.413, 0.005), (58.41, 0.06), (17.22, 0.012)],
}
REFERENCE = Path(__file__).parents[1] / "tests/chiral_bath_reference.json"

LONGER = 4
# The power of the hop in each bias. The stiffness jumps at the edge of the range, which lowers its.
ORDERS = np.array([2, 2, 1.5])
_SOLVENT = {"overdamped": True, "tracer_friction": 3, "tracer_temperature": 3}
# Parameters, forcing, and the intensity of a white drive.
EDGES = {
    "ω = 2": ({"omega": 2}, Forcing(), 0),
    "ω = 10": ({"omega": 10}, Forcing(), 0),
    "ω = 10, D_r = 2, m = 0.62": (
        {"omega": 10, "rotational_diffusion": 2, "mass": 0.62},
        Forcing(),
        0,
    ),
    "f₀ = 0, m = 0.62": ({"propulsion": 0, "mass": 0.62}, Forcing(), 0),
    "40 particles, m = 0.1": ({"particles": 40, "mass": 0.1}, Forcing(), 0),
    "k = 7.5, m = 0.5": ({"interaction_stiffness": 7.5, "mass": 0.5}, Forcing(), 0),
    "trap 38": ({}, Forcing(38), 0),
    "pull 12": ({}, Forcing(force=(12, 0)), 0),
    "drive of intensity 100, trap 5": ({}, Forcing(5), 100),
    "overdamped, γ₀ = kT = 3, trap 3": (_SOLVENT, Forcing(3), 0),
}


def static_stiffness(bath, state):
    """Return <−∂F/∂R>/m per component, whose mean is K*(0)."""
    now = Configuration.of(bath, state)
    distance = np.hypot(*separations(bath, now.places, now.position).T)
    inside = distance[distance < bath.interaction_range]
    return bath.interaction_stiffness * np.sum(1 - bath.interaction_range / inside / 2) / bath.mass


def static_blocks(bath, state, advance, snapshots):
    """Return blocks of C(0), C^F(0) and K*(0), where `advance` gives one piece of trajectory."""
    blocks = np.zeros((BLOCKS, 3))
    for block in blocks:
        for _ in range(snapshots):
            piece = advance()
            squares = [np.vdot(x, x) / x.size for x in (piece.velocity, piece.force)]
            block += *squares, static_stiffness(bath, state)
    return blocks / snapshots


def summary(blocks):
    """Return mean and error along the last axis."""
    return np.stack(mean_and_error(np.asarray(blocks)), axis=-1)


def measure(omega, scheme, scale):
    bath = ChiralBath(omega=omega, scheme=scheme)
    seeds = iter(np.random.SeedSequence([omega, len(scheme)]).spawn(5))

    def run(experiment, steps):
        state = experiment.prepare(bath, next(seeds))
        return experiment.run(bath, state, int(steps * scale), BLOCKS)

    state, snapshots = bath.start(next(seeds)), int(1e9 * scale / BLOCKS / SNAPSHOT)
    blocks = static_blocks(bath, state, lambda: bath.advance(state, SNAPSHOT // 20, 20), snapshots)
    found = dict(zip(STATICS, summary(blocks), strict=True))
    drift = run(Pull(10, 301, (0.5, 0.0)), 3e8)["drift_velocity"]
    found["μ_xx"], found["μ_yx"] = summary(drift / 0.5)
    for trap in 0, 5:
        found[f"ω_t, trap {trap}"] = summary(run(Trap(10, 301, trap), 1e8)["winding_rate"])
    chi = run(Drive(10, 302, INTENSITY[omega]), 2e8)["response"].interp(time=RESPONSE_TIMES).values
    parts = chi[..., 0, 0] + chi[..., 1, 1], chi[..., 1, 0] - chi[..., 0, 1]
    return found | {"χ": summary(np.hstack(parts) / 2)}


def recorded(omega):
    """Return what `measure` gives for the exact scheme. All but the statics is from other code."""
    point = json.loads(REFERENCE.read_text())["omega"][str(omega)]
    found = dict(zip(STATICS, EXACT_STATICS[omega], strict=True))
    found |= {f"μ_{part}": value for part, value in point["mobility"].items()}
    found |= {f"ω_t, trap {trap}": value for trap, value in point["chiral_frequency"].items()}
    return found | {"χ": point["response_from_drive"]["xx"] + point["response_from_drive"]["yx"]}


def against(other, scale):
    print(f"| ω | quantity | {other} | default minus {other} |\n|---|---|---|---|")
    for omega in INTENSITY:
        theirs = recorded(omega) if other == "recorded" else measure(omega, other, scale)
        for name, ours in measure(omega, ChiralBath.scheme, scale).items():
            value, its_error = np.transpose(theirs[name])
            change, error = ours.T[0] - value, np.hypot(ours.T[1], its_error)
            if name in STATICS:
                cells = f"{value:.4g} | {change / value:+.2%} ± {error / value:.2%}"
            elif name == "χ":
                scores = change / error
                cells = (
                    f"| {scores.size} values, each ± {error.mean():.3f}: rms "
                    f"{np.sqrt(np.mean(scores**2)):.2f} errors, largest {abs(scores).max():.1f}"
                )
            else:
                cells = f"{value:.3f} | {change:+.3f} ± {error:.3f}"
            print(f"| {omega} | {name} | {cells} |", flush=True)


def with_longer_hops(bath, forcing, intensity, factor, scale):
    """Return the statics where every limit on the hop is so many times as loose."""
    hop, physics, rng = (
        bath.hop(forcing.trap),
        bath._physics(forcing),
        np.random.default_rng(factor),
    )
    stride = LONGER * hop
    pace = bath._paced(factor * hop, stride)
    pace = pace._replace(passing=factor * pace.passing)
    state, samples = bath.start(np.random.SeedSequence(factor)), SNAPSHOT // stride

    def advance():
        drive = (rng.integers(2, size=(samples, 2)) * 2 - 1) * np.sqrt(intensity / stride / bath.dt)
        return bath._run(physics, pace, state, samples, stride, forcing, drive)

    snapshots = int(6e7 * scale / BLOCKS / SNAPSHOT)
    return summary(static_blocks(bath, state, advance, snapshots)[1:]).T


def from_longer_hops(scale):
    """Estimate the bias of a hop from that of a longer one."""
    print(f"| case | hop | {' | '.join(STATICS)} |\n|---|---|---|---|---|")
    for name, (changes, forcing, intensity) in EDGES.items():
        bath = ChiralBath(**changes)
        (value, error), (longer, its_error) = (
            with_longer_hops(bath, forcing, intensity, factor, scale) for factor in (1, LONGER)
        )
        unit = value * (LONGER**ORDERS - 1)
        pairs = zip((longer - value) / unit, np.hypot(error, its_error) / unit, strict=True)
        cells = " | ".join(f"{bias:+.2%} ± {spread:.2%}" for bias, spread in pairs)
        print(f"| {name} | {bath.hop(forcing.trap)} | {cells} |", flush=True)


def main(part="", scale=1.0):
    if part != "longer":
        against(part or "recorded", float(scale))
    if part in ("", "longer"):
        from_longer_hops(float(scale))


if __name__ == "__main__":
    main(*sys.argv[1:])
