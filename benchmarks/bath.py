"""Steps per second of the bath on one core: against other codes, against size, and under forces.

All times are CPU times.
"""

import itertools
import re
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from numba import njit

from hpccg import ChiralBath, simulate
from hpccg.core.statistics import mean_and_error

ROUNDS = 5
SEED = np.random.SeedSequence(1)


def lammps_seconds(steps=20_000):
    """Return the seconds per step of LAMMPS's own loop, without its start-up."""
    script = Path(__file__).with_name("lammps_bath.in")
    command = [Path(sys.executable).with_name("lmp"), "-in", script, "-log", "none"]
    output = subprocess.check_output([*command, "-var", "steps", str(steps)], text=True)
    wall = float(re.search(r"Loop time of (\S+) on 1 procs", output)[1])
    return wall * float(re.search(r"(\S+)% CPU use", output)[1]) / 100 / steps


@njit
def plain_loop(steps, rng):
    """The default bath as one would first write it: float64, one particle at a time."""
    dt, box, spread = 0.001, 20.0, np.sqrt(0.002)
    x, y, angle = rng.random(250) * box, rng.random(250) * box, rng.random(250) * 2 * np.pi
    rx = ry = vx = vy = 0.0
    for _ in range(steps):
        for i in range(250):
            dx, dy = rx - x[i], ry - y[i]
            dx, dy = dx - box * np.rint(dx / box), dy - box * np.rint(dy / box)
            push = 10 * max(2.5 / np.sqrt(dx * dx + dy * dy) - 1, 0)
            vx, vy = vx + dt * push * dx, vy + dt * push * dy
            x[i] += dt * (10 * np.cos(angle[i]) - push * dx) + spread * rng.standard_normal()
            y[i] += dt * (10 * np.sin(angle[i]) - push * dy) + spread * rng.standard_normal()
            angle[i] += 5 * dt + spread * rng.standard_normal()
        rx, ry = rx + dt * vx, ry + dt * vy
    return rx, ry


def timed(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def bath_timer(bath, steps):
    """Return a function that gives the seconds per step, with every tenth step recorded."""
    state = bath.start(SEED)
    return lambda: timed(bath.advance, state, steps // 10, 10) / steps


def in_turn(timers):
    """Run every timer once per round, and return the medians."""
    rounds = [[timer() for timer in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(timers, np.median(rounds, axis=0), strict=True))


def peak_memory(bath):
    tracemalloc.start()
    bath.advance(bath.start(SEED), 10, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_others():
    rng = np.random.default_rng(1)
    plain_loop(1, rng)
    seconds = in_turn(
        {
            "LAMMPS": lammps_seconds,
            "plain numba loop": lambda: timed(plain_loop, 20_000, rng) / 20_000,
            "hpccg, exact scheme": bath_timer(ChiralBath(scheme="exact"), 500_000),
            "hpccg, multirate": bath_timer(ChiralBath(scheme="multirate"), 2_000_000),
            "hpccg, adaptive (default)": bath_timer(ChiralBath(), 10_000_000),
        }
    )
    print("| code | µs per step | speed against LAMMPS |\n|---|---|---|")
    for name, value in seconds.items():
        print(f"| {name} | {value * 1e6:.3g} | {seconds['LAMMPS'] / value:.3g} |")


def against_size():
    baths = [
        ChiralBath(particles=250 * factor, box=20 * factor**0.5, scheme=scheme)
        for scheme in ("exact", "multirate", "adaptive")
        for factor in (1, 10, 100)
    ]
    seconds = in_turn({bath: bath_timer(bath, 10**8 // bath.particles) for bath in baths})
    print("\n| scheme | particles | ns per particle and step | peak kB |\n|---|---|---|---|")
    for bath, value in seconds.items():
        cost, memory = value / bath.particles * 1e9, peak_memory(bath) / 1e3
        print(f"| {bath.scheme} | {bath.particles} | {cost:.3g} | {memory:.0f} |")


def against_trap(steps=6_000_000):
    """Compare whole calls of `simulate`, once compiled, by their CPU time."""
    forces = {
        "`trap=2`": {"trap": 2},
        "a function that returns a tuple": {"force": lambda x, t: (-2 * x[0], -2 * x[1])},
        "`lambda x, t: -2 * x`": {"force": lambda x, t: -2 * x},
        "a function that uses t": {"force": lambda x, t: (-2 * x[0], 1e-9 * t - 2 * x[1])},
        "a function that calls `np.array([...])`": {
            "force": lambda x, t: np.array([-2 * x[0], -2 * x[1]])
        },
    }
    bath, seeds, variances = ChiralBath(), itertools.count(), {name: [] for name in forces}

    def timer(name):
        start = time.process_time()
        path = simulate(bath, steps, next(seeds), **forces[name])
        seconds = time.process_time() - start
        variances[name] += [np.mean(x**2) for x in np.array_split(path["position"].values, 11)[1:]]
        return seconds / steps

    for forcing in forces.values():
        simulate(bath, 1000, **forcing)
    seconds = in_turn({name: partial(timer, name) for name in forces})
    print("\n| force | µs per step | speed against `trap` | position variance |\n|---|---|---|---|")
    for name, value in seconds.items():
        mean, error = mean_and_error(np.array(variances[name]))
        speed = seconds["`trap=2`"] / value
        print(f"| {name} | {value * 1e6:.3g} | {speed:.2f} | {mean:.2f} ± {error:.2f} |")


def main():
    against_others()
    against_size()
    against_trap()


if __name__ == "__main__":
    main()
