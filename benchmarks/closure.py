"""The closure and both GLEs against the system itself, under forces that none of them has felt.

`python -m benchmarks.closure [PART ...]` runs its studies in runs/closure, and goes on from there.
Each miss is the model over the system, less 1, with the error of that.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import hpccg
from hpccg.core.statistics import mean_and_error
from hpccg.measure.trajectory import advance_checked
from hpccg.models.field import ForceFunction
from hpccg.models.forcing import Forcing

RUNS = Path("runs/closure")
MODELS = ("closure", "oblique", "mori")
WELL, BARRIER = 2.5, 20.0
ROCKING_TIME = 10.0

STRONG = {"pull.force": 1, "pull.strengths": [2, 4, 8], "closure.steps": 4e8}
TETHER = {
    "model": {"name": f"{Path(__file__).parents[1]}/examples/active_tether.py:ActiveTether"},
    "correlation": {"steps": 2e7, "max_lag": 15},
    "response": {"steps": 2e7},
    "closure": {"steps": 4e7},
    "trap": {"stiffness": [0, 1, 5], "steps": 2e7},
    "pull": {"force": 0.5, "strengths": [1, 2], "steps": 2e7},
}


def study(name, given, overrides=None):
    start = time.perf_counter()
    results = hpccg.run(given, out=RUNS / name, overrides=overrides)
    print(f"\n{name}: {time.perf_counter() - start:.0f} s\n")
    return results


def row(title, measured, predictions):
    """Print a measured value and its error, and the miss of each prediction."""
    value, error = map(np.atleast_1d, measured)
    size, cells = np.linalg.norm(value), []
    for predicted, own_error in predictions:
        gap = np.atleast_1d(predicted) - value
        miss = np.linalg.norm(gap) if len(gap) > 1 else gap[0] * np.sign(value[0])
        both = np.hypot(np.mean(own_error), error.mean())
        cells.append(f"{100 * miss / size:+.1f} ± {100 * both / size:.1f}%")
    shown = ", ".join(f"{v:.4g}" for v in value)
    print(f"| {title} | {shown} ± {100 * error.mean() / size:.1f}% |", " | ".join(cells), "|")


def table(results):
    print("| | system |", " | ".join(MODELS), "|\n|---|---|---|---|---|")
    for name, axis in (
        ("chiral_frequency", "stiffness"),
        ("position_variance", "stiffness"),
        ("trapped_velocity_kurtosis", "stiffness"),
        ("trapped_position_kurtosis", "stiffness"),
        ("drift_curve", "strength"),
    ):
        for place in results[axis].values if name in results else ():
            point = results[[name, f"{name}_error"]].sel({axis: place})
            point = point.isel(alpha=0) if "kurtosis" in name else point
            found = [
                [one.sel(source=s).values for one in point.values()] for s in ("measured", *MODELS)
            ]
            if np.isfinite(found[0][0]).all():
                row(f"{name}, {place:g}", found[0], found[1:])
    for name in () if results.attrs.get("overdamped") else ("velocity_correlation", "response"):
        measured = results[name].sel(source="measured")
        misses = abs(results[name].sel(source=list(MODELS)) - measured) / abs(measured).max()
        noise = results[f"{name}_error"].sel(source="measured").max() / abs(measured).max()
        cells = " | ".join(f"{miss:.1%}" for miss in misses.max(["time", "alpha", "beta"]).values)
        print(f"| {name}, largest miss | ± {noise.item():.1%} | {cells} |")


def double_well(x, t):
    return -4 * BARRIER / WELL**2 * x[0] * (x[0] ** 2 / WELL**2 - 1), 0.0


def ratchet(period, slope):
    """Return a sawtooth of three harmonics, whose steep side is about twice `slope`."""

    def force(x, t):
        q = 2 * np.pi / period * x[0]
        return -slope * (np.cos(q) + 2 / 3 * np.cos(2 * q) + np.cos(3 * q) / 3), 0.0

    return force


def crossings(x):
    return np.count_nonzero(np.diff(np.sign(x[np.abs(x) > WELL])))


def rate(model, force, count, duration, rocking=0.0, interval=0.07):
    """Return a count per time along x, and its error from 50 blocks.

    `rocking` is a further force along x, whose sign changes every ROCKING_TIME.
    """
    model = model._as_model()[0] if hasattr(model, "_as_model") else model
    stride, forcing = round(interval / model.dt), Forcing(function=ForceFunction(force, 2))
    interval = stride * model.dt
    state, times = model.start(np.random.SeedSequence(7)), np.arange(0, duration / 50, interval)
    drive = np.outer((-1) ** ((times + interval / 2) // ROCKING_TIME), [rocking, 0])
    counts = [
        count(advance_checked(model, state, len(drive), stride, forcing, drive).position[:, 0])
        for _ in range(51)
    ]
    if doubt := model.doubt(state):
        warnings.warn(doubt, stacklevel=1)
    return mean_and_error(np.array(counts[1:]) / (duration / 50))


def in_landscape(title, *test):
    results = study("omega=5", "nonlinear")
    models = [hpccg.Closure.load(results), *(hpccg.GLE.load(results, one) for one in MODELS[1:])]
    row(title, rate(hpccg.ChiralBath(omega=5), *test), [rate(one, *test) for one in models])


def advance(x):
    return x[-1] - x[0]


def directions():
    """Print the drift under a pull of 8 at ω = 10, along and across it, against its direction."""
    closure = hpccg.Closure.load(study("omega=10", "nonlinear", {"model.omega": 10}))
    bath = hpccg.ChiralBath(omega=10)
    for model, angle in [*((bath, angle) for angle in range(0, 90, 15)), (closure, 0)]:
        turn, stride = np.exp(1j * np.radians(angle)), round(100 / model.dt)
        path = hpccg.simulate(
            model, 1500 * stride, stride=stride, force=[8 * turn.real, 8 * turn.imag]
        )
        drift = np.diff(path["position"].values @ [1, 1j]) / (stride * model.dt) / turn
        print(type(model).__name__, angle, f"{drift.mean():.3f} ± {drift.std() / 3000**0.5:.3f}")


def speed():
    closure = hpccg.Closure.load(study("omega=5", "nonlinear"))
    models, seconds = (hpccg.ChiralBath(omega=5), closure), np.zeros((16, 2))
    for turn, index in np.ndindex(seconds.shape):
        start = time.process_time()
        hpccg.simulate(
            models[index],
            round(2e4 / models[index].dt),
            stride=round(closure.dt / models[index].dt),
        )
        seconds[turn, index] = time.process_time() - start
    bath, own = np.median(seconds[1:], axis=0) / 2e4
    print(f"µs per unit of time: bath {1e6 * bath:.1f}, closure {1e6 * own:.1f}")
    hpccg.simulate(closure, 1e5, force=[25, 0])  # This must warn.


PARTS = {
    "omega=5": lambda: table(study("omega=5", "nonlinear")),
    # Its ω_t is small, and takes longer traps to measure.
    "omega=2": lambda: table(study("omega=2", "nonlinear", {"model.omega": 2, "trap.steps": 1e9})),
    "omega=10": lambda: table(study("omega=10", "nonlinear", {"model.omega": 10})),
    "tether": lambda: table(study("tether", TETHER)),
    "overdamped": lambda: table(study("overdamped", "overdamped", STRONG)),
    "well": lambda: in_landscape("crossing rate", double_well, crossings, 4e5),
    "ratchet": lambda: in_landscape("current", ratchet(4, 16), advance, 5e6),
    "rocked": lambda: in_landscape("rocked current", ratchet(12, 10), advance, 1e6, 10.0),
    "directions": directions,
    "speed": speed,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
