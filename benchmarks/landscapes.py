"""Landscapes with known answers, and one from molecular dynamics.

python -m benchmarks.landscapes accuracy
python -m benchmarks.landscapes coverage --seeds 100
python -m benchmarks.landscapes active
python -m benchmarks.landscapes dimer --steps 3e6
python -m benchmarks.landscapes size
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.signal import correlate

import hpccg
from benchmarks.wells import Well
from hpccg.api.reconstruction_options import DEFAULTS

DT = 0.04
TWO_TIMES = {"frictions": (1.0, 1.5), "times": (0.25, 2.0)}
WELLS = {
    "double well, one time": Well(),
    "double well, two times": Well(tilt=0.3, **TWO_TIMES),
    "triple well, one time": Well(periodic=True, tilt=0.5),
    "triple well, two times": Well(periodic=True, tilt=0.5, **TWO_TIMES),
}
ACTIVE = Well(barrier=4, kT=0.3, instant=1.5, frictions=(), times=(), activity=8, persistence=2)


def reconstruct(well, position, **options):
    period = 2 * np.pi if well.periodic else None
    data = {"position": position[:, None], **options.pop("more", {})}
    return hpccg.reconstruct(data, dt=DT, landscape=True, period=period, kT=well.kT, **options)


def without_simulations():
    """Return a context in which the GLEs are not run, which would take most of the time."""
    return mock.patch.dict(DEFAULTS, simulation_length=0)


def misses(well, results):
    """Return the miss and the error of each result: up to 1 kT above the barrier, and over three
    times the longest memory."""
    x, potential = results.position.values, results.potential.values
    own = results.isel(projector=-1, alpha=0, beta=0)
    exact = (well.potential(x) - well.potential(x[np.nanargmin(potential)])) / well.kT
    places = (exact < well.barrier / well.kT + 1) & (results.potential_error.values > 0)
    lags = results.time.values < 3 * max(well.times)
    found = {
        "potential": (exact, places),
        "mean_force": (well.force(x), places),
        "kernel": (well.kernel(results.time.values) / well.mass, lags),
        "total_friction": (well.total_friction, None),
    }
    return {
        name: ((own[name].values - truth)[kept], own[f"{name}_error"].values[kept])
        for name, (truth, kept) in found.items()
    }


def baseline(well, position, lags, bins=100):
    """Return K by the trapezoid rule, with central differences and the force of a histogram."""
    path = np.unwrap(position) if well.periodic else position
    velocity, acceleration = (path[2:] - path[:-2]) / (2 * DT), np.diff(path, 2) / DT**2
    counts, edges = np.histogram(position, bins)
    middles = (edges[1:] + edges[:-1]) / 2
    slope = np.gradient(np.log(counts + 0.5), middles)
    force = np.mean(velocity**2) * np.interp(position[1:-1], middles, slope)

    def mean(later, earlier):
        sums = correlate(later, earlier, method="fft")[len(later) - 1 :][:lags]
        return sums / (len(later) - np.arange(lags))

    # K(t) C(0) = <(a − f)(t) a(0)> − ∫K(s) <a(t − s) v(0)> ds
    start, source = np.mean(velocity**2), mean(acceleration - force, acceleration)
    step, kernel = mean(acceleration, velocity), np.zeros(lags)
    kernel[0] = source[0] / start
    for n in range(1, lags):
        known = kernel[0] * step[n] / 2 + kernel[1:n] @ step[n - 1 : 0 : -1]
        kernel[n] = (source[n] - DT * known) / (start + DT * step[0] / 2)
    return kernel


def kernel_misses(well, position, found):
    """Return our misses and the baseline's, as shares of K(0)."""
    ours = found["kernel"][0]
    exact = well.kernel(DT * np.arange(len(ours))) / well.mass
    return np.abs([ours, baseline(well, position, len(ours)) - exact]) / exact[0]


def passage(results):
    """Return the passage times of the data, the GLE and the Markovian model in words."""
    times, errors = results.passage_time.values, results.passage_time_error.values
    plain = float(results.markovian_passage_time), float(results.markovian_passage_time_error)
    return (
        f"{results.passage_count.item():.0f} passages take {times[0]:.4g} ± {errors[0]:.2g}; GLE "
        f"{times[-1]:.4g} ± {errors[-1]:.2g} ({times[-1] / times[0] - 1:+.1%}); Markovian "
        f"{plain[0]:.4g} ± {plain[1]:.2g} ({plain[0] / times[0] - 1:+.1%})"
    )


def failed(results):
    return ", ".join(results.diagnostic.values[results.diagnostic_passed.values == 0]) or "none"


def accuracy(options):
    for name, well in WELLS.items():
        position = well.record(int(options.frames or 3e6), DT, seed=1000)[0]
        results = reconstruct(well, position)
        found = misses(well, results)
        ours, plain = kernel_misses(well, position, found).max(axis=1)
        print(
            f"{name}: potential within {np.abs(found['potential'][0]).max():.3f} kT, kernel within "
            f"{ours:.1%} (baseline {plain:.1%}); {passage(results)}; failed: {failed(results)}",
            flush=True,
        )


def coverage(options):
    for name, well in WELLS.items():
        covered, distances = [], []
        for seed in range(options.first, options.first + options.seeds):
            position = well.record(int(options.frames or 2.5e5), DT, seed)[0]
            with without_simulations():
                found = misses(well, reconstruct(well, position))
            covered.append([np.mean(np.abs(miss) < 1.96 * error) for miss, error in found.values()])
            distances.append(np.sqrt(np.mean(kernel_misses(well, position, found) ** 2, axis=1)))
        shares = ", ".join(f"{k} {v:.1%}" for k, v in zip(found, np.mean(covered, 0), strict=True))
        ours, plain = np.sqrt(np.mean(np.square(distances), axis=0))
        print(f"{name}: {shares}; rms of K {ours:.2%}, baseline {plain:.2%}", flush=True)


def active(options):
    frames = int(options.frames or 1e6)
    drive = 6 * np.random.default_rng(1).normal(size=frames)
    position = ACTIVE.record(frames, DT, 2, drive=drive)[0]
    results = reconstruct(ACTIVE, position, more={"drive": drive[:, None]}, max_lag=10)
    exact, weight = ACTIVE.force(results.position.values), np.exp(-results.histogram_potential)
    for name in "mean_force", "histogram_force":
        miss = np.sqrt((weight * (results[name] - exact) ** 2).sum() / (weight * exact**2).sum())
        print(f"{name} is off by {float(miss):.1%}, as a root mean square over the samples")
    own = results.sel(projector="oblique").squeeze()
    for name, exact in ("total_friction", ACTIVE.total_friction), ("effective_mass", ACTIVE.mass):
        print(f"{name} {own[name]:.3f} ± {own[name + '_error']:.3f}, exact {exact}")
    print(f"{passage(results)}; failed: {failed(results)}")


def dimer(options):
    folder = Path(options.folder or tempfile.mkdtemp())
    if not (folder / "distance.dat").exists():
        program = shutil.which("lmp", path=str(Path(sys.executable).parent)) or "lmp"
        script = Path(__file__).with_name("dimer.in").absolute()
        variables = ["-var", "seed", "7", "-var", "steps", str(int(options.steps))]
        subprocess.run(
            [program, "-in", script, "-screen", "none", *variables], cwd=folder, check=True
        )
    results = hpccg.reconstruct(
        folder / "distance.dat", position="c_r", dt=0.005, landscape=True, kT=1
    )
    own = results.squeeze()
    print(f"effective mass {own.effective_mass:.4f}, exact 0.5; friction {own.total_friction:.3g}")
    print(f"{passage(results)}; failed: {failed(results)}")


def size(options):
    well, frames = Well(), int(options.frames or 1e7)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "well.npz")
        np.savez(path, position=well.record(frames, DT, 5, substeps=2)[0][:, None], dt=DT)
        command = [sys.executable, "-m", "hpccg", "reconstruct", path, "--landscape"]
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{frames:.0e} frames, with the report: {used.ru_utime + used.ru_stime:.0f} s of CPU, "
        f"{time.perf_counter() - start:.0f} s in all, {used.ru_maxrss / 1024:.0f} MiB"
    )


if __name__ == "__main__":
    studies = {one.__name__: one for one in (accuracy, coverage, active, dimer, size)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--frames", type=float)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--steps", type=float, default=3e6, help="of LAMMPS")
    parser.add_argument("--folder", help="where LAMMPS's output is kept")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hpccg.DataWarning)
    studies[arguments.study](arguments)
